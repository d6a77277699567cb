//! A package that is ready to be committed, and the timestamp that it gets.

use std::collections::BTreeSet;

use fatpkg_manifest::attr::setting;
use fatpkg_manifest::{Action, Fmri, Timestamp};

use crate::Repository;
use crate::error::{RepoError, Result};
use crate::layout::Object;

/// How a new package gets its timestamp.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stamp {
    /// Now, or else later than every other of its version.
    Fresh,
    /// Its own, which was chosen among this many versions of its name. There must still be just those.
    Among(usize),
    /// Its own, which must be free.
    Exact,
    /// Its own, which must be free or hold the same already. The body is the whole manifest, to be kept as it is.
    Copied,
}

/// A package whose payloads are in place.
pub(crate) struct NewPackage {
    pub(crate) fmri: Fmri,
    pub(crate) stamp: Stamp,
    /// The manifest after its first line, which sets the FMRI.
    pub(crate) body: String,
    pub(crate) provenance: Option<Vec<u8>>,
}

impl NewPackage {
    pub(super) fn text(&self, fmri: &Fmri) -> String {
        if self.stamp == Stamp::Copied {
            return self.body.clone();
        }
        format!("{}\n{}", Action::setting(setting::FMRI, [fmri.to_string()]), self.body)
    }
}

impl Repository {
    /// The FMRI, with its timestamp, that a package would get if it were committed now.
    pub(super) fn stamp(&self, package: &NewPackage) -> Result<Fmri> {
        let (fmri, publisher) = (&package.fmri, self.publisher_of(&package.fmri)?);
        if package.stamp == Stamp::Copied {
            return match self.backend.read(Object::Manifest(publisher, fmri))? {
                Some((stored, _)) if stored != package.body.as_bytes() => {
                    Err(RepoError::AlreadyPublished(fmri.clone().into()))
                }
                _ => Ok(fmri.clone()),
            };
        }
        let version = fmri.version().ok_or_else(|| RepoError::Refused(format!("{fmri} has no version")))?;
        let stored = self.backend.stored_versions(publisher, fmri.name())?.into_iter();
        if matches!(package.stamp, Stamp::Among(known) if known != stored.len()) {
            return Err(RepoError::AlreadyPublished(fmri.clone().into()));
        }
        let taken: BTreeSet<Timestamp> =
            stored.filter(|it| it.short() == version.short()).filter_map(|it| it.timestamp()).collect();
        let at = |time| fmri.with_version(version.at(Some(time)));
        let now = Timestamp::from_unix(crate::clock::now()?.as_second());
        let wanted = if package.stamp == Stamp::Fresh { now } else { version.timestamp().unwrap_or(now) };
        match (package.stamp, taken.last()) {
            (Stamp::Fresh, Some(&newest)) if newest.next() == newest => Err(no_later_timestamp(&at(newest))),
            (Stamp::Fresh, Some(newest)) => Ok(at(wanted.max(newest.next()))),
            _ if taken.contains(&wanted) => Err(RepoError::AlreadyPublished(at(wanted).into())),
            _ => Ok(at(wanted)),
        }
    }
}

/// The refusal of a package that would have to follow `last`, which has the last timestamp that can be written.
pub(crate) fn no_later_timestamp(last: &Fmri) -> RepoError {
    RepoError::Refused(format!("no timestamp is later than that of {last}; remove it first"))
}
