//! Writing the steps of an operation, while keeping track of how the image will look after each.

use std::collections::{BTreeMap, BTreeSet};

use rustc_hash::{FxHashMap, FxHashSet};

use super::Applied;
use super::journal::Deed;
use super::stage::Fill;
use super::steps::Step;
use super::workspace::Workspace;
use crate::Image;
use crate::accounts::LineEdit;
use crate::error::{ImageError, Result};
use crate::root::{Attrs, Found, Shape, above, is_superuser, join, split};

/// What is at a path, after the steps so far.
#[derive(Clone, Debug)]
pub(super) enum Seen {
    Nothing,
    /// What is there now.
    Old(Found),
    NewDir,
    /// What this slot holds.
    New(String),
}

impl Seen {
    pub(super) fn is_dir(&self) -> bool {
        matches!(self, Self::NewDir | Self::Old(Found { shape: Shape::Dir, .. }))
    }
}

pub(super) struct Script<'a> {
    pub(super) image: &'a Image,
    pub(super) workspace: Workspace<'a>,
    pub(super) steps: Vec<Step>,
    pub(super) undo: Vec<Deed>,
    /// The slots to fill before the steps run.
    pub(super) fills: Vec<(String, Fill<'a>)>,
    pub(super) adopted: BTreeSet<String>,
    pub(super) applied: Applied,
    changed: FxHashMap<String, Seen>,
    /// Directories as they are during the steps, and as they are to end up. A user who is not root cannot fill a
    /// read-only directory, so these are set last.
    directories: BTreeMap<String, (Attrs, Attrs)>,
    writable: FxHashSet<String>,
}

fn opened(attrs: Attrs) -> Attrs {
    Attrs { mode: if is_superuser() { attrs.mode } else { attrs.mode | 0o700 }, ..attrs }
}

impl<'a> Script<'a> {
    pub(super) fn new(image: &'a Image) -> Result<Self> {
        let (steps, undo, fills, applied, changed, directories, writable) = Default::default();
        let (workspace, adopted) = (Workspace::create(image)?, image.bin.adopted()?);
        Ok(Self { image, workspace, steps, undo, fills, adopted, applied, changed, directories, writable })
    }

    pub(super) fn look(&self, path: &str) -> Result<Seen> {
        Ok(match self.changed.get(path) {
            Some(seen) => seen.clone(),
            None if above(path).any(|parent| self.changed.contains_key(parent)) => Seen::Nothing,
            None => self.image.root.look(path)?.map_or(Seen::Nothing, Seen::Old),
        })
    }

    /// The area of the workspace from which something can be moved to `path`.
    pub(super) fn area(&mut self, path: &str) -> Result<usize> {
        let first_changed = above(path).filter(|parent| self.changed.contains_key(*parent)).last();
        self.workspace.area(split(first_changed.unwrap_or(path)).0)
    }

    /// Gets ready to add or remove the name `path`.
    fn approach(&mut self, path: &str) -> Result<usize> {
        if self.image.reserved().contains(path) || self.image.reserved().lies_below(path) {
            return Err(ImageError::Refused(format!("`{path}` cannot be changed: the image's own records are there")));
        }
        self.open(split(path).0)?;
        self.area(path)
    }

    fn open(&mut self, directory: &str) -> Result<()> {
        if is_superuser() || self.writable.contains(directory) {
            return Ok(());
        }
        if let Seen::Old(found) = self.look(directory)?
            && found.mode & 0o700 != 0o700
        {
            let (before, after) = (found.attrs(), opened(found.attrs()));
            self.steps.push(Step::SetAttrs { path: directory.to_owned(), shape: Shape::Dir, before, after });
            self.directories.entry(directory.to_owned()).or_insert((before, before)).0 = after;
        }
        self.writable.insert(directory.to_owned());
        Ok(())
    }

    fn mark_gone(&mut self, path: &str) {
        self.changed.insert(path.to_owned(), Seen::Nothing);
        self.directories.remove(path);
    }

    fn take(&mut self, path: &str, slot: &str) -> Result<()> {
        let seen = self.look(path)?;
        if let Seen::Old(found @ Found { shape: Shape::Dir, .. }) = seen {
            if self.is_mount_point(path)? {
                return Err(ImageError::Refused(format!("`{path}` is in the way, and a file system is mounted on it")));
            }
            // Moving a directory writes to its `..`.
            self.open(path)?;
            self.undo.push(Deed::SetAttrs { path: path.to_owned(), shape: Shape::Dir, before: found.attrs() });
        }
        self.steps.push(Step::Take { path: path.to_owned(), slot: slot.to_owned(), is_dir: seen.is_dir() });
        self.mark_gone(path);
        Ok(())
    }

