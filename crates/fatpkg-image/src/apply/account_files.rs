//! Which of an operation's paths are account files. Those are changed under their own locks, and undone line by line.

use crate::accounts::PATHS;
use crate::error::Result;
use crate::root::{Root, join, split};

/// Their real paths, whether or not they exist.
pub(super) struct AccountFiles(Vec<String>);

impl AccountFiles {
    pub(super) fn find(root: &Root) -> Result<Self> {
        let mut paths = Vec::new();
        for path in PATHS {
            let (parent, name) = split(path);
            paths.push(match root.resolve(path)? {
                Some(real) => real,
                None => join(root.resolve(parent)?.as_deref().unwrap_or(parent), name),
            });
        }
        Ok(Self(paths))
    }

    pub(super) fn contains(&self, real: &str) -> bool {
        self.0.iter().any(|path| path == real)
    }
}
