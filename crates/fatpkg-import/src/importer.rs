//! The options of an import, and the actions that every format builds.

use std::path::Path;

use fatpkg_manifest::{Action, ImagePath, Kind, Mode, Timestamp, Wildcard, attr};

use crate::error::{SourceError, unfit};

/// How to describe a build.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Importer {
    /// Files and directories whose names match keep their modification time.
    pub timestamped: Vec<Wildcard>,
    /// Among paths that share an inode, these are the files and the others hard links to them.
    pub targets: Vec<ImagePath>,
    /// Whether a directory's entries keep their owners, instead of `root` and `bin`. An archive's always do.
    pub real_owners: bool,
}

impl Importer {
    /// A `file` or `dir` action, without its owner and group.
    pub(crate) fn entry(&self, kind: Kind, path: &ImagePath, mode: u32, modified: i64) -> Action {
        let mut action =
            Action::new(kind).with(attr::PATH, path.as_str()).with(attr::MODE, &Mode::from_bits(mode).to_string());
        if kind == Kind::File {
            action.set_payload(path.as_str());
        }
        if self.timestamped.iter().any(|pattern| pattern.matches(path.file_name())) {
            action.add(attr::TIMESTAMP, &Timestamp::from_unix(modified).to_string());
        }
        action
    }
}

/// A name as a manifest can hold it.
pub(crate) fn text(path: &Path) -> Result<&str, SourceError> {
    match path.to_str() {
        Some(text) if text.contains(['\n', '\r']) => Err(unfit(path, "a manifest cannot express a line break")),
        Some(text) => Ok(text),
        None => Err(unfit(path, "the name is not UTF-8")),
    }
}

pub(crate) fn image_path(path: &Path) -> Result<ImagePath, SourceError> {
    text(path)?.parse().map_err(|error| unfit(path, error))
}

pub(crate) fn link(kind: Kind, path: &ImagePath, target: &str) -> Action {
    Action::new(kind).with(attr::PATH, path.as_str()).with(attr::TARGET, target)
}
