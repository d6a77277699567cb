//! `fatpkg avoid` and `unavoid`

use fatpkg_image::{Image, ImageError};
use fatpkg_manifest::FmriPattern;
use fatpkg_plan::Plan;

use super::target::Target;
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

fn list(format: Format, target: &Target, ui: &Ui) -> miette::Result<Outcome> {
    let image = target.open()?;
    let mut rows = Vec::new();
    for name in &image.state().settings.avoided {
        rows.push((name, Vec::from_iter(image.groups_with(name)?)));
    }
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
    plan: fn(&Image, &[FmriPattern]) -> Result<Plan, ImageError>,
) -> miette::Result<Outcome> {
    if args.patterns.is_empty() {
        return list(args.format, target, ui);
    }
    target.change(name, |image| {
        let plan = plan(image, &args.patterns)?;
        if !plan.is_empty() {
            for warning in image.apply(&plan, &())?.warnings {
                ui.warn(warning);
            }
        }
        Ok(Outcome::Done)
    })
}

pub(super) fn avoid(args: &Avoid, target: &Target, ui: &Ui) -> miette::Result<Outcome> {
    edit("avoid", args, target, ui, Image::plan_avoid)
}

pub(super) fn unavoid(args: &Avoid, target: &Target, ui: &Ui) -> miette::Result<Outcome> {
    edit("unavoid", args, target, ui, Image::plan_unavoid)
}
