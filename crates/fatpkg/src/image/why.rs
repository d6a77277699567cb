//! `fatpkg why`

use fatpkg_image::{PackageAnswer, PathAnswer};
use fatpkg_manifest::{Action, FmriPattern, ImagePath, attr};
use serde_json::json;

use super::target::Target;
use crate::listing::Listing;
use crate::ui::{Outcome, Ui};

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  fatpkg why library/tide\n  fatpkg why /usr/share/man/man1/harbor.1")]
pub(crate) struct Why {
    #[command(flatten)]
    listing: Listing,
    /// A path in the image, or a package
    #[arg(value_name = "PATH|PACKAGE")]
    subject: String,
}

pub(super) fn run(args: &Why, target: &Target, ui: &Ui) -> miette::Result<Outcome> {
    let image = target.open()?;
    let (path, pattern) = (args.subject.parse::<ImagePath>().ok(), args.subject.parse::<FmriPattern>().ok());
    let paths = path.as_ref().map(|path| image.why_path(path)).transpose()?.unwrap_or_default();
    let packages = pattern.map(|pattern| image.why_package(&pattern)).transpose()?.unwrap_or_default();
    if paths.is_empty() && packages.is_empty() {
        let help = "`search` finds paths in packages that are not installed";
        miette::bail!(help = help, "`{}` is neither a package nor a path of an installed one", args.subject);
    }
    if args.listing.print_json(ui, || json!({"path": paths, "packages": packages})) {
        return Ok(Outcome::Done);
    }
    if let Some(path) = path
        && !paths.is_empty()
    {
        show_path(&path, &paths, ui);
    }
    for package in packages.iter() {
        show_package(package, ui);
    }
    Ok(Outcome::Done)
}

/// An action's type and the tags that select it.
fn tags(action: &Action) -> String {
    let others =
        action.attributes().filter(|(name, _)| *name == attr::TARGET || attr::selects(name) && !attr::is_variant(name));
    let tags = action.variant_tags().chain(others);
    tags.fold(action.kind().to_string(), |text, (name, value)| format!("{text} {name}={value}"))
}

fn show_path(path: &ImagePath, answers: &[PathAnswer], ui: &Ui) {
    let delivers = |it: &PathAnswer| it.actions.is_empty() || it.actions.iter().any(|it| it.left_out.is_none());
    ui.line(format_args!("{path} is {}", if answers.iter().any(delivers) { "delivered" } else { "left out" }));
    for PathAnswer { package, actions, .. } in answers {
        let name = package.fmri.brief();
        if actions.is_empty() {
            ui.line(format_args!("  + {name}: a directory above its files"));
        }
        for answer in actions {
            let sign = if answer.left_out.is_some() { '-' } else { '+' };
            ui.line(format_args!("  {sign} {name}: {}", tags(&answer.action)));
            if let Some(cause) = answer.left_out.as_ref().or(answer.note.as_ref()) {
                ui.line(format_args!("      {cause}"));
            }
        }
    }
    for answer in answers.iter() {
        show_package(&answer.package, ui);
    }
}

fn show_package(answer: &PackageAnswer, ui: &Ui) {
    ui.line(format_args!("{} is {}installed", answer.fmri.brief(), if answer.installed { "" } else { "not " }));
    for reason in &answer.reasons {
        ui.line(format_args!("  {reason}"));
    }
    if !answer.flavors.is_empty() {
        ui.line(format_args!("  its flavors, scored for [{}]:", answer.system_flavor));
    }
    for candidate in &answer.flavors {
        let term = |(flag, points): &(String, Option<i32>)| match points {
            Some(points) => format!("{flag} {points:+}"),
            None => format!("{flag} rules it out"),
        };
        let terms = candidate.terms.iter().map(term).collect::<Vec<_>>().join(", ");
        let score = candidate.score.map_or("does not fit".into(), |score| format!("scores {score}"));
        let (mark, colon) = (if candidate.chosen { '*' } else { ' ' }, if terms.is_empty() { "" } else { ": " });
        ui.line(format_args!("  {mark} [{}] {score}{colon}{terms}", candidate.flavor));
    }
}
