//! Carrying out a change after its commit. Any part of it may have been done before, by a writer that died.

use std::collections::BTreeSet;

use fatpkg_manifest::{Fmri, Publisher};
use rayon::prelude::*;

use super::{Change, Record, Writer};
use crate::catalog::Edit;
use crate::error::Result;
use crate::layout::SCRATCH;
use crate::store::{ETag, LockGuard, LockMode, Swap};

impl Writer<'_> {
    /// The record, once nothing is pending. The caller holds the commit lock.
    pub(super) fn finish_pending(&self) -> Result<(Record, Option<ETag>)> {
        loop {
            let (record, tag) = Record::read(self.store)?;
            let Some(change) = &record.pending else { return Ok((record, tag)) };
            let sequence = record.sequence;
            tracing::debug!(repository = self.repository.name(), sequence, "finishing another writer's commit");
            let _pkg5 = self.lock_out_pkg5(&change.publishers())?;
            self.finish(&record)?;
        }
    }

    pub(super) fn finish(&self, record: &Record) -> Result<()> {
        let Some(change) = &record.pending else { return Ok(()) };
        self.place_manifests(change)?;
        let reread =
            if change.described.is_empty() { self.repository.describe_stored(&change.listed)? } else { Vec::new() };
        for publisher in change.publishers() {
            let is_own = |fmri: &Fmri| fmri.publisher() == Some(publisher);
            let edit = Edit {
                time: change.time,
                added: change.described.iter().chain(&reread).filter(|it| is_own(&it.fmri)).collect(),
                removed: change.removed.iter().filter(|it| is_own(it)).collect(),
                rebuild: change.rebuilt.contains(publisher),
            };
            loop {
                let swaps = if change.cloned.iter().any(|(each, _)| each == publisher) {
                    self.cloned_swaps(change, publisher)
                } else {
                    self.repository.catalog_swaps(publisher, &edit)
                };
                // Where a lock can lapse, another writer may have finished this change and gone on to later ones.
                // That would also explain an error in `swaps`, so this is asked first.
                if record.pending_tag(self.store)?.is_none() {
                    return Ok(());
                }
                if self.store.swap(&swaps?)? {
                    break;
                }
            }
            if edit.rebuild {
                self.prune_catalog(publisher)?;
            }
            if edit.rebuild || !edit.removed.is_empty() {
                // pkg5's search index would go on finding what was removed. pkg5 builds it again when it is missing.
                self.store.remove_tree(&self.area(publisher).key("index"))?;
            }
        }
        self.delete_removed(change)?;
        self.store.flush()?;
        if let Some(tag) = record.pending_tag(self.store)? {
            Record { pending: None, ..*record }.write(self.store, Some(tag))?;
        }
        if !change.staging.is_empty() {
            self.store.remove_tree(&format!("{SCRATCH}/{}", change.staging))?;
        }
        Ok(())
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

    /// The writes that put a publisher's cloned catalog in place.
    fn cloned_swaps(&self, change: &Change, publisher: &Publisher) -> Result<Vec<Swap>> {
        let mut swaps = Vec::new();
        for ((owner, name), number) in change.cloned.iter().zip(change.staged.len()..) {
            if owner == publisher {
                let (staged, key) = (change.staged_key(number), self.area(publisher).catalog(name));
                let (bytes, _) =
                    self.store.read(&staged)?.ok_or_else(|| self.store.damaged(&staged, &"it is missing"))?;
                swaps.push(Swap { expected: self.store.read(&key)?.map(|(_, tag)| tag), key, bytes });
            }
        }
        Ok(swaps)
    }

    /// Removes the files that a rebuilt catalog no longer lists.
    fn prune_catalog(&self, publisher: &Publisher) -> Result<()> {
        let Some(listed) = self.repository.catalog_files(publisher)? else { return Ok(()) };
        let area = self.area(publisher);
        for name in self.store.list(&area.key("catalog"))? {
            if !listed.contains(&name) {
                self.store.remove(&area.catalog(&name))?;
            }
        }
        Ok(())
    }

    fn delete_removed(&self, change: &Change) -> Result<()> {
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
