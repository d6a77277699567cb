//! Opening the repository that a depot is to serve.

use fatpkg_repo::{Location, RepoError, Repository, RepositoryVersion};
use url::Url;

use crate::{Mode, ServeError};

/// A repository that is ready to be served.
#[non_exhaustive]
pub struct Opened {
    /// The repository.
    pub repository: Repository,
    /// Whether it was created just now.
    pub is_new: bool,
}

/// Opens the repository at `location`. A depot that may publish creates one in a directory that is missing or empty.
pub fn open_repository(location: &Location, mode: Mode) -> Result<Opened, ServeError> {
    if Url::parse(&location.to_string()).is_ok_and(|url| matches!(url.scheme(), "http" | "https")) {
        return Err(ServeError::AnotherDepot);
    }
    let missing = match Repository::open(location) {
        Err(missing @ RepoError::NotARepository(_)) if mode == Mode::Publishing && location.path().is_some() => missing,
        opened => return Ok(Opened { repository: opened?, is_new: false }),
    };
    match Repository::create(location, RepositoryVersion::V4) {
        // A directory with other things in it is most likely a wrong path, which the first error says better.
        Err(RepoError::NotEmpty(_)) => Err(missing.into()),
        created => Ok(Opened { repository: created?, is_new: true }),
    }
}
