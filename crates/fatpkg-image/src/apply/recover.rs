//! Bringing an image to wholly before or wholly after its last operation.
//!
//! The same code ends an operation that succeeded, one that failed, and one whose process is gone. Only an operation
//! that has to be undone can hold it up. What is left of a committed one is tried again each time, and stops nothing.

use std::io::ErrorKind;

use fatpkg_manifest::with_causes;
use tracing::debug;

use super::account_files::AccountFiles;
use super::journal::{self, Journal};
use super::steps::Mover;
use super::workspace::{self, OPERATIONS, Workspace};
use super::{failpoint, reserve};
use crate::Image;
use crate::error::{ImageError, Result};
use crate::lock::FileLock;
use crate::root::{Attrs, FileType, join, split};

/// Is there from the start of a change until it has been finished or undone.
pub(crate) const IN_PROGRESS: &str = "unsettled";
/// Has the time of the last change.
pub(crate) const MODIFIED: &str = "modified";

/// What to do about an operation that cannot be wholly undone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum IfStuck {
    /// Keep its journal, and fail.
    Wait,
    /// Undo what can be, and move the rest to `lost+found`. The image then has to be verified and repaired.
    Abandon,
}

impl Image {
    pub(crate) fn needs_recovery(&self) -> Result<bool> {
        self.root.exists(&self.record(IN_PROGRESS))
    }

    pub(super) fn operation_home(&self, id: i64) -> String {
        join(&self.record(OPERATIONS), &id.to_string())
    }

    /// Whether steps may have run that no commit has followed.
    pub(crate) fn has_uncommitted_steps(&self) -> Result<bool> {
        journal::has_started(&self.root, &self.operation_home(self.bin.last_operation()? + 1))
    }

    pub(crate) fn mark_in_progress(&self) -> Result<()> {
        let mark = self.record(IN_PROGRESS);
        if !self.root.exists(&mark)? {
            let readable = Attrs { mode: 0o644, owner: None, modified: None };
            readable.set_on(&self.root.create(&mark)?).map_err(|error| self.root.failed("create", &mark, error))?;
        }
        Ok(())
    }

    /// Lets [readers wait](crate::WriterWatch) for the end of a change. The change does not depend on it.
    pub(super) fn lock_mark(&self) -> Option<FileLock> {
        self.root.file_type(&self.record(IN_PROGRESS)).ok()??;
        let mark = self.root.append(&self.record(IN_PROGRESS)).ok()?;
        mark.try_lock().ok()?;
        Some(FileLock(mark))
    }

    pub(crate) fn rollback_limit(&self) -> u32 {
        self.config.properties.effective("rollback-limit").parse().unwrap_or_default()
    }

    /// Undoes an operation that was not committed, and finishes those that were. It gives a warning for what it could
    /// not finish. The lock must be held.
    pub(crate) fn recover(&mut self, if_stuck: IfStuck) -> Result<Vec<String>> {
        let _mark = self.lock_mark();
        self.root.forget_directories();
        self.load()?;
        if self.has_uncommitted_steps()? {
            self.undo(self.bin.last_operation()? + 1, if_stuck)?;
        }
        let mut errors = Vec::new();
        if reserve::is_nearly_full(&self.root, &self.records) {
            reserve::release(&self.root, &self.records);
        }
        if let Err(error) = self.tidy_operations(&mut errors) {
            errors.push(error);
        }
        errors.extend(self.copy_settings().err());
        self.save_copies();
        failpoint();
        if errors.is_empty() {
            // The mark has the time of the change, which is all that `modified` is for.
            let renamed = self.root.rename(&self.record(IN_PROGRESS), &self.record(MODIFIED));
            errors.extend(renamed.err().filter(|error| error.io_kind() != Some(ErrorKind::NotFound)));
        }
        self.take_reserve();
        Ok(errors.iter().map(|error| format!("{}; the next command tries again", with_causes(error))).collect())
    }

    /// Closes the journals of the operations that can be rolled back, and removes what any other has left.
    fn tidy_operations(&self, errors: &mut Vec<ImageError>) -> Result<()> {
        if self.bin.operations()?.len() > self.rollback_limit() as usize {
            self.bin.0.transaction(|| self.bin.prune(self.rollback_limit()))?;
        }
        let (last, kept, operations) = (self.bin.last_operation()?, self.bin.operations()?, self.record(OPERATIONS));
        if self.root.file_type(&operations)? != Some(FileType::Dir) {
            return Ok(());
        }
        for id in self.root.list(&operations)?.iter().filter_map(|name| name.to_str()?.parse::<i64>().ok()) {
            failpoint();
            let home = self.operation_home(id);
            let tidy = || {
                if id <= last && !workspace::unmounted(&self.root, &home)?.is_empty() {
                    debug!(operation = id, "not tidying: a file system is not mounted");
                    Ok(())
                } else if kept.contains_key(&id) {
                    self.close(&home)
                } else {
                    debug!(operation = id, "removing what the operation kept");
                    workspace::remove(&self.root, &home)
                }
            };
            errors.extend(tidy().err());
        }
        Ok(())
    }

