//! From a script to a commit.
//!
//! Fetching takes time, in which the administrator may edit what the script went by. So all that was looked at is
//! looked at again just before the first step. If any of it has changed, the script is written anew, and takes over
//! what has been fetched.

use std::collections::BTreeSet;

use fatpkg_manifest::{Kind, with_causes};
use fatpkg_plan::{Plan, Slot};
use fatpkg_repo::{Progress, Unit};
use tracing::debug;

use super::account_files::AccountFiles;
use super::guard::{Digests, Guard};
use super::journal::{self, Journal};
use super::script::Script;
use super::stage::Stage;
use super::steps::{Mover, Step};
use super::{Applied, failpoint, overlay};
use crate::LockedImage;
use crate::accounts::{self, AccountsLock};
use crate::db::Pending;
use crate::error::{ImageError, Result};
use crate::originals::Originals;
use crate::root::{Observations, split};

/// A file that changes all the time must not hold up an operation for ever. The last script runs as it is, and what it
/// did not foresee is salvaged.
const MAX_SCRIPTS: usize = 4;

/// An operation on its way to the commit.
pub(super) struct Commit<'a> {
    image: &'a LockedImage,
    plan: &'a Plan,
    progress: &'a dyn Progress,
    /// The operation that it rolls back.
    pub(super) undone: Option<i64>,
    pub(super) notes: String,
    stage: Stage,
    accounts_lock: Option<AccountsLock>,
    scripts: usize,
    has_run_steps: bool,
}

impl<'a> Commit<'a> {
    pub(super) fn new(image: &'a LockedImage, plan: &'a Plan, progress: &'a dyn Progress) -> Self {
        let (undone, notes, stage, accounts_lock, scripts, has_run_steps) = Default::default();
        Self { image, plan, progress, undone, notes, stage, accounts_lock, scripts, has_run_steps }
    }

