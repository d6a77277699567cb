//! One action's payload, read from a repository and checked.

use std::fmt;
use std::io::{Cursor, Write};

use fatpkg_manifest::{Action, Fmri, Publisher};
use fatpkg_repo::{Content, RepoError, Repository};

use crate::error::{ImageError, Result};

/// The most bytes of a licence, release note, certificate or account file, which are held in memory.
const MAX_TEXT_BYTES: u64 = 16 << 20;

pub(crate) struct Payload<'a> {
    pub(crate) package: &'a Fmri,
    pub(crate) action: &'a Action,
    content: Content,
}

impl<'a> Payload<'a> {
    pub(crate) fn new(package: &'a Fmri, action: &'a Action) -> Result<Self> {
        Ok(Self { package, action, content: Content::try_from(action)? })
    }

    /// One that is small enough to be [read](Self::read) into memory.
    pub(crate) fn text(package: &'a Fmri, action: &'a Action) -> Result<Self> {
        let payload = Self::new(package, action)?;
        if payload.content.size().is_some_and(|size| size > MAX_TEXT_BYTES) {
            return Err(ImageError::Refused(format!("{payload} is larger than 16 MiB")));
        }
        Ok(payload)
    }

    pub(crate) fn publisher(&self) -> Result<&'a Publisher> {
        let reasons = || vec!["its package has no publisher".to_owned()];
        self.package.publisher().ok_or_else(|| ImageError::Unavailable { what: self.to_string(), reasons: reasons() })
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
        // A slice takes no more than its length. The extra byte lets too long a payload be reported as such.
        let size = self.content.size().unwrap_or(MAX_TEXT_BYTES);
        let mut bytes = Cursor::new(vec![0; size as usize + 1].into_boxed_slice());
        self.write_to(repository, publisher, &mut bytes)?;
        Ok(bytes.get_ref()[..bytes.position() as usize].to_vec())
    }
}

impl fmt::Display for Payload<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the {} {} of {}", self.action.kind(), self.action.key(), self.package.brief())
    }
}

/// A small payload, from one repository.
pub(crate) fn read_text(repository: &Repository, package: &Fmri, action: &Action) -> Result<Vec<u8>> {
    let payload = Payload::text(package, action)?;
    Ok(payload.read(repository, payload.publisher()?)?)
}
