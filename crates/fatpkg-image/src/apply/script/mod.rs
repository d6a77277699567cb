//! Writing the steps of an operation, while keeping track of how the image will look after each.

mod effects;
mod shelves;

use std::collections::BTreeMap;

use rustc_hash::{FxHashMap, FxHashSet};

use super::Applied;
use super::journal::UndoRecord;
use super::stage::Staged;
use super::steps::Step;
use super::workspace::{Shelf, Workspace};
use crate::accounts::LineEdit;
use crate::error::{ImageError, Result};
use crate::files::FileContent;
use crate::files::check::collision;
use crate::originals::Originals;
use crate::root::{Attrs, FileType, Stat, above, is_superuser, join, split};
use crate::{EffectKind, Image};

/// What is at a path, after the steps so far.
#[derive(Clone, Debug)]
pub(super) enum PathState {
    Nothing,
    /// What is there now.
    Old(Stat),
    NewDir,
    /// What has been staged at this path, which a preview may leave empty.
    New(String),
}

impl PathState {
    pub(super) fn is_dir(&self) -> bool {
        matches!(self, Self::NewDir | Self::Old(Stat { file_type: FileType::Dir, .. }))
    }
}

pub(super) struct Script<'a> {
    pub(super) image: &'a Image,
    pub(super) workspace: Workspace<'a>,
    pub(super) steps: Vec<Step>,
    pub(super) undo: Vec<UndoRecord>,
    /// What to make at each staged path before the steps run.
    pub(super) to_stage: Vec<(String, Staged<'a>)>,
    pub(super) originals: Originals,
    pub(super) applied: Applied,
    changed: FxHashMap<String, PathState>,
    /// Directories as they are during the steps, and as they are to end up. A user who is not root cannot fill a
    /// read-only directory, so these are set last.
    directories: BTreeMap<String, (Attrs, Attrs)>,
    writable: FxHashSet<String>,
    /// The existing paths whose attributes it sets, if only to what they are.
    given_attrs: FxHashSet<String>,
}

/// A directory's attributes while steps work in it: a user who is not root needs the right to write there.
fn with_owner_access(attrs: Attrs) -> Attrs {
    Attrs { mode: if is_superuser() { attrs.mode } else { attrs.mode | 0o700 }, ..attrs }
}

fn holds_records(path: &str) -> ImageError {
    ImageError::Refused(format!("`{path}` cannot be changed: the image's own records are there"))
}

impl<'a> Script<'a> {
    pub(super) fn new(image: &'a Image) -> Result<Self> {
        Self::in_workspace(image, Workspace::create(image)?)
    }

    /// One that will never run, and is written without a trace on disk.
    pub(super) fn for_preview(image: &'a Image) -> Result<Self> {
        Self::in_workspace(image, Workspace::imagine(image)?)
    }

    fn in_workspace(image: &'a Image, workspace: Workspace<'a>) -> Result<Self> {
        let (steps, undo, to_stage, applied, changed, directories, writable, given_attrs) = Default::default();
        let originals = image.bin.originals()?;
        Ok(Self {
            image,
            workspace,
            steps,
            undo,
            to_stage,
            originals,
            applied,
            changed,
            directories,
            writable,
            given_attrs,
        })
    }

    pub(super) fn is_preview(&self) -> bool {
        self.workspace.is_imagined
    }

    pub(super) fn state_of(&self, path: &str) -> Result<PathState> {
        Ok(match self.changed.get(path) {
            Some(state) => state.clone(),
            None if above(path).any(|parent| self.changed.contains_key(parent)) => PathState::Nothing,
            None => self.image.root.stat(path)?.map_or(PathState::Nothing, PathState::Old),
        })
    }

    /// The area of the workspace from which something can be moved to `path`.
    pub(super) fn area(&mut self, path: &str) -> Result<usize> {
        let first_changed = above(path).filter(|parent| self.changed.contains_key(*parent)).last();
        self.workspace.area(split(first_changed.unwrap_or(path)).0)
    }

