//! What the repository holds, remembered for as long as it stays true.

use std::sync::Arc;
use std::time::{Duration, Instant};

use fatpkg_manifest::{Fmri, FmriPattern, Publisher, text};
use fatpkg_repo::{CatalogEntry, RepoError};

use crate::cache::{Catalog, Package, locked};
use crate::depot::Depot;
use crate::http_error::{HttpError, HttpResult};

const PUBLISHERS_KEPT_FOR: Duration = Duration::from_secs(1);
/// Manifests from object storage are kept for searching, up to this many bytes.
const MANIFEST_BYTES: usize = 256 << 20;

impl Depot {
    /// Every publisher, the default one first.
    pub(crate) fn publishers(&self) -> HttpResult<Arc<[Publisher]>> {
        let publishers: Arc<[Publisher]> = self.repository.ranked_publishers()?.into();
        *locked(&self.caches.publishers) = Some((Instant::now(), Arc::clone(&publishers)));
        Ok(publishers)
    }

    /// [`publishers`](Self::publishers), if that was asked a moment ago.
    pub(crate) fn recent_publishers(&self) -> Option<Arc<[Publisher]>> {
        let (read_at, publishers) = locked(&self.caches.publishers).clone()?;
        if read_at.elapsed() < PUBLISHERS_KEPT_FOR { Some(publishers) } else { None }
    }

    /// The publisher that a request names, or else all.
    pub(crate) fn scope(&self, named: Option<&Publisher>) -> HttpResult<Vec<Publisher>> {
        let all = self.publishers()?;
        match named {
            Some(publisher) if all.contains(publisher) => Ok(vec![publisher.clone()]),
            Some(publisher) => Err(HttpError::not_found(format!("this depot has no publisher `{publisher}`"))),
            None => Ok(all.to_vec()),
        }
    }

    pub(crate) fn catalogs(&self, named: Option<&Publisher>) -> HttpResult<Vec<Catalog>> {
        self.scope(named)?.iter().map(|publisher| self.catalog(publisher)).collect()
    }

    fn catalog(&self, publisher: &Publisher) -> HttpResult<Catalog> {
        let revision = self.repository.catalog_status(publisher)?.revision;
        let mut catalogs = locked(&self.caches.catalogs);
        if let Some((known, catalog)) = catalogs.get(publisher)
            && *known == revision
        {
            return Ok(Arc::clone(catalog));
        }
        let mut entries = self.repository.catalog(publisher)?;
        CatalogEntry::order_by_recency(&mut entries);
        let catalog: Catalog = entries.into_iter().map(Package::from).collect();
        catalogs.insert(publisher.clone(), (revision, Arc::clone(&catalog)));
        Ok(catalog)
    }

    /// Joining an address to a depot's turns `pkg://PUBLISHER/NAME` into `pkg:/PUBLISHER/NAME`. This undoes it,
    /// unless a package has that very name.
    pub(crate) fn with_slash_restored(&self, wanted: String) -> HttpResult<String> {
        let Some(path) = wanted.strip_prefix("pkg:/") else { return Ok(wanted) };
        let Some((first, _)) = path.split_once('/') else { return Ok(wanted) };
        if !self.publishers()?.iter().any(|publisher| publisher.as_str() == first) {
            return Ok(wanted);
        }
        let name = path.split('@').next().unwrap_or(path);
        let is_name = self.catalogs(None)?.iter().any(|catalog| catalog.iter().any(|it| it.fmri.name() == name));
        Ok(if is_name { wanted } else { format!("pkg://{path}") })
    }

    /// The newest version that `wanted` stands for, and every version of that package, oldest first.
    pub(crate) fn resolve(&self, named: Option<&Publisher>, wanted: &str) -> HttpResult<(Fmri, Vec<Fmri>)> {
        let pattern: FmriPattern = wanted.parse()?;
        for catalog in self.catalogs(pattern.publisher().or(named))? {
            let fmris = catalog.iter().map(|package| &package.fmri);
            let matches: Vec<&Fmri> = fmris.clone().filter(|fmri| pattern.matches(fmri)).collect();
            if matches.is_empty() {
                continue;
            }
            let name = pattern.resolve_one(matches.iter().map(|fmri| fmri.name())).map_err(HttpError::bad)?;
            // The catalog is in order of recency.
            if let Some(newest) = matches.into_iter().rfind(|fmri| fmri.name() == name) {
                return Ok((newest.clone(), fmris.filter(|fmri| fmri.name() == name).cloned().collect()));
            }
        }
        Err(HttpError::not_found(format!("this depot has no package `{wanted}`")))
    }

    pub(crate) fn manifest_text(&self, package: &Package) -> HttpResult<Arc<str>> {
        // Local files are cached by the operating system.
        let hash = if self.is_local { None } else { package.manifest_hash.as_ref() };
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
