//! What can go wrong with an image.

use std::io;
use std::path::{Path, PathBuf};

use fatpkg_manifest::{BadValue, Fmri, PatternError, Problem, Problems};
use fatpkg_plan::PlanError;
use fatpkg_repo::RepoError;

pub(crate) type AnyError = Box<dyn std::error::Error + Send + Sync>;
pub(crate) type Result<T, E = ImageError> = std::result::Result<T, E>;

/// Why an operation on an image failed.
#[derive(Debug, thiserror::Error, miette::Diagnostic)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages describe the variants")]
pub enum ImageError {
    #[error("cannot {verb} `{place}`")]
    Io { verb: &'static str, place: PathBuf, source: io::Error },

    #[error("there is no image at `{0}`")]
    #[diagnostic(help("name one with `-R DIR` or PKG_IMAGE; `fatpkg image-create` makes one"))]
    NoImage(PathBuf),

    #[error("the image at `{0}` was made by pkg5, and fatpkg leaves it alone")]
    #[diagnostic(help("create a new image in another directory, and install the same packages there"))]
    MadeByPkg5(PathBuf),

    #[error("there is already an image at `{0}`")]
    #[diagnostic(help("`--force` replaces it, and forgets what is installed"))]
    Exists(PathBuf),

    #[error("`{place}` has format version {version}, which this fatpkg does not know")]
    UnknownFormat { place: PathBuf, version: i64 },

    #[error("cannot use `{place}`")]
    Record { place: PathBuf, source: AnyError },

    #[error("the image is locked by {0}")]
    #[diagnostic(help("try again when that has ended"))]
    Locked(String),

    #[error("cannot get {what}: {}", reasons.join("; "))]
    Unavailable { what: String, reasons: Vec<String> },

    #[error(transparent)]
    #[diagnostic(help("the image's properties signature-policy and trust-anchor-directory say what it trusts"))]
    Untrusted(fatpkg_repo::signing::Untrusted),

    #[error("these licences must be accepted first: {}", list_licenses(.0))]
    #[diagnostic(help("if you agree to the terms, run the command again with `--accept`"))]
    LicenseNotAccepted(Vec<(String, Fmri)>),

    #[error("`{0}`, one of the image's key-files, is missing")]
    #[diagnostic(help("mount or restore it; `remove-property-value key-files PATH` drops the check"))]
    KeyFileMissing(String),

    #[error("the image has changed since the plan was made")]
    StalePlan,

    #[error("{0}")]
    #[diagnostic(help("`--stage=plan` makes a new plan, and keeps the downloads that it still needs"))]
    NotStaged(String),

    #[error(transparent)]
    #[diagnostic(transparent)]
    Pattern(#[from] PatternError),

    #[error("no installed package matches `{0}`")]
    NotInstalled(String),

    #[error("{0} is installed")]
    #[diagnostic(help("`uninstall` removes and avoids it"))]
    AvoidInstalled(String),

    #[error("no avoided package matches `{0}`")]
    NotAvoided(String),

    #[error("{group} has a group dependency on {name}")]
    #[diagnostic(help("install it instead"))]
    UnavoidGroupMember { group: String, name: String },

    #[error("no installed package matches `{0}`")]
    #[diagnostic(help("give a version, as NAME@VERSION"))]
    FreezeNeedsVersion(String),

    #[error("{installed} is installed, so it cannot be frozen at {version}")]
    FreezeConflict { installed: String, version: String },

    #[error("`{0}` has no publishers")]
    #[diagnostic(help("name one, as NAME=REPOSITORY"))]
    NoPublishers(String),

    #[error("{0}")]
    Refused(String),

    #[error(transparent)]
    #[diagnostic(transparent)]
    Repository(#[from] RepoError),

    #[error(transparent)]
    #[diagnostic(transparent)]
    Plan(#[from] PlanError),

    #[error(transparent)]
    Manifest(#[from] Problems),

    #[error(transparent)]
    Value(#[from] BadValue),
}

fn list_licenses(licenses: &[(String, Fmri)]) -> String {
    let names: Vec<String> = licenses.iter().map(|(name, package)| format!("{name} of {}", package.brief())).collect();
    names.join(", ")
}

impl From<Problem> for ImageError {
    fn from(problem: Problem) -> Self {
        Self::Manifest(problem.into())
    }
}

/// Names the path and the attempt in an I/O error.
pub(crate) trait IoContext<T> {
    fn io_context(self, verb: &'static str, place: &Path) -> Result<T>;
}

impl<T, E: Into<io::Error>> IoContext<T> for Result<T, E> {
    fn io_context(self, verb: &'static str, place: &Path) -> Result<T> {
        self.map_err(|error| ImageError::Io { verb, place: place.to_owned(), source: error.into() })
    }
}
