//! Opening and creating a repository, and reading what it holds.

use std::sync::OnceLock;

use fatpkg_manifest::{Fmri, Manifest, Publisher};

use crate::config::Config;
use crate::error::{At, RepoError, Result};
use crate::layout::{Area, COMMIT_LOCK};
use crate::location::Place;
use crate::payload::sha1_hex;
use crate::storage::{Archive, Bucket, Depot, Directory, Hold, Storage, Swap, Tag};
use crate::{Access, Location, Property, RepositoryVersion};

/// An open repository.
#[derive(Debug)]
pub struct Repository {
    location: Location,
    pub(crate) storage: Box<dyn Storage>,
    pub(crate) version: RepositoryVersion,
}

impl Repository {
    /// Makes an empty repository where there is nothing, or an empty directory.
    pub fn create(location: &Location, version: RepositoryVersion) -> Result<Self> {
        Self::create_with(location, version, &Access::default())
    }

    /// [`create`](Self::create), with settings for the network.
    pub fn create_with(location: &Location, version: RepositoryVersion, access: &Access) -> Result<Self> {
        match &location.0 {
            Place::Local(root) => std::fs::create_dir_all(root).at("create", root)?,
            Place::Depot(url) => return Err(RepoError::NotThroughDepot(url.clone())),
            Place::Bucket { .. } => {}
        }
        let repository = Self::over(location.clone(), storage_at(location, access)?, version);
        // A new file system has `lost+found`, and a creation that was cut short has only fatpkg's own directory.
        if repository.storage.list("")?.iter().any(|name| !matches!(name.as_str(), "lost+found" | "fatpkg")) {
            return Err(RepoError::NotEmpty(repository.name()));
        }
        let _lock = repository.storage.lock(COMMIT_LOCK, Hold::Exclusive)?;
        if !repository.write_config(&Config::initial(version), None)? {
            return Err(RepoError::NotEmpty(repository.name()));
        }
        if version == RepositoryVersion::V3 {
            for directory in ["file", "pkg", "trans"].iter().filter_map(|name| repository.storage.local_path(name)) {
                std::fs::create_dir(&directory).at("create", &directory)?;
            }
            repository.start_catalog("catalog/")?;
        }
        Ok(repository)
    }

    /// Opens a repository, and finishes a commit that was cut short if it may write there.
    pub fn open(location: &Location) -> Result<Self> {
        Self::open_with(location, &Access::default())
    }

    /// Opens a place that need only hold payloads, for [`unpack`](Self::unpack).
    pub fn open_mirror(location: &Location, access: &Access) -> Result<Self> {
        match location.0 {
            Place::Depot(_) => Ok(Self::over(location.clone(), storage_at(location, access)?, RepositoryVersion::V4)),
            _ => Self::open_with(location, access),
        }
    }

    /// [`open`](Self::open), with settings for the network.
    pub fn open_with(location: &Location, access: &Access) -> Result<Self> {
        let storage = storage_at(location, access)?;
        if let Some(depot) = storage.depot() {
            // Whatever layout it has, its protocol is that of version 4.
            depot.greet()?;
            return Ok(Self::over(location.clone(), storage, RepositoryVersion::V4));
        }
        // Unlike asking for a size, this gets the reason for a refusal from object storage.
        let has = |key| storage.open(key).map(|object| object.is_some());
        let version = if has(Config::key(RepositoryVersion::V4))? {
            RepositoryVersion::V4
        } else if has(Config::key(RepositoryVersion::V3))? {
            RepositoryVersion::V3
        } else {
            return Err(RepoError::NotARepository(storage.describe("")));
        };
        let mut repository = Self::over(location.clone(), storage, version);
        match repository.config()?.0.get("repository", "version") {
            None | Some("4") => {}
            Some("3") => repository.version = RepositoryVersion::V3,
            Some(other) => return Err(RepoError::UnknownFormat { place: repository.name(), version: other.into() }),
        }
        repository.recover_if_allowed()?;
        Ok(repository)
    }

    pub(crate) fn over(location: Location, storage: Box<dyn Storage>, version: RepositoryVersion) -> Self {
        Self { location, storage, version }
    }

    /// Where it is.
    pub fn location(&self) -> &Location {
        &self.location
    }

    /// How many payloads are worth fetching at once.
    pub fn parallelism(&self) -> usize {
        self.storage.connections().unwrap_or_else(rayon::current_num_threads)
    }

