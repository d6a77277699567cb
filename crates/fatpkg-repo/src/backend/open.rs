//! Opening and creating a repository: the one place that picks a backend and an object store for a location.

use super::depot::Depot;
use super::{DirectBackend, Store, Writer};
use crate::error::{RepoError, Result};
use crate::location::Place;
use crate::store::{Archive, Directory, WriteStore, open_bucket};
use crate::{Access, Location, Repository, RepositoryVersion};

impl Repository {
    /// Makes an empty repository where there is nothing, or an empty directory.
    pub fn create(location: &Location, version: RepositoryVersion) -> Result<Self> {
        Self::create_with(location, version, &Access::default())
    }

    /// [`create`](Self::create), with settings for the network.
    pub fn create_with(location: &Location, version: RepositoryVersion, access: &Access) -> Result<Self> {
        let store: Box<dyn WriteStore> = match &location.0 {
            Place::Local(root) => Box::new(Directory::new(root)),
            Place::Bucket { name, prefix } => open_bucket(name, prefix, access)?,
            Place::Depot(url) => return Err(RepoError::NotThroughDepot(url.clone())),
        };
        Ok(Self::over(location.clone(), Box::new(DirectBackend::create(store, version)?)))
    }

    /// Opens a repository, and finishes a commit that was cut short if it may write there.
    pub fn open(location: &Location) -> Result<Self> {
        Self::open_with(location, &Access::default())
    }

    /// [`open`](Self::open), with settings for the network.
    pub fn open_with(location: &Location, access: &Access) -> Result<Self> {
        let store = match &location.0 {
            Place::Local(path) if path.is_file() => Store::ReadOnly(Box::new(Archive::open(path)?)),
            Place::Local(path) => Store::Writable(Box::new(Directory::new(path))),
            Place::Bucket { name, prefix } => Store::Writable(open_bucket(name, prefix, access)?),
            Place::Depot(url) => {
                let depot = Depot::new(url, access)?;
                depot.connect()?;
                return Ok(Self::over(location.clone(), Box::new(depot)));
            }
        };
        let backend = DirectBackend::open(store)?;
        let needs_recovery = backend.needs_recovery()?;
        let repository = Self::over(location.clone(), Box::new(backend));
        if needs_recovery {
            Writer::try_to_recover(&repository);
        }
        Ok(repository)
    }

    /// Opens a place that need only hold payloads, for [`unpack`](Self::unpack).
    pub fn open_mirror(location: &Location, access: &Access) -> Result<Self> {
        match &location.0 {
            Place::Depot(url) => Ok(Self::over(location.clone(), Box::new(Depot::new(url, access)?))),
            _ => Self::open_with(location, access),
        }
    }
}
