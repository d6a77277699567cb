//! A depot's catalogs, kept between runs and brought up to date from its logs.
//!
//! Whatever comes from the cache or from a log is used only if it has the signature that the depot's present
//! `catalog.attrs` gives. If not, the part is fetched whole.

use std::collections::HashMap;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use fatpkg_manifest::{Fmri, Publisher};

use super::{DOCUMENT_LIMIT, Depot, locked};
use crate::catalog::follow::{Checkpoint, Summary, packages_in, replay};
use crate::catalog::{ATTRS, BASE};
use crate::error::{RepoError, Result};
use crate::layout::{Object, escape};
use crate::payload::sha1_hex;

/// Begins the last line of a cached part. The rest of that line is the part's checkpoint.
const MARK: &str = "\nfatpkg-catalog-cache 1 ";
/// Past this many logs, one request for the whole part is likely to be faster.
const MAX_LOGS: usize = 24;

/// A catalog as it was last seen.
#[derive(Debug)]
struct CurrentCatalog {
    summary: Summary,
    /// The parts share their logs.
    logs: Mutex<HashMap<String, Arc<Vec<u8>>>>,
}

#[derive(Debug)]
pub(super) struct Catalogs {
    /// Where copies are kept between runs.
    directory: Option<PathBuf>,
    current: Mutex<HashMap<Publisher, Arc<CurrentCatalog>>>,
    listings: Mutex<HashMap<Publisher, Arc<[Fmri]>>>,
}

impl Catalogs {
    pub(super) fn new(directory: Option<PathBuf>) -> Self {
        Self { directory, current: Mutex::default(), listings: Mutex::default() }
    }
}

impl Depot {
    pub(super) fn catalog_file(&self, publisher: &Publisher, file: &str) -> Result<Option<Vec<u8>>> {
        if file == ATTRS {
            return self.attrs(publisher);
        }
        let current = locked(&self.catalogs.current).get(publisher).cloned();
        let (Some(current), Some(path)) = (current, self.cache_path(publisher, file)) else {
            return self.fetch_catalog(publisher, file);
        };
        let Some(checkpoint) = current.summary.checkpoint_of(file) else { return self.fetch_catalog(publisher, file) };
        let updated = match load(&path) {
            Some((bytes, _)) if current.summary.matches_signature(file, &bytes) => return Ok(Some(bytes)),
            Some((bytes, since)) => self.apply_logs(publisher, &current, file, &bytes, &since),
            None => None,
        };
        let bytes = match updated {
            Some(bytes) => bytes,
            None => match self.fetch_catalog(publisher, file)? {
                Some(bytes) if current.summary.matches_signature(file, &bytes) => bytes,
                other => return Ok(other),
            },
        };
        // A cache that cannot be written, as in another user's image, only costs time.
        let _ = save(&path, &bytes, &checkpoint);
        Ok(Some(bytes))
    }

    fn fetch_catalog(&self, publisher: &Publisher, file: &str) -> Result<Option<Vec<u8>>> {
        self.fetch_current(self.connection.url_of(Object::Catalog(publisher, file)), Some(publisher), DOCUMENT_LIMIT)
    }

    fn attrs(&self, publisher: &Publisher) -> Result<Option<Vec<u8>>> {
        let damaged = |reason: String| RepoError::Damaged {
            place: self.connection.url_of(Object::Catalog(publisher, ATTRS)),
            reason,
        };
        if !self.connection.supports("catalog", 1)? {
            return Err(RepoError::NotADepot {
                url: self.connection.base.clone(),
                why: "it is a mirror, which serves no catalog",
            });
        }
        let fetch = || {
            let bytes = self.fetch_catalog(publisher, ATTRS)?;
            Ok::<_, RepoError>(bytes.map(|bytes| (Summary::read(&bytes), bytes)))
        };
        let fetched = match fetch()? {
            Some((Err(_), _)) => fetch()?,
            other => other,
        };
        let Some((summary, bytes)) = fetched else {
            // A catalog that has gone missing must not pass for an empty one.
            let count = &self.status()?["repository"]["publishers"][publisher.as_str()]["package-count"];
            return match count.as_u64() {
                Some(1..) => Err(damaged("it is missing, though the depot says that it has packages".into())),
                _ => Ok(None),
            };
        };
        let current = CurrentCatalog { summary: summary.map_err(damaged)?, logs: Mutex::default() };
        locked(&self.catalogs.current).insert(publisher.clone(), Arc::new(current));
        Ok(Some(bytes))
    }

    fn apply_logs(
        &self,
        publisher: &Publisher,
        current: &CurrentCatalog,
        file: &str,
        old: &[u8],
        since: &Checkpoint,
    ) -> Option<Vec<u8>> {
        let names = current.summary.logs_since(since).filter(|names| names.len() <= MAX_LOGS)?;
        let mut logs = Vec::new();
        for name in names {
            let mut fetched = locked(&current.logs);
            if !fetched.contains_key(name) {
                fetched.insert(name.into(), Arc::new(self.fetch_catalog(publisher, name).ok()??));
            }
            logs.push(fetched[name].clone());
        }
        replay(&current.summary, publisher, file, old, since, &logs.iter().map(|log| &log[..]).collect::<Vec<_>>())
    }

    fn cache_path(&self, publisher: &Publisher, file: &str) -> Option<PathBuf> {
        let depot = sha1_hex(self.connection.base.as_bytes());
        Some(self.catalogs.directory.as_ref()?.join(format!("{}-{publisher}", &depot[..16])).join(escape(file)))
    }

    /// The packages that the catalog listed when this was first asked, or since the last publication, sorted.
    pub(super) fn listing(&self, publisher: &Publisher) -> Result<Arc<[Fmri]>> {
        if let Some(listing) = locked(&self.catalogs.listings).get(publisher) {
            return Ok(listing.clone());
        }
        let mut packages = Vec::new();
        if self.attrs(publisher)?.is_some()
            && let Some(bytes) = self.catalog_file(publisher, BASE)?
        {
            let place = self.connection.url_of(Object::Catalog(publisher, BASE));
            packages = packages_in(&bytes, publisher).map_err(|reason| RepoError::Damaged { place, reason })?;
        }
        let listing: Arc<[Fmri]> = packages.into();
        locked(&self.catalogs.listings).insert(publisher.clone(), listing.clone());
        Ok(listing)
    }

    /// Drops what a publication makes stale.
    pub(super) fn clear_cached_lists(&self) {
        locked(&self.catalogs.listings).clear();
        *locked(&self.publishers) = None;
    }
}

fn load(path: &Path) -> Option<(Vec<u8>, Checkpoint)> {
    let mut bytes = std::fs::read(path).ok()?;
    let last_line = bytes.split_off(bytes.iter().rposition(|byte| *byte == b'\n')?);
    let (created, modified) = str::from_utf8(&last_line).ok()?.strip_prefix(MARK)?.split_once(' ')?;
    Some((bytes, Checkpoint { created: created.into(), modified: modified.into() }))
}

fn save(path: &Path, bytes: &[u8], checkpoint: &Checkpoint) -> std::io::Result<()> {
    use std::os::unix::fs::PermissionsExt;
    let directory = path.parent().unwrap_or(path);
    std::fs::create_dir_all(directory)?;
    let mut file =
        tempfile::Builder::new().permissions(std::fs::Permissions::from_mode(0o644)).tempfile_in(directory)?;
    file.write_all(bytes)?;
    write!(file, "{MARK}{} {}", checkpoint.created, checkpoint.modified)?;
    file.persist(path)?;
    Ok(())
}
