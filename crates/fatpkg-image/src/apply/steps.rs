//! The smallest changes to an image, and how they are made. [`undo`](super::undo) takes them back.
//!
//! A step moves things to or from a *staged path*, a name that no other step uses: what is there says how far the step
//! came. No step writes over anything, so whatever has turned up since the script was written can be salvaged.

use std::io::ErrorKind;

use serde::{Deserialize, Serialize};

use super::failpoint;
use super::workspace::Workspace;
use crate::error::{ImageError, Result};
use crate::root::{Attrs, FileType, Root};

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Step {
    /// Moves what is at a path to an unused staged path.
    Take {
        path: String,
        #[serde(rename = "slot")]
        staged_path: String,
        is_dir: bool,
    },
    /// Moves what is at a staged path to an empty path.
    Put {
        #[serde(rename = "slot")]
        staged_path: String,
        path: String,
        is_dir: bool,
    },
    /// Both at once, so that the path is never empty.
    Replace {
        path: String,
        old: String,
        new: String,
    },
    MakeDir {
        path: String,
        attrs: Attrs,
    },
    RemoveDir {
        path: String,
        attrs: Attrs,
    },
    SetAttrs {
        path: String,
        #[serde(rename = "shape")]
        file_type: FileType,
        before: Attrs,
        after: Attrs,
    },
}

impl Step {
    /// The path that it changes.
    pub(super) fn path(&self) -> &str {
        let (Self::Take { path, .. }
        | Self::Put { path, .. }
        | Self::Replace { path, .. }
        | Self::MakeDir { path, .. }
        | Self::RemoveDir { path, .. }
        | Self::SetAttrs { path, .. }) = self;
        path
    }

    /// Where the file or link goes that it displaces.
    pub(super) fn destination(&self) -> Option<&str> {
        match self {
            Self::Take { staged_path, is_dir: false, .. } | Self::Replace { old: staged_path, .. } => Some(staged_path),
            _ => None,
        }
    }

    /// Where the file or link comes from that it puts in place.
    pub(super) fn source(&self) -> Option<&str> {
        match self {
            Self::Put { staged_path, is_dir: false, .. } | Self::Replace { new: staged_path, .. } => Some(staged_path),
            _ => None,
        }
    }
}

/// Where a directory is while it is moved entry by entry.
pub(super) fn partial_path(staged_path: &str) -> String {
    format!("{staged_path}.part")
}

/// Makes steps, or undoes them.
pub(super) struct Mover<'a> {
    pub(super) root: &'a Root,
    workspace: Workspace<'a>,
    /// Each path whose content had to be saved, and its place in `lost+found`.
    pub(super) salvaged: Vec<(String, String)>,
    /// False once a file system has turned out unable to swap two names.
    can_exchange: bool,
}

impl<'a> Mover<'a> {
    pub(super) fn new(root: &'a Root, workspace: Workspace<'a>) -> Self {
        Self { root, workspace, salvaged: Vec::new(), can_exchange: true }
    }

