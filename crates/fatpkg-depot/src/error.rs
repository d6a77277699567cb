//! Why a depot cannot start.

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;

use fatpkg_repo::RepoError;

pub(crate) const MIN_TOKEN_LENGTH: usize = 16;

/// Why a depot cannot start.
#[derive(Debug, thiserror::Error, miette::Diagnostic)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages describe the variants")]
pub enum ServeError {
    #[error("cannot listen on {address}")]
    #[diagnostic(help("-p chooses another port, and -a another address"))]
    Listen { address: SocketAddr, source: io::Error },

    #[error("cannot use `{}` for TLS: {reason}", file.display())]
    Tls { file: PathBuf, reason: String },

    #[error(transparent)]
    Unreadable(#[from] fatpkg_repo::signing::Unusable),

    #[error("cannot start the depot")]
    Start(#[source] io::Error),

    #[error("a depot serves a directory, an archive or a bucket; `fatpkg recv --clone` copies another depot")]
    AnotherDepot,

    #[error("`{file}` must hold one word of {MIN_TOKEN_LENGTH} or more ASCII characters")]
    #[diagnostic(help("`openssl rand -hex 32` makes one"))]
    WeakToken { file: String },

    #[error(transparent)]
    #[diagnostic(transparent)]
    Repository(#[from] RepoError),
}
