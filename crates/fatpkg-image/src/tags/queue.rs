//! The tagged files of an image, and the calls that wait, in `bin`.

use std::collections::BTreeSet;

use crate::db::slot_key;
use fatpkg_manifest::TagAction;
use fatpkg_plan::Slot;

use super::{SHLIB, Tagged};
use crate::Image;
use crate::db::{Bin, parsed};
use crate::error::Result;

/// What one tag's handler is to be told.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct TagCall {
    /// What happened.
    pub action: TagAction,
    /// The tag.
    pub tag: String,
    /// To these files, sorted, and given from the image's root.
    pub paths: BTreeSet<String>,
    /// Whether the call was made and failed.
    pub has_failed: bool,
    /// The calls of one operation share this number.
    pub(super) batch: i64,
    id: i64,
}

impl TagCall {
    pub(super) fn new(action: TagAction, tag: &str, paths: BTreeSet<String>) -> Self {
        Self { action, tag: tag.into(), paths, has_failed: false, batch: 0, id: 0 }
    }

    fn lines(&self) -> String {
        self.paths.iter().flat_map(|path| [path.as_str(), "\n"]).collect()
    }
}

/// A slot's key, a tag and a path.
type Row = ((String, String), String, String);

impl Image {
    /// The calls to tag handlers that wait, in the order that they will be made.
    pub fn queued_tag_calls(&self) -> Result<Vec<TagCall>> {
        self.bin.calls()
    }
}

impl Bin {
    pub(super) fn tagged(&self) -> Result<Vec<Row>> {
        self.0.rows("SELECT * FROM tagged", [], |row| Ok(((row.get(0)?, row.get(1)?), row.get(2)?, row.get(3)?)))
    }

    pub(super) fn write_tagged<'a>(
        &self,
        replaced: impl Iterator<Item = &'a Slot>,
        delivered: impl Iterator<Item = (&'a Slot, &'a str, String)>,
    ) -> Result<()> {
        for slot in replaced {
            self.0.run("DELETE FROM tagged WHERE fmri = ? AND flavor = ?", slot_key(slot))?;
        }
        for (slot, tag, path) in delivered {
            let (fmri, flavor) = slot_key(slot);
            self.0.run("INSERT OR IGNORE INTO tagged VALUES (?, ?, ?, ?)", (fmri, flavor, tag, path))?;
        }
        Ok(())
    }

    fn calls(&self) -> Result<Vec<TagCall>> {
        let mut calls: Vec<TagCall> =
            self.0.rows("SELECT action, tag, paths, state, batch, id FROM tag_calls", [], |row| {
                Ok(TagCall {
                    action: parsed(row, 0)?,
                    tag: row.get(1)?,
                    paths: row.get_ref(2)?.as_str()?.split_terminator('\n').map(str::to_owned).collect(),
                    has_failed: row.get_ref(3)?.as_str()? == "failed",
                    batch: row.get(4)?,
                    id: row.get(5)?,
                })
            })?;
        calls.sort_by_key(|call| (call.batch, call.tag != SHLIB, call.action, call.id));
        Ok(calls)
    }

    fn add_batch(&self, calls: &[TagCall], state: &str) -> Result<()> {
        let batch: i64 = self.0.one("SELECT coalesce(max(batch), 0) + 1 FROM tag_calls", [])?.unwrap_or_default();
        let sql = "INSERT INTO tag_calls VALUES (NULL, ?, ?, ?, ?, ?)";
        for call in calls {
            self.0.run(sql, (batch, call.action.to_string(), &call.tag, call.lines(), state))?;
        }
        Ok(())
    }

    /// Queues calls that are needed only if the operation that is about to start is never committed.
    pub(super) fn queue_provisional(&self, calls: &[TagCall]) -> Result<()> {
        self.add_batch(calls, "provisional")
    }

    /// Makes the provisional calls of an operation that was cut short ordinary calls, which no later commit withdraws.
    pub(super) fn keep_provisional(&self) -> Result<()> {
        match self.0.one::<i64>("SELECT id FROM tag_calls WHERE state = 'provisional'", [])? {
            Some(_) => self
                .0
                .transaction(|| self.0.batch("UPDATE tag_calls SET state = 'waiting' WHERE state = 'provisional'")),
            None => Ok(()),
        }
    }

    /// Queues an operation's calls, and takes from earlier ones what is no longer true now that `installed` is.
    pub(super) fn queue(&self, calls: &[TagCall], installed: &Tagged) -> Result<()> {
        self.0.batch("DELETE FROM tag_calls WHERE state = 'provisional'")?;
        for mut earlier in self.calls()? {
            let is_installed = |path: &String| installed.get(&earlier.tag).is_some_and(|paths| paths.contains(path));
            earlier.paths.retain(|path| is_installed(path) != (earlier.action == TagAction::FilesRemove));
            let is_repeated = calls.iter().any(|it| it.action == TagAction::HandlerUpdate && it.tag == earlier.tag);
            let is_needless =
                if earlier.action == TagAction::HandlerUpdate { is_repeated } else { earlier.paths.is_empty() };
            if is_needless {
                self.finish_call(&earlier, false)?;
            } else {
                self.0.run("UPDATE tag_calls SET paths = ? WHERE id = ?", (earlier.lines(), earlier.id))?;
            }
        }
        self.add_batch(calls, "waiting")
    }

    pub(super) fn finish_call(&self, call: &TagCall, has_failed: bool) -> Result<()> {
        let sql = if has_failed {
            "UPDATE tag_calls SET state = 'failed' WHERE id = ?"
        } else {
            "DELETE FROM tag_calls WHERE id = ?"
        };
        self.0.run(sql, [call.id]).map(drop)
    }
}
