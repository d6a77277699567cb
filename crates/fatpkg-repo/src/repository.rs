//! An open repository, and reading what it holds.

use std::sync::OnceLock;

use fatpkg_manifest::{Fmri, Manifest, Publisher};

use crate::backend::{Backend, Session, Writer};
use crate::config::Config;
use crate::error::{RepoError, Result};
use crate::layout::Object;
use crate::payload::sha1_hex;
use crate::store::{ETag, LockMode};
use crate::warning::WarningHandler;
use crate::{Location, Property, RepositoryVersion};

/// An open repository.
#[derive(Debug)]
pub struct Repository {
    location: Location,
    pub(crate) backend: Box<dyn Backend>,
    pub(crate) warning_handler: WarningHandler,
}

/// What to make of a manifest that has been signed since its hash was taken.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum LaterSignatures {
    Ignored,
    Refused,
}

/// How many of them are looked past. Each costs a pass over the manifest.
const MAX_LATER_SIGNATURES: usize = 8;

/// The length that a manifest had when it had the hash `sha1`, if it has only gained signatures since.
fn length_before_signing(mut bytes: &[u8], sha1: &str) -> Option<usize> {
    for _ in 0..MAX_LATER_SIGNATURES {
        let start = bytes.strip_suffix(b"\n")?.iter().rposition(|byte| *byte == b'\n')? + 1;
        if !bytes[start..].starts_with(b"signature ") {
            return None;
        }
        bytes = &bytes[..start];
        if sha1_hex(bytes) == sha1 {
            return Some(start);
        }
    }
    None
}

/// Runs `work` so that its parallel iterators keep `connections` requests under way, which may be more than there are
/// cores. With `None`, it runs as it is.
pub(crate) fn with_io_pool<T: Send>(connections: Option<usize>, work: impl FnOnce() -> T + Send) -> T {
    static POOL: OnceLock<Option<rayon::ThreadPool>> = OnceLock::new();
    let Some(threads) = connections else { return work() };
    match POOL.get_or_init(|| rayon::ThreadPoolBuilder::new().num_threads(threads).build().ok()) {
        Some(pool) => pool.install(work),
        None => work(),
    }
}

impl Repository {
    pub(crate) fn over(location: Location, backend: Box<dyn Backend>) -> Self {
        Self { location, backend, warning_handler: WarningHandler::default() }
    }

    /// Where it is.
    pub fn location(&self) -> &Location {
        &self.location
    }

    /// How many payloads are worth fetching at once.
    pub fn parallelism(&self) -> usize {
        self.backend.connections().unwrap_or_else(rayon::current_num_threads)
    }

    /// [`with_io_pool`], for as many requests as this repository can use.
    pub(crate) fn with_io_pool<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        with_io_pool(self.backend.connections(), work)
    }

    /// [`with_io_pool`], for work that reads from `sources` too.
    pub(crate) fn with_io_pool_for<T: Send>(&self, sources: &[&Self], work: impl FnOnce() -> T + Send) -> T {
        with_io_pool(sources.iter().chain([&self]).filter_map(|it| it.backend.connections()).max(), work)
    }

    /// Starts adding packages.
    pub(crate) fn begin(&self) -> Result<Box<dyn Session + '_>> {
        self.backend.begin(self)
    }

    /// How messages name it.
    pub fn name(&self) -> String {
        self.backend.name()
    }

    /// The repository's own properties.
    pub fn properties(&self) -> Result<Vec<Property>> {
        Ok(self.config()?.0.properties())
    }

    /// Sets properties: all of them, or none.
    pub fn set_properties(&self, properties: &[Property]) -> Result<()> {
        Writer::begin(self, LockMode::Shared)?.update(Object::Config(self.backend.version()), || {
            let (mut config, tag) = self.config()?;
            for property in properties {
                config.set(property)?;
            }
            let text = config.to_string();
            // No command can open a repository whose properties cannot be read.
            Config::parse("the new properties", text.as_bytes())?;
            Ok((text.into(), tag))
        })?;
        for property in properties {
            if let Some(meant) = property.misspelling_of() {
                let Property { section, name, .. } = property;
                self.warn(format_args!("the property `{section}/{name}` has no effect; did you mean `{meant}`?"));
            }
        }
        Ok(())
    }

    /// A manifest as it is stored. If the catalog's hash for it is given, the bytes have that hash: signatures that
    /// were added since the catalog was read are left out.
    pub fn manifest_bytes(&self, fmri: &Fmri, sha1: Option<&str>) -> Result<Vec<u8>> {
        self.checked_manifest(fmri, sha1, LaterSignatures::Ignored)
    }

    pub(crate) fn checked_manifest(&self, fmri: &Fmri, sha1: Option<&str>, later: LaterSignatures) -> Result<Vec<u8>> {
        let object = self.manifest_object(fmri)?;
        loop {
            let (mut bytes, _) =
                self.backend.read(object)?.ok_or_else(|| self.damaged(object, "the manifest is missing"))?;
            let Some(expected) = sha1.filter(|expected| *expected != sha1_hex(&bytes)) else { return Ok(bytes) };
            if later == LaterSignatures::Ignored
                && let Some(length) = length_before_signing(&bytes, expected)
            {
                bytes.truncate(length);
                return Ok(bytes);
            }
            if !self.backend.mark_corrupt(object) {
                return Err(self.damaged(object, "the manifest does not have the hash that the catalog gives for it"));
            }
            tracing::debug!(%fmri, "fetching a manifest again, since its hash was wrong");
        }
    }

    /// [`manifest_bytes`](Self::manifest_bytes), parsed.
    pub fn manifest(&self, fmri: &Fmri, sha1: Option<&str>) -> Result<Manifest> {
        let file = self.backend.describe(self.manifest_object(fmri)?);
        Ok(Manifest::read(&file, &self.manifest_bytes(fmri, sha1)?)?)
    }

    pub(crate) fn publisher_of<'f>(&self, fmri: &'f Fmri) -> Result<&'f Publisher> {
        fmri.publisher().ok_or_else(|| RepoError::NoPublisher { repository: self.name(), fmri: fmri.to_string() })
    }

    pub(crate) fn manifest_object<'f>(&self, fmri: &'f Fmri) -> Result<Object<'f>> {
        Ok(Object::Manifest(self.publisher_of(fmri)?, fmri))
    }

    /// The key that an object has in this repository's layout.
    pub(crate) fn key(&self, object: Object<'_>) -> String {
        object.key(self.backend.version())
    }

    pub(crate) fn damaged(&self, object: Object<'_>, reason: impl ToString) -> RepoError {
        RepoError::Damaged { place: self.backend.describe(object), reason: reason.to_string() }
    }

    /// The properties, and the tag that a write of this version's own file must expect.
    pub(crate) fn config(&self) -> Result<(Config, Option<ETag>)> {
        // A version 3 repository may have version 4's file instead of its own.
        let own = self.backend.version();
        for version in [own, RepositoryVersion::V4] {
            let object = Object::Config(version);
            if let Some((bytes, tag)) = self.backend.read(object)? {
                let config = Config::parse(&self.backend.describe(object), &bytes)?;
                return Ok((config, if version == own { Some(tag) } else { None }));
            }
        }
        Err(RepoError::NotARepository(self.name()))
    }
}
