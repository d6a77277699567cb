//! `--stage`: a change in three commands, of which the last needs no network.

use fatpkg_image::{Image, LockedImage, StagedPlan};
use fatpkg_plan::Request;

use super::change::Change;
use super::target::Target;
use crate::ui::{Outcome, Ui};

#[derive(Default, clap::Args)]
pub(crate) struct Staging {
    /// Do one step: keep the plan, download what it needs, or apply it with no network
    #[arg(long, value_name = "STAGE", conflicts_with = "dry_run")]
    pub(super) stage: Option<Stage>,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(super) enum Stage {
    Plan,
    Prepare,
    Execute,
}

impl Staging {
    /// Carries out a request, or one step of it.
    pub(super) fn run(
        &self,
        change: &Change<'_>,
        target: &Target,
        ui: &Ui,
        request: impl FnOnce(&Image) -> Request,
    ) -> miette::Result<Outcome> {
        let Some(stage) = self.stage else { return change.run(target, ui, |image| image.plan(&request(image))) };
        change.planning.check()?;
        target.change(change.name, |image| {
            let request = request(image);
            let resumed = if stage == Stage::Plan { None } else { Some(image.resume(&request)?) };
            if stage != Stage::Execute || !resumed.as_ref().is_some_and(StagedPlan::is_downloaded) {
                for source in change.temporary_sources() {
                    image.add_source(source)?;
                }
            }
            let mut staged = match resumed {
                Some(staged) => staged,
                None => image.stage(&request, change.plan(image, ui, |image| image.plan(&request))?.plan)?,
            };
            change.show(image, &staged.plan, &[], None, ui)?;
            if change.planning.accept {
                image.accept_staged_licenses(&mut staged)?;
            }
            finish(stage, change, image, &mut staged, ui)
        })
    }
}

fn finish(
    stage: Stage,
    change: &Change<'_>,
    image: &mut LockedImage,
    staged: &mut StagedPlan,
    ui: &Ui,
) -> miette::Result<Outcome> {
    if stage != Stage::Plan && !staged.are_licenses_accepted() {
        change.check_licenses(&staged.plan)?;
    }
    match stage {
        Stage::Plan => {}
        Stage::Prepare => {
            ui.flush();
            image.download(staged, ui.progress(change.planning.output.is_quiet()))?;
        }
        Stage::Execute => {
            let outcome = change.apply(image, &staged.plan, &[], ui)?;
            if let Err(error) = image.discard_staged() {
                ui.warn(Ui::in_full(&error.into()));
            }
            return Ok(outcome);
        }
    }
    Ok(if staged.plan.is_empty() { Outcome::NothingToDo } else { Outcome::Done })
}
