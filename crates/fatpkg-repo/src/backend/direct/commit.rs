//! The one commit point of a repository.
//!
//! Payloads and manifests are staged and synced first. Then a single record, which any storage can compare and swap,
//! is set to the change: that is the commit. Manifests move into place and the catalogs are derived from the record,
//! which is then cleared. Whoever finds a change still pending finishes it before going on.

use std::collections::BTreeSet;

use fatpkg_manifest::{Fmri, Publisher};
use rayon::prelude::*;

use super::{Change, Record, Writer};
use crate::backend::NewPackage;
use crate::catalog::Snapshot;
use crate::error::Result;
use crate::layout::{COMMIT_LOCK, SCRATCH};
use crate::store::LockMode;

impl Writer<'_> {
    /// Commits what `prepare` asks for. It runs while no other change can be committed, and may be run again.
    pub(crate) fn commit(&self, mut prepare: impl FnMut() -> Result<Change>) -> Result<()> {
        let repository = self.repository;
        let _lock = self.store.lock(COMMIT_LOCK, LockMode::Exclusive)?;
        loop {
            let (record, expected) = self.finish_pending()?;
            let mut change = prepare()?;
            let publishers = change.publishers();
            if change.staged.is_empty() && publishers.is_empty() {
                return self.store.flush();
            } else if change.staged.len() == 1 && publishers.is_empty() && repository.has_local_files() {
                return self.commit_by_rename(&change);
            }
            let _pkg5 = self.lock_out_pkg5(&publishers)?;
            if let Err(error) = self.check_catalogs(&publishers, &change) {
                // Where a lock can lapse, another writer may be halfway through the catalog's files.
                if Record::read(self.store)?.1 == expected {
                    return Err(error);
                }
                continue;
            }
            self.start_default_catalog(&publishers)?;
            change.time = repository.next_catalog_time(publishers.into_iter())?;
            self.store.flush()?;
            let (staged, listed, removed) = (change.staged.len(), change.listed.len(), change.removed.len());
            let record = Record { sequence: record.sequence + 1, pending: Some(change), ..record };
            if record.write(self.store, expected)? {
                let sequence = record.sequence;
                tracing::debug!(repository = repository.name(), sequence, staged, listed, removed, "committed");
                return self.finish(&record);
            }
            tracing::debug!(repository = repository.name(), "retrying a commit, since another came first");
        }
    }

    /// A change that could never be finished must not be committed.
    fn check_catalogs(&self, publishers: &BTreeSet<&Publisher>, change: &Change) -> Result<()> {
        for publisher in publishers {
            if !change.rebuilt.contains(publisher) {
                self.repository.check_catalog(publisher)?;
            }
        }
        Ok(())
    }

    /// pkg5's client fails on a publisher with no catalog, and the default one is offered even with no packages.
    fn start_default_catalog(&self, changing: &BTreeSet<&Publisher>) -> Result<()> {
        // A catalog that has lost some of its files must go on looking damaged.
        if let Some(default) = self.repository.default_publisher()?
            && !changing.contains(&default)
            && self.store.list(&self.area(&default).key("catalog"))?.is_empty()
        {
            self.start_catalog(&default)?;
        }
        Ok(())
    }

    /// In a directory, one manifest that no catalog lists needs no record: its rename is the commit. Build farms
    /// publish so, and the record's syncs would be much of their time.
    fn commit_by_rename(&self, change: &Change) -> Result<()> {
        let fmri = &change.staged[0];
        self.store.flush()?;
        fail::fail_point!("repo-step");
        self.store.rename(&change.staged_key(0), &self.manifest_key(fmri)?)?;
        fail::fail_point!("repo-step");
        self.store.flush()?;
        tracing::debug!(repository = self.repository.name(), %fmri, "committed by a rename");
        self.store.remove_tree(&format!("{SCRATCH}/{}", change.staging))
    }

    /// Stages the manifests of `packages`, which are to be stored as `fmris`.
    pub(crate) fn stage(&self, change: &mut Change, packages: &[NewPackage], fmris: &[Fmri]) -> Result<()> {
        packages.par_iter().zip(fmris).enumerate().try_for_each(|(number, (package, fmri))| {
            if let Some(provenance) = &package.provenance {
                self.store.put(&self.area(self.repository.publisher_of(fmri)?).provenance(fmri), provenance)?;
            }
            self.store.put(&change.staged_key(number), package.text(fmri).as_bytes())
        })?;
        change.staged = fmris.to_vec();
        Ok(())
    }

    /// Stages the files that are to replace a publisher's catalog. The manifests must have been staged first.
    pub(crate) fn stage_catalog(&self, change: &mut Change, publisher: &Publisher, files: &Snapshot) -> Result<()> {
        change.rebuilt.push(publisher.clone());
        for (name, bytes) in &files.0 {
            self.store.put(&change.staged_key(change.staged.len() + change.cloned.len()), bytes)?;
            change.cloned.push((publisher.clone(), name.clone()));
        }
        Ok(())
    }
}
