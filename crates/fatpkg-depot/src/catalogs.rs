//! What the repository holds, remembered for as long as it stays true.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use fatpkg_manifest::{Fmri, FmriPattern, Kind, Manifest, Publisher, text};
use fatpkg_repo::{CatalogEntry, RepoError};

use crate::depot::Depot;
use crate::failure::{Answer, Failure};

const PUBLISHERS_KEPT_FOR: Duration = Duration::from_secs(1);
/// Manifests from object storage are kept for searching, up to this many bytes.
const MANIFEST_BYTES: usize = 256 << 20;

/// One package version.
pub(crate) struct Package {
    pub(crate) fmri: Fmri,
    pub(crate) summary: String,
    manifest_hash: Option<String>,
}

impl From<CatalogEntry> for Package {
    fn from(entry: CatalogEntry) -> Self {
        let line = entry.actions.lines().find(|line| line.starts_with("set name=pkg.summary "));
        let settings = Manifest::parse_kinds("catalog", line.unwrap_or_default(), &[Kind::Set]).unwrap_or_default();
        let summary = settings.setting("pkg.summary").unwrap_or_default().to_owned();
        Self { fmri: entry.fmri, summary, manifest_hash: entry.manifest_hash }
    }
}

/// One publisher's packages, sorted by name and version.
pub(crate) type Catalog = Arc<[Package]>;

#[derive(Default)]
pub(crate) struct Caches {
    publishers: Mutex<Option<(Instant, Arc<[Publisher]>)>>,
    /// With the revision that each was read at.
    catalogs: Mutex<HashMap<Publisher, (String, Catalog)>>,
    /// By their hashes, with their total size.
    manifests: Mutex<(HashMap<String, Arc<str>>, usize)>,
}

fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Depot {
    /// Every publisher, the default one first.
    pub(crate) fn publishers(&self) -> Answer<Arc<[Publisher]>> {
        let publishers: Arc<[Publisher]> = self.repository.ranked_publishers()?.into();
        *locked(&self.caches.publishers) = Some((Instant::now(), Arc::clone(&publishers)));
        Ok(publishers)
    }

    /// [`publishers`](Self::publishers), if that was asked a moment ago.
    pub(crate) fn recent_publishers(&self) -> Option<Arc<[Publisher]>> {
        locked(&self.caches.publishers).clone().filter(|it| it.0.elapsed() < PUBLISHERS_KEPT_FOR).map(|it| it.1)
    }

    /// The publisher that a request names, or else all.
    pub(crate) fn scope(&self, named: Option<&Publisher>) -> Answer<Vec<Publisher>> {
        let all = self.publishers()?;
        match named {
            Some(publisher) if all.contains(publisher) => Ok(vec![publisher.clone()]),
            Some(publisher) => Err(Failure::not_found(format!("this depot has no publisher `{publisher}`"))),
            None => Ok(all.to_vec()),
        }
    }

    pub(crate) fn catalogs(&self, named: Option<&Publisher>) -> Answer<Vec<Catalog>> {
        self.scope(named)?.iter().map(|publisher| self.catalog(publisher)).collect()
    }

    fn catalog(&self, publisher: &Publisher) -> Answer<Catalog> {
        let revision = self.repository.catalog_status(publisher)?.revision;
        let mut catalogs = locked(&self.caches.catalogs);
        if let Some((_, catalog)) = catalogs.get(publisher).filter(|(known, _)| *known == revision) {
            return Ok(Arc::clone(catalog));
        }
        let mut entries = self.repository.catalog(publisher)?;
        CatalogEntry::order_by_recency(&mut entries);
        let catalog: Catalog = entries.into_iter().map(Package::from).collect();
        catalogs.insert(publisher.clone(), (revision, Arc::clone(&catalog)));
        Ok(catalog)
    }

    /// The newest version that `wanted` stands for, and every version of that package, oldest first.
    pub(crate) fn resolve(&self, named: Option<&Publisher>, wanted: &str) -> Answer<(Fmri, Vec<Fmri>)> {
        let pattern: FmriPattern = wanted.parse()?;
        for catalog in self.catalogs(pattern.publisher().or(named))? {
            let matches = pattern.filter(catalog.iter(), |package| &package.fmri);
            // Of equals this takes the last, which is the newest.
            let best = matches.into_iter().map(|it| &it.fmri).max_by_key(|it| it.name() == pattern.name());
            if let Some(best) = best {
                let versions = catalog.iter().map(|package| &package.fmri).filter(|it| it.name() == best.name());
                return Ok((best.clone(), versions.cloned().collect()));
            }
        }
        Err(Failure::not_found(format!("this depot has no package `{wanted}`")))
    }

    pub(crate) fn manifest_text(&self, package: &Package) -> Answer<Arc<str>> {
        let hash = package.manifest_hash.as_ref().filter(|_| !self.is_local);
        if let Some(text) = hash.and_then(|hash| locked(&self.caches.manifests).0.get(hash).cloned()) {
            return Ok(text);
        }
        let bytes = self.repository.manifest_bytes(&package.fmri, None)?;
        let text: Arc<str> = text::decode(package.fmri.name(), &bytes).map_err(RepoError::from)?.into();
        if let Some(hash) = hash {
            let (texts, size) = &mut *locked(&self.caches.manifests);
            if *size + text.len() <= MANIFEST_BYTES && texts.insert(hash.clone(), Arc::clone(&text)).is_none() {
                *size += text.len();
            }
        }
        Ok(text)
    }
}
