//! Getting manifests and payloads from whichever of a publisher's origins and mirrors has them.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Seek;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use fatpkg_manifest::with_causes;
use fatpkg_manifest::{Action, Fmri, Publisher};
use fatpkg_repo::{Access, Content, Location, RepoError, Repository};

use crate::Config;
use crate::error::{ImageError, Result};

/// The most bytes of a licence, release note or account file, which are held in memory.
const MAX_TEXT_BYTES: u64 = 16 << 20;

/// A repository that is opened when it is first needed.
#[derive(Debug)]
pub(crate) struct Place {
    pub(crate) location: Location,
    access: Access,
    is_mirror: bool,
    repository: OnceLock<Result<Repository, String>>,
    /// Set once it has failed, after which the others are tried first.
    is_suspect: AtomicBool,
}

impl Place {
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
    configured: BTreeMap<Publisher, Vec<Place>>,
    temporary: Vec<(Publisher, Arc<Place>)>,
}

impl Origins {
    pub(crate) fn configure(&mut self, config: &Config, cache: Option<PathBuf>) {
        self.configured.clear();
        for publisher in &config.publishers {
            let place = |origin: &crate::Origin| {
                let mut access = config.access();
                access.client_certificate = publisher.certificate.as_ref().map(Into::into);
                access.client_key = publisher.key.as_ref().map(Into::into);
                (access.proxy, access.cache) = (origin.proxy.clone(), cache.clone());
                Place::new(origin.location.clone(), access, origin.is_mirror)
            };
            self.configured
                .insert(publisher.name.clone(), publisher.origins.iter().filter(|it| it.enabled).map(place).collect());
        }
    }

    pub(crate) fn add_temporary(&mut self, publisher: Publisher, place: Arc<Place>) {
        self.temporary.push((publisher, place));
    }

    /// A publisher's own origins, without its mirrors.
    pub(crate) fn of(&self, publisher: &Publisher) -> impl Iterator<Item = &Place> {
        self.configured.get(publisher).into_iter().flatten().filter(|place| !place.is_mirror)
    }

    /// Checks that one of a publisher's origins is a repository that has it.
    pub(crate) fn check(&self, publisher: &Publisher, location: &Location) -> Result<()> {
        for place in self.of(publisher).filter(|place| place.location == *location) {
            let known = place.ask(Repository::publishers).map_err(ImageError::Refused)?;
            if !known.is_empty() && !known.contains(publisher) {
                let known = known.iter().map(Publisher::as_str).collect::<Vec<_>>().join(", ");
                return Err(ImageError::Refused(format!("`{location}` has no publisher `{publisher}`, only {known}")));
            }
        }
        Ok(())
    }

    fn places(&self, fmri: &Fmri) -> impl Iterator<Item = &Place> {
        let temporary = self.temporary.iter().filter(|(name, _)| Some(name) == fmri.publisher()).map(|(_, it)| &**it);
        temporary.chain(fmri.publisher().and_then(|name| self.configured.get(name)).into_iter().flatten())
    }

    /// Runs `work` with as many threads as these packages' repositories can keep busy.
    pub(crate) fn in_parallel<'a, T: Send>(
        &self,
        packages: impl Iterator<Item = &'a Fmri>,
        work: impl FnOnce() -> T + Send,
    ) -> T {
        let by_publisher: BTreeMap<_, _> = packages.map(|fmri| (fmri.publisher(), fmri)).collect();
        let first = by_publisher.into_values().filter_map(|fmri| self.places(fmri).find_map(|it| it.open().ok()));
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
        let mut places: Vec<&Place> = self.places(fmri).filter(|place| from_mirrors || !place.is_mirror).collect();
        places.sort_by_cached_key(|place| (place.is_suspect.load(Ordering::Relaxed), place.is_mirror));
        let mut reasons = Vec::new();
        for (place, publisher) in places.into_iter().filter_map(|place| Some((place, fmri.publisher()?))) {
            match place.ask(|repository| attempt(repository, publisher)) {
                Ok(value) => return Ok(value),
                Err(reason) => reasons.push(reason),
            }
            place.is_suspect.store(true, Ordering::Relaxed);
        }
        reasons.extend(reasons.is_empty().then(|| "its publisher has no origin; `-g` names one".to_owned()));
        Err(ImageError::Unavailable { what: what(), reasons })
    }

    pub(crate) fn manifest(&self, fmri: &Fmri, hash: Option<&str>) -> Result<Vec<u8>> {
        let what = || format!("the manifest of {}", fmri.without_build());
        self.fetch(fmri, false, what, |repository, _| repository.manifest_bytes(fmri, hash))
    }

    /// Writes an action's payload, checked, to an empty file.
    pub(crate) fn unpack(&self, fmri: &Fmri, action: &Action, mut file: &File) -> Result<()> {
        let (content, mut is_dirty) = (Content::try_from(action)?, false);
        self.fetch(
            fmri,
            true,
            || describe(fmri, action),
            |repository, publisher| {
                if std::mem::replace(&mut is_dirty, true) {
                    let emptied = file.set_len(0).and_then(|()| file.rewind());
                    emptied.map_err(|source| RepoError::Io {
                        verb: "write",
                        place: action.key().to_owned(),
                        source,
                    })?;
                }
                repository.unpack(publisher, &content, &mut file, action.key())
            },
        )
    }

    /// An action's payload, checked.
    pub(crate) fn text(&self, fmri: &Fmri, action: &Action) -> Result<Vec<u8>> {
        let content = Content::try_from(action)?;
        let size = content.size().unwrap_or(MAX_TEXT_BYTES);
        if size > MAX_TEXT_BYTES {
            return Err(ImageError::Refused(format!("{} is larger than 16 MiB", describe(fmri, action))));
        }
        self.fetch(
            fmri,
            true,
            || describe(fmri, action),
            |repository, publisher| {
                // A slice takes no more than its length. The spare byte lets too long a payload be reported as such.
                let mut bytes = std::io::Cursor::new(vec![0; size as usize + 1].into_boxed_slice());
                repository.unpack(publisher, &content, &mut bytes, action.key())?;
                Ok(bytes.get_ref()[..bytes.position() as usize].to_vec())
            },
        )
    }
}

fn describe(fmri: &Fmri, action: &Action) -> String {
    format!("the {} {} of {}", action.kind(), action.key(), fmri.brief())
}