    /// Stages, runs and commits what `write_script` gives: a script, and what it takes the files that it discards to
    /// hold, where that is not what the plan says.
    pub(super) fn run(mut self, write_script: impl Fn() -> Result<(Script<'a>, Digests)>) -> Result<Applied> {
        let image = self.image;
        loop {
            self.scripts += 1;
            let (written, mut seen) = image.root.watching(|| {
                image.adopt_accounts(self.plan)?;
                let (mut script, digests) = write_script()?;
                overlay::relink_copied_files(&mut script)?;
                script.finish()?;
                Ok((script, digests))
            });
            seen.ignore(|path| image.reserved().contains(path));
            let error = match written.and_then(|(script, digests)| self.attempt(script, digests, &seen)) {
                Ok(applied) => return Ok(applied),
                Err(error) => error,
            };
            let may_go_again = !self.has_run_steps && self.scripts < MAX_SCRIPTS;
            let is_outdated = match error {
                ImageError::StalePlan => true,
                // A file may have gone while it was being read.
                ImageError::Io { .. } => may_go_again && seen.changed(&image.root).is_ok_and(|it| !it.is_empty()),
                _ => false,
            };
            if !may_go_again || !is_outdated {
                return Err(error);
            }
            journal::withdraw(&image.root, &image.operation_home(image.bin.last_operation()? + 1))?;
        }
    }

    /// Fails with [`ImageError::StalePlan`], before any step, if the disk is no longer as it was `seen`.
    fn attempt(&mut self, script: Script<'a>, mut digests: Digests, seen: &Observations) -> Result<Applied> {
        let Script { mut workspace, steps, undo, to_stage, originals, mut applied, .. } = script;
        let (image, plan, progress) = (self.image, self.plan, self.progress);
        let (root, origins, id, home) = (&image.root, &image.origins, workspace.id, workspace.home.clone());
        let account_files = AccountFiles::find(root)?;
        let mut journal = Journal::new(steps, undo, plan.before.clone(), image.bin.originals()?);
        let file_systems = workspace.file_systems()?;
        let sync = || file_systems.iter().try_for_each(|path| root.sync_file_system(path));
        let mut mover = Mover::new(root, workspace);

        debug!(operation = id, paths = to_stage.len(), "staging");
        let mut is_committing = false;
        let committed = image.bin.0.transaction(|| {
            // The records are written while the files are fetched. No reader sees them before the commit.
            let mut stage = std::mem::take(&mut self.stage);
            let staged = std::thread::scope(|scope| {
                let staging = scope.spawn(|| stage.fill(root, origins, &to_stage, progress));
                let written = self.write_records(id, &originals);
                staging.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)).and(written)
            });
            self.stage = stage;
            staged?;
            failpoint();
            journal.describe_files(root, &to_stage, &account_files, &mut digests)?;
            journal.write(root, &home, sync)?;
            debug!(operation = id, steps = journal.steps.len(), "journal written");

            let last_account_step = journal.steps.iter().rposition(|step| account_files.contains(step.path()));
            if last_account_step.is_some() && self.accounts_lock.is_none() {
                self.accounts_lock = Some(accounts::lock(root)?);
            }
            self.check_is_current(&journal.steps, seen, &account_files)?;

            self.has_run_steps = true;
            progress.stage("Installing", journal.steps.len() as u64, Unit::Items);
            let mut guard = Guard::new(root, plan, seen, digests);
            for (at, step) in journal.steps.iter().enumerate() {
                // The locks are files in `etc`, which may be the next to go.
                if last_account_step.is_none_or(|last| at > last) {
                    self.accounts_lock = None;
                }
                failpoint();
                guard.run(step, &mut mover)?;
                progress.advance(1);
            }
            self.accounts_lock = None;
            guard.finish(&mut mover)?;
            failpoint();
            image.queue_tag_calls(plan, self.undone.is_some())?;
            sync()?;
            is_committing = true;
            Ok(())
        });
        match committed {
            Ok(()) => {}
            // Only the database can say whether a commit that reported an error took place.
            Err(error) if is_committing && image.bin.last_operation()? == id => {
                applied.warnings.push(with_causes(&error));
            }
            Err(error) => {
                for (path, salvage_path) in &mover.salvaged {
                    image.leave_warning(&format!("{path} was in the way of a change, and is now {salvage_path}"));
                }
                return Err(error);
            }
        }
        debug!(operation = id, "committed");
        failpoint();
        // This saves recovery from reading the journal again. If it fails, recovery does it after all.
        _ = journal.close(root, &home);
        applied.salvaged.append(&mut mover.salvaged);
        Ok(applied)
    }

    fn check_is_current(&mut self, steps: &[Step], seen: &Observations, account_files: &AccountFiles) -> Result<()> {
        if self.scripts == MAX_SCRIPTS {
            return Ok(());
        }
        let changed = seen.changed(&self.image.root)?;
        let Some(first) = changed.first() else { return Ok(()) };
        debug!(path = first, paths = changed.len(), "changed since the survey; starting again");
        // The locks are kept for the last script, which has to be right about the account files. But it must not find
        // them in a directory that it is to remove.
        let removes_directory = |step: &Step| matches!(step, Step::RemoveDir { .. } | Step::Take { is_dir: true, .. });
        let directories: BTreeSet<&str> =
            steps.iter().map(Step::path).filter(|it| account_files.contains(it)).map(|it| split(it).0).collect();
        let loses_directory = steps.iter().any(|step| removes_directory(step) && directories.contains(step.path()));
        if self.scripts + 1 < MAX_SCRIPTS || loses_directory {
            self.accounts_lock = None;
        }
        Err(ImageError::StalePlan)
    }

    fn write_records(&self, id: i64, originals: &Originals) -> Result<()> {
        let (image, plan, bin) = (self.image, self.plan, &self.image.bin);
        bin.write_packages(plan)?;
        bin.write_originals(originals)?;
        let claims = plan.deliveries.iter().flat_map(|delivery| &delivery.claims);
        for claim in claims.filter(|claim| claim.action.kind() == Kind::License) {
            let hash = claim.action.payload().unwrap_or_default();
            if self.undone.is_none() && bin.license(&claim.package, hash)?.is_none() {
                bin.write_license(&claim.package, hash, &image.origins.text(&claim.package, &claim.action)?)?;
            }
        }
        match self.undone {
            Some(undone) => bin.forget_operation(undone)?,
            None => bin.keep_operation(id, &image.operation.name, plan)?,
        }
        bin.prune(image.rollback_limit())?;

        // `site` is another file, so what it is to get is committed here and copied afterwards. An earlier copy may
        // still be due.
        let earlier = bin.pending()?;
        let changes_settings = earlier.is_some() || plan.before.settings != plan.after.settings;
        let mut publishers = earlier.map(|pending| pending.publishers).unwrap_or_default();
        for name in plan.deliveries.iter().filter_map(|delivery| delivery.slot.fmri.publisher()) {
            if image.config.publisher(name).is_none() && image.temporary.publishers.contains(name) {
                publishers.insert(name.clone());
            }
        }
        let changes_site = changes_settings || !publishers.is_empty() || !image.overrides.is_empty();
        let pending = Pending { settings: plan.after.settings.clone(), publishers, overrides: image.overrides.clone() };
        bin.write_journal(id, if changes_site { Some(&pending) } else { None })?;

        let name = |slot: &Option<Slot>| slot.as_ref().map_or_else(|| "None".into(), |slot| slot.fmri.to_string());
        let changes: String =
            plan.packages.iter().map(|it| format!("{} -> {}\n", name(&it.from), name(&it.to))).collect();
        image.operation.record(bin, None, &changes, &self.notes)
    }
}
