//! The smallest changes to an image. Each can be undone whether or not it was done, and any number of times.
//!
//! That works because a step moves things to or from a *staged path*, a name that no other step uses: whether that
//! exists says how far the step came.

use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::root::{Attrs, FileType, Root, split};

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

fn rename(root: &Root, from: &str, to: &str, is_dir: bool) -> Result<()> {
    let result = root.rename(from, to);
    if is_dir {
        root.forget_directories();
    }
    result
}

/// Not every file system has hard links, and a user may not link to another's file.
fn link_or_move(root: &Root, from: &str, to: &str) -> Result<()> {
    if root.link(from, to).is_err() {
        root.rename(from, to)?;
    }
    Ok(())
}

fn make_dir(root: &Root, path: &str, attrs: Attrs) -> Result<()> {
    root.make_dir(path)?;
    root.set_attrs(path, attrs)
}

impl Step {
    pub(super) fn run(&self, root: &Root) -> Result<()> {
        tracing::debug!(step = ?self, "running");
        match self {
            Self::Take { path, staged_path, is_dir } => rename(root, path, staged_path, *is_dir),
            Self::Put { staged_path, path, is_dir } => rename(root, staged_path, path, *is_dir),
            Self::Replace { path, old, new } => {
                link_or_move(root, path, old)?;
                super::failpoint();
                root.rename(new, path)
            }
            Self::MakeDir { path, attrs } => make_dir(root, path, *attrs),
            Self::RemoveDir { path, .. } => root.remove_dir(path),
            Self::SetAttrs { path, after, .. } => root.set_attrs(path, *after),
        }
    }

    pub(super) fn undo(&self, root: &Root) -> Result<()> {
        tracing::debug!(step = ?self, "undoing");
        let exists = |path: &str| root.stat(path).map(|found| found.is_some());
        let is_dir = |path: &str| root.file_type(path).map(|file_type| file_type == Some(FileType::Dir));
        match self {
            Self::Take { path, staged_path, is_dir } if exists(staged_path)? => {
                rename(root, staged_path, path, *is_dir)
            }
            Self::Put { staged_path, path, is_dir } if !exists(staged_path)? && exists(path)? => {
                rename(root, path, staged_path, *is_dir)
            }
            Self::Replace { path, old, new } if exists(old)? => {
                if !exists(new)? && exists(path)? {
                    link_or_move(root, path, new)?;
                }
                // A rename between two names of one file does nothing.
                root.rename(old, path)?;
                root.unlink(old)
            }
            // A directory that someone has put something in since is theirs.
            Self::MakeDir { path, .. } if is_dir(path)? && root.list(path)?.is_empty() => root.remove_dir(path),
            Self::RemoveDir { path, attrs } if !exists(path)? && is_dir(split(path).0)? => make_dir(root, path, *attrs),
            Self::RemoveDir { path, attrs } => restore(root, path, FileType::Dir, *attrs),
            Self::SetAttrs { path, file_type, before, .. } => restore(root, path, *file_type, *before),
            _ => Ok(()),
        }
    }
}

/// Sets attributes only where they differ, since a step may have failed for lack of the right to set them.
fn restore(root: &Root, path: &str, file_type: FileType, attrs: Attrs) -> Result<()> {
    match root.stat(path)? {
        Some(found) if found.file_type == file_type && found.attrs().overridden_by(attrs) != found.attrs() => {
            root.set_attrs(path, attrs)
        }
        _ => Ok(()),
    }
}
