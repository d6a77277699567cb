//! Changes that only an object store allows: making catalogs from the manifests, and removing or replacing files.

use fatpkg_manifest::{Fmri, Publisher, Timestamp};
use rayon::prelude::*;

use super::listing::visit_manifests;
use super::{Change, Writer};
use crate::PayloadHash;
use crate::catalog::Addition;
use crate::error::{RepoError, Result};
use crate::in_flight::read_stored_manifest;
use crate::layout::{Object, is_bookkeeping};
use crate::store::Swap;

impl Writer<'_> {
    pub(super) fn refresh(&self, publishers: &[Publisher]) -> Result<Vec<Fmri>> {
        let (repository, mut added) = (self.repository, Vec::new());
        self.commit(|| {
            added.clear();
            for publisher in publishers {
                let listed = repository.packages(publisher)?;
                let stored = repository.backend.stored_packages(publisher)?.packages;
                added.extend(stored.into_iter().filter(|fmri| listed.binary_search(fmri).is_err()));
            }
            Ok(Change { described: repository.describe_stored(&added)?, listed: added.clone(), ..Change::default() })
        })?;
        Ok(added)
    }

    pub(crate) fn rebuild(&self, publishers: &[Publisher]) -> Result<()> {
        let describe = |fmri: Fmri, key: &str| {
            let bytes = read_stored_manifest(self.store, key)?;
            let bytes = bytes.ok_or_else(|| self.store.damaged(key, &"the manifest is missing"))?;
            Addition::new(fmri, &self.store.describe(key), &bytes).map_err(RepoError::in_stored_manifest)
        };
        self.commit(|| {
            let mut change = Change::default();
            for publisher in publishers {
                // Each manifest is read while its directory is fresh in the processor's cache.
                let (mut found, _) =
                    visit_manifests(self.store, self.repository.backend.version(), publisher, describe)?;
                found.append(&mut change.described);
                change.described = found;
            }
            change.described.par_sort_unstable_by(|a, b| a.fmri.cmp(&b.fmri));
            change.listed = change.described.iter().map(|addition| addition.fmri.clone()).collect();
            change.rebuilt = publishers.to_vec();
            Ok(change)
        })
    }

    /// Moves files of a publisher to a new directory in its `pkg5-quarantine`.
    pub(crate) fn quarantine<'k>(&self, publisher: &Publisher, keys: impl Iterator<Item = &'k String>) -> Result<()> {
        let area = self.area(publisher);
        let (prefix, quarantine) = (area.key(""), area.key(&format!("pkg5-quarantine/fix-{}", Timestamp::now())));
        for key in keys {
            self.store.rename(key, &format!("{quarantine}/{}", &key[prefix.len()..]))?;
        }
        Ok(())
    }

    /// Every payload that a publisher has, whether or not a manifest names it.
    pub(crate) fn stored_payloads(&self, publisher: &Publisher) -> Result<Vec<PayloadHash>> {
        let top = self.area(publisher).key("file");
        let list = |name: &String| self.store.list(&format!("{top}/{name}"));
        let mut directories = self.store.list(&top)?;
        directories.retain(|name| !is_bookkeeping(name));
        let names: Vec<_> = self.repository.with_io_pool(|| directories.par_iter().map(list).collect::<Result<_>>())?;
        Ok(names.iter().flatten().filter_map(|name| name.parse().ok()).collect())
    }

    /// Removes all that a publisher of a version 4 repository has.
    pub(crate) fn remove_publisher(&self, publisher: &Publisher) -> Result<()> {
        let key = format!("publisher/{publisher}");
        let removed = self.store.remove_tree(&key);
        if removed.is_err() && self.store.list(&key).is_ok_and(|left| left.is_empty()) {
            self.repository.warn_after_commit(removed);
            return Ok(());
        }
        removed
    }

    /// Puts other compressed bytes, of the same content, in place of a payload's.
    pub(crate) fn replace_payload(&self, payload: Object<'_>, bytes: Vec<u8>) -> Result<()> {
        let key = self.repository.key(payload);
        let expected = self.store.read(&key)?.map(|(_, tag)| tag);
        self.store.swap(&[Swap { key, expected, bytes }])?;
        Ok(())
    }
}
