//! A depot's catalogs, kept between runs and brought up to date from its logs.
//!
//! Whatever comes from the cache or from a log is used only if it has the signature that the depot's present
//! `catalog.attrs` gives. If not, the part is fetched whole.

use std::collections::{BTreeMap, HashMap};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use fatpkg_manifest::Publisher;

use super::{DOCUMENT_LIMIT, Depot, Item, locked};
use crate::catalog::follow::{Age, Summary, packages_in, replay};
use crate::error::{RepoError, Result};
use crate::layout::escape;
use crate::payload::sha1_hex;

const ATTRS: &str = "catalog.attrs";
/// Begins the last line of a cached part. The rest of that line is the part's age.
const MARK: &str = "\nfatpkg-catalog-cache 1 ";
/// Past this many logs, one request for the whole part is likely to be faster.
const MOST_LOGS: usize = 24;

/// The file names of each package's versions, by the name of its directory.
type Listing = BTreeMap<String, Vec<String>>;

/// A catalog as it was last seen.
#[derive(Debug)]
struct Seen {
    summary: Summary,
    /// The parts share their logs.
    logs: Mutex<HashMap<String, Arc<Vec<u8>>>>,
}

#[derive(Debug, Default)]
pub(super) struct Catalogs {
    seen: Mutex<HashMap<Publisher, Arc<Seen>>>,
    listings: Mutex<HashMap<Publisher, Arc<Listing>>>,
}

impl Depot {
    pub(super) fn catalog_file(&self, publisher: &Publisher, file: &str) -> Result<Option<Vec<u8>>> {
        if file == ATTRS {
            return self.attrs(publisher);
        }
        let seen = locked(&self.catalogs.seen).get(publisher).cloned();
        let (Some(seen), Some(path)) = (seen, self.cache_path(publisher, file)) else {
            return self.fetch_catalog(publisher, file);
        };
        let Some(age) = seen.summary.age_of(file) else { return self.fetch_catalog(publisher, file) };
        let updated = match load(&path) {
            Some((bytes, _)) if seen.summary.vouches_for(file, &bytes) => return Ok(Some(bytes)),
            Some((bytes, since)) => self.caught_up(publisher, &seen, file, &bytes, &since),
            None => None,
        };
        let bytes = match updated {
            Some(bytes) => bytes,
            None => match self.fetch_catalog(publisher, file)? {
                Some(bytes) if seen.summary.vouches_for(file, &bytes) => bytes,
                other => return Ok(other),
            },
        };
        // A cache that cannot be written, as in another user's image, only costs time.
        let _ = keep(&path, &bytes, &age);
        Ok(Some(bytes))
    }

    fn fetch_catalog(&self, publisher: &Publisher, file: &str) -> Result<Option<Vec<u8>>> {
        self.fetch_current(&Item::Catalog(publisher.as_str(), file), Some(publisher.as_str()), DOCUMENT_LIMIT)
    }

    fn attrs(&self, publisher: &Publisher) -> Result<Option<Vec<u8>>> {
        let damaged = |reason: String| RepoError::Damaged {
            place: self.url_of(&Item::Catalog(publisher.as_str(), ATTRS)),
            reason,
        };
        if !self.supports("catalog", 1)? {
            return Err(RepoError::NotADepot {
                url: self.base.clone(),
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
        let seen = Seen { summary: summary.map_err(damaged)?, logs: Mutex::default() };
        locked(&self.catalogs.seen).insert(publisher.clone(), Arc::new(seen));
        Ok(Some(bytes))
    }

    fn caught_up(&self, publisher: &Publisher, seen: &Seen, file: &str, old: &[u8], since: &Age) -> Option<Vec<u8>> {
        let names = seen.summary.logs_since(since).filter(|names| names.len() <= MOST_LOGS)?;
        let mut logs = Vec::new();
        for name in names {
            let mut fetched = locked(&seen.logs);
            if !fetched.contains_key(name) {
                fetched.insert(name.into(), Arc::new(self.fetch_catalog(publisher, name).ok()??));
            }
            logs.push(fetched[name].clone());
        }
        replay(&seen.summary, publisher, file, old, since, &logs.iter().map(|log| &log[..]).collect::<Vec<_>>())
    }

    fn cache_path(&self, publisher: &Publisher, file: &str) -> Option<PathBuf> {
        let depot = sha1_hex(self.base.as_bytes());
        Some(self.client.access.cache.as_ref()?.join(format!("{}-{publisher}", &depot[..16])).join(escape(file)))
    }

    /// The packages that the catalog listed when this was first asked, or since the last publication.
    pub(super) fn listing(&self, publisher: &Publisher) -> Result<Arc<Listing>> {
        if let Some(listing) = locked(&self.catalogs.listings).get(publisher) {
            return Ok(listing.clone());
        }
        const BASE: &str = "catalog.base.C";
        let mut listing = Listing::new();
        if self.attrs(publisher)?.is_some()
            && let Some(bytes) = self.catalog_file(publisher, BASE)?
        {
            let place = self.url_of(&Item::Catalog(publisher.as_str(), BASE));
            for fmri in packages_in(&bytes, publisher).map_err(|reason| RepoError::Damaged { place, reason })? {
                let version = fmri.version().map(|version| escape(&version.to_string()));
                listing.entry(escape(fmri.name())).or_default().extend(version);
            }
        }
        let listing = Arc::new(listing);
        locked(&self.catalogs.listings).insert(publisher.clone(), listing.clone());
        Ok(listing)
    }

    /// Drops what a publication makes stale.
    pub(super) fn forget(&self) {
        locked(&self.catalogs.listings).clear();
        *locked(&self.publishers) = None;
    }
}

fn load(path: &Path) -> Option<(Vec<u8>, Age)> {
    let mut bytes = std::fs::read(path).ok()?;
    let last_line = bytes.split_off(bytes.iter().rposition(|byte| *byte == b'\n')?);
    let (created, modified) = str::from_utf8(&last_line).ok()?.strip_prefix(MARK)?.split_once(' ')?;
    Some((bytes, Age { created: created.into(), modified: modified.into() }))
}

fn keep(path: &Path, bytes: &[u8], age: &Age) -> std::io::Result<()> {
    use std::os::unix::fs::PermissionsExt;
    let directory = path.parent().unwrap_or(path);
    std::fs::create_dir_all(directory)?;
    let mut file =
        tempfile::Builder::new().permissions(std::fs::Permissions::from_mode(0o644)).tempfile_in(directory)?;
    file.write_all(bytes)?;
    write!(file, "{MARK}{} {}", age.created, age.modified)?;
    file.persist(path).map(drop).map_err(|failure| failure.error)
}
