//! The record of one operation: its steps, in case it is cut short, and what it would take to roll it back.

use std::collections::BTreeSet;
use std::io::Write;

use fatpkg_plan::State;
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::steps::Step;
use crate::accounts::LineEdit;
use crate::error::{ImageError, Result};
use crate::root::{Attrs, FileType, Root, Stat, join};

const FORMAT: i64 = 1;
/// The journal's name until its operation has been committed and tidied.
pub(super) const OPEN: &str = "journal.json";
/// Its name from then on.
pub(super) const CLOSED: &str = "rollback.json";

/// A file's size and time, by which a later edit shows.
pub(super) type Stamp = (u64, (i64, i64));

pub(super) fn stamp_of(found: &Stat) -> Stamp {
    (found.size, found.modified)
}

/// Something that an operation did, in the terms that a rollback needs.
#[derive(Debug, Serialize, Deserialize)]
pub(super) enum UndoRecord {
    Placed {
        path: String,
        #[serde(rename = "slot")]
        staged_path: String,
        stamp: Stamp,
    },
    Removed {
        path: String,
        #[serde(rename = "slot")]
        staged_path: String,
    },
    /// A hard link was removed. Its staged path goes after the commit, so as not to count among the file's links.
    Unlinked {
        path: String,
        #[serde(rename = "slot")]
        staged_path: String,
        file: String,
    },
    MadeDir {
        path: String,
    },
    RemovedDir {
        path: String,
        attrs: Attrs,
    },
    SetAttrs {
        path: String,
        #[serde(rename = "shape")]
        file_type: FileType,
        before: Attrs,
    },
    /// Lines of an account file were changed. Others may be by the time of a rollback.
    Edited {
        path: String,
        #[serde(rename = "slot")]
        staged_path: Option<String>,
        edit: LineEdit,
    },
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Journal {
    format: i64,
    pub(super) steps: Vec<Step>,
    #[serde(rename = "deeds")]
    pub(super) undo: Vec<UndoRecord>,
    pub(super) before: State,
    pub(super) adopted: BTreeSet<String>,
}

/// Notes the stamps of what has been staged.
pub(super) fn stamp(root: &Root, undo: &mut [UndoRecord]) -> Result<()> {
    undo.par_iter_mut().with_min_len(256).try_for_each(|record| {
        if let UndoRecord::Placed { staged_path, stamp, .. } = record {
            *stamp = root.stat(staged_path)?.as_ref().map(stamp_of).unwrap_or_default();
        }
        Ok(())
    })
}

impl Journal {
    pub(super) fn new(steps: Vec<Step>, undo: Vec<UndoRecord>, before: State, adopted: BTreeSet<String>) -> Self {
        Self { format: FORMAT, steps, undo, before, adopted }
    }

    /// The journal gets its name only once `sync` has made it, and all that it refers to, durable.
    pub(super) fn write(&self, root: &Root, home: &str, sync: impl Fn() -> Result<()>) -> Result<()> {
        let draft = join(home, "journal.new");
        let bytes = serde_json::to_vec(self).map_err(|error| root.failed("write", &draft, error))?;
        root.create(&draft)?.write_all(&bytes).map_err(|error| root.failed("write", &draft, error))?;
        sync()?;
        super::failpoint();
        root.rename(&draft, &join(home, OPEN))?;
        root.sync(home)
    }

    pub(super) fn read(root: &Root, home: &str, name: &str) -> Result<Option<Self>> {
        #[derive(Deserialize)]
        struct Versioned {
            format: i64,
        }
        let path = join(home, name);
        if root.stat(&path)?.is_none() {
            return Ok(None);
        }
        let (bytes, place) = (root.read(&path)?, root.path().join(&path));
        let version = match serde_json::from_slice::<Self>(&bytes) {
            Ok(journal) if journal.format == FORMAT => return Ok(Some(journal)),
            Ok(journal) => journal.format,
            // Another format may not parse at all, and is not to be called damaged.
            Err(error) => match serde_json::from_slice(&bytes) {
                Ok(Versioned { format }) if format != FORMAT => format,
                _ => return Err(ImageError::Record { place, source: error.into() }),
            },
        };
        Err(ImageError::UnknownFormat { place, version })
    }
}