    fn is_mount_point(&self, directory: &str) -> Result<bool> {
        Ok(self.image.root.mount(directory)? != self.image.root.mount(split(directory).0)?)
    }

    fn take_to_slot(&mut self, path: &str) -> Result<String> {
        let area = self.approach(path)?;
        let slot = self.workspace.slot(area)?;
        self.take(path, &slot).map(|()| slot)
    }

    /// Removes a file or link. It is kept for a rollback.
    pub(super) fn discard(&mut self, path: &str) -> Result<()> {
        let slot = self.take_to_slot(path)?;
        self.undo.push(Deed::Removed { path: path.to_owned(), slot });
        Ok(())
    }

    /// Removes a hard link to `file`.
    pub(super) fn unlink(&mut self, path: &str, file: &str) -> Result<()> {
        let slot = self.take_to_slot(path)?;
        self.undo.push(Deed::Unlinked { path: path.to_owned(), slot, file: file.to_owned() });
        Ok(())
    }

    /// Moves something that no package can bring back to `lost+found`.
    pub(super) fn salvage(&mut self, path: &str) -> Result<()> {
        let area = self.approach(path)?;
        let refuge = self.workspace.refuge(area, path)?;
        self.take(path, &refuge)?;
        self.applied.salvaged.push((path.to_owned(), refuge.clone()));
        self.undo.push(Deed::Removed { path: path.to_owned(), slot: refuge });
        Ok(())
    }

    /// Moves something to a path that has been free all along, if that is on the same file system.
    pub(super) fn relocate(&mut self, path: &str, to: &str) -> Result<()> {
        let is_free = !self.changed.contains_key(to) && matches!(self.look(to)?, Seen::Nothing);
        if is_free && self.approach(path)? == self.approach(to)? {
            self.take(path, to)?;
            self.changed.insert(to.to_owned(), Seen::New(path.to_owned()));
            self.undo.push(Deed::Removed { path: path.to_owned(), slot: to.to_owned() });
        }
        Ok(())
    }

    /// Makes room at a path.
    pub(super) fn clear(&mut self, path: &str) -> Result<()> {
        match self.look(path)? {
            Seen::Nothing => Ok(()),
            Seen::Old(_) => self.salvage(path),
            Seen::New(_) | Seen::NewDir => Err(ImageError::Refused(format!(
                "two things would be put at `{path}`, through a link in the image or as a `.new` or `.old` file"
            ))),
        }
    }

    fn put_slot(&mut self, slot: &str, path: &str, is_dir: bool) -> Result<()> {
        self.clear(path)?;
        self.approach(path)?;
        let is_replaced =
            |step: &mut Step| !is_dir && matches!(step, Step::Take { path: it, is_dir: false, .. } if it == path);
        let step = match self.steps.pop_if(is_replaced) {
            Some(Step::Take { path, slot: old, .. }) => Step::Replace { path, old, new: slot.to_owned() },
            _ => Step::Put { slot: slot.to_owned(), path: path.to_owned(), is_dir },
        };
        self.steps.push(step);
        self.changed.insert(path.to_owned(), if is_dir { Seen::NewDir } else { Seen::New(slot.to_owned()) });
        Ok(())
    }

    fn put_fill(&mut self, path: &str, fill: Fill<'a>) -> Result<String> {
        let area = self.area(path)?;
        let slot = self.workspace.slot(area)?;
        self.put_slot(&slot, path, false)?;
        self.fills.push((slot.clone(), fill));
        Ok(slot)
    }

    /// Puts something new at a path. Whatever is still there is salvaged.
    pub(super) fn put(&mut self, path: &str, fill: Fill<'a>) -> Result<()> {
        let slot = self.put_fill(path, fill)?;
        self.undo.push(Deed::Placed { path: path.to_owned(), slot, stamp: Default::default() });
        Ok(())
    }

    /// Gives an account file new text.
    pub(super) fn rewrite(&mut self, path: &str, text: Vec<u8>, attrs: Attrs, edit: LineEdit) -> Result<()> {
        let slot = matches!(self.look(path)?, Seen::Old(_)).then(|| self.take_to_slot(path)).transpose()?;
        self.put_fill(path, Fill::Text(text, attrs))?;
        self.undo.push(Deed::Edited { path: path.to_owned(), slot, edit });
        Ok(())
    }

