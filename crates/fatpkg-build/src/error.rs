//! Why a build fails.

use std::path::PathBuf;
use std::sync::Arc;

use fatpkg_manifest::{Fmri, with_causes};

pub(crate) type Result<T, E = BuildError> = std::result::Result<T, E>;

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
    Source(#[from] fatpkg_import::SourceError),

    #[error(transparent)]
    #[diagnostic(transparent)]
    Image(#[from] fatpkg_image::ImageError),

    #[error(transparent)]
    #[diagnostic(transparent)]
    Repository(#[from] fatpkg_repo::RepoError),

    #[error(transparent)]
    Value(#[from] fatpkg_manifest::BadValue),

    #[error("there is no recipe for {name}{hint}")]
    NoRecipe { name: String, hint: String },

    /// The first name is also the last.
    #[error("the recipes need each other in a cycle: {}", names.join(" -> "))]
    Cycle { names: Vec<String> },

    /// Each of `needed_by` needs the next, and the last needs one of `alternatives`.
    #[error(
        "{} needs {}, which is not installed, supplied from outside or published, and has no recipe",
        needed_by.join(" -> "),
        alternatives.join(" or ")
    )]
    UnmetDependency { needed_by: Vec<String>, alternatives: Vec<String> },

    #[error("another build is using `{}`", directory.display())]
    Busy { directory: PathBuf },

    #[error("`{repository}` has no default publisher; `repo set publisher/prefix=NAME` gives it one")]
    NoDefaultPublisher { repository: String },

    #[error("{} has a licence that must be accepted; install it first", package.brief())]
    LicenseNotAccepted { package: Arc<Fmri> },

    /// Any failure once the log has been started.
    #[error("{}", with_causes(&**cause))]
    #[diagnostic(help("the log is {}", log.display()))]
    Logged { log: PathBuf, cause: Box<BuildError> },
}
