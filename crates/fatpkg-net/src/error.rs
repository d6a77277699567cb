//! What can go wrong with a request, or with the settings for one.

use std::io;
use std::path::Path;

use crate::pem::FileError;

/// Why a request could not be made, or failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages describe the variants")]
pub enum Error {
    #[error("cannot {verb} `{place}`")]
    Io { verb: &'static str, place: String, source: io::Error },

    #[error("`{value}` is not {expected}: {reason}")]
    BadSetting { value: String, expected: &'static str, reason: String },

    #[error(transparent)]
    File(#[from] FileError),
}

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

impl Error {
    pub(crate) fn reading(path: &Path, source: io::Error) -> Self {
        Self::Io { verb: "read", place: path.display().to_string(), source }
    }
}

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct NetworkError(String);

/// An I/O error that [`is_read_failure`] knows for the network's, and not a fault in the bytes.
pub fn network_error(kind: io::ErrorKind, cause: impl Into<String>) -> io::Error {
    io::Error::new(kind, NetworkError(cause.into()))
}

#[derive(Debug, thiserror::Error)]
#[error("{0}; it may have carried out the request all the same")]
struct UnknownOutcome(String);

/// The error of a request that commits, where the server may have acted on it.
pub fn unknown_outcome(cause: String) -> io::Error {
    io::Error::other(UnknownOutcome(cause))
}

/// How a request failed, if the error is an [`unknown_outcome`].
pub fn cause_of_unknown_outcome(error: &io::Error) -> Option<&str> {
    Some(&error.get_ref()?.downcast_ref::<UnknownOutcome>()?.0)
}

/// Whether bytes could not be had, from a disk or the network, as against being wrong.
pub fn is_read_failure(error: &io::Error) -> bool {
    error.raw_os_error().is_some()
        || error.get_ref().is_some_and(|inner| inner.is::<NetworkError>() || inner.is::<UnknownOutcome>())
}
