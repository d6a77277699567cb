//! Bringing an image to wholly before or wholly after its last operation.
//!
//! The same code ends an operation that succeeded, one that failed, and one whose process is gone.

use tracing::debug;

use super::failpoint;
use super::journal::{self, Journal, UndoRecord};
use super::workspace::{self, OPERATIONS};
use crate::Image;
use crate::error::Result;
use crate::root::{Attrs, FileType, join, split};

/// Is there from the start of a change until it has been finished or undone.
const IN_PROGRESS: &str = "unsettled";

impl Image {
    pub(crate) fn needs_recovery(&self) -> Result<bool> {
        Ok(self.root.stat(&self.record(IN_PROGRESS))?.is_some())
    }

    pub(crate) fn mark_in_progress(&self) -> Result<()> {
        let mark = self.record(IN_PROGRESS);
        if self.root.stat(&mark)?.is_none() {
            let readable = Attrs { mode: 0o644, owner: None, modified: None };
            readable.set_on(&self.root.create(&mark)?).map_err(|error| self.root.failed("create", &mark, error))?;
        }
        Ok(())
    }

    pub(crate) fn rollback_limit(&self) -> u32 {
        self.config.properties.effective("rollback-limit").parse().unwrap_or_default()
    }

    /// Finishes the operations that were committed, and undoes any other. The lock must be held.
    pub(crate) fn recover(&mut self) -> Result<()> {
        self.root.forget_directories();
        self.load()?;
        if self.bin.operations()?.len() > self.rollback_limit() as usize {
            self.bin.0.transaction(|| self.bin.prune(self.rollback_limit()))?;
        }
        let (last, kept, operations) = (self.bin.last_operation()?, self.bin.operations()?, self.record(OPERATIONS));
        let names = if self.root.file_type(&operations)? == Some(FileType::Dir) {
            self.root.list(&operations)?
        } else {
            Vec::new()
        };
        for id in names.iter().filter_map(|name| name.to_str()?.parse::<i64>().ok()) {
            let home = join(&operations, &id.to_string());
            if id > last {
                debug!(operation = id, "undoing an operation that was not committed");
                self.undo(&home)?;
            }
            failpoint();
            if kept.contains_key(&id) {
                self.close(&home)?;
            } else {
                debug!(operation = id, "removing what the operation kept");
                workspace::remove(&self.root, &home)?;
            }
        }
        if self.bin.pending()?.is_some() {
            debug!(operation = last, "copying committed settings to site.db");
            failpoint();
            self.site.write(&self.config, &self.state.settings)?;
            failpoint();
            self.bin.0.transaction(|| self.bin.write_journal(last, None))?;
        }
        failpoint();
        // The mark has the time of the change, which is all that `modified` is for.
        self.root.rename(&self.record(IN_PROGRESS), &self.record("modified"))
    }

    fn undo(&self, home: &str) -> Result<()> {
        let Some(journal) = Journal::read(&self.root, home, journal::OPEN)? else { return Ok(()) };
        for step in journal.steps.iter().rev() {
            failpoint();
            step.undo(&self.root)?;
        }
        for directory in workspace::work_directories(&self.root, home)? {
            // The top of its file system, which is there even if the work directory is not.
            self.root.sync_file_system(split(split(&directory).0).0)?;
        }
        self.root.sync_file_system(home)?;
        self.root.sync_file_system("")?;
        // Were the staged paths removed first, their steps would seem to have been done.
        self.root.unlink(&join(home, journal::OPEN))?;
        self.root.sync(home)
    }

    /// Tidies up after a commit, and keeps the journal for a rollback.
    fn close(&self, home: &str) -> Result<()> {
        let Some(journal) = Journal::read(&self.root, home, journal::OPEN)? else { return Ok(()) };
        for record in &journal.undo {
            if let UndoRecord::Unlinked { staged_path, .. } = record {
                self.root.unlink(staged_path)?;
            }
        }
        self.root.rename(&join(home, journal::OPEN), &join(home, journal::CLOSED))
    }
}