    fn close(&self, home: &str) -> Result<()> {
        match Journal::read(&self.root, home, journal::OPEN) {
            Ok(Some(journal)) => journal.close(&self.root, home),
            Ok(None) => Ok(()),
            // Only a rollback still needs it, and will say that it is damaged.
            Err(ImageError::Record { .. }) => {
                self.root.rename(&join(home, journal::OPEN), &join(home, journal::CLOSED))
            }
            Err(error) => Err(error),
        }
    }

    fn copy_settings(&mut self) -> Result<()> {
        if self.bin.pending()?.is_none() {
            return Ok(());
        }
        debug!("copying committed settings to site.db");
        failpoint();
        self.site.write(&self.config, &self.state.settings)?;
        self.write_overridden_tables()?;
        failpoint();
        self.bin.0.transaction(|| self.bin.write_journal(self.bin.last_operation()?, None))?;
        self.overrides.clear();
        Ok(())
    }

    fn undo(&self, id: i64, if_stuck: IfStuck) -> Result<()> {
        debug!(operation = id, "undoing an operation that was not committed");
        let home = self.operation_home(id);
        self.check_mounts(if_stuck)?;
        reserve::release(&self.root, &self.records);
        let mut mover = Mover::new(&self.root, Workspace::open(self, id)?);
        let mut undone = self.undo_steps(&home, &mut mover, if_stuck);
        if let Err(error) = &undone
            && if_stuck == IfStuck::Abandon
            && !matches!(error, ImageError::Locked(_))
        {
            self.leave_warning(&format!("an unfinished change could not be wholly undone: {}", with_causes(error)));
            undone = self.abandon(id, &mut mover);
        }
        for (path, salvage_path) in &mover.salvaged {
            self.leave_warning(&format!("undoing an unfinished change moved {path} to {salvage_path}"));
        }
        match undone {
            Err(error) if if_stuck == IfStuck::Wait && !matches!(error, ImageError::Locked(_)) => {
                Err(ImageError::Refused(format!(
                    "an unfinished change cannot be undone: {}\n\
                     Correct that and try again, or run `fatpkg fix`, which gives up on the change and repairs the packages.",
                    with_causes(&error)
                )))
            }
            other => other,
        }
    }

    /// Without its work directories, none of an operation's steps on those file systems would seem to have been done.
    pub(super) fn check_mounts(&self, if_stuck: IfStuck) -> Result<()> {
        let home = self.operation_home(self.bin.last_operation()? + 1);
        let missing = match if_stuck {
            IfStuck::Wait => workspace::missing(&self.root, &home)?,
            IfStuck::Abandon => workspace::unmounted(&self.root, &home)?,
        };
        let Some(first) = missing.first() else { return Ok(()) };
        let shown = |path: &str| format!("`{}`", self.root.path().join(path).display());
        let tops: Vec<String> = missing.iter().map(|it| shown(workspace::top_of(it))).collect();
        Err(ImageError::Refused(format!(
            "an unfinished change cannot be undone without {}: mount the file system that was at {}\n\
             If it is gone for good, mount another there or make the directory {}, and run `fatpkg fix`.",
            shown(first),
            tops.join(" and at "),
            shown(split(first).0),
        )))
    }

    fn undo_steps(&self, home: &str, mover: &mut Mover<'_>, if_stuck: IfStuck) -> Result<()> {
        let root = &self.root;
        let missing = |path: &str| root.failed("find", path, ErrorKind::NotFound);
        let journal = Journal::read(root, home, journal::OPEN)?.ok_or_else(|| missing(&join(home, journal::OPEN)))?;
        let mut first_error = workspace::missing(root, home)?.first().map(|directory| missing(directory));

        let account_files = AccountFiles::find(root)?;
        let first_account_step = journal.steps.iter().position(|step| account_files.contains(step.path()));
        let mut accounts_lock = if first_account_step.is_some() { Some(crate::accounts::lock(root)?) } else { None };
        let left_by = journal.left_by_steps();
        for (at, step) in journal.steps.iter().enumerate().rev() {
            failpoint();
            match mover.undo(step, left_by(step)) {
                Err(error) if if_stuck == IfStuck::Abandon => _ = first_error.get_or_insert(error),
                undone => undone?,
            }
            // The locks are files in `etc`, which may be the next to go.
            if Some(at) == first_account_step {
                drop(accounts_lock.take());
            }
        }
        if let Some(error) = first_error {
            return Err(error);
        }
        for directory in workspace::work_directories(root, home)? {
            root.sync_file_system(workspace::top_of(&directory))?;
        }
        root.sync_file_system(home)?;
        root.sync_file_system("")?;
        journal::withdraw(root, home)
    }

    /// Moves all that an operation has to `lost+found`, since it may hold the only copy of something.
    fn abandon(&self, id: i64, mover: &mut Mover<'_>) -> Result<()> {
        let home = self.operation_home(id);
        for directory in workspace::work_directories(&self.root, &home)?.iter().chain([&home]) {
            if self.root.exists(directory)? {
                mover.salvage(directory, &format!("operation-{id}"))?;
            }
        }
        Ok(())
    }
}
