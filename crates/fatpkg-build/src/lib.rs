//! Building packages from recipes. Nothing here knows of any particular package.
//!
//! Recipes are read into an image's `src` database. A [`Plan`] says what is missing, and in which order to build it. A
//! [`Workshop`] builds all of it with one Makefile, each package against the staged files of those before it, and only
//! then publishes. So a failure anywhere publishes nothing. See `docs/building.md`.

mod check;
mod makefile;
mod options;
mod plan;
mod recipe;
mod sources;
mod workshop;

pub use plan::{Job, Plan, Wish};
pub use recipe::read_recipes;
pub use workshop::Workshop;

type Result<T, E = BuildError> = std::result::Result<T, E>;

/// Why a build cannot go on.
#[derive(Debug, thiserror::Error, miette::Diagnostic)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages describe the variants")]
pub enum BuildError {
    #[error("{0}")]
    Refused(String),

    #[error("{package} failed to build:\n{ending}")]
    Failed { package: String, ending: String },

    #[error(transparent)]
    Io(#[from] std::io::Error),

    #[error(transparent)]
    Text(#[from] fatpkg_manifest::Problem),

    #[error(transparent)]
    Manifest(#[from] fatpkg_manifest::Problems),

    #[error(transparent)]
    Source(#[from] fatpkg_author::SourceError),

    #[error(transparent)]
    #[diagnostic(transparent)]
    Image(#[from] fatpkg_image::ImageError),

    #[error(transparent)]
    #[diagnostic(transparent)]
    Repository(#[from] fatpkg_repo::RepoError),
}
