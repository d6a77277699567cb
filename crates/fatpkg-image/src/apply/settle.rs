//! Bringing an image to wholly before or wholly after its last operation.
//!
//! The same code ends an operation that succeeded, one that failed, and one whose process is gone.

use super::failpoint;
use super::journal::{self, Deed, Journal};
use super::workspace::{self, OPERATIONS};
use crate::Image;
use crate::error::Result;
use crate::root::{Attrs, Shape, join, split};

/// Is there from the start of a change until it is settled.
const UNSETTLED: &str = "unsettled";

impl Image {
    pub(crate) fn is_unsettled(&self) -> Result<bool> {
        Ok(self.root.look(&self.record(UNSETTLED))?.is_some())
    }

    pub(crate) fn mark_unsettled(&self) -> Result<()> {
        let mark = self.record(UNSETTLED);
        if self.root.look(&mark)?.is_none() {
            let readable = Attrs { mode: 0o644, owner: None, modified: None };
            readable.set_on(&self.root.create(&mark)?).map_err(|error| self.root.failed("create", &mark, error))?;
        }
        Ok(())
    }

    pub(crate) fn rollback_limit(&self) -> u32 {
        self.config.properties.effective("rollback-limit").parse().unwrap_or_default()
    }

    /// The lock must be held.
    pub(crate) fn settle(&mut self) -> Result<()> {
        self.root.forget_directories();
        self.load()?;
        if self.bin.operations()?.len() > self.rollback_limit() as usize {
            self.bin.0.transaction(|| self.bin.prune(self.rollback_limit()))?;
        }
        let (last, kept, operations) = (self.bin.last_operation()?, self.bin.operations()?, self.record(OPERATIONS));
        let names =
            if self.root.shape(&operations)? == Some(Shape::Dir) { self.root.list(&operations)? } else { Vec::new() };
        for id in names.iter().filter_map(|name| name.to_str()?.parse::<i64>().ok()) {
            let home = join(&operations, &id.to_string());
            if id > last {
                self.undo(&home)?;
            }
            failpoint();
            match kept.contains_key(&id) {
                true => self.close(&home)?,
                false => workspace::remove(&self.root, &home)?,
            }
        }
        if self.bin.pending()?.is_some() {
            failpoint();
            self.site.write(&self.config, &self.state.settings)?;
            failpoint();
            self.bin.0.transaction(|| self.bin.write_journal(last, None))?;
        }
        failpoint();
        // The mark has the time of the change, which is all that `modified` is for.
        self.root.rename(&self.record(UNSETTLED), &self.record("modified"))
    }

    fn undo(&self, home: &str) -> Result<()> {
        let Some(journal) = Journal::read(&self.root, home, journal::OPEN)? else { return Ok(()) };
        for step in journal.steps.iter().rev() {
            failpoint();
            step.undo(&self.root)?;
        }
        let spares = workspace::spares(&self.root, home)?;
        let anchors = spares.iter().map(|spare| split(split(spare).0).0).chain([home, ""]);
        anchors.into_iter().try_for_each(|path| self.root.sync_file_system(path))?;
        // Were the slots removed first, their steps would seem to have been done.
        self.root.unlink(&join(home, journal::OPEN))?;
        self.root.sync(home)
    }

    fn close(&self, home: &str) -> Result<()> {
        let Some(journal) = Journal::read(&self.root, home, journal::OPEN)? else { return Ok(()) };
        for deed in &journal.deeds {
            if let Deed::Unlinked { slot, .. } = deed {
                self.root.unlink(slot)?;
            }
        }
        self.root.rename(&join(home, journal::OPEN), &join(home, journal::CLOSED))
    }
}
