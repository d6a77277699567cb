//! Getting manifests and payloads from whichever of a publisher's origins and mirrors has them.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{Read, Seek};
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use fatpkg_manifest::with_causes;
use fatpkg_manifest::{Action, Fmri, Publisher};
use fatpkg_repo::{Access, CatalogEntry, Location, RepoError, Repository};
use tracing::debug;

use crate::config::{Config, check_publisher};
use crate::downloads::Downloads;
use crate::error::{ImageError, IoContext, Result};
use crate::payload::{MAX_TEXT_BYTES, Payload};

/// The packages of repositories that were named for one command.
#[derive(Debug, Default)]
pub(crate) struct Temporary {
    pub(crate) publishers: Vec<Publisher>,
    pub(crate) packages: BTreeMap<String, Vec<CatalogEntry>>,
}

impl Temporary {
    pub(crate) fn of(&self, name: &str) -> &[CatalogEntry] {
        self.packages.get(name).map_or(&[], Vec::as_slice)
    }

    pub(crate) fn find(&self, fmri: &Fmri) -> Option<&CatalogEntry> {
        self.of(fmri.name()).iter().find(|entry| entry.fmri == *fmri)
    }
}

/// A repository that is opened when it is first needed.
#[derive(Debug)]
pub(crate) struct Endpoint {
    pub(crate) location: Location,
    access: Access,
    is_mirror: bool,
    repository: OnceLock<Result<Repository, String>>,
    /// Set once it has failed, after which the others are tried first.
    is_suspect: AtomicBool,
}

impl Endpoint {
    pub(crate) fn new(location: Location, access: Access, is_mirror: bool) -> Self {
        Self { location, access, is_mirror, repository: OnceLock::new(), is_suspect: AtomicBool::new(false) }
    }

    fn open(&self) -> Result<&Repository, String> {
        let open = if self.is_mirror { Repository::open_mirror } else { Repository::open_with };
        let opened = self.repository.get_or_init(|| open(&self.location, &self.access).map_err(|it| with_causes(&it)));
        opened.as_ref().map_err(String::clone)
    }

    /// The answer, or in full why there is none.
    pub(crate) fn ask<T>(&self, question: impl FnOnce(&Repository) -> Result<T, RepoError>) -> Result<T, String> {
        question(self.open()?).map_err(|error| with_causes(&error))
    }
}

#[derive(Debug, Default)]
pub(crate) struct Origins {
    configured: BTreeMap<Publisher, Vec<Endpoint>>,
    temporary: Vec<(Publisher, Arc<Endpoint>)>,
    /// What a staged plan has fetched. No repository is asked for any of it.
    pub(crate) downloads: Option<Downloads>,
}

impl Origins {
    pub(crate) fn configure(&mut self, config: &Config, cache: Option<PathBuf>) {
        self.configured.clear();
        for publisher in &config.publishers {
            let endpoint = |origin: &crate::Origin| {
                let mut access = config.access();
                access.client_certificate = publisher.certificate.as_ref().map(Into::into);
                access.client_key = publisher.key.as_ref().map(Into::into);
                (access.proxy, access.cache) = (origin.proxy.clone(), cache.clone());
                Endpoint::new(origin.location.clone(), access, origin.is_mirror)
            };
            self.configured.insert(
                publisher.name.clone(),
                publisher.origins.iter().filter(|it| it.enabled).map(endpoint).collect(),
            );
        }
    }

    pub(crate) fn add_temporary(&mut self, publisher: Publisher, endpoint: Arc<Endpoint>) {
        self.temporary.push((publisher, endpoint));
    }

    /// A publisher's own origins, without its mirrors.
    pub(crate) fn of(&self, publisher: &Publisher) -> impl Iterator<Item = &Endpoint> {
        self.configured.get(publisher).into_iter().flatten().filter(|endpoint| !endpoint.is_mirror)
    }

    /// Checks that one of a publisher's origins is a repository that has it.
    pub(crate) fn check(&self, publisher: &Publisher, location: &Location) -> Result<()> {
        for endpoint in self.of(publisher).filter(|endpoint| endpoint.location == *location) {
            let known = endpoint.ask(Repository::publishers).map_err(ImageError::Refused)?;
            check_publisher(location, publisher, &known)?;
        }
        Ok(())
    }

