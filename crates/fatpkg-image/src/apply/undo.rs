//! Taking back the steps of an operation that was not committed.
//!
//! A step can be undone whether or not it was done, and any number of times. Days may have passed since, so whatever
//! is no longer as the step left it stays where it is, or goes to `lost+found`.

use std::io::Write;

use super::content::{Digest, Placed};
use super::steps::{Mover, Step, partial_path};
use crate::accounts::LineEdit;
use crate::error::Result;
use crate::files::Metadata;
use crate::root::{Attrs, FileType, Stat, above, split};

/// What a step put at its path.
#[derive(Clone, Copy)]
pub(super) struct Left<'a> {
    pub(super) placed: Placed<'a>,
    /// For an account file, how that differs from what was there.
    pub(super) edit: Option<&'a LineEdit>,
}

/// Where what a step placed waits, on its way back, until it has been checked for edits.
fn withdrawn_path(staged_path: &str) -> String {
    format!("{staged_path}.back")
}

/// The attributes to go back to. A mode, owner or time that is not the step's doing is somebody's later change.
fn without_step(found: &Stat, before: Attrs, after: Attrs) -> Attrs {
    // A step that was cut short has lost the set-id bits, or has only just made the file readable.
    let is_steps_mode = [after.mode, before.mode & !0o6000, before.mode & !0o4000, 0o400].contains(&found.mode);
    Attrs {
        mode: if is_steps_mode { before.mode } else { found.mode },
        owner: if Some(found.owner) == after.owner { before.owner } else { None },
        modified: if Some(found.modified) == after.modified { before.modified } else { None },
    }
}

