//! Starting to write: the store lock, and recovery from writers that died.

use std::io::ErrorKind;

use fatpkg_manifest::{Publisher, with_causes};

use super::Record;
use crate::Repository;
use crate::error::{RepoError, Result};
use crate::layout::{Area, COMMIT_LOCK, Object, RECORD, SCRATCH, STORE_LOCK};
use crate::store::{ETag, LockGuard, LockMode, Swap, WriteStore};

/// Write access to a repository in an object store. It holds the store lock until it is dropped.
pub(crate) struct Writer<'r> {
    pub(super) repository: &'r Repository,
    pub(super) store: &'r dyn WriteStore,
    /// Why the record was discarded, if a repair had to do that.
    pub(crate) discarded: Option<String>,
    _lock: Option<LockGuard>,
}

/// Whether a repository can be opened although reading its record fails in this way: by a user who may only read it, or by
/// `rebuild`, to repair it.
pub(super) fn leaves_readable(error: &RepoError) -> bool {
    match error {
        RepoError::Io { source, .. } => {
            matches!(source.kind(), ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem)
        }
        RepoError::Damaged { .. } | RepoError::Manifest(_) => true,
        _ => false,
    }
}

/// Whether a pending change would fail in this way however often it was tried, and with whatever room and access.
fn is_hopeless(error: &RepoError) -> bool {
    match error {
        RepoError::Unfinished { source, .. } => source.downcast_ref().is_some_and(is_hopeless),
        RepoError::Io { source, .. } => {
            matches!(source.kind(), ErrorKind::InvalidFilename | ErrorKind::NotADirectory | ErrorKind::IsADirectory)
        }
        // The record's own format is not among these: a later release may be able to finish its change.
        RepoError::UnknownFormat { place, .. } => !place.ends_with(RECORD),
        RepoError::Damaged { .. } | RepoError::NoPublisher { .. } => true,
        RepoError::Manifest(_) | RepoError::BadStoredManifest(_) => true,
        _ => false,
    }
}

impl<'r> Writer<'r> {
    /// Starts writing: shared to add packages, exclusive to remove them.
    pub(crate) fn begin(repository: &'r Repository, mode: LockMode) -> Result<Self> {
        Self::clean_up_if_alone(repository)?;
        let writer = Self::lock(repository, mode)?;
        // A pending removal must be finished before this writer counts on any payload that is there.
        if mode == LockMode::Exclusive || Record::read(writer.store)?.0.pending.is_some_and(|it| !it.orphans.is_empty())
        {
            writer.recover()?;
        }
        Ok(writer)
    }

    /// Starts writing alone, even if a pending change cannot be finished: the caller is about to rebuild the catalogs.
    pub(crate) fn begin_repair(repository: &'r Repository) -> Result<Self> {
        match Self::begin(repository, LockMode::Exclusive) {
            Err(error) if is_hopeless(&error) => {}
            other => return other,
        }
        let mut writer = Self::lock(repository, LockMode::Exclusive)?;
        // Another repair may have come first, and been followed by a sound commit.
        match writer.recover() {
            Err(error) if is_hopeless(&error) => {
                // The rebuild would bring back what the change removed.
                if let Ok((Record { pending: Some(change), .. }, _)) = Record::read(writer.store) {
                    repository.warn_after_commit(writer.delete_removed(&change));
                }
                writer.store.remove(RECORD)?;
                writer.discarded = Some(with_causes(&error));
            }
            other => other?,
        }
        Ok(writer)
    }

    /// Finishes a pending change if it can. A reader does not depend on that, and the next writer reports what is wrong.
    pub(crate) fn try_to_recover(repository: &'r Repository) {
        if let Err(error) = Self::lock(repository, LockMode::Shared).and_then(|writer| writer.recover()) {
            tracing::debug!(reason = with_causes(&error), "leaving a commit unfinished");
        }
    }

    fn lock(repository: &'r Repository, mode: LockMode) -> Result<Self> {
        let store = repository.backend.write_access()?;
        Ok(Self { repository, store, discarded: None, _lock: store.lock(STORE_LOCK, mode)? })
    }

    /// With no other writer about, whatever is staged was left by one that died.
    fn clean_up_if_alone(repository: &'r Repository) -> Result<()> {
        let store = repository.backend.write_access()?;
        let Some(lock) = store.lock(STORE_LOCK, LockMode::TryExclusive)? else { return Ok(()) };
        let alone = Self { repository, store, discarded: None, _lock: Some(lock) };
        alone.recover()?;
        for name in store.list(SCRATCH)? {
            // It may be another user's, and is in nobody's way.
            if let Err(error) = store.remove_tree(&format!("{SCRATCH}/{name}")) {
                tracing::debug!(reason = with_causes(&error), "leaving scratch files");
            }
        }
        Ok(())
    }

    fn recover(&self) -> Result<()> {
        if Record::read(self.store)?.0.pending.is_some() {
            let _lock = self.store.lock(COMMIT_LOCK, LockMode::Exclusive)?;
            self.finish_pending()?;
        }
        Ok(())
    }

    /// Replaces one object outside any commit. `prepare` gives its new bytes and the tag of those that it read, and
    /// is run again if another writer comes between.
    pub(crate) fn update(
        &self,
        object: Object<'_>,
        prepare: impl Fn() -> Result<(Vec<u8>, Option<ETag>)>,
    ) -> Result<()> {
        let _lock = self.store.lock(COMMIT_LOCK, LockMode::Exclusive)?;
        loop {
            let (bytes, expected) = prepare()?;
            let swap = Swap { key: self.repository.key(object), expected, bytes };
            if self.confirm(&swap, self.store.swap(std::slice::from_ref(&swap)))? {
                break;
            }
        }
        // pkg5's client fails on a publisher with no catalog.
        if let Object::PublisherInfo(publisher) = object {
            self.repository.warn_after_commit(self.start_catalog(publisher));
        }
        Ok(())
    }

    /// Writes an empty catalog, unless there is one.
    pub(super) fn start_catalog(&self, publisher: &Publisher) -> Result<()> {
        self.store.swap(&[crate::catalog::empty(&self.area(publisher).catalog(""))?])?;
        Ok(())
    }

    pub(super) fn area(&self, publisher: &Publisher) -> Area {
        Area::new(self.repository.backend.version(), publisher)
    }

    pub(super) fn manifest_key(&self, fmri: &fatpkg_manifest::Fmri) -> Result<String> {
        Ok(self.repository.key(self.repository.manifest_object(fmri)?))
    }
}
