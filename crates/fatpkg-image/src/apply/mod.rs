//! Carrying out a plan.
//!
//! The disk is surveyed, and the plan is turned into a script of small steps. Every new file is staged and checked
//! beside the image. Then the journal is synced, the steps run, and a transaction in `bin` commits them. Whatever
//! happens, [`Image::recover`] then either tidies up or undoes the steps.

mod journal;

mod recover;
mod rollback;
mod script;
mod stage;
mod steps;
mod survey;
mod translate;
mod workspace;

use std::collections::BTreeSet;

use fatpkg_manifest::Kind;
use fatpkg_plan::{Plan, Slot};
use fatpkg_repo::{Progress, Unit};
use tracing::debug;

pub use rollback::Rollback;
pub(crate) use survey::{Survey, has_content};

use self::journal::Journal;
use self::script::Script;
use crate::LockedImage;
use crate::db::Pending;
use crate::error::{ImageError, Result};

/// What applying a plan did besides what the plan says.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Applied {
    /// Each edited or unpackaged thing that was in the way, and where in the image it is now.
    pub salvaged: Vec<(String, String)>,
    /// Each editable file that got a companion such as `.new` or `.old`, and that companion.
    pub companions: Vec<(String, String)>,
    /// The release notes that came with the packages.
    pub release_notes: Vec<String>,
    /// A sentence for each call to a tag's handler that failed.
    pub failed_handlers: Vec<String>,
    /// How many calls to handlers wait for [`LockedImage::run_tags`].
    pub queued_tag_calls: usize,
    /// What the user should know although the change was made, such as what could not be tidied up after the commit.
    pub warnings: Vec<String>,
}

/// Between any two steps, a test may stop the process.
fn failpoint() {
    fail::fail_point!("image-step");
}

impl LockedImage {
    /// Changes the image as a plan of its own says: wholly, or if that fails not at all.
    pub fn apply(&mut self, plan: &Plan, progress: &dyn Progress) -> Result<Applied> {
        self.with_recovery(plan, |image| {
            let release_notes = image.release_notes(plan)?;
            let script = translate::script(image, plan, &Survey::new(image, plan)?)?;
            let applied = image.run(plan, script, None, &release_notes.join("\n"), progress)?;
            Ok(Applied { release_notes, ..applied })
        })
    }

    /// Does `work` between the calls to tag handlers, and leaves the image wholly before or after it.
    fn with_recovery(&mut self, plan: &Plan, work: impl FnOnce(&Self) -> Result<Applied>) -> Result<Applied> {
        if plan.before != self.state {
            return Err(ImageError::StalePlan);
        }
        let mut failed_handlers = self.tell_handlers_before(plan)?;
        self.mark_in_progress()?;
        failpoint();
        let result = work(self);
        // Handlers are called even after a failure: what was announced to them has to be taken back.
        let told = match self.image.recover() {
            Ok(()) => self.tell_handlers_after(),
            Err(error) => Err(error),
        };
        // The operation's own error is the one to report.
        let applied = result?;
        failed_handlers.extend(told?);
        Ok(Applied { failed_handlers, queued_tag_calls: self.queued_tag_calls()?.len(), ..applied })
    }

    /// Stages, runs and commits a script. `undone` is the operation that it rolls back.
    fn run(
        &self,
        plan: &Plan,
        mut script: Script<'_>,
        undone: Option<i64>,
        notes: &str,
        progress: &dyn Progress,
    ) -> Result<Applied> {
        script.finish()?;
        let Script { workspace, steps, mut undo, to_stage, adopted, applied, .. } = script;
        let (root, origins, adopted_before) = (&self.root, &self.origins, self.bin.adopted()?);
        let file_systems = workspace.file_systems();
        let sync = || {
            for path in &file_systems {
                root.sync_file_system(path)?;
            }
            Ok(())
        };
        debug!(operation = workspace.id, paths = to_stage.len(), "staging");
        self.bin.0.transaction(|| {
            // The records are written while the files are fetched. No reader sees them before the commit.
            std::thread::scope(|scope| {
                let staging = scope.spawn(|| stage::all(root, origins, &to_stage, progress));
                let written = self.write_records(plan, workspace.id, &adopted, undone, notes);
                staging.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
                written
            })?;
            failpoint();
            journal::stamp(root, &mut undo)?;
            let journal = Journal::new(steps, undo, plan.before.clone(), adopted_before);
            journal.write(root, &workspace.home, sync)?;
            debug!(operation = workspace.id, steps = journal.steps.len(), "journal written");
            progress.stage("Installing", journal.steps.len() as u64, Unit::Items);
            for step in &journal.steps {
                failpoint();
                step.run(root)?;
                progress.advance(1);
            }
            failpoint();
            self.queue_tag_calls(plan, undone.is_some())?;
            sync()
        })?;
        debug!(operation = workspace.id, "committed");
        failpoint();
        Ok(applied)
    }

    fn write_records(
        &self,
        plan: &Plan,
        id: i64,
        adopted: &BTreeSet<String>,
        undone: Option<i64>,
        notes: &str,
    ) -> Result<()> {
        self.bin.write_packages(plan)?;
        self.bin.write_adopted(adopted)?;
        let claims = plan.deliveries.iter().flat_map(|delivery| &delivery.claims);
        for claim in claims.filter(|claim| claim.action.kind() == Kind::License) {
            let hash = claim.action.payload().unwrap_or_default();
            if undone.is_none() && self.bin.license(&claim.package, hash)?.is_none() {
                self.bin.write_license(&claim.package, hash, &self.origins.text(&claim.package, &claim.action)?)?;
            }
        }
        match undone {
            Some(undone) => self.bin.forget_operation(undone)?,
            None => self.bin.keep_operation(id, &self.operation.name, plan)?,
        }
        self.bin.prune(self.rollback_limit())?;

        // `site` is another file, so what it is to get is committed here and copied afterwards.
        let publishers = plan.deliveries.iter().filter_map(|delivery| delivery.slot.fmri.publisher());
        let is_new = |name: &&_| self.config.publisher(name).is_none() && self.temporary.publishers.contains(name);
        let pending =
            Pending { settings: plan.after.settings.clone(), publishers: publishers.filter(is_new).cloned().collect() };
        let changes_site = !pending.publishers.is_empty() || plan.before.settings != pending.settings;
        self.bin.write_journal(id, if changes_site { Some(&pending) } else { None })?;

        let name = |slot: &Option<Slot>| slot.as_ref().map_or_else(|| "None".into(), |slot| slot.fmri.to_string());
        let changes: String =
            plan.packages.iter().map(|it| format!("{} -> {}\n", name(&it.from), name(&it.to))).collect();
        self.operation.record(&self.bin, None, &changes, notes)
    }
}
