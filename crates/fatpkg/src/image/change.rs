//! What every command that changes an image's files does: plan, show, and unless it is a dry run, apply.

use std::io::ErrorKind;
use std::mem::ManuallyDrop;

use fatpkg_image::fleet::Profile;
use fatpkg_image::{Applied, Effect, Image, ImageError, LicensePolicy, LockedImage};
use fatpkg_manifest::FmriPattern;
use fatpkg_plan::{Goal, Plan, PlanError, Request};
use fatpkg_repo::Location;
use serde_json::Value;

use super::illumos::{BootEnvironments, Zones};
use super::target::{Target, classify};
use super::{effects, parsable, refresh, show_plan};
use crate::ui::{Outcome, Ui};

#[derive(Default, clap::Args)]
pub(crate) struct Output {
    /// Show the plan and change nothing
    #[arg(short = 'n', long)]
    pub(super) dry_run: bool,
    /// Say more; twice, list every path
    #[arg(short = 'v', action = clap::ArgAction::Count)]
    pub(super) verbosity: u8,
    /// Say nothing but errors
    #[arg(short = 'q', conflicts_with = "verbosity")]
    pub(super) quiet: bool,
    /// Print the plan as JSON; the only version is 0
    #[arg(long, value_name = "VERSION", value_parser = ["0"], conflicts_with = "verbosity")]
    pub(super) parsable: Option<String>,
}

impl Output {
    pub(super) fn is_quiet(&self) -> bool {
        self.quiet || self.parsable.is_some()
    }

    /// The effects, where they are shown ahead of the operation. A real run otherwise lists those that it had.
    pub(super) fn preview(
        &self,
        ui: &Ui,
        preview: impl FnOnce() -> Result<Vec<Effect>, ImageError>,
    ) -> Result<Option<Vec<Effect>>, ImageError> {
        if !self.dry_run && self.parsable.is_none() {
            return Ok(Some(Vec::new()));
        }
        match preview() {
            Err(ImageError::Io { place, source, .. }) if source.kind() == ErrorKind::PermissionDenied => {
                let place = place.display();
                ui.warn(format_args!(
                    "what happens to the files on disk is not shown: this user cannot read `{place}`"
                ));
                Ok(None)
            }
            effects => effects.map(Some),
        }
    }
}

#[derive(Default, clap::Args)]
pub(crate) struct Planning {
    #[command(flatten)]
    pub(super) output: Output,
    /// Accept the licences of the packages
    #[arg(long)]
    pub(super) accept: bool,
    /// Show the licences that are new
    #[arg(long)]
    licenses: bool,
    /// Accepted; searches need no index
    #[arg(long)]
    no_index: bool,
    #[command(flatten)]
    boot_environments: BootEnvironments,
    #[command(flatten)]
    zones: Zones,
}

impl Planning {
    /// Refuses the options that demand what only illumos has.
    pub(super) fn check(&self) -> miette::Result<()> {
        self.boot_environments.check()?;
        self.zones.check()
    }

    fn license_policy(&self) -> LicensePolicy {
        let mut policy = LicensePolicy::default();
        (policy.accept, policy.show_all) = (self.accept, self.licenses);
        policy
    }
}

/// Where a command may take packages from.
#[derive(Default, clap::Args)]
pub(crate) struct Sources {
    /// Also take packages from this repository or archive
    #[arg(short = 'g', value_name = "REPOSITORY")]
    pub(super) temporary: Vec<Location>,
    /// Go by the catalogs as they were last read
    #[arg(long)]
    pub(super) no_refresh: bool,
    /// Leave these packages out, and remove them if they are installed
    #[arg(long, value_name = "PATTERN")]
    pub(super) reject: Vec<FmriPattern>,
}

impl Sources {
    pub(super) fn request(&self, goal: Goal) -> Request {
        let mut request = Request::from(goal);
        request.reject.clone_from(&self.reject);
        request
    }
}

pub(super) struct Change<'a> {
    pub(super) name: &'a str,
    pub(super) planning: &'a Planning,
    /// With none, no catalog is read.
    pub(super) sources: Option<&'a Sources>,
    /// What to say if there is nothing to do.
    pub(super) idle: &'a str,
}

/// A plan, with the `item-messages` for its JSON.
pub(super) struct Planned {
    pub(super) plan: Plan,
    pub(super) messages: Option<Value>,
}

impl From<Plan> for Planned {
    fn from(plan: Plan) -> Self {
        Self { plan, messages: None }
    }
}