    /// Brings back what an earlier operation moved to `slot`.
    pub(super) fn restore(&mut self, slot: &str, path: &str, found: &Found) -> Result<()> {
        if !self.image.reserved().contains(slot) {
            self.approach(slot)?;
        }
        self.put_slot(slot, path, found.shape == Shape::Dir)?;
        if found.shape == Shape::Dir {
            self.directories.insert(path.to_owned(), (found.attrs(), found.attrs()));
        }
        self.mark_gone(slot);
        Ok(())
    }

    /// Makes a directory. Whatever is still there is salvaged.
    pub(super) fn make_dir(&mut self, path: &str, attrs: Attrs) -> Result<()> {
        self.clear(path)?;
        self.approach(path)?;
        self.steps.push(Step::MakeDir { path: path.to_owned(), attrs: opened(attrs) });
        self.undo.push(Deed::MadeDir { path: path.to_owned() });
        self.changed.insert(path.to_owned(), Seen::NewDir);
        self.directories.insert(path.to_owned(), (opened(attrs), attrs));
        Ok(())
    }

    /// The names that will still be in an existing directory. One that is not UTF-8 is given as `None`.
    pub(super) fn remaining(&self, directory: &str) -> Result<Vec<Option<String>>> {
        let names = self.image.root.list(directory)?.into_iter().map(|name| name.into_string().ok());
        let is_gone = |name: &String| matches!(self.changed.get(&join(directory, name)), Some(Seen::Nothing));
        Ok(names.filter(|name| !name.as_ref().is_some_and(is_gone)).collect())
    }

    /// Whether the steps so far put a file right in a directory.
    pub(super) fn holds_new(&self, directory: &str) -> bool {
        let is_new = |name: &String| matches!(self.changed.get(&join(directory, name)), Some(Seen::New(_)));
        self.remaining(directory).is_ok_and(|names| names.iter().flatten().any(is_new))
    }

    /// Whether a directory must stay whatever the packages say.
    pub(super) fn is_fixed(&self, directory: &str) -> Result<bool> {
        Ok(self.image.reserved().lies_below(directory) || self.is_mount_point(directory)?)
    }

    /// Removes an existing directory; or if anything is left in it, salvages it.
    pub(super) fn remove_dir(&mut self, path: &str, found: &Found) -> Result<()> {
        if !self.remaining(path)?.is_empty() || self.is_mount_point(path)? {
            return self.salvage(path);
        }
        self.approach(path)?;
        let attrs = self.directories.get(path).map_or_else(|| found.attrs(), |(during, _)| *during);
        self.steps.push(Step::RemoveDir { path: path.to_owned(), attrs });
        self.undo.push(Deed::RemovedDir { path: path.to_owned(), attrs: found.attrs() });
        self.mark_gone(path);
        Ok(())
    }

    pub(super) fn set_attrs(&mut self, path: &str, attrs: Attrs) -> Result<()> {
        if self.image.reserved().contains(path) {
            return Err(ImageError::Refused(format!("`{path}` cannot be changed: the image's own records are there")));
        }
        match self.look(path)? {
            Seen::Old(found) if path != self.image.records && found.attrs().then(attrs) != found.attrs() => {
                let (path, shape, before) = (path.to_owned(), found.shape, found.attrs());
                self.workspace.area(if shape == Shape::Dir { &path } else { split(&path).0 })?;
                // A rollback restores only what was set, so that a later edit keeps its time.
                let set = Attrs { modified: attrs.modified.and(before.modified), ..before };
                self.undo.push(Deed::SetAttrs { path: path.clone(), shape, before: set });
                match shape {
                    Shape::Dir => self.directories.entry(path).or_insert((before, before)).1 = attrs,
                    _ => self.steps.push(Step::SetAttrs { path, shape, before, after: attrs }),
                }
            }
            Seen::NewDir => self.directories.entry(path.to_owned()).or_insert((attrs, attrs)).1 = attrs,
            _ => {}
        }
        Ok(())
    }

    /// Gives directories their last attributes, the deepest first.
    pub(super) fn finish(&mut self) -> Result<()> {
        for (path, (before, after)) in std::mem::take(&mut self.directories).into_iter().rev() {
            if before != after && self.look(&path)?.is_dir() {
                self.steps.push(Step::SetAttrs { path, shape: Shape::Dir, before, after });
            }
        }
        Ok(())
    }
}
