//! One package version of a catalog, and picking such entries by pattern.

use fatpkg_manifest::lineage::{Lineage, VERSION};
use fatpkg_manifest::{Fmri, FmriPattern, Kind, Manifest};

/// What the catalog knows of one package version.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct CatalogEntry {
    /// With publisher and version.
    pub fmri: Fmri,
    /// The SHA-1 of its manifest.
    pub manifest_hash: Option<String>,
    /// Its `depend` and `set` actions, one a line. Empty where only FMRIs were asked for.
    pub actions: String,
}

impl CatalogEntry {
    /// Its place in the version tree and its settings, if it is on a label.
    pub(crate) fn labelled(&self) -> Option<(Lineage, Manifest)> {
        // Most entries are on no label, and need not be parsed.
        if !self.actions.contains(VERSION) {
            return None;
        }
        let settings = Manifest::parse_kinds(self.fmri.name(), &self.actions, &[Kind::Set]).ok()?;
        Some((Lineage::of(&self.fmri, &settings)?, settings))
    }

    /// The ones of `all` that a pattern stands for. A label, branch or revision is looked for in their actions.
    pub fn named_by<'a>(pattern: &FmriPattern, all: impl IntoIterator<Item = &'a Self>) -> Vec<&'a Self> {
        pattern.filter_version_tree(all, |entry| &entry.fmri, |entry| Some(entry.labelled()?.0))
    }

    /// Puts each package's newest version last in one publisher's catalog. On a label that is the last commit.
    pub fn order_by_recency(catalog: &mut [Self]) {
        for versions in catalog.chunk_by_mut(|a, b| a.fmri.name() == b.fmri.name()) {
            if versions.len() > 1 && versions.iter().any(|entry| entry.labelled().is_some()) {
                versions.sort_by_key(|entry| entry.fmri.version().and_then(|version| version.timestamp()));
            }
        }
    }
}