impl Change<'_> {
    pub(super) fn run<P: Into<Planned>>(
        &self,
        target: &Target,
        ui: &Ui,
        make: impl FnOnce(&Image) -> Result<P, ImageError>,
    ) -> miette::Result<Outcome> {
        self.run_assuming(&Profile::default(), target, ui, make)
    }

    /// Also gives the image a profile's publishers, properties and other choices that no plan holds.
    pub(super) fn run_assuming<P: Into<Planned>>(
        &self,
        profile: &Profile,
        target: &Target,
        ui: &Ui,
        make: impl FnOnce(&Image) -> Result<P, ImageError>,
    ) -> miette::Result<Outcome> {
        self.planning.check()?;
        let prepare = |image: &Image, choices: &[String]| -> miette::Result<_> {
            let Planned { plan, messages } = self.plan(image, ui, make)?;
            self.show(image, &plan, choices, messages, ui)?;
            // Freeing a large plan piece by piece takes longer than ending the process.
            Ok(ManuallyDrop::new(plan))
        };
        if self.planning.output.dry_run {
            let mut image = target.open_with(self.temporary_sources())?;
            let choices = image.assume(profile)?;
            let plan = prepare(&image, &choices)?;
            return Ok(if plan.is_empty() && choices.is_empty() { Outcome::NothingToDo } else { Outcome::Done });
        }
        target.change(self.name, |image| {
            for source in self.temporary_sources() {
                image.add_source(source)?;
            }
            let choices = image.assume(profile)?;
            let plan = prepare(image, &choices)?;
            self.check_licenses(&plan)?;
            self.apply(image, &plan, &choices, ui)
        })
    }

    pub(super) fn temporary_sources(&self) -> &[Location] {
        self.sources.map_or(&[], |sources| &sources.temporary)
    }

    pub(super) fn plan<P: Into<Planned>>(
        &self,
        image: &Image,
        ui: &Ui,
        make: impl FnOnce(&Image) -> Result<P, ImageError>,
    ) -> miette::Result<Planned> {
        if self.sources.is_some_and(|it| !it.no_refresh) {
            refresh::before_planning(image, ui)?;
        }
        Ok(make(image).map_err(|error| explain(error, &self.planning.output))?.into())
    }

    pub(super) fn show(
        &self,
        image: &Image,
        plan: &Plan,
        choices: &[String],
        messages: Option<Value>,
        ui: &Ui,
    ) -> miette::Result<()> {
        let output = &self.planning.output;
        let effects = output.preview(ui, || image.preview(plan))?;
        if output.parsable.is_some() {
            let report = parsable::with_editables(parsable::plan(image, plan)?, &image.editable_changes(plan)?);
            let mut report = parsable::with_effects(report, effects.as_deref());
            if !choices.is_empty() {
                report["change-configuration"] = choices.into();
            }
            if let Some(messages) = messages {
                report["item-messages"] = messages;
            }
            ui.json(&report);
        } else if plan.is_empty() && choices.is_empty() && !output.quiet {
            ui.note(self.idle);
        } else if !output.quiet {
            for line in choices {
                ui.line(line);
            }
            show_plan::show(plan, output.verbosity, ui);
            effects::show(&effects.unwrap_or_default(), ui);
            if output.dry_run {
                show_release_notes(&image.release_notes(plan)?, ui);
            }
        }
        for path in &plan.excluded {
            ui.warn(format_args!("{path} is left out, by exclude-patterns"));
        }
        for (name, targets) in &plan.stranded_mediators {
            let targets = Vec::from_iter(targets.iter().map(|target| target.as_str())).join(", ");
            let with = if targets.is_empty() { String::new() } else { format!(" with {targets}") };
            ui.warn(format_args!(
                "no package that stays offers what is set for the mediator {name}, so its links go{with}; \
                 `unset-mediator {name}` lets another have them"
            ));
        }
        // The JSON has the texts already.
        if output.parsable.is_none() {
            for license in self.planning.license_policy().to_show(plan) {
                let text = image.license_text(&license.package, &license.action)?;
                let (package, name) = (license.package.without_build(), license.action.key());
                let rule = "-".repeat(60);
                ui.line(format_args!("{rule}\nPackage: {package}\nLicense: {name}\n\n{}\n", text.trim_end()));
            }
        }
        Ok(())
    }

    pub(super) fn check_licenses(&self, plan: &Plan) -> miette::Result<()> {
        self.planning.license_policy().check(plan).map_err(classify)
    }

    pub(super) fn apply(
        &self,
        image: &mut LockedImage,
        plan: &Plan,
        choices: &[String],
        ui: &Ui,
    ) -> miette::Result<Outcome> {
        if plan.is_empty() {
            if !choices.is_empty() {
                image.commit_assumed()?;
            }
            // A package that is there already has now been asked for by name.
            image.set_manual(&plan.after.slots)?;
            return Ok(if choices.is_empty() { Outcome::NothingToDo } else { Outcome::Done });
        }
        let output = &self.planning.output;
        ui.flush();
        let outcome = report(&image.apply(plan, ui.progress(output.is_quiet()))?, output, ui);
        Ok(if plan.stranded_mediators.values().all(Vec::is_empty) { outcome } else { Outcome::Partial })
    }
}

fn show_release_notes(notes: &[String], ui: &Ui) {
    for note in notes {
        ui.line(format_args!("Release notes:\n{}", note.trim_end()));
    }
}

/// Puts the solver's whole reasoning behind `-v`.
fn explain(error: ImageError, output: &Output) -> miette::Report {
    let ImageError::Plan(PlanError::Unsolvable(mut unsolvable)) = error else { return error.into() };
    match output.verbosity {
        0 => unsolvable.remedies.push("`-v` shows the whole chain".into()),
        _ => unsolvable.causes.push(format!("\n{}", unsolvable.chain.trim_end())),
    }
    unsolvable.into()
}

/// What has happened to the user's own files is said even when the command is quiet.
pub(super) fn report(applied: &Applied, output: &Output, ui: &Ui) -> Outcome {
    if !output.is_quiet() {
        effects::show(&applied.effects, ui);
    } else if output.parsable.is_none() {
        effects::note_permissions(&applied.effects, ui);
    }
    for (path, salvage_path) in &applied.salvaged {
        ui.note(format_args!("{path} was edited or unpackaged, and is now {salvage_path}"));
    }
    for warning in &applied.warnings {
        ui.warn(warning);
    }
    if !output.is_quiet() {
        for (path, other) in &applied.companions {
            ui.note(format_args!("{path}: compare it with {other}"));
        }
        show_release_notes(&applied.release_notes, ui);
    }
    let outcome = super::run_tags::report(&applied.failed_handlers, ui);
    if applied.queued_tag_calls > 0 && !output.is_quiet() {
        ui.note(format_args!("Calls to tag handlers that wait for `run-tags`: {}", applied.queued_tag_calls));
    }
    outcome
}
