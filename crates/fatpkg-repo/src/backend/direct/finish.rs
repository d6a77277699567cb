//! Carrying out a change after its commit. Any part of it may have been done before, by a writer that died.

use std::collections::BTreeSet;

use fatpkg_manifest::{Fmri, Publisher};
use rayon::prelude::*;

use super::room::Room;
use super::{Change, Record, Writer};
use crate::error::{RepoError, Result};
use crate::layout::{SCRATCH, check_fits, is_bookkeeping};
use crate::store::{ETag, LockGuard, LockMode, StagedSwaps};

impl Writer<'_> {
    /// The record, once nothing is pending. The caller holds the commit lock.
    pub(super) fn finish_pending(&self) -> Result<(Record, Option<ETag>)> {
        loop {
            let (mut record, tag) = Record::read(self.store)?;
            if record.pending.is_none() {
                return Ok((record, tag));
            }
            let (repository, sequence) = (self.repository.name(), record.sequence);
            tracing::debug!(repository, sequence, "finishing another writer's commit");
            self.take_over(&mut record).map_err(|error| RepoError::Unfinished { repository, source: error.into() })?;
        }
    }

    fn take_over(&self, record: &mut Record) -> Result<()> {
        let Some(change) = &mut record.pending else { return Ok(()) };
        let _pkg5 = self.lock_out_pkg5(&change.publishers())?;
        if let Err(error) = self.place_manifests(change) {
            if change.staged.iter().all(|fmri| check_fits(fmri).is_ok()) {
                return Err(error);
            }
            self.withdraw(change)?;
            return self.clear(record);
        }
        change.described = self.repository.describe_stored(&change.listed)?;
        self.finish_placed(record, Room::default())
    }

    /// Earlier releases committed names that no file can have, and then reported failure. Such a change never got as
    /// far as the catalog, but its other manifests may be in place, and must not appear later.
    fn withdraw(&self, change: &Change) -> Result<()> {
        for publisher in change.staged.iter().filter_map(Fmri::publisher).collect::<BTreeSet<_>>() {
            let (listed, mut placed) = (self.repository.packages(publisher).unwrap_or_default(), Vec::new());
            for fmri in change.staged.iter().filter(|fmri| fmri.publisher() == Some(publisher)) {
                if check_fits(fmri).is_ok() && listed.binary_search(fmri).is_err() {
                    placed.push(self.manifest_key(fmri)?);
                }
            }
            self.quarantine(publisher, placed.iter())?;
        }
        Ok(())
    }

    /// Finishes this writer's own commit.
    pub(super) fn finish(&self, record: &Record, room: Room) -> Result<()> {
        let Some(change) = &record.pending else { return Ok(()) };
        self.place_manifests(change)?;
        self.finish_placed(record, room)
    }

    fn finish_placed(&self, record: &Record, mut room: Room) -> Result<()> {
        let Some(change) = &record.pending else { return Ok(()) };
        for publisher in change.publishers() {
            loop {
                let staged = match room.catalogs.remove(publisher) {
                    Some(staged) => Ok(staged),
                    None => self.stage_catalog_again(change, publisher),
                };
                // Where a lock can lapse, another writer may have finished this change and gone on to later ones.
                // That would also explain an error in `staged`, so this is asked first.
                if record.pending_tag(self.store)?.is_none() {
                    return Ok(());
                }
                let is_written = match staged {
                    Err(error) if error.is_disk_full() && change.only_removes() => self.make_room(change, publisher)?,
                    staged => self.store.swap_staged(&staged?)?,
                };
                if is_written {
                    break;
                }
            }
            let is_rebuilt = change.rebuilt.contains(publisher);
            if is_rebuilt {
                self.prune_catalog(publisher)?;
            }
            if is_rebuilt || change.removed.iter().any(|fmri| fmri.publisher() == Some(publisher)) {
                // pkg5's search index would go on finding what was removed. pkg5 builds it again when it is missing.
                // One that cannot be removed must not hold up every later commit.
                self.repository.warn_after_commit(self.store.remove_tree(&self.area(publisher).key("index")));
            }
        }
        self.delete_removed(change)?;
        self.clear(record)
    }

    fn stage_catalog_again(&self, change: &Change, publisher: &Publisher) -> Result<StagedSwaps> {
        self.store.stage_swaps(change.catalog_swaps(self.repository, self.store, publisher)?)
    }

    /// Finishes a removal on a full disk: the packages go first, and the catalog's files are written one at a time.
    fn make_room(&self, change: &Change, publisher: &Publisher) -> Result<bool> {
        self.delete_removed(change)?;
        for swap in change.catalog_swaps(self.repository, self.store, publisher)? {
            if !self.swap_even_if_full(&swap)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Ends a change, of which nothing is left to do.
    fn clear(&self, record: &Record) -> Result<()> {
        self.store.flush()?;
        if let Some(tag) = record.pending_tag(self.store)? {
            self.swap_even_if_full(&Record { pending: None, ..*record }.swap(self.store, Some(tag))?)?;
        }
        if let Some(change) = &record.pending {
            self.repository.warn_after_commit(self.remove_staging(change));
        }
        Ok(())
    }

    pub(super) fn remove_staging(&self, change: &Change) -> Result<()> {
        if change.staging.is_empty() {
            return Ok(());
        }
        self.store.remove_tree(&format!("{SCRATCH}/{}", change.staging))
    }

    fn place_manifests(&self, change: &Change) -> Result<()> {
        let place = |(number, fmri): (usize, &Fmri)| {
            fail::fail_point!("repo-step");
            self.store.rename(&change.staged_key(number), &self.manifest_key(fmri)?)
        };
        match self.store.connections() {
            Some(_) => self.repository.with_io_pool(|| change.staged.par_iter().enumerate().try_for_each(place)),
            None => change.staged.iter().enumerate().try_for_each(place),
        }
    }

    /// Removes the files that a rebuilt catalog no longer lists.
    fn prune_catalog(&self, publisher: &Publisher) -> Result<()> {
        let Some(listed) = self.repository.catalog_files(publisher)? else { return Ok(()) };
        let area = self.area(publisher);
        for name in self.store.list(&area.key("catalog"))? {
            if !listed.contains(&name) && !is_bookkeeping(&name) {
                self.store.remove(&area.catalog(&name))?;
            }
        }
        Ok(())
    }

    pub(super) fn delete_removed(&self, change: &Change) -> Result<()> {
        let replaced: BTreeSet<&Fmri> = change.staged.iter().collect();
        for fmri in change.removed.iter().filter(|fmri| !replaced.contains(fmri)) {
            fail::fail_point!("repo-step");
            let area = self.area(self.repository.publisher_of(fmri)?);
            self.store.remove(&area.manifest(fmri))?;
            self.store.remove(&area.provenance(fmri))?;
        }
        let delete = |(publisher, hash): &(Publisher, _)| self.store.remove(&self.area(publisher).payload(hash));
        self.repository.with_io_pool(|| change.orphans.par_iter().try_for_each(delete))
    }

    pub(super) fn lock_out_pkg5(&self, publishers: &BTreeSet<&Publisher>) -> Result<Vec<Option<LockGuard>>> {
        publishers.iter().map(|it| self.store.lock(&self.area(it).key("tmp/lock"), LockMode::Pkg5)).collect()
    }
}
