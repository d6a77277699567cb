//! What a depot keeps in memory.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use fatpkg_manifest::attr::setting;
use fatpkg_manifest::{Fmri, Kind, Manifest, Publisher};
use fatpkg_repo::CatalogEntry;

/// One package version.
pub(crate) struct Package {
    pub(crate) fmri: Fmri,
    pub(crate) summary: String,
    pub(crate) manifest_hash: Option<String>,
}

impl From<CatalogEntry> for Package {
    fn from(entry: CatalogEntry) -> Self {
        // Parsing every entry's settings would take most of the time that a catalog takes.
        let lines: Vec<&str> = entry.actions.lines().filter(|line| line.contains(setting::SUMMARY)).collect();
        let settings = Manifest::parse_kinds("catalog", &lines.join("\n"), &[Kind::Set]).unwrap_or_default();
        let summary = settings.setting(setting::SUMMARY).unwrap_or_default().to_owned();
        Self { fmri: entry.fmri, summary, manifest_hash: entry.manifest_hash }
    }
}

/// One publisher's packages, sorted by name and version.
pub(crate) type Catalog = Arc<[Package]>;

#[derive(Default)]
pub(crate) struct Caches {
    pub(crate) publishers: Mutex<Option<(Instant, Arc<[Publisher]>)>>,
    /// With the revision that each was read at.
    pub(crate) catalogs: Mutex<HashMap<Publisher, (String, Catalog)>>,
    /// By their hashes, with their total size.
    pub(crate) manifests: Mutex<(HashMap<String, Arc<str>>, usize)>,
}

pub(crate) fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