    /// Runs `work` so that its parallel iterators keep as many requests under way as this repository or any of
    /// `others` can use.
    pub(crate) fn widened<T: Send>(&self, others: &[&Self], work: impl FnOnce() -> T + Send) -> T {
        static POOL: OnceLock<Option<rayon::ThreadPool>> = OnceLock::new();
        let wanted = others.iter().chain([&self]).filter_map(|it| it.storage.connections()).max();
        let start = |threads| POOL.get_or_init(|| rayon::ThreadPoolBuilder::new().num_threads(threads).build().ok());
        match wanted.and_then(|threads| start(threads).as_ref()) {
            Some(pool) => pool.install(work),
            None => work(),
        }
    }

    /// How messages name it.
    pub fn name(&self) -> String {
        self.storage.describe("")
    }

    /// The repository's own properties.
    pub fn properties(&self) -> Result<Vec<Property>> {
        Ok(self.config()?.0.properties())
    }

    /// Sets properties: all of them, or none.
    pub fn set_properties(&self, properties: &[Property]) -> Result<()> {
        let _session = self.begin(Hold::Shared)?;
        let _lock = self.storage.lock(COMMIT_LOCK, Hold::Exclusive)?;
        loop {
            let (mut config, tag) = self.config()?;
            properties.iter().try_for_each(|property| config.set(property))?;
            if self.write_config(&config, tag)? {
                return Ok(());
            }
        }
    }

    /// A manifest as it is stored. If the catalog's hash for it is given, the bytes must match that.
    pub fn manifest_bytes(&self, fmri: &Fmri, sha1: Option<&str>) -> Result<Vec<u8>> {
        self.manifest_at(&self.area_of(fmri)?.manifest(fmri), sha1)
    }

    pub(crate) fn manifest_at(&self, key: &str, sha1: Option<&str>) -> Result<Vec<u8>> {
        loop {
            let (bytes, _) = self.storage.read(key)?.ok_or_else(|| self.damaged(key, "the manifest is missing"))?;
            if sha1.is_none_or(|expected| expected == sha1_hex(&bytes)) {
                return Ok(bytes);
            } else if !self.storage.distrust(key) {
                return Err(self.damaged(key, "the manifest does not have the hash that the catalog gives for it"));
            }
        }
    }

    /// [`manifest_bytes`](Self::manifest_bytes), parsed.
    pub fn manifest(&self, fmri: &Fmri, sha1: Option<&str>) -> Result<Manifest> {
        let file = self.storage.describe(&self.area_of(fmri)?.manifest(fmri));
        Ok(Manifest::read(&file, &self.manifest_bytes(fmri, sha1)?)?)
    }

    pub(crate) fn area(&self, publisher: &Publisher) -> Area {
        Area::new(self.version, publisher)
    }

    pub(crate) fn area_of(&self, fmri: &Fmri) -> Result<Area> {
        let unnamed = || RepoError::NoPublisher { repository: self.name(), fmri: fmri.to_string() };
        Ok(self.area(fmri.publisher().ok_or_else(unnamed)?))
    }

    pub(crate) fn damaged(&self, key: &str, reason: impl ToString) -> RepoError {
        RepoError::Damaged { place: self.storage.describe(key), reason: reason.to_string() }
    }

    pub(crate) fn config(&self) -> Result<(Config, Option<Tag>)> {
        for key in [self.version, RepositoryVersion::V4].map(Config::key) {
            if let Some((bytes, tag)) = self.storage.read(key)? {
                let own = key == Config::key(self.version);
                return Ok((Config::parse(&self.storage.describe(key), &bytes)?, own.then_some(tag)));
            }
        }
        Err(RepoError::NotARepository(self.name()))
    }

    fn write_config(&self, config: &Config, expected: Option<Tag>) -> Result<bool> {
        self.storage.swap(&[Swap { key: Config::key(self.version).into(), expected, bytes: config.to_string().into() }])
    }
}

fn storage_at(location: &Location, access: &Access) -> Result<Box<dyn Storage>> {
    Ok(match &location.0 {
        Place::Local(path) if path.is_file() => Box::new(Archive::open(path)?),
        Place::Local(path) => Box::new(Directory::new(path)),
        Place::Depot(url) => Box::new(Depot::new(url, access)?),
        Place::Bucket { name, prefix } => Box::new(Bucket::new(name, prefix, access)?),
    })
}
