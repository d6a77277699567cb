//! The one commit point of a repository.
//!
//! Payloads, manifests and the catalog's next files are staged and synced first. Then a single record, which any
//! storage can compare and swap, is set to the change: that is the commit. The staged files move into place, and the
//! record is cleared. Whoever finds a change still pending finishes it before going on.

use std::collections::BTreeSet;

use fatpkg_manifest::{Fmri, Manifest, Publisher, text, with_causes};
use rayon::prelude::*;

use super::{Change, Record, Writer};
use crate::backend::NewPackage;
use crate::catalog::Snapshot;
use crate::error::Result;
use crate::layout::{COMMIT_LOCK, check_fits, check_publisher_fits};
use crate::store::{ETag, LockMode};

/// A manifest with fewer lines than this, and none as long, is well within the limits on actions.
const NEAR_LIMITS: usize = 1 << 19;

impl Writer<'_> {
    /// Commits what `prepare` asks for. It runs while no other change can be committed, and may be run again.
    /// An error means that nothing was committed: whatever fails after that is a warning.
    pub(crate) fn commit(&self, mut prepare: impl FnMut() -> Result<Change>) -> Result<()> {
        let _lock = self.store.lock(COMMIT_LOCK, LockMode::Exclusive)?;
        loop {
            let (record, expected) = self.finish_pending()?;
            let change = prepare()?;
            let has_catalogs = !change.publishers().is_empty();
            if change.staged.is_empty() && !has_catalogs {
                return self.store.flush();
            } else if change.staged.len() == 1 && !has_catalogs && self.repository.has_local_files() {
                return self.commit_by_rename(&change);
            }
            let record = Record { sequence: record.sequence + 1, pending: Some(change), ..record };
            if self.commit_by_record(record, expected)? {
                return Ok(());
            }
            tracing::debug!(repository = self.repository.name(), "retrying a commit, since another came first");
        }
    }

    /// Returns `false` if the stored record is no longer as `expected`.
    fn commit_by_record(&self, mut record: Record, expected: Option<ETag>) -> Result<bool> {
        let Some(change) = &mut record.pending else { return Ok(true) };
        let _pkg5 = self.lock_out_pkg5(&change.publishers())?;
        let room = match self.take_room(change) {
            Ok(room) => room,
            Err(error) => {
                // A later writer clears away whatever is left.
                let _ = self.remove_staging(change);
                // Where a lock can lapse, another writer may be halfway through the catalog's files.
                return if Record::read(self.store)?.1 == expected { Err(error) } else { Ok(false) };
            }
        };
        self.start_default_catalog(&change.publishers())?;
        self.store.flush()?;
        let (staged, listed, removed) = (change.staged.len(), change.listed.len(), change.removed.len());
        let makes_room = change.only_removes();
        let swap = record.swap(self.store, expected)?;
        let swapped =
            if makes_room { self.swap_even_if_full(&swap) } else { self.store.swap(std::slice::from_ref(&swap)) };
        if !self.confirm(&swap, swapped)? {
            return Ok(false);
        }
        let (repository, sequence) = (self.repository.name(), record.sequence);
        tracing::debug!(repository, sequence, staged, listed, removed, "committed");
        if let Err(error) = self.finish(&record, room) {
            self.repository.warn(format_args!(
                "the change to `{repository}` is committed, but not finished: {}; `fatpkg repo fix` finishes it",
                with_causes(&error)
            ));
        }
        Ok(true)
    }

    /// pkg5's client fails on a publisher with no catalog, and the default one is offered even with no packages.
    fn start_default_catalog(&self, changing: &BTreeSet<&Publisher>) -> Result<()> {
        // A catalog that has lost some of its files must go on looking damaged.
        if let Some(default) = self.repository.default_publisher()?
            && !changing.contains(&default)
            && check_publisher_fits(&default).is_ok()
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
        let key = self.manifest_key(fmri)?;
        self.store.flush()?;
        fail::fail_point!("repo-step");
        let renamed = self.store.rename(&change.staged_key(0), &key);
        // A move between file systems can fail after its copy is in place.
        if renamed.is_err() && !matches!(self.store.size(&key), Ok(Some(_))) {
            return renamed;
        }
        fail::fail_point!("repo-step");
        tracing::debug!(repository = self.repository.name(), %fmri, "committed by a rename");
        let rest = renamed.and_then(|()| self.store.flush()).and_then(|()| self.remove_staging(change));
        self.repository.warn_after_commit(rest);
        Ok(())
    }

    /// Stages the manifests of `packages`, which are to be stored as `fmris`.
    pub(crate) fn stage(&self, change: &mut Change, packages: &[NewPackage], fmris: &[Fmri]) -> Result<()> {
        let staged = packages.par_iter().zip(fmris).enumerate().try_for_each(|(number, (package, fmri))| {
            self.stage_manifest(change, number, fmri, package.text(fmri).as_bytes())?;
            let Some(provenance) = &package.provenance else { return Ok(()) };
            self.store.put(&self.area(self.repository.publisher_of(fmri)?).provenance(fmri), provenance)
        });
        if staged.is_err() {
            // On a full disk, this gives the room back at once.
            let _ = self.remove_staging(change);
        }
        change.staged = fmris.to_vec();
        staged
    }

    /// Stages one manifest, unless it could not be stored or read back.
    pub(super) fn stage_manifest(&self, change: &Change, number: usize, fmri: &Fmri, bytes: &[u8]) -> Result<()> {
        check_fits(fmri)?;
        // Hashes, tags and signatures may have taken it past a limit since it was last parsed.
        if bytes.len() >= NEAR_LIMITS {
            let lines = String::from_utf8_lossy(bytes);
            let is_near = |(count, line): (usize, &str)| count.max(line.len()) >= NEAR_LIMITS;
            if bytes.len() > text::MAX_BYTES || lines.lines().enumerate().any(is_near) {
                Manifest::read(&format!("{fmri}, as it would be stored"), bytes)?;
            }
        }
        self.store.put(&change.staged_key(number), bytes)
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
