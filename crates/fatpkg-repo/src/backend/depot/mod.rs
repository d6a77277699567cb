//! The backend that speaks pkg5's HTTP protocol.

mod catalog;
mod connection;
mod fetch;
mod publish;
mod refusal;
mod search;
mod spool;
mod status;
mod steps;
mod transaction;

use std::collections::{BTreeMap, HashSet};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

use connection::Connection;
use fatpkg_manifest::{Fmri, Publisher, Version};
use serde_json::Value;

use super::{Backend, Session, StoredPackages, Transactions};
use crate::error::{RepoError, Result};
use crate::layout::Object;
use crate::search::{Hit, Query};
use crate::store::{DOCUMENT_LIMIT, DigestLookup, ETag, Stream, WriteStore, in_memory};
use crate::{Access, Repository, RepositoryVersion};

/// The most that a description of the depot may have.
const DESCRIPTION_LIMIT: u64 = 16 << 20;
/// The most that a payload may have if the server does not say its length beforehand.
const UNANNOUNCED_LIMIT: u64 = 4 << 30;

fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// `OnceLock::get_or_init`, for work that can fail. Threads that race may each do it.
fn once<T>(cell: &OnceLock<T>, make: impl FnOnce() -> Result<T>) -> Result<&T> {
    match cell.get() {
        Some(value) => Ok(value),
        None => make().map(|value| cell.get_or_init(|| value)),
    }
}

#[derive(Debug)]
pub(super) struct Depot {
    connection: Connection,
    /// The entries of its p5i file, by name.
    publishers: Mutex<Option<Arc<BTreeMap<String, Value>>>>,
    status: OnceLock<Value>,
    catalogs: catalog::Catalogs,
    /// URLs whose content was wrong once, and is not to come from a proxy's cache again.
    corrupt: Mutex<HashSet<String>>,
    spool: spool::Spool,
}

impl Depot {
    /// Makes no request yet.
    pub(super) fn new(base: &str, access: &Access) -> Result<Self> {
        Ok(Self {
            connection: Connection::new(base, access)?,
            publishers: Mutex::default(),
            status: OnceLock::new(),
            catalogs: catalog::Catalogs::new(access.cache.clone()),
            corrupt: Mutex::default(),
            spool: spool::Spool::default(),
        })
    }

    /// Fails unless a depot answers.
    pub(super) fn connect(&self) -> Result<()> {
        self.connection.operations()?;
        Ok(())
    }
}

impl Backend for Depot {
    fn name(&self) -> String {
        self.connection.base.clone()
    }

    /// Whatever layout it has, its protocol is that of version 4.
    fn version(&self) -> RepositoryVersion {
        RepositoryVersion::V4
    }

    fn describe(&self, object: Object<'_>) -> String {
        self.connection.url_of(object)
    }

    fn read(&self, object: Object<'_>) -> Result<Option<(Vec<u8>, ETag)>> {
        let bytes = match object {
            Object::Config(_) => Some(self.config()?),
            Object::PublisherInfo(publisher) => self.publisher_info(publisher)?,
            Object::Catalog(publisher, file) => self.catalog_file(publisher, file)?,
            Object::Manifest(publisher, _) => self.read_manifest(object, publisher)?,
            Object::Payload(publisher, _) => match self.download(object, publisher)? {
                Some(download) => Some(download.into_bytes(DOCUMENT_LIMIT)?),
                None => None,
            },
            // The protocol does not carry it.
            Object::Provenance(..) => None,
        };
        Ok(bytes.map(|bytes| (bytes, ETag::default())))
    }

    fn open(&self, object: Object<'_>) -> Result<Option<Stream>> {
        match object {
            Object::Payload(publisher, hash) => self.open_payload(publisher, hash, None),
            _ => Ok(self.read(object)?.map(|(bytes, _)| in_memory(bytes))),
        }
    }

    fn open_within(&self, object: Object<'_>, limit: u64) -> Result<Option<Stream>> {
        match object {
            Object::Payload(publisher, hash) => self.open_payload(publisher, hash, Some(limit)),
            _ => self.open(object),
        }
    }

    fn size(&self, object: Object<'_>) -> Result<Option<u64>> {
        match object {
            Object::Payload(publisher, hash) if self.spool.path_of(publisher, hash).is_none() => {
                self.remote_size(object, publisher)
            }
            Object::Manifest(publisher, _) => self.remote_size(object, publisher),
            _ => Ok(self.open(object)?.map(|(_, size)| size)),
        }
    }

    fn digests(&self, object: Object<'_>) -> Result<DigestLookup> {
        match object {
            Object::Payload(publisher, hash) => self.payload_digests(publisher, hash),
            _ => Ok(DigestLookup::Unknown),
        }
    }

    fn mark_corrupt(&self, object: Object<'_>) -> bool {
        locked(&self.corrupt).insert(self.connection.url_of(object))
    }

    fn connections(&self) -> Option<usize> {
        Some(self.connection.client.connections())
    }

    fn publishers(&self) -> Result<Vec<Publisher>> {
        Ok(self.publisher_entries()?.keys().filter_map(|name| name.parse().ok()).collect())
    }

    /// The protocol lists packages only through the catalog.
    fn stored_packages(&self, publisher: &Publisher) -> Result<StoredPackages> {
        // A package that has been removed since an earlier listing would look damaged.
        self.clear_cached_lists();
        Ok(StoredPackages { packages: self.listing(publisher)?.to_vec(), strays: Vec::new() })
    }

    fn stored_versions(&self, publisher: &Publisher, name: &str) -> Result<Vec<Version>> {
        let listing = self.listing(publisher)?;
        let from_name = &listing[listing.partition_point(|fmri| fmri.name() < name)..];
        Ok(from_name.iter().take_while(|fmri| fmri.name() == name).filter_map(Fmri::version).cloned().collect())
    }

    /// Reading `catalog.attrs` fails already if the depot's status counts packages for it.
    fn has_lost_catalog(&self, _: &Publisher) -> Result<bool> {
        Ok(false)
    }

    fn search(&self, publisher: &Publisher, query: &Query) -> Result<Option<Vec<Hit>>> {
        search::search(&self.connection, publisher, query)
    }

    fn begin<'r>(&'r self, repository: &'r Repository) -> Result<Box<dyn Session + 'r>> {
        self.connection.check_writable()?;
        Ok(Box::new(publish::DepotSession { depot: self, repository }))
    }

    fn transactions<'r>(&'r self, _: &'r Repository) -> Result<Box<dyn Transactions + 'r>> {
        self.connection.check_writable()?;
        Ok(Box::new(self))
    }

    fn refresh(&self, _: &Repository, publishers: &[Publisher]) -> Result<Vec<Fmri>> {
        self.administer("refresh", publishers)?;
        // It does not say what it added.
        Ok(Vec::new())
    }

    fn rebuild(&self, _: &Repository, publishers: &[Publisher]) -> Result<()> {
        self.administer("rebuild", publishers)
    }

    fn write_access(&self) -> Result<&dyn WriteStore> {
        Err(RepoError::NotThroughDepot(self.name()))
    }
}
