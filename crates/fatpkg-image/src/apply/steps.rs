//! The smallest changes to an image. Each can be undone whether or not it was done, and any number of times.
//!
//! That works because a step moves things to or from a *slot*, a name that no other step uses: whether the slot is
//! filled says how far the step came.

use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::root::{Attrs, Root, Shape, split};

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Step {
    /// Moves what is at a path to an empty slot.
    Take {
        path: String,
        slot: String,
        is_dir: bool,
    },
    /// Moves what is in a slot to an empty path.
    Put {
        slot: String,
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
        shape: Shape,
        before: Attrs,
        after: Attrs,
    },
}

fn rename(root: &Root, from: &str, to: &str, is_dir: bool) -> Result<()> {
    let result = root.rename(from, to);
    if is_dir {
        root.forget_directories();
    }
    result
}

impl Step {
    pub(super) fn run(&self, root: &Root) -> Result<()> {
        match self {
            Self::Take { path, slot, is_dir } => rename(root, path, slot, *is_dir),
            Self::Put { slot, path, is_dir } => rename(root, slot, path, *is_dir),
            Self::Replace { path, old, new } => {
                // Not every file system has hard links, and a user may not link to another's file.
                root.link(path, old).or_else(|_| root.rename(path, old))?;
                super::failpoint();
                root.rename(new, path)
            }
            Self::MakeDir { path, attrs } => root.make_dir(path).and_then(|()| root.set_attrs(path, *attrs)),
            Self::RemoveDir { path, .. } => root.remove_dir(path),
            Self::SetAttrs { path, after, .. } => root.set_attrs(path, *after),
        }
    }

    pub(super) fn undo(&self, root: &Root) -> Result<()> {
        let exists = |path: &str| root.look(path).map(|found| found.is_some());
        let is_dir = |path: &str| root.shape(path).map(|shape| shape == Some(Shape::Dir));
        match self {
            Self::Take { path, slot, is_dir } if exists(slot)? => rename(root, slot, path, *is_dir),
            Self::Put { slot, path, is_dir } if !exists(slot)? && exists(path)? => rename(root, path, slot, *is_dir),
            Self::Replace { path, old, new } if exists(old)? => {
                if !exists(new)? && exists(path)? {
                    root.link(path, new).or_else(|_| root.rename(path, new))?;
                }
                // A rename between two names of one file does nothing.
                root.rename(old, path).and_then(|()| root.unlink(old))
            }
            // A directory that someone has put something in since is theirs.
            Self::MakeDir { path, .. } if is_dir(path)? && root.list(path)?.is_empty() => root.remove_dir(path),
            Self::RemoveDir { path, attrs } if !exists(path)? && is_dir(split(path).0)? => {
                root.make_dir(path).and_then(|()| root.set_attrs(path, *attrs))
            }
            Self::RemoveDir { path, attrs } => restore(root, path, Shape::Dir, *attrs),
            Self::SetAttrs { path, shape, before, .. } => restore(root, path, *shape, *before),
            _ => Ok(()),
        }
    }
}

/// Sets attributes only where they differ, since a step may have failed for lack of the right to set them.
fn restore(root: &Root, path: &str, shape: Shape, attrs: Attrs) -> Result<()> {
    match root.look(path)? {
        Some(found) if found.shape == shape && found.attrs().then(attrs) != found.attrs() => {
            root.set_attrs(path, attrs)
        }
        _ => Ok(()),
    }
}
