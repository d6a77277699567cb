//! The backend that works directly on an object store, in pkg5's layout.

mod commit;
mod derive;
mod finish;
mod listing;
mod maintain;
mod record;
mod room;
mod session;
mod transactions;
mod writer;

use std::collections::BTreeMap;
use std::path::PathBuf;

use fatpkg_manifest::{Fmri, Publisher, Version};
pub(crate) use record::Change;
use record::Record;
pub(crate) use writer::Writer;

use super::{Backend, Session, StoredPackages, Transactions};
use crate::catalog::{self, BASE};
use crate::config::Config;
use crate::error::{RepoError, Result};
use crate::in_flight::read_stored_manifest;
use crate::layout::{Area, COMMIT_LOCK, Object, is_bookkeeping, unescape};
use crate::store::{DigestLookup, ETag, LockMode, ReadStore, Stream, Swap, WriteStore};
use crate::{Repository, RepositoryVersion};

#[derive(Debug)]
pub(crate) enum Store {
    ReadOnly(Box<dyn ReadStore>),
    Writable(Box<dyn WriteStore>),
}

impl Store {
    fn reader(&self) -> &dyn ReadStore {
        match self {
            Self::ReadOnly(store) => &**store,
            Self::Writable(store) => &**store,
        }
    }
}

#[derive(Debug)]
pub(crate) struct DirectBackend {
    store: Store,
    version: RepositoryVersion,
}

impl DirectBackend {
    pub(crate) fn new(store: Store, version: RepositoryVersion) -> Self {
        Self { store, version }
    }

    /// Makes an empty repository in an empty store.
    pub(super) fn create(store: Box<dyn WriteStore>, version: RepositoryVersion) -> Result<Self> {
        store.create_directory("")?;
        // A creation that was cut short has only fatpkg's own directory.
        if store.list("")?.iter().any(|name| name != "fatpkg" && !is_bookkeeping(name)) {
            return Err(RepoError::NotEmpty(store.describe("")));
        }
        let _lock = store.lock(COMMIT_LOCK, LockMode::Exclusive)?;
        let bytes = Config::initial(version).to_string().into();
        if !store.swap(&[Swap { key: Config::key(version).into(), expected: None, bytes }])? {
            return Err(RepoError::NotEmpty(store.describe("")));
        }
        if version == RepositoryVersion::V3 {
            for directory in ["file", "index", "pkg", "tmp", "trans"] {
                store.create_directory(directory)?;
            }
            store.swap(&[catalog::empty("catalog/")?])?;
        }
        Ok(Self::new(Store::Writable(store), version))
    }

    /// Finds out which layout a store has.
    pub(super) fn open(store: Store) -> Result<Self> {
        let reader = store.reader();
        for implied in [RepositoryVersion::V4, RepositoryVersion::V3] {
            let key = Config::key(implied);
            let Some((bytes, _)) = reader.read(key)? else { continue };
            let version = match Config::parse(&reader.describe(key), &bytes)?.get("repository", "version") {
                None | Some("4") => implied,
                Some("3") => RepositoryVersion::V3,
                Some(other) => {
                    return Err(RepoError::UnknownFormat { place: reader.describe(""), version: other.into() });
                }
            };
            return Ok(Self::new(store, version));
        }
        Err(RepoError::NotARepository(reader.describe("")))
    }

    /// Whether a commit was cut short.
    pub(super) fn needs_recovery(&self) -> Result<bool> {
        match Record::read(self.store.reader()) {
            Ok((record, _)) => Ok(record.pending.is_some()),
            Err(error) if writer::leaves_readable(&error) => Ok(false),
            Err(error) => Err(error),
        }
    }
}

impl Backend for DirectBackend {
    fn name(&self) -> String {
        self.store.reader().describe("")
    }

    fn version(&self) -> RepositoryVersion {
        self.version
    }

    fn describe(&self, object: Object<'_>) -> String {
        self.store.reader().describe(&object.key(self.version))
    }

    fn read(&self, object: Object<'_>) -> Result<Option<(Vec<u8>, ETag)>> {
        let (store, key) = (self.store.reader(), object.key(self.version));
        match object {
            // No manifest is ever swapped, so none needs a tag.
            Object::Manifest(..) => Ok(read_stored_manifest(store, &key)?.map(|bytes| (bytes, ETag::default()))),
            _ => store.read(&key),
        }
    }

    fn open(&self, object: Object<'_>) -> Result<Option<Stream>> {
        self.store.reader().open(&object.key(self.version))
    }

    fn size(&self, object: Object<'_>) -> Result<Option<u64>> {
        self.store.reader().size(&object.key(self.version))
    }

    fn digests(&self, object: Object<'_>) -> Result<DigestLookup> {
        self.store.reader().digests(&object.key(self.version))
    }

    fn local_path(&self, object: Object<'_>) -> Option<PathBuf> {
        self.store.reader().local_path(&object.key(self.version))
    }

    fn mark_corrupt(&self, object: Object<'_>) -> bool {
        self.store.reader().mark_corrupt(&object.key(self.version))
    }

    fn connections(&self) -> Option<usize> {
        self.store.reader().connections()
    }

    fn publishers(&self) -> Result<Vec<Publisher>> {
        if self.version == RepositoryVersion::V3 {
            // Its one publisher is named only by its properties.
            return Ok(Vec::new());
        }
        Ok(self.store.reader().list("publisher")?.iter().filter_map(|name| name.parse().ok()).collect())
    }

    fn stored_packages(&self, publisher: &Publisher) -> Result<StoredPackages> {
        listing::stored_packages(self.store.reader(), self.version, publisher)
    }

    fn stored_versions(&self, publisher: &Publisher, name: &str) -> Result<Vec<Version>> {
        let files = self.store.reader().list(&Area::new(self.version, publisher).versions_of(name))?;
        Ok(files.iter().filter_map(|file| unescape(file).parse().ok()).collect())
    }

    fn has_lost_catalog(&self, publisher: &Publisher) -> Result<bool> {
        Ok(self.size(Object::Catalog(publisher, BASE))?.is_some())
    }

    fn check_record(&self) -> Result<()> {
        Record::read(self.store.reader())?;
        Ok(())
    }

    fn has_pending_commit(&self) -> bool {
        self.needs_recovery().unwrap_or(false)
    }

    fn pending_catalog(&self, repository: &Repository, publisher: &Publisher) -> BTreeMap<String, Vec<u8>> {
        derive::pending_catalog(repository, self.store.reader(), publisher).unwrap_or_default()
    }

    fn begin<'r>(&'r self, repository: &'r Repository) -> Result<Box<dyn Session + 'r>> {
        Ok(Box::new(Writer::begin(repository, LockMode::Shared)?))
    }

    fn transactions<'r>(&'r self, repository: &'r Repository) -> Result<Box<dyn Transactions + 'r>> {
        self.write_access()?;
        Ok(Box::new(transactions::StoredTransactions(repository)))
    }

    fn refresh(&self, repository: &Repository, publishers: &[Publisher]) -> Result<Vec<Fmri>> {
        Writer::begin(repository, LockMode::Shared)?.refresh(publishers)
    }

    fn rebuild(&self, repository: &Repository, publishers: &[Publisher]) -> Result<()> {
        Writer::begin_repair(repository)?.rebuild(publishers)
    }

    fn write_access(&self) -> Result<&dyn WriteStore> {
        match &self.store {
            Store::Writable(store) => Ok(&**store),
            Store::ReadOnly(store) => Err(RepoError::ArchiveIsReadOnly(store.describe(""))),
        }
    }
}