    fn endpoints(&self, fmri: &Fmri) -> impl Iterator<Item = &Endpoint> {
        let temporary = self.temporary.iter().filter(|(name, _)| Some(name) == fmri.publisher()).map(|(_, it)| &**it);
        temporary.chain(fmri.publisher().and_then(|name| self.configured.get(name)).into_iter().flatten())
    }

    /// Runs `work` with as many threads as these packages' repositories can keep busy.
    pub(crate) fn in_parallel<'a, T: Send>(
        &self,
        packages: impl Iterator<Item = &'a Fmri>,
        work: impl FnOnce() -> T + Send,
    ) -> T {
        // Even opening a repository may mean waiting for a network that is not there.
        if self.downloads.is_some() {
            return work();
        }
        let by_publisher: BTreeMap<_, _> = packages.map(|fmri| (fmri.publisher(), fmri)).collect();
        let first = by_publisher.into_values().filter_map(|fmri| self.endpoints(fmri).find_map(|it| it.open().ok()));
        let threads = first.map(Repository::parallelism).max().filter(|it| *it > rayon::current_num_threads());
        match threads.and_then(|threads| rayon::ThreadPoolBuilder::new().num_threads(threads).build().ok()) {
            Some(pool) => pool.install(work),
            None => work(),
        }
    }

    fn fetch<T>(
        &self,
        fmri: &Fmri,
        from_mirrors: bool,
        what: impl FnOnce() -> String,
        mut attempt: impl FnMut(&Repository, &Publisher) -> Result<T, RepoError>,
    ) -> Result<T> {
        let mut endpoints: Vec<&Endpoint> =
            self.endpoints(fmri).filter(|endpoint| from_mirrors || !endpoint.is_mirror).collect();
        endpoints.sort_by_cached_key(|endpoint| (endpoint.is_suspect.load(Ordering::Relaxed), endpoint.is_mirror));
        let mut reasons = Vec::new();
        for endpoint in endpoints {
            let Some(publisher) = fmri.publisher() else { break };
            match endpoint.ask(|repository| attempt(repository, publisher)) {
                Ok(value) => return Ok(value),
                Err(reason) => {
                    debug!(origin = %endpoint.location, package = %fmri, %reason, "origin failed; others are now tried first");
                    endpoint.is_suspect.store(true, Ordering::Relaxed);
                    reasons.push(reason);
                }
            }
        }
        if reasons.is_empty() {
            reasons.push("its publisher has no origin; `-g` names one".to_owned());
        }
        Err(ImageError::Unavailable { what: what(), reasons })
    }

    pub(crate) fn manifest(&self, fmri: &Fmri, hash: Option<&str>) -> Result<Vec<u8>> {
        if let Some(bytes) = self.downloads.as_ref().and_then(|downloads| downloads.manifest(fmri)) {
            return Ok(bytes);
        }
        let what = || format!("the manifest of {}", fmri.without_build());
        self.fetch(fmri, false, what, |repository, _| repository.manifest_bytes(fmri, hash))
    }

    fn downloaded(&self, payload: &Payload<'_>) -> Option<File> {
        self.downloads.as_ref()?.payload(&payload.content)
    }

    /// Writes a payload, checked, to an empty file.
    pub(crate) fn unpack(&self, payload: &Payload<'_>, mut file: &File) -> Result<()> {
        if let Some(mut downloaded) = self.downloaded(payload) {
            return std::io::copy(&mut downloaded, &mut file)
                .map(drop)
                .io_context("write", payload.action.key().as_ref());
        }
        let mut is_retry = false;
        let attempt = |repository: &Repository, publisher: &Publisher| {
            // An origin that failed may have written part of it.
            if is_retry {
                let failed = |source| RepoError::Io { verb: "write", place: payload.action.key().to_owned(), source };
                file.set_len(0).map_err(failed)?;
                file.rewind().map_err(failed)?;
            }
            is_retry = true;
            payload.write_to(repository, publisher, &mut file)
        };
        self.fetch(payload.package, true, || payload.to_string(), attempt)
    }

    /// An action's payload, checked.
    pub(crate) fn text(&self, fmri: &Fmri, action: &Action) -> Result<Vec<u8>> {
        let payload = Payload::text(fmri, action)?;
        if let Some(downloaded) = self.downloaded(&payload) {
            let mut bytes = Vec::new();
            downloaded.take(MAX_TEXT_BYTES).read_to_end(&mut bytes).io_context("read", action.key().as_ref())?;
            return Ok(bytes);
        }
        self.fetch(fmri, true, || payload.to_string(), |repository, publisher| payload.read(repository, publisher))
    }
}
