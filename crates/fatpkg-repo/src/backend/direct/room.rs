//! Taking the room that a change needs before it is committed, and doing without where the change makes room.

use std::collections::BTreeMap;

use fatpkg_manifest::Publisher;
use rayon::prelude::*;
use tempfile::TempPath;

use super::{Change, Writer};
use crate::error::{RepoError, Result};
use crate::store::{DOCUMENT_LIMIT, StagedSwaps, Swap};

/// What is written ahead of a commit, so that only renames are left to do after it. Dropping it frees the room.
#[derive(Default)]
pub(super) struct Room {
    pub(super) catalogs: BTreeMap<Publisher, StagedSwaps>,
    /// Copies of the manifests that go to another file system.
    _manifests: Vec<Option<TempPath>>,
}

/// In a bucket, a catalog file past the limit would stop every later command, even a removal.
fn check_can_be_read_back(swaps: &[Swap]) -> Result<()> {
    let Some(Swap { key, .. }) = swaps.iter().find(|it| it.bytes.len() as u64 > DOCUMENT_LIMIT) else { return Ok(()) };
    Err(RepoError::Refused(format!("`{key}` would be larger than the limit of {} GiB", DOCUMENT_LIMIT >> 30)))
}

impl Writer<'_> {
    /// Fails if the change could not be finished.
    pub(super) fn take_room(&self, change: &mut Change) -> Result<Room> {
        let repository = self.repository;
        for publisher in change.publishers() {
            if !change.rebuilt.contains(publisher) {
                repository.check_catalog(publisher)?;
            }
        }
        change.time = repository.next_catalog_time(change.publishers().into_iter())?;
        if change.described.is_empty() {
            change.described = change.describe_staged(repository, self.store)?;
        }
        let (change, mut catalogs) = (&*change, BTreeMap::new());
        for publisher in change.publishers() {
            let swaps = change.catalog_swaps(repository, self.store, publisher)?;
            if !repository.has_local_files() {
                check_can_be_read_back(&swaps)?;
            }
            match self.store.stage_swaps(swaps) {
                Ok(staged) => drop(catalogs.insert(publisher.clone(), staged)),
                Err(error) if error.is_disk_full() && change.only_removes() => return Ok(Room::default()),
                Err(error) => return Err(error),
            }
        }
        let prepare = |(number, fmri)| self.store.prepare_rename(&change.staged_key(number), &self.manifest_key(fmri)?);
        Ok(Room { catalogs, _manifests: change.staged.par_iter().enumerate().map(prepare).collect::<Result<_>>()? })
    }

    /// Replaces one object, and on a full disk writes over it instead.
    pub(super) fn swap_even_if_full(&self, swap: &Swap) -> Result<bool> {
        match self.store.swap(std::slice::from_ref(swap)) {
            Err(error) if error.is_disk_full() && swap.expected.is_some() => self.store.overwrite(swap),
            other => other,
        }
    }

    /// What came of a swap that commits something. It can fail after it has taken effect, as when a sync does.
    pub(super) fn confirm(&self, swap: &Swap, swapped: Result<bool>) -> Result<bool> {
        let Err(error) = swapped else { return swapped };
        match self.store.read(&swap.key) {
            Ok(Some((stored, _))) if stored == swap.bytes => {
                self.repository.warn_after_commit(Err(error));
                Ok(true)
            }
            Err(_) if error.has_unknown_outcome() => Err(RepoError::MaybeCommitted { source: error.into() }),
            _ => Err(error),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_catalog_file_may_be_as_large_as_can_be_read() {
        let check = |size| check_can_be_read_back(&[Swap { key: "part".into(), expected: None, bytes: vec![0; size] }]);
        assert!(check(1 << 30).is_ok());
        assert_eq!(check((1 << 30) + 1).unwrap_err().to_string(), "`part` would be larger than the limit of 1 GiB");
    }
}
