//! Steps that move things to where they outlast the operation, and back.

use super::{PathState, Script};
use crate::EffectKind;
use crate::apply::content::{Stamp, stamp_of};
use crate::apply::journal::UndoRecord;
use crate::apply::workspace::Shelf;
use crate::error::Result;
use crate::root::{FileType, split};

impl Script<'_> {
    /// Moves something that no package can bring back to `lost+found`.
    pub(in crate::apply) fn salvage(&mut self, path: &str) -> Result<()> {
        self.set_aside(path, Shelf::LostAndFound).map(drop)
    }

    /// Moves something to a shelf, and gives its path there.
    pub(in crate::apply) fn set_aside(&mut self, path: &str, shelf: Shelf) -> Result<String> {
        let area = self.prepare(path)?;
        let kept_at = self.workspace.shelf_path(area, shelf, path)?;
        self.shelve(path, &kept_at, shelf)?;
        self.undo.push(UndoRecord::Removed { path: path.to_owned(), staged_path: kept_at.clone() });
        Ok(kept_at)
    }

    fn shelve(&mut self, path: &str, kept_at: &str, shelf: Shelf) -> Result<()> {
        match shelf {
            Shelf::LostAndFound => {
                self.note_displaced(path);
                self.applied.salvaged.push((path.to_owned(), kept_at.to_owned()));
            }
            Shelf::Originals => self.note(path, EffectKind::Adopted),
        }
        self.take(path, kept_at)
    }

    /// Brings back what was at a path before any package, and says whether that could be done.
    pub(in crate::apply) fn restore_original(&mut self, kept_at: &str, path: &str) -> Result<bool> {
        let Some(found) = self.image.root.stat(kept_at)? else {
            self.applied.warnings.push(format!("{path} cannot be made as it was, since {kept_at} is gone"));
            return Ok(false);
        };
        if self.workspace.area(split(kept_at).0)? != self.area(path)? {
            self.applied.warnings.push(format!("what was at {path} stays at {kept_at}, on another file system"));
            return Ok(false);
        }
        self.restore(kept_at, path, &found)?;
        self.undo.push(UndoRecord::Restored {
            path: path.to_owned(),
            kept_at: kept_at.to_owned(),
            stamp: stamp_of(&found),
        });
        Ok(true)
    }

    /// Notes a directory that comes back inside another.
    pub(in crate::apply) fn mark_as_dir(&mut self, path: &str) {
        self.changed.insert(path.to_owned(), PathState::NewDir);
    }

    /// Reverses [`restore_original`](Self::restore_original). One that has been edited since is still the host's, but
    /// belongs in `lost+found`.
    pub(in crate::apply) fn set_aside_again(&mut self, path: &str, kept_at: &str, stamp: Stamp) -> Result<()> {
        let PathState::Old(found) = self.state_of(path)? else { return Ok(()) };
        let is_edited = match found.file_type {
            FileType::Dir => !self.remaining(path)?.is_empty(),
            _ => stamp_of(&found) != stamp,
        };
        if is_edited && Shelf::of(kept_at) == Some(Shelf::Originals) || self.image.root.exists(kept_at)? {
            let kept_at = self.set_aside(path, Shelf::LostAndFound)?;
            self.originals.0.entry(path.to_owned()).or_default().kept_at = Some(kept_at);
            return Ok(());
        }
        self.prepare(path)?;
        self.workspace.make_dirs(split(kept_at).0)?;
        self.shelve(path, kept_at, Shelf::of(kept_at).unwrap_or(Shelf::LostAndFound))
    }
}
