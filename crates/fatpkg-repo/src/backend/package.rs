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
    /// Its own if it can; nothing is published if the newest of its version is already the same.
    Derived,
    /// Its own, or else later than this one, which it was made from and which must still be the newest of its version.
    After(Option<Timestamp>),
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
        let taken: BTreeSet<Timestamp> =
            stored.filter(|it| it.short() == version.short()).filter_map(|it| it.timestamp()).collect();
        let at = |time| fmri.with_version(version.at(Some(time)));
        let now = Timestamp::from_unix(crate::clock::now()?.as_second());
        let wanted = if package.stamp == Stamp::Fresh { now } else { version.timestamp().unwrap_or(now) };
        if let (Stamp::After(base), Some(&newest)) = (package.stamp, taken.last())
            && Some(newest) > base
        {
            return Err(RepoError::AlreadyPublished(at(newest).into()));
        }
        let Some(&newest) = taken.last().filter(|newest| **newest >= wanted) else { return Ok(at(wanted)) };
        let is_same = || {
            let stored = self.backend.read(Object::Manifest(publisher, &at(newest)))?;
            Ok::<_, RepoError>(stored.is_some_and(|(bytes, _)| bytes == package.text(&at(newest)).as_bytes()))
        };
        match package.stamp {
            Stamp::Exact if taken.contains(&wanted) => Err(RepoError::AlreadyPublished(at(wanted).into())),
            Stamp::Exact => Ok(at(wanted)),
            Stamp::Derived if is_same()? => Ok(at(newest)),
            _ if newest.next() == newest => {
                Err(RepoError::Refused(format!("no timestamp is later than that of {}; remove it first", at(newest))))
            }
            _ => Ok(at(newest.next())),
        }
    }
}