impl Mover<'_> {
    pub(super) fn undo(&mut self, step: &Step, left: Left<'_>) -> Result<()> {
        tracing::debug!(?step, "undoing");
        let root = self.root;
        match step {
            Step::Take { path, staged_path, is_dir: true } => {
                self.return_dir(&partial_path(staged_path), path)?;
                self.return_dir(staged_path, path)
            }
            Step::Take { path, staged_path, .. } if root.exists(staged_path)? => {
                self.make_parents(path)?;
                self.move_file(staged_path, path)
            }
            Step::Put { staged_path, path, is_dir: true } => {
                let partial = partial_path(staged_path);
                if root.exists(&partial)? {
                    root.merge_directory(&partial, staged_path)?;
                } else if !root.exists(staged_path)? && root.exists(path)? {
                    self.move_dir(path, staged_path, staged_path)?;
                }
                Ok(())
            }
            Step::Put { staged_path, path, .. } => self.undo_put(path, staged_path, left),
            Step::Replace { path, old, new } => self.undo_replace(path, old, new, left),
            // A directory that someone has put something in since is theirs.
            Step::MakeDir { path, .. } if self.is_dir(path)? && root.list(path)?.is_empty() => root.remove_dir(path),
            Step::RemoveDir { path, attrs } if self.is_dir(path)? => self.restore_attrs(path, FileType::Dir, *attrs),
            Step::RemoveDir { path, attrs } if self.is_dir(split(path).0)? => self.make_dir(path, *attrs),
            Step::SetAttrs { path, file_type, before, after } => match root.stat(path)? {
                Some(found) => self.restore_attrs(path, *file_type, without_step(&found, *before, *after)),
                None => Ok(()),
            },
            Step::Take { .. } | Step::MakeDir { .. } | Step::RemoveDir { .. } => Ok(()),
        }
    }

    fn is_dir(&self, path: &str) -> Result<bool> {
        Ok(self.root.file_type(path)? == Some(FileType::Dir))
    }

    /// Inode numbers are compared only at one moment: they need not outlast a mount, or a copy of the image.
    fn is_same_file(&self, one: &str, other: &str) -> Result<bool> {
        Ok(
            matches!((self.root.stat(one)?, self.root.stat(other)?), (Some(one), Some(other)) if one.inode == other.inode),
        )
    }

    /// The user may have removed directories since.
    fn make_parents(&mut self, path: &str) -> Result<()> {
        let mut missing = Vec::new();
        for parent in above(path) {
            if self.is_dir(parent)? {
                break;
            }
            missing.push(parent);
        }
        for parent in missing.into_iter().rev() {
            self.make_dir(parent, Metadata::IMPLIED_DIR.attrs())?;
        }
        Ok(())
    }

    fn return_dir(&mut self, staged_path: &str, path: &str) -> Result<()> {
        if !self.root.exists(staged_path)? {
            return Ok(());
        }
        if !self.is_dir(path)? {
            self.make_parents(path)?;
            return self.move_dir(staged_path, path, staged_path);
        }
        if !self.root.merge_directory(staged_path, path)? {
            self.salvage(staged_path, path)?;
        }
        Ok(())
    }

    fn undo_put(&mut self, path: &str, staged_path: &str, left: Left<'_>) -> Result<()> {
        let (root, withdrawn) = (self.root, withdrawn_path(staged_path));
        // A new account file stays if accounts have been added to it: these lines replace it.
        let (remainder, mut merged) = (format!("{staged_path}.rest"), None);
        if !root.exists(staged_path)? && !root.exists(&withdrawn)? && root.exists(path)? {
            merged = self.merge_accounts(path, &remainder, left)?;
            if root.stat(&remainder)?.is_none_or(|found| found.size == 0) {
                root.unlink(&remainder)?;
                self.move_dir(path, &withdrawn, &withdrawn)?;
            }
        }
        let placed = Placed { digest: merged.as_ref().or(left.placed.digest), ..left.placed };
        self.undo_replace(path, &remainder, staged_path, Left { placed, ..left })
    }

    fn undo_replace(&mut self, path: &str, old: &str, new: &str, left: Left<'_>) -> Result<()> {
        let (root, withdrawn) = (self.root, withdrawn_path(new));
        if self.is_same_file(&withdrawn, old)? {
            root.unlink(&withdrawn)?;
        }
        let mut merged = None;
        let is_due = root.exists(old)?
            && !root.exists(&withdrawn)?
            && !self.is_same_file(old, new)?
            && !self.is_same_file(old, path)?;
        if is_due {
            merged = self.merge_accounts(path, old, left)?;
        }
        let placed = Placed { digest: merged.as_ref().or(left.placed.digest), ..left.placed };
        if is_due && !self.exchange_via(old, &withdrawn, path)? {
            self.make_parents(path)?;
            self.salvage_unless_placed(path, path, old, placed)?;
            if root.exists(path)? && !root.exists(new)? {
                // This is only needed to try a rollback again.
                _ = root.link_or_copy(path, new);
            }
            root.rename(old, path)?;
        }
        super::failpoint();
        root.unlink(old)?;
        self.salvage_unless_placed(&withdrawn, path, path, placed)?;
        if root.exists(&withdrawn)? && !root.rename_if_free(&withdrawn, new)? {
            root.unlink(&withdrawn)?;
        }
        Ok(())
    }

    /// Saves what is at `place` for `path`, unless it is what the step placed, or the same as what is at `returning`.
    fn salvage_unless_placed(&mut self, place: &str, path: &str, returning: &str, placed: Placed<'_>) -> Result<()> {
        let Some(found) = self.root.stat(place)? else { return Ok(()) };
        if placed.is_at(self.root, place, &found)? {
            return Ok(());
        }
        if let Some(other) = self.root.stat(returning)?
            && other.size == found.size
            && let Some(digest) = Digest::read(self.root, returning, &other)?
            && Digest::read(self.root, place, &found)? == Some(digest)
        {
            return Ok(());
        }
        self.salvage_copy(place, path)
    }

    /// If `path` is an account file that has been edited since, writes it to `to` without the step's own lines, and
    /// gives the digest of the text that this has taken in.
    fn merge_accounts(&self, path: &str, to: &str, left: Left<'_>) -> Result<Option<Digest>> {
        let root = self.root;
        let Some(edit) = left.edit else { return Ok(None) };
        let Some(found @ Stat { file_type: FileType::File, .. }) = root.stat(path)? else { return Ok(None) };
        let text = root.read(path)?;
        let (digest, reversed) = (Digest::of_bytes(&text), edit.reversed(&text));
        if left.placed.digest == Some(&digest) {
            return Ok(None);
        }
        if root.file_type(to)? != Some(FileType::File) || root.read(to)? != reversed {
            let draft = format!("{to}.text");
            root.unlink(&draft)?;
            let (mut file, attrs) = (root.create(&draft)?, Attrs { modified: None, ..found.attrs() });
            let written = file.write_all(&reversed).and_then(|()| attrs.set_on(&file)).and_then(|()| file.sync_all());
            written.map_err(|error| root.failed("write", &draft, error))?;
            root.rename(&draft, to)?;
        }
        Ok(Some(digest))
    }

    /// Sets attributes only where they differ, since a step may have failed for lack of the right to set them.
    fn restore_attrs(&self, path: &str, file_type: FileType, attrs: Attrs) -> Result<()> {
        match self.root.stat(path)? {
            Some(found) if found.file_type == file_type && found.attrs().overridden_by(attrs) != found.attrs() => {
                self.root.set_attrs(path, attrs)
            }
            _ => Ok(()),
        }
    }
}
