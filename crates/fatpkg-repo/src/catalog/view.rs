//! Reading a catalog while it may be changing. Its files are replaced one after another, and readers take no lock.

use std::collections::BTreeMap;
use std::time::Duration;

use fatpkg_manifest::{Fmri, Publisher};
use rayon::prelude::*;

use super::{ATTRS, Attrs, CatalogEntry, Listed, json, part};
use crate::Repository;
use crate::error::{RepoError, Result};
use crate::layout::Object;

/// How often a catalog is read that changes every time.
const MAX_READS: usize = 100;
/// The milliseconds to wait between reads of one that does not change: a writer that leaves no record may be at work.
const PAUSES: [u64; 4] = [5, 20, 100, 400];

/// One publisher's catalog files.
pub(super) struct View<'a> {
    repository: &'a Repository,
    pub(super) publisher: &'a Publisher,
    /// Files as a pending commit will leave them.
    pending: BTreeMap<String, Vec<u8>>,
}

impl Repository {
    /// Runs `read` until it finds the catalog's files in agreement, or they are damaged for good.
    pub(super) fn read_catalog<T>(&self, publisher: &Publisher, read: impl Fn(&View<'_>) -> Result<T>) -> Result<T> {
        let mut view = View { repository: self, publisher, pending: BTreeMap::new() };
        let (mut pauses, mut last_attrs) = (PAUSES.into_iter(), None);
        for _ in 1..MAX_READS {
            let result = read(&view);
            if !matches!(result, Err(RepoError::Damaged { .. })) {
                return result;
            }
            let attrs = self.backend.read(Object::Catalog(publisher, ATTRS)).ok().flatten().map(|(bytes, _)| bytes);
            if attrs == last_attrs {
                let Some(pause) = pauses.next() else { return result };
                std::thread::sleep(Duration::from_millis(pause));
            }
            last_attrs = attrs;
            view.pending = self.backend.pending_catalog(self, publisher);
        }
        read(&view)
    }

    /// Whether the catalog no longer lists a package, which would explain why it cannot be read.
    pub fn was_removed(&self, fmri: &Fmri) -> bool {
        self.lacks_any([fmri])
    }

    /// [`was_removed`](Self::was_removed), for any of several packages.
    pub(crate) fn lacks_any<'f>(&self, packages: impl IntoIterator<Item = &'f Fmri>) -> bool {
        let mut catalogs = BTreeMap::new();
        for fmri in packages {
            let Some(publisher) = fmri.publisher() else { continue };
            if let Ok(listed) = catalogs.entry(publisher).or_insert_with(|| self.packages(publisher))
                && listed.binary_search(fmri).is_err()
            {
                return true;
            }
        }
        false
    }
}

impl View<'_> {
    pub(super) fn damaged(&self, name: &str, reason: impl ToString) -> RepoError {
        self.repository.damaged(Object::Catalog(self.publisher, name), reason)
    }

    fn read(&self, name: &str) -> Result<Option<Vec<u8>>> {
        if let Some(bytes) = self.pending.get(name) {
            return Ok(Some(bytes.clone()));
        }
        Ok(self.repository.backend.read(Object::Catalog(self.publisher, name))?.map(|(bytes, _)| bytes))
    }

    /// `catalog.attrs` and its bytes, unless the catalog was never started.
    pub(super) fn attrs(&self) -> Result<Option<(Attrs, Vec<u8>)>> {
        let Some(bytes) = self.read(ATTRS)? else {
            self.repository.check_no_catalog(self.publisher)?;
            return Ok(None);
        };
        Ok(Some((self.repository.parse_attrs(Object::Catalog(self.publisher, ATTRS), &bytes)?, bytes)))
    }

    /// A file that `catalog.attrs` lists, checked against the signature that it gives.
    pub(super) fn read_listed(&self, name: &str, listed: &Listed) -> Result<Vec<u8>> {
        let bytes = self.read(name)?.ok_or_else(|| self.damaged(name, "it is missing"))?;
        if listed.signature.as_ref().is_some_and(|expected| !json::has_signature(&bytes, expected)) {
            return Err(self.damaged(name, "it does not have the signature that catalog.attrs gives for it"));
        }
        Ok(bytes)
    }

    /// The entries of the first of `parts`, with the actions that the others give them.
    pub(super) fn entries(&self, parts: &[&str]) -> Result<Vec<CatalogEntry>> {
        let Some((attrs, _)) = self.attrs()? else { return Ok(Vec::new()) };
        let read = |name: &&str| {
            let Some(listed) = attrs.parts.get(*name) else { return Ok(Vec::new()) };
            part::entries(&self.read_listed(name, listed)?, self.publisher).map_err(|error| self.damaged(name, error))
        };
        let mut lists = parts.par_iter().map(read).collect::<Result<Vec<_>>>()?.into_iter();
        let mut entries = lists.next().unwrap_or_default();
        for list in lists {
            let mut details = list.into_iter().peekable();
            for entry in &mut entries {
                while let Some(detail) = details.next_if(|detail| detail.fmri <= entry.fmri) {
                    if detail.fmri == entry.fmri {
                        entry.actions += &detail.actions;
                    }
                }
            }
        }
        Ok(entries)
    }
}
