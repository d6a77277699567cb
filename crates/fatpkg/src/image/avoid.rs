//! `fatpkg avoid` and `unavoid`

use std::collections::BTreeSet;

use fatpkg_image::{Image, View};
use fatpkg_manifest::{DependKind, FmriPattern};

use super::Target;
use crate::listing::Format;
use crate::ui::{Outcome, Ui};

#[derive(clap::Args)]
pub(crate) struct Avoid {
    /// The format of the list
    #[arg(short = 'F', long, value_enum, default_value_t)]
    format: Format,
    /// The packages
    #[arg(value_name = "PATTERN")]
    patterns: Vec<FmriPattern>,
}

/// The installed packages that have a group dependency on `name`.
fn groups<'a>(image: &'a Image, name: &str) -> miette::Result<BTreeSet<&'a str>> {
    let mut dependencies = image.dependencies()?;
    dependencies.retain(|(_, it)| {
        matches!(it.kind, DependKind::Group | DependKind::GroupAny) && it.targets.iter().any(|it| it.name() == name)
    });
    Ok(dependencies.into_iter().map(|(fmri, _)| fmri.name()).collect())
}

/// The names that a pattern stands for, installed or not. Without wildcards it must be just one.
pub(super) fn names(image: &Image, pattern: &FmriPattern) -> miette::Result<BTreeSet<String>> {
    let packages = image.inventory(View::All, std::slice::from_ref(pattern))?.packages;
    let names: BTreeSet<String> = packages.iter().map(|listed| listed.package.fmri().name().to_owned()).collect();
    match names.len() {
        0 => miette::bail!("no package matches `{pattern}`"),
        2.. if !pattern.has_wildcards() => {
            miette::bail!("`{pattern}` matches several packages; name one of {}", Vec::from_iter(names).join(", "))
        }
        _ => Ok(names),
    }
}

fn list(format: Format, target: &Target, ui: &Ui) -> miette::Result<Outcome> {
    let image = target.open()?;
    let rows = image.state().settings.avoided.iter().map(|name| Ok((name, Vec::from_iter(groups(&image, name)?))));
    let rows = rows.collect::<miette::Result<Vec<_>>>()?;
    if !format.print_json(ui, || {
        rows.iter().map(|(name, groups)| serde_json::json!({"name": name, "groups": groups})).collect()
    }) {
        for (name, groups) in rows {
            match groups.join(" ") {
                groups if format == Format::Tsv => ui.line(format_args!("{name}\t{groups}")),
                groups if groups.is_empty() => ui.line(format_args!("    {name}")),
                groups => ui.line(format_args!("    {name} (group dependency of '{groups}')")),
            }
        }
    }
    Ok(Outcome::Done)
}

fn edit(
    name: &str,
    args: &Avoid,
    target: &Target,
    ui: &Ui,
    edit: impl Fn(&Image, &FmriPattern, &mut BTreeSet<String>) -> miette::Result<()>,
) -> miette::Result<Outcome> {
    if args.patterns.is_empty() {
        return list(args.format, target, ui);
    }
    target.change(name, |image| {
        let mut settings = image.state().settings.clone();
        args.patterns.iter().try_for_each(|pattern| edit(image, pattern, &mut settings.avoided))?;
        let plan = image.plan_settings(settings)?;
        (!plan.is_empty()).then(|| image.apply(&plan, &())).transpose()?;
        Ok(Outcome::Done)
    })
}

pub(super) fn avoid(args: &Avoid, target: &Target, ui: &Ui) -> miette::Result<Outcome> {
    edit("avoid", args, target, ui, |image, pattern, avoided| {
        for name in names(image, pattern)? {
            miette::ensure!(
                image.state().slots_of(&name).is_empty(),
                help = "`uninstall` removes and avoids it",
                "{name} is installed"
            );
            avoided.insert(name);
        }
        Ok(())
    })
}

pub(super) fn unavoid(args: &Avoid, target: &Target, ui: &Ui) -> miette::Result<Outcome> {
    edit("unavoid", args, target, ui, |image, pattern, avoided| {
        let names: Vec<String> = avoided.extract_if(.., |name| pattern.matches_name(name)).collect();
        miette::ensure!(!names.is_empty(), "no avoided package matches `{pattern}`");
        for name in names.iter().filter(|name| image.state().slots_of(name).is_empty()) {
            if let Some(group) = groups(image, name)?.first() {
                miette::bail!(help = "install it instead", "{group} has a group dependency on {name}");
            }
        }
        Ok(())
    })
}