    /// Gets ready to add or remove the name `path`.
    fn prepare(&mut self, path: &str) -> Result<usize> {
        self.check_unreserved(path)?;
        self.make_writable(split(path).0)?;
        self.area(path)
    }

    fn check_unreserved(&self, path: &str) -> Result<()> {
        if self.image.reserved().contains(path) || self.image.reserved().lies_below(path) {
            return Err(holds_records(path));
        }
        Ok(())
    }

    /// Lets the steps write in a directory, until [`finish`](Self::finish) gives it its mode back.
    fn make_writable(&mut self, directory: &str) -> Result<()> {
        if is_superuser() || self.writable.contains(directory) {
            return Ok(());
        }
        if let PathState::Old(found) = self.state_of(directory)?
            && found.mode & 0o700 != 0o700
        {
            let (before, after) = (found.attrs(), with_owner_access(found.attrs()));
            self.steps.push(Step::SetAttrs { path: directory.to_owned(), file_type: FileType::Dir, before, after });
            let (during, _) = self.directories.entry(directory.to_owned()).or_insert((before, before));
            *during = after;
        }
        self.writable.insert(directory.to_owned());
        Ok(())
    }

    fn mark_gone(&mut self, path: &str) {
        self.changed.insert(path.to_owned(), PathState::Nothing);
        self.directories.remove(path);
    }

    fn take(&mut self, path: &str, staged_path: &str) -> Result<()> {
        let state = self.state_of(path)?;
        if let PathState::Old(found @ Stat { file_type: FileType::Dir, .. }) = state {
            if self.is_mount_point(path)? {
                return Err(ImageError::Refused(format!("`{path}` is in the way, and a file system is mounted on it")));
            }
            // Moving a directory writes to its `..`.
            self.make_writable(path)?;
            self.undo.push(UndoRecord::SetAttrs {
                path: path.to_owned(),
                file_type: FileType::Dir,
                before: found.attrs(),
            });
        }
        self.steps.push(Step::Take {
            path: path.to_owned(),
            staged_path: staged_path.to_owned(),
            is_dir: state.is_dir(),
        });
        self.mark_gone(path);
        Ok(())
    }

    fn is_mount_point(&self, directory: &str) -> Result<bool> {
        Ok(self.image.root.mount(directory)? != self.image.root.mount(split(directory).0)?)
    }

    fn take_to_staged_path(&mut self, path: &str) -> Result<String> {
        let area = self.prepare(path)?;
        let staged_path = self.workspace.new_staged_path(area)?;
        self.take(path, &staged_path)?;
        Ok(staged_path)
    }

    /// Removes a file or link. It is kept for a rollback.
    pub(super) fn discard(&mut self, path: &str) -> Result<()> {
        let staged_path = self.take_to_staged_path(path)?;
        self.undo.push(UndoRecord::Removed { path: path.to_owned(), staged_path });
        Ok(())
    }

    /// Removes a hard link to `file`.
    pub(super) fn unlink(&mut self, path: &str, file: &str) -> Result<()> {
        let staged_path = self.take_to_staged_path(path)?;
        self.undo.push(UndoRecord::Unlinked { path: path.to_owned(), staged_path, file: file.to_owned() });
        Ok(())
    }

    /// Moves something to a path that has been free all along, if that is on the same file system.
    pub(super) fn relocate(&mut self, path: &str, to: &str) -> Result<()> {
        let is_free = !self.changed.contains_key(to) && matches!(self.state_of(to)?, PathState::Nothing);
        if is_free && self.prepare(path)? == self.prepare(to)? {
            self.take(path, to)?;
            self.changed.insert(to.to_owned(), PathState::New(path.to_owned()));
            self.note(path, EffectKind::Renamed(to.to_owned()));
            self.undo.push(UndoRecord::Removed { path: path.to_owned(), staged_path: to.to_owned() });
        }
        Ok(())
    }

    /// Makes room at a path.
    pub(super) fn clear(&mut self, path: &str) -> Result<()> {
        match self.state_of(path)? {
            PathState::Nothing => Ok(()),
            PathState::Old(_) => self.salvage(path),
            PathState::New(_) | PathState::NewDir => Err(collision(path)),
        }
    }

