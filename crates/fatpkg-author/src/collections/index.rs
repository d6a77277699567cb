//! The packages that a list may name.

use std::cell::RefCell;
use std::collections::HashMap;

use fatpkg_manifest::attr::setting;
use fatpkg_manifest::lineage::Lineage;
use fatpkg_manifest::{Fmri, FmriPattern, Kind, Manifest, Publisher};

use crate::lookup::{self, CatalogEntry, LookupError, PackageSource};

struct Entry<'s, S> {
    source: &'s S,
    fmri: Fmri,
    manifest_hash: Option<String>,
    lineage: Option<Lineage>,
}

impl<S> Entry<'_, S> {
    /// A pattern for its name in just its publisher, or on just its branch.
    fn stem(&self) -> String {
        match &self.lineage {
            Some(lineage) => format!("{}={}", self.fmri.name(), lineage.branch().of_source()),
            None => self.fmri.stem(),
        }
    }
}

/// The catalogs of some repositories, read once for all the lines of a list.
pub struct CatalogIndex<'s, S> {
    entries: Vec<Entry<'s, S>>,
    /// Where each payload of the packages that were named is.
    payloads: RefCell<HashMap<String, (&'s S, Publisher)>>,
}

impl<'s, S: PackageSource> CatalogIndex<'s, S> {
    /// A version that several sources have comes from the first.
    pub fn new(sources: &'s [S]) -> Result<Self, LookupError> {
        let mut entries = Vec::new();
        for source in sources {
            for CatalogEntry { fmri, manifest_hash, actions } in source.catalog()? {
                let mut lineage = None;
                // Most packages are on no label, and need not be parsed.
                if actions.contains(setting::LINEAGE) {
                    lineage = Lineage::of(&fmri, &Manifest::parse_kinds(fmri.name(), &actions, &[Kind::Set])?);
                }
                entries.push(Entry { source, fmri, manifest_hash, lineage });
            }
        }
        Ok(Self { entries, payloads: RefCell::default() })
    }

    /// The manifest of the newest version of the one package that `pattern` names, with its full FMRI.
    pub fn newest_manifest(&self, pattern: &FmriPattern) -> Result<Manifest, LookupError> {
        self.newest_manifest_among(pattern, |_| true)
    }

    pub(super) fn newest_manifest_among(
        &self,
        pattern: &FmriPattern,
        is_allowed: impl Fn(&Fmri) -> bool,
    ) -> Result<Manifest, LookupError> {
        let matches = |entry: &&Entry<'s, S>| {
            pattern.matches_version_tree(&entry.fmri, entry.lineage.as_ref()) && is_allowed(&entry.fmri)
        };
        let mut found: Vec<_> = self.entries.iter().filter(matches).collect();
        let name = pattern.resolve_one(found.iter().map(|entry| entry.fmri.name()))?;
        found.retain(|entry| entry.fmri.name() == name);
        lookup::only_one(pattern, found.iter().map(|entry| entry.stem()))?;
        // Of equals, `max_by_key` takes the last.
        let newest = found.into_iter().rev().max_by_key(|&entry| entry.fmri.recency(entry.lineage.as_ref()));
        let Entry { source, fmri, manifest_hash, .. } = newest.ok_or_else(|| lookup::no_match(pattern))?;
        let mut manifest = source.manifest(fmri, manifest_hash.as_deref())?;
        manifest.set_fmri(fmri);
        if let Some(publisher) = fmri.publisher() {
            let mut payloads = self.payloads.borrow_mut();
            for payload in manifest.actions.iter().filter_map(|action| action.payload()) {
                payloads.insert(payload.to_owned(), (*source, publisher.clone()));
            }
        }
        Ok(manifest)
    }

    /// Where a payload is, if one of the manifests that this has given names it.
    pub fn locate_payload(&self, hash: &str) -> Option<(&'s S, Publisher)> {
        self.payloads.borrow().get(hash).cloned()
    }
}
