//! One action's payload, read from a repository and checked.

use std::fmt;
use std::io::Write;

use fatpkg_manifest::{Action, Fmri, Publisher};
use fatpkg_repo::{Content, RepoError, Repository};

use crate::error::{ImageError, Result};

/// The most bytes of a licence, release note, certificate or account file, which are held in memory.
pub(crate) const MAX_TEXT_BYTES: u64 = 16 << 20;

/// The most memory that reading such a payload can take, whether or not its action gives a size.
pub(crate) fn text_bytes(action: &Action) -> u64 {
    action.size().unwrap_or(MAX_TEXT_BYTES)
}

/// Where the payloads of a plan are: in one [`Repository`], or in those of a [`CatalogIndex`](crate::fleet::CatalogIndex).
pub trait Repositories: Sync {
    /// The one that has a package.
    fn repository_of(&self, package: &Fmri) -> Option<&Repository>;
}

impl Repositories for Repository {
    fn repository_of(&self, _: &Fmri) -> Option<&Repository> {
        Some(self)
    }
}

pub(crate) struct Payload<'a> {
    pub(crate) package: &'a Fmri,
    pub(crate) action: &'a Action,
    pub(crate) content: Content,
}

impl<'a> Payload<'a> {
    pub(crate) fn new(package: &'a Fmri, action: &'a Action) -> Result<Self> {
        Ok(Self { package, action, content: Content::try_from(action)? })
    }

    /// One that is small enough to be [read](Self::read) into memory.
    pub(crate) fn text(package: &'a Fmri, action: &'a Action) -> Result<Self> {
        let payload = Self { package, action, content: Content::try_from(action)?.with_max_size(MAX_TEXT_BYTES) };
        if payload.content.size().is_some_and(|size| size > MAX_TEXT_BYTES) {
            return Err(ImageError::Refused(format!("{payload} is larger than 16 MiB")));
        }
        Ok(payload)
    }

    pub(crate) fn locate<'r>(&self, repositories: &'r dyn Repositories) -> Result<(&'r Repository, &'a Publisher)> {
        match (repositories.repository_of(self.package), self.package.publisher()) {
            (Some(repository), Some(publisher)) => Ok((repository, publisher)),
            _ => {
                let reasons = vec!["no repository has its package".to_owned()];
                Err(ImageError::Unavailable { what: self.to_string(), reasons })
            }
        }
    }

    pub(crate) fn write_to(
        &self,
        repository: &Repository,
        publisher: &Publisher,
        out: &mut dyn Write,
    ) -> Result<(), RepoError> {
        repository.unpack(publisher, &self.content, out, self.action.key())
    }

    pub(crate) fn read(&self, repository: &Repository, publisher: &Publisher) -> Result<Vec<u8>, RepoError> {
        let mut bytes = Vec::new();
        self.write_to(repository, publisher, &mut bytes)?;
        Ok(bytes)
    }
}

impl fmt::Display for Payload<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the {} {} of {}", self.action.kind(), self.action.key(), self.package.brief())
    }
}

/// A small payload, checked.
pub(crate) fn read_text(repositories: &dyn Repositories, package: &Fmri, action: &Action) -> Result<Vec<u8>> {
    let payload = Payload::text(package, action)?;
    let (repository, publisher) = payload.locate(repositories)?;
    Ok(payload.read(repository, publisher)?)
}