    fn put_from(&mut self, staged_path: &str, path: &str, is_dir: bool) -> Result<()> {
        self.clear(path)?;
        self.prepare(path)?;
        // Taking a file and putting another become one step, so that the path is never empty.
        let is_replaced =
            |step: &mut Step| !is_dir && matches!(step, Step::Take { path: it, is_dir: false, .. } if it == path);
        let step = match self.steps.pop_if(is_replaced) {
            Some(Step::Take { path, staged_path: old, .. }) => Step::Replace { path, old, new: staged_path.to_owned() },
            _ => Step::Put { staged_path: staged_path.to_owned(), path: path.to_owned(), is_dir },
        };
        self.steps.push(step);
        self.changed
            .insert(path.to_owned(), if is_dir { PathState::NewDir } else { PathState::New(staged_path.to_owned()) });
        Ok(())
    }

    fn put_staged(&mut self, path: &str, staged: Staged<'a>) -> Result<String> {
        let area = self.area(path)?;
        let staged_path = self.workspace.new_staged_path(area)?;
        self.put_from(&staged_path, path, false)?;
        self.to_stage.push((staged_path.clone(), staged));
        Ok(staged_path)
    }

    /// Puts something new at a path. Whatever is still there is salvaged.
    pub(super) fn put(&mut self, path: &str, staged: Staged<'a>) -> Result<()> {
        let staged_path = self.put_staged(path, staged)?;
        self.undo.push(UndoRecord::Placed { path: path.to_owned(), staged_path, stamp: Default::default() });
        Ok(())
    }

    /// Whether a path is free, in a directory that the steps make.
    pub(super) fn is_free_in_new_dir(&self, path: &str) -> bool {
        matches!(self.changed.get(split(path).0), Some(PathState::NewDir)) && !self.changed.contains_key(path)
    }

    /// Takes a free path for filled, with no step.
    pub(super) fn mark_filled(&mut self, path: &str) -> Result<()> {
        self.check_unreserved(path)?;
        self.changed.insert(path.to_owned(), PathState::New(String::new()));
        Ok(())
    }

    /// Gives an account file new text.
    pub(super) fn rewrite(&mut self, path: &str, text: Vec<u8>, attrs: Attrs, edit: LineEdit) -> Result<()> {
        let staged_path = match self.state_of(path)? {
            PathState::Old(_) => {
                self.note(path, EffectKind::Edited);
                Some(self.take_to_staged_path(path)?)
            }
            _ => None,
        };
        self.put_staged(path, Staged::File(FileContent::text(text), attrs))?;
        self.undo.push(UndoRecord::Edited { path: path.to_owned(), staged_path, edit });
        Ok(())
    }

    /// Brings back what an earlier operation moved to `staged_path`.
    pub(super) fn restore(&mut self, staged_path: &str, path: &str, found: &Stat) -> Result<()> {
        if !self.image.reserved().contains(staged_path) {
            self.prepare(staged_path)?;
            self.note(staged_path, EffectKind::Renamed(path.to_owned()));
        } else if Shelf::of(staged_path).is_some() {
            self.note(path, EffectKind::Restored);
        }
        self.put_from(staged_path, path, found.file_type == FileType::Dir)?;
        if found.file_type == FileType::Dir {
            self.directories.insert(path.to_owned(), (found.attrs(), found.attrs()));
        }
        self.mark_gone(staged_path);
        Ok(())
    }

    /// Makes a directory. Whatever is still there is salvaged.
    pub(super) fn make_dir(&mut self, path: &str, attrs: Attrs) -> Result<()> {
        self.clear(path)?;
        self.prepare(path)?;
        self.steps.push(Step::MakeDir { path: path.to_owned(), attrs: with_owner_access(attrs) });
        self.undo.push(UndoRecord::MadeDir { path: path.to_owned() });
        self.changed.insert(path.to_owned(), PathState::NewDir);
        self.directories.insert(path.to_owned(), (with_owner_access(attrs), attrs));
        Ok(())
    }