    pub(super) fn workspace(&self) -> &Workspace<'a> {
        &self.workspace
    }

    pub(super) fn run(&mut self, step: &Step) -> Result<()> {
        tracing::debug!(?step, "running");
        let result = match step {
            Step::Take { path, staged_path, is_dir: true } => self.move_dir(path, staged_path, staged_path),
            Step::Take { path, staged_path, .. } => self.move_file(path, staged_path),
            Step::Put { staged_path, path, is_dir: true } => return self.move_dir(staged_path, path, staged_path),
            Step::Put { staged_path, path, .. } => return self.move_file(staged_path, path),
            Step::Replace { path, old, new } => return self.replace(path, old, new),
            Step::MakeDir { path, attrs } => return self.make_dir(path, *attrs),
            Step::RemoveDir { path, .. } => match self.root.remove_dir(path) {
                Err(error) if is_occupied(&error) => self.salvage(path, path),
                removed => removed,
            },
            Step::SetAttrs { path, after, .. } => self.root.set_attrs(path, *after),
        };
        match result {
            // Someone else has removed it.
            Err(error) if error.io_kind() == Some(ErrorKind::NotFound) && !self.root.exists(step.path())? => Ok(()),
            other => other,
        }
    }

    pub(super) fn move_file(&mut self, from: &str, to: &str) -> Result<()> {
        while !self.root.rename_if_free(from, to)? {
            self.salvage(to, to)?;
        }
        Ok(())
    }

    /// overlayfs cannot rename a directory of a lower layer. Its entries then go to a new one beside `staged_path`.
    pub(super) fn move_dir(&mut self, from: &str, to: &str, staged_path: &str) -> Result<()> {
        let moved = self.move_file(from, to);
        self.root.forget_directories();
        if !moved.as_ref().is_err_and(|error| error.io_kind() == Some(ErrorKind::CrossesDevices)) {
            return moved;
        }
        let partial = partial_path(staged_path);
        if !self.root.merge_directory(from, &partial)? {
            return Err(self.root.failed("move", from, ErrorKind::DirectoryNotEmpty));
        }
        failpoint();
        self.move_file(&partial, to)
    }

    fn replace(&mut self, path: &str, old: &str, new: &str) -> Result<()> {
        if self.exchange_via(new, old, path)? {
            failpoint();
            return self.root.unlink(new);
        }
        if !self.root.exists(path)? {
            return self.move_file(new, path);
        }
        if self.root.link_or_copy(path, old).is_err() {
            // Only a move can keep it: it is a directory by now, or a file that this user cannot read.
            self.move_dir(path, old, old)?;
        }
        failpoint();
        self.root.rename(new, path)
    }

    /// Puts `file` at `path`, and in the same instant what was there at `via`. Until then `via` is a hard link to
    /// `file`, which shows that nothing has happened yet. Gives `false` if this cannot be done.
    pub(super) fn exchange_via(&mut self, file: &str, via: &str, path: &str) -> Result<bool> {
        if !self.can_exchange || self.root.link(file, via).is_err() {
            return Ok(false);
        }
        failpoint();
        match self.root.exchange(via, path) {
            Ok(true) => return Ok(true),
            Ok(false) => self.can_exchange = false,
            Err(error) if error.io_kind() == Some(ErrorKind::NotFound) => {}
            Err(error) => return Err(error),
        }
        self.root.unlink(via).map(|()| false)
    }

    pub(super) fn make_dir(&mut self, path: &str, attrs: Attrs) -> Result<()> {
        if let Err(error) = self.root.make_dir(path) {
            match self.root.file_type(path)? {
                None => return Err(error),
                Some(FileType::Dir) => {}
                Some(_) => {
                    self.salvage(path, path)?;
                    self.root.make_dir(path)?;
                }
            }
        }
        self.root.set_attrs(path, attrs)
    }

    /// Moves what is at `place`, which users know as `path`, to `lost+found`.
    pub(super) fn salvage(&mut self, place: &str, path: &str) -> Result<()> {
        let salvage_path = self.workspace.salvage_path_from(place, path)?;
        if self.root.file_type(place)? == Some(FileType::Dir) {
            self.move_dir(place, &salvage_path, &salvage_path)?;
        } else {
            self.move_file(place, &salvage_path)?;
        }
        self.salvaged.push((path.to_owned(), salvage_path));
        Ok(())
    }

    /// The same, but a file also stays at `place`, where undoing or a rollback looks for it.
    pub(super) fn salvage_copy(&mut self, place: &str, path: &str) -> Result<()> {
        let salvage_path = self.workspace.salvage_path_from(place, path)?;
        if self.root.link_or_copy(place, &salvage_path).is_err() {
            return self.salvage(place, path);
        }
        self.salvaged.push((path.to_owned(), salvage_path));
        Ok(())
    }
}

/// Whether a directory could not be removed because something is in it, or in its place.
fn is_occupied(error: &ImageError) -> bool {
    matches!(error.io_kind(), Some(ErrorKind::DirectoryNotEmpty | ErrorKind::AlreadyExists | ErrorKind::NotADirectory))
}
