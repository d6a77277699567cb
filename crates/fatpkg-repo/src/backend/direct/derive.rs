//! Working out the catalog files that a change leads to: before its commit, to take room for them, and after it, for
//! whoever finishes it or reads meanwhile.

use std::collections::BTreeMap;

use fatpkg_manifest::{Fmri, Publisher};
use rayon::prelude::*;

use super::{Change, Record};
use crate::Repository;
use crate::catalog::{Addition, Edit};
use crate::error::Result;
use crate::layout::Object;
use crate::store::{ReadStore, Swap};

impl Change {
    /// The catalog entries of `listed`, before the staged manifests have moved.
    pub(super) fn describe_staged(&self, repository: &Repository, store: &dyn ReadStore) -> Result<Vec<Addition>> {
        let numbers: BTreeMap<&Fmri, usize> = self.staged.iter().zip(0..).collect();
        let describe = |fmri: &Fmri| {
            let stored = repository.key(repository.manifest_object(fmri)?);
            let key = numbers.get(fmri).map_or_else(|| stored.clone(), |number| self.staged_key(*number));
            let (bytes, _) = store.read(&key)?.ok_or_else(|| store.damaged(&key, &"the manifest is missing"))?;
            Addition::new(fmri.clone(), &store.describe(&stored), &bytes)
        };
        repository.with_io_pool(|| self.listed.par_iter().map(describe).collect())
    }

    /// The writes that bring a publisher's catalog up to this change, in order. `described` must have been filled.
    pub(super) fn catalog_swaps(
        &self,
        repository: &Repository,
        store: &dyn ReadStore,
        publisher: &Publisher,
    ) -> Result<Vec<Swap>> {
        if self.cloned.iter().any(|(owner, _)| owner == publisher) {
            return self.cloned_swaps(repository, store, publisher);
        }
        let is_own = |fmri: &Fmri| fmri.publisher() == Some(publisher);
        let edit = Edit {
            time: self.time,
            added: self.described.iter().filter(|it| is_own(&it.fmri)).collect(),
            removed: self.removed.iter().filter(|it| is_own(it)).collect(),
            rebuild: self.rebuilt.contains(publisher),
        };
        repository.catalog_swaps(publisher, &edit)
    }

    fn cloned_swaps(&self, repository: &Repository, store: &dyn ReadStore, publisher: &Publisher) -> Result<Vec<Swap>> {
        let mut swaps = Vec::new();
        for ((owner, name), number) in self.cloned.iter().zip(self.staged.len()..) {
            if owner == publisher {
                let (staged, key) = (self.staged_key(number), repository.key(Object::Catalog(publisher, name)));
                let (bytes, _) = store.read(&staged)?.ok_or_else(|| store.damaged(&staged, &"it is missing"))?;
                swaps.push(Swap { expected: store.read(&key)?.map(|(_, tag)| tag), key, bytes });
            }
        }
        Ok(swaps)
    }
}

/// The catalog files that a pending commit has yet to write, or has just written, by name.
pub(super) fn pending_catalog(
    repository: &Repository,
    store: &dyn ReadStore,
    publisher: &Publisher,
) -> Result<BTreeMap<String, Vec<u8>>> {
    let (mut record, mut files) = (Record::read(store)?.0, BTreeMap::new());
    let Some(change) = &mut record.pending else { return Ok(files) };
    if !change.publishers().contains(publisher) {
        return Ok(files);
    }
    // No file of the catalog is touched until every manifest is in place.
    for number in (0..change.staged.len()).rev() {
        if store.size(&change.staged_key(number))?.is_some() {
            return Ok(files);
        }
    }
    change.described = repository.describe_stored(&change.listed)?;
    let swaps = change.catalog_swaps(repository, store, publisher)?;
    // If the writer has gone on to later changes, these were made from a mixture.
    if record.pending_tag(store)?.is_some() {
        for Swap { key, bytes, .. } in swaps {
            files.insert(key.rsplit('/').next().unwrap_or_default().to_owned(), bytes);
        }
    }
    Ok(files)
}
