//! What can go wrong with a repository.

use std::io;
use std::path::Path;

use fatpkg_manifest::{BadValue, Fmri, PatternError, Problem, Problems, Publisher};

/// A depot passes on only the text of an error, so its client knows these by their words. They must not change.
pub(crate) const OVERTAKEN: &str = "another commit to this label came first";
pub(crate) const ALREADY_PUBLISHED: &str = "is already published";
pub(crate) const BEING_CLOSED: &str = "this transaction is already being closed";

/// Why an operation on a repository failed.
#[derive(Debug, thiserror::Error, miette::Diagnostic)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages describe the variants")]
pub enum RepoError {
    #[error("cannot {verb} `{place}`")]
    Io { verb: &'static str, place: String, source: io::Error },

    #[error("there is no repository at `{0}`")]
    #[diagnostic(help("`fatpkg repo create` makes one"))]
    NotARepository(String),

    #[error("there is no depot at `{url}`: {why}")]
    NotADepot { url: String, why: &'static str },

    #[error("this cannot be done through the depot `{0}`")]
    #[diagnostic(help("run the command on the directory or bucket that the depot serves"))]
    NotThroughDepot(String),

    #[error("the depot `{url}` {}", if *has_token { "does not accept the token" } else { "asks who is publishing" })]
    #[diagnostic(help("put the depot's token in FATPKG_TOKEN, or present a client certificate with --cert and --key"))]
    Unauthorized { url: String, has_token: bool },

    #[error("there are no credentials for `{0}`")]
    #[diagnostic(help(
        "set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY; or AWS_SKIP_SIGNATURE=true for a public bucket; \
         or AWS_EC2_METADATA_DISABLED=false to use this machine's role"
    ))]
    NoCredentials(String),

    #[error("`{0}` is in S3, and this fatpkg was built without S3 support")]
    #[diagnostic(help("build it with the cargo feature `s3`, which is on by default"))]
    S3Disabled(String),

    #[error("`{place}` cannot be read as a package archive: {reason}")]
    BadArchive { place: String, reason: String },

    #[error("`{0}` is an archive, which cannot be changed")]
    #[diagnostic(help(
        "`fatpkg recv` copies packages from an archive to a repository, and with `-a` to a new archive"
    ))]
    ArchiveIsReadOnly(String),

    #[error("`{0}` already holds a repository or other files")]
    NotEmpty(String),

    #[error("`{place}` is damaged: {reason}")]
    #[diagnostic(help("`fatpkg repo verify` lists what is wrong with a repository, and `fatpkg repo fix` repairs it"))]
    Damaged { place: String, reason: String },

    #[error("an earlier commit to `{repository}` cannot be finished")]
    #[diagnostic(help("make room or access if that is what it lacks; then `fatpkg repo fix` finishes or discards it"))]
    Unfinished { repository: String, source: Box<dyn std::error::Error + Send + Sync> },

    #[error("the depot took {published} of {total} packages")]
    #[diagnostic(help("`fatpkg repo list` shows which"))]
    PartlyPublished { published: usize, total: usize, source: Box<dyn std::error::Error + Send + Sync> },

    #[error("`{repository}` is partly changed ({done})")]
    PartlyChanged { repository: String, done: String, source: Box<dyn std::error::Error + Send + Sync> },

    #[error("{0}")]
    #[diagnostic(help("`fatpkg repo fix` sets aside a stored manifest that cannot be read"))]
    BadStoredManifest(Problems),

    #[error("it is not known whether the change was committed")]
    #[diagnostic(help("`fatpkg repo list` tells"))]
    MaybeCommitted { source: Box<dyn std::error::Error + Send + Sync> },

    #[error("`{place}` has format version {version}, which this fatpkg does not know")]
    UnknownFormat { place: String, version: String },

    #[error("{0}")]
    Refused(String),

    #[error("`{repository}` has no default publisher, and `{fmri}` names none")]
    #[diagnostic(help("write the FMRI as pkg://PUBLISHER/…, or run `fatpkg repo set -s REPO publisher/prefix=NAME`"))]
    NoPublisher { repository: String, fmri: String },

    #[error("`{repository}` has no publisher `{publisher}`")]
    UnknownPublisher { repository: String, publisher: Publisher },

    #[error("`{repository}` does not have the source's publisher `{publisher}`")]
    #[diagnostic(help("name the publishers to clone with -p, or all with -p '*'"))]
    NewToClone { repository: String, publisher: Publisher },

    #[error("`{repository}` has nothing on a label that matches `{pattern}`")]
    #[diagnostic(help("`fatpkg versions -s REPO NAME` shows what it has"))]
    NotCommitted { repository: String, pattern: String },

    #[error("{what} means several branches:\n  {}", branches.join("\n  "))]
    #[diagnostic(help("name one of them in place of the label"))]
    SeveralBranches { what: String, branches: Vec<String> },

    #[error("{0} has changes of its own, which shadowing again would drop")]
    #[diagnostic(help("`fatpkg shadow --merge` keeps them"))]
    ShadowHasChanges(String),

    #[error("{0} is on a label, and nothing on a label is ever removed")]
    #[diagnostic(help("commit the version that should be used again; the last commit is the newest"))]
    OnLabel(Box<Fmri>),

    #[error("`{repository}` has {fmri} for other targets")]
    #[diagnostic(help("thin into a new repository, naming all the targets at once"))]
    ThinnedOtherwise { repository: String, fmri: Box<Fmri> },

    #[error("`{repository}` has another package as {version}")]
    #[diagnostic(help("a full version names one content; `fatpkg merge` joins the builds of one source"))]
    FullVersionTaken { repository: String, version: String },

    #[error("{OVERTAKEN}: {0}")]
    Overtaken(String),

    #[error("{0} {ALREADY_PUBLISHED}")]
    AlreadyPublished(Box<Fmri>),

    #[error("another transaction is already open for {0}")]
    BeingPublished(Box<Fmri>),

    #[error("nothing was merged:\n{}", .0.join("\n"))]
    #[diagnostic(help(
        "fix these builds, or leave their packages out with '!NAME' or name a version with NAME@VERSION"
    ))]
    NotMerged(Vec<String>),

    #[error(transparent)]
    Manifest(#[from] Problems),

    #[error(transparent)]
    Pattern(#[from] PatternError),

    #[error(transparent)]
    Value(#[from] BadValue),

    #[error(transparent)]
    #[diagnostic(transparent)]
    Sources(#[from] fatpkg_merge::SourceError),
}

impl RepoError {
    /// The same error, for a manifest that the repository holds: its user cannot edit it, and needs another way out.
    pub(crate) fn in_stored_manifest(self) -> Self {
        match self {
            Self::Manifest(problems) => Self::BadStoredManifest(problems),
            other => other,
        }
    }

    /// Whether a server may have carried out the request that failed.
    pub(crate) fn has_unknown_outcome(&self) -> bool {
        matches!(self, Self::Io { source, .. } if fatpkg_net::cause_of_unknown_outcome(source).is_some())
    }

    pub(crate) fn is_disk_full(&self) -> bool {
        let kinds = [io::ErrorKind::StorageFull, io::ErrorKind::QuotaExceeded];
        matches!(self, Self::Io { source, .. } if kinds.contains(&source.kind()))
    }
}

impl From<Problem> for RepoError {
    fn from(problem: Problem) -> Self {
        Self::Manifest(problem.into())
    }
}

impl From<fatpkg_net::Error> for RepoError {
    fn from(error: fatpkg_net::Error) -> Self {
        match error {
            fatpkg_net::Error::Io { verb, place, source } => Self::Io { verb, place, source },
            fatpkg_net::Error::BadSetting { value, expected, reason } => BadValue::new(&value, expected, reason).into(),
            other => Self::Refused(other.to_string()),
        }
    }
}

pub(crate) type Result<T, E = RepoError> = std::result::Result<T, E>;

/// Names the path and the attempt in an I/O error.
pub(crate) trait At<T> {
    fn at(self, verb: &'static str, path: &Path) -> Result<T>;
}

impl<T, E: Into<io::Error>> At<T> for Result<T, E> {
    fn at(self, verb: &'static str, path: &Path) -> Result<T> {
        self.map_err(|error| RepoError::Io { verb, place: path.display().to_string(), source: error.into() })
    }
}
