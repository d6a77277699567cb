//! `fatpkg rollback`

use fatpkg_image::Image;

use super::change::{Output, report};
use super::target::Target;
use super::{effects, parsable, show_plan};
use crate::ui::{Outcome, Ui};

#[derive(clap::Args)]
pub(crate) struct Rollback {
    #[command(flatten)]
    output: Output,
}

pub(super) fn run(Rollback { output }: &Rollback, target: &Target, ui: &Ui) -> miette::Result<Outcome> {
    if output.dry_run {
        return Ok(prepare(&target.open()?, output, ui)?.map_or(Outcome::NothingToDo, |_| Outcome::Done));
    }
    target.change("rollback", |image| {
        let Some(rollback) = prepare(image, output, ui)? else { return Ok(Outcome::NothingToDo) };
        ui.flush();
        Ok(report(&image.roll_back(&rollback, ui.progress(output.is_quiet()))?, output, ui))
    })
}

fn prepare(image: &Image, output: &Output, ui: &Ui) -> miette::Result<Option<fatpkg_image::Rollback>> {
    let rollback = image.plan_rollback()?;
    let effects = output.preview(ui, || rollback.as_ref().map_or(Ok(Vec::new()), |it| image.preview_rollback(it)))?;
    match &rollback {
        Some(rollback) if output.parsable.is_some() => {
            let report =
                parsable::with_editables(parsable::plan(image, &rollback.plan)?, &rollback.editable_changes()?);
            ui.json(&parsable::with_effects(report, effects.as_deref()));
        }
        None if output.parsable.is_some() => ui.json(&parsable::plan(image, &Default::default())?),
        _ if output.quiet => {}
        Some(rollback) => {
            ui.line(format_args!("Undoing {}", rollback.operation));
            show_plan::show(&rollback.plan, output.verbosity, ui);
            effects::show(&effects.unwrap_or_default(), ui);
        }
        None => ui.note("There is no operation to roll back."),
    }
    Ok(rollback)
}
