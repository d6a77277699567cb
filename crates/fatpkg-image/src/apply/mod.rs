//! Carrying out a plan.
//!
//! The disk is surveyed, and the plan is turned into a script of small steps. Every new file is staged and checked
//! beside the image. Then the journal is synced, the steps run, and a transaction in `bin` commits them. Whatever
//! happens, [`Image::recover`](crate::Image::recover) then either tidies up or undoes the steps.

mod account_files;
mod commit;
mod content;
mod editables;
mod guard;
mod journal;
mod order;
mod overlay;
mod preview;
mod recover;
pub(crate) mod reserve;
mod rollback;
mod script;
mod stage;
mod steps;
mod survey;
mod translate;
mod undo;
mod warnings;
mod workspace;

use fatpkg_manifest::with_causes;
use fatpkg_plan::Plan;
use fatpkg_repo::Progress;

pub use editables::EditableChanges;
pub(crate) use recover::{IN_PROGRESS, IfStuck, MODIFIED};
pub use rollback::Rollback;
pub(crate) use survey::{Survey, has_content};

use self::commit::Commit;
use self::script::Script;
use crate::error::{ImageError, Result};
use crate::{Effect, LockedImage};

/// What applying a plan did besides what the plan says.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Applied {
    /// What became of things on disk, by path. [`Image::preview`](crate::Image::preview) gives the same beforehand.
    pub effects: Vec<Effect>,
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

/// What an operation may do with the reserve.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Room {
    /// It fetches files, which could use up the reserve for good.
    Takes,
    /// It needs room only for its records.
    Borrows,
    /// The same, and it removes files, which may be meant to make room.
    Frees,
}

impl Room {
    fn of(plan: &Plan) -> Self {
        let removes_only = plan.deliveries.is_empty() && plan.after.slots.len() < plan.before.slots.len();
        if !removes_only && plan.paths.iter().any(|change| change.new_content().is_some()) {
            Self::Takes
        } else if removes_only || plan.paths.iter().any(|change| change.to.is_none()) {
            Self::Frees
        } else {
            Self::Borrows
        }
    }
}

/// An operation failed, and so did undoing it.
#[derive(Debug, thiserror::Error)]
#[error("it is partly changed: {failure}\n{undoing}")]
struct PartlyChanged {
    failure: String,
    undoing: String,
}

impl ImageError {
    /// Whether an operation failed and could not be undone. After any other error, the image is as it was.
    pub fn is_partial_change(&self) -> bool {
        matches!(self, Self::Record { source, .. } if source.is::<PartlyChanged>())
    }
}

impl LockedImage {
    /// Changes the image as a plan of its own says: wholly, or if that fails not at all. What goes wrong after the
    /// commit is no error, but one of the [warnings](Applied::warnings).
    pub fn apply(&mut self, plan: &Plan, progress: &dyn Progress) -> Result<Applied> {
        self.with_recovery(plan, Room::of(plan), |image| {
            let release_notes = image.release_notes(plan)?;
            let mut commit = Commit::new(image, plan, progress);
            commit.notes = release_notes.join("\n");
            let script =
                || Ok((translate::script(Script::new(image)?, plan, &Survey::new(image, plan)?)?, Default::default()));
            Ok(Applied { release_notes, ..commit.run(script)? })
        })
    }

    /// Does `work` between the calls to tag handlers, and leaves the image wholly before or after it.
    fn with_recovery(
        &mut self,
        plan: &Plan,
        room: Room,
        work: impl FnOnce(&Self) -> Result<Applied>,
    ) -> Result<Applied> {
        self.recover_if_needed()?;
        if plan.before != self.state {
            return Err(ImageError::StalePlan);
        }
        match room {
            Room::Takes => {}
            Room::Borrows => _ = reserve::release(&self.root, &self.records),
            Room::Frees => self.make_room()?,
        }
        let begun = self.tell_handlers_before(plan).and_then(|failed| self.mark_in_progress().map(|()| failed));
        let failed_handlers = begun.inspect_err(|_| self.take_reserve())?;
        let mark = self.lock_mark();
        failpoint();
        let result = work(self);
        let recovered = self.image.recover(IfStuck::Wait);
        // A handler may run a reader, which would wait for this.
        drop(mark);
        match result {
            Ok(applied) => Ok(self.finish(plan, room, Applied { failed_handlers, ..applied }, recovered)),
            Err(error) => Err(self.report_failure(error, recovered)),
        }
    }

    /// All that follows a commit.
    fn finish(&mut self, plan: &Plan, room: Room, mut applied: Applied, recovered: Result<Vec<String>>) -> Applied {
        let mut errors = Vec::new();
        match recovered {
            Ok(warnings) => applied.warnings.extend(warnings),
            Err(error) => {
                self.image.state = plan.after.clone();
                errors.push(error);
            }
        }
        if room == Room::Frees {
            errors.extend(self.reclaim_room(&mut applied.warnings).err());
        }
        match self.tell_handlers_after() {
            Ok(failed) => applied.failed_handlers.extend(failed),
            Err(error) => applied.failed_handlers.push(format!("calls wait for `run-tags`: {}", with_causes(&error))),
        }
        match self.queued_tag_calls() {
            Ok(calls) => applied.queued_tag_calls = calls.len(),
            Err(error) => errors.push(error),
        }
        applied.warnings.extend(errors.iter().map(|error| with_causes(error)));
        applied.warnings.extend(self.take_warnings());
        applied
    }

    /// The error for an operation that has failed, by how undoing it went.
    fn report_failure(&self, failure: ImageError, recovered: Result<Vec<String>>) -> ImageError {
        match recovered {
            // What was announced to the handlers has to be taken back. Calls that fail stay queued.
            Ok(_) => _ = self.tell_handlers_after(),
            Err(undoing) if self.has_uncommitted_steps().unwrap_or(true) => {
                let source = PartlyChanged { failure: with_causes(&failure), undoing: with_causes(&undoing) }.into();
                return ImageError::Record { place: self.path().to_owned(), source };
            }
            Err(_) => {}
        }
        failure
    }
}
