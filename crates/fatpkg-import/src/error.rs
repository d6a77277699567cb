//! Why a build cannot be read.

use std::io;
use std::path::{Path, PathBuf};

use fatpkg_manifest::Manifest;

/// A directory or archive that cannot be packaged.
#[derive(Debug, thiserror::Error, miette::Diagnostic)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages describe the variants")]
pub enum SourceError {
    #[error("cannot read `{}`", path.display())]
    Unreadable { path: PathBuf, source: io::Error },

    #[error("cannot package {path:?}: {reason}")]
    Unfit { path: PathBuf, reason: String },

    /// `manifest` describes all the rest.
    #[error("`{}` needs scripts, which a manifest cannot express:\n  {}", path.display(), scripts.join("\n  "))]
    Scripted { path: PathBuf, scripts: Vec<String>, manifest: Manifest },

    #[error(transparent)]
    Malformed(#[from] fatpkg_manifest::Problems),
}

pub(crate) fn unreadable(path: &Path) -> impl Fn(io::Error) -> SourceError {
    move |source| SourceError::Unreadable { path: path.to_owned(), source }
}

pub(crate) fn unfit(path: &Path, reason: impl ToString) -> SourceError {
    SourceError::Unfit { path: path.to_owned(), reason: reason.to_string() }
}
