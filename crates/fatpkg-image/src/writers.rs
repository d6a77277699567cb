//! Telling a reader whether a writer has run beside it.
//!
//! The records are read from one moment, but the files cannot be. A reader that finds them at odds with the records
//! asks here whether that was a writer's doing, and if so starts again. Readers never hold up a writer.

use std::fs::TryLockError;
use std::path::Path;

use crate::apply::{IN_PROGRESS, MODIFIED};
use crate::error::Result;
use crate::image;
use crate::root::{Root, Stat, join};

/// Notices changes to an image from the moment that it is made, which should be before the image is opened.
#[derive(Debug)]
pub struct WriterWatch {
    root: Root,
    /// The real path of each file that a change makes or replaces, with what was there.
    marks: Vec<(String, Option<Stat>)>,
    in_progress: String,
}

impl WriterWatch {
    /// Starts to watch the image at `path`.
    pub fn start(path: &Path) -> Result<Self> {
        let (root, records) = image::find(path)?;
        let mut marks = Vec::new();
        for mark in [IN_PROGRESS, MODIFIED].map(|name| join(&records, name)) {
            let found = root.stat(&mark)?;
            marks.push((mark, found));
        }
        Ok(Self { root, marks, in_progress: join(&records, IN_PROGRESS) })
    }

    /// Whether a change has been under way since the start. If it still is, this calls `on_wait` and waits for its end.
    pub fn wait_if_changed(&self, on_wait: impl FnOnce()) -> Result<bool> {
        // The writer locks its mark, so one that has been killed is not waited for.
        if let Ok(mark) = self.root.open_file(&self.in_progress)
            && matches!(mark.try_lock_shared(), Err(TryLockError::WouldBlock))
        {
            on_wait();
            mark.lock_shared().map_err(|error| self.root.failed("lock", &self.in_progress, error))?;
            return Ok(true);
        }
        let identity = |found: Option<Stat>| found.map(|found| (found.inode, found.changed));
        for (mark, before) in &self.marks {
            if identity(*before) != identity(self.root.stat(mark)?) {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