    /// The names that will still be in an existing directory. One that is not UTF-8 is given as `None`.
    pub(super) fn remaining(&self, directory: &str) -> Result<Vec<Option<String>>> {
        let names = self.image.root.list(directory)?.into_iter().map(|name| name.into_string().ok());
        let is_gone = |name: &String| matches!(self.changed.get(&join(directory, name)), Some(PathState::Nothing));
        Ok(names.filter(|name| !name.as_ref().is_some_and(is_gone)).collect())
    }

    /// Whether the steps so far put a file right in a directory.
    pub(super) fn holds_new(&self, directory: &str) -> bool {
        let is_new = |name: &String| matches!(self.changed.get(&join(directory, name)), Some(PathState::New(_)));
        self.remaining(directory).is_ok_and(|names| names.iter().flatten().any(is_new))
    }

    /// Whether a directory must stay whatever the packages say.
    pub(super) fn is_fixed(&self, directory: &str) -> Result<bool> {
        Ok(self.image.reserved().lies_below(directory) || self.is_mount_point(directory)?)
    }

    /// Removes an existing directory; or if anything is left in it, salvages it.
    pub(super) fn remove_dir(&mut self, path: &str, found: &Stat) -> Result<()> {
        if !self.remaining(path)?.is_empty() || self.is_mount_point(path)? {
            return self.salvage(path);
        }
        self.prepare(path)?;
        let attrs = self.directories.get(path).map_or_else(|| found.attrs(), |(during, _)| *during);
        self.steps.push(Step::RemoveDir { path: path.to_owned(), attrs });
        self.undo.push(UndoRecord::RemovedDir { path: path.to_owned(), attrs: found.attrs() });
        self.mark_gone(path);
        Ok(())
    }

    pub(super) fn set_attrs(&mut self, path: &str, attrs: Attrs) -> Result<()> {
        if self.image.reserved().contains(path) {
            return Err(holds_records(path));
        }
        let state = self.state_of(path)?;
        if let PathState::Old(_) = state {
            self.given_attrs.insert(path.to_owned());
        }
        match state {
            PathState::Old(found)
                if path != self.image.records && found.attrs().overridden_by(attrs) != found.attrs() =>
            {
                let (path, file_type, before) = (path.to_owned(), found.file_type, found.attrs());
                // Its file system has to be synced before the commit.
                self.workspace.area(if file_type == FileType::Dir { &path } else { split(&path).0 })?;
                // A rollback restores only what was set, so that a later edit keeps its time.
                let set = Attrs { modified: attrs.modified.and(before.modified), ..before };
                self.undo.push(UndoRecord::SetAttrs { path: path.clone(), file_type, before: set });
                if file_type == FileType::Dir {
                    let (_, last) = self.directories.entry(path).or_insert((before, before));
                    *last = attrs;
                } else {
                    // A packaged file's new mode is no news, but that it goes to another id is.
                    if attrs.owner.is_some_and(|owner| owner != found.owner) {
                        self.note_permissions(&path, &found, attrs);
                    }
                    self.steps.push(Step::SetAttrs { path, file_type, before, after: attrs });
                }
            }
            PathState::NewDir => {
                let (_, last) = self.directories.entry(path.to_owned()).or_insert((attrs, attrs));
                *last = attrs;
            }
            _ => {}
        }
        Ok(())
    }

    pub(super) fn sets_attrs_of(&self, path: &str) -> bool {
        self.given_attrs.contains(path)
    }

    /// Gives directories their last attributes, the deepest first.
    pub(super) fn finish(&mut self) -> Result<()> {
        for (path, (before, after)) in std::mem::take(&mut self.directories).into_iter().rev() {
            let state = self.state_of(&path)?;
            if let PathState::Old(found) = &state {
                self.note_permissions(&path, found, after);
            }
            if before != after && state.is_dir() {
                self.steps.push(Step::SetAttrs { path, file_type: FileType::Dir, before, after });
            }
        }
        self.applied.effects.sort();
        self.applied.effects.dedup();
        Ok(())
    }
}
