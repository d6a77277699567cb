//! One package version of a catalog, and picking such entries by pattern.

use fatpkg_manifest::attr::setting;
use fatpkg_manifest::lineage::Lineage;
use fatpkg_manifest::{Fmri, FmriPattern, Kind, Manifest, Recency};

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
        if !self.actions.contains(setting::LINEAGE) {
            return None;
        }
        let settings = Manifest::parse_kinds(self.fmri.name(), &self.actions, &[Kind::Set]).ok()?;
        Some((Lineage::of(&self.fmri, &settings)?, settings))
    }

    /// The ones of `all` that a pattern stands for. A label, branch or revision is looked for in their actions.
    pub fn named_by<'a>(pattern: &FmriPattern, all: impl IntoIterator<Item = &'a Self>) -> Vec<&'a Self> {
        pattern.filter_version_tree(all, |entry| &entry.fmri, |entry| Some(entry.labelled()?.0))
    }

    pub(crate) fn recency(&self) -> Recency<'_> {
        self.fmri.recency(self.labelled().as_ref().map(|(lineage, _)| lineage))
    }

    /// The newest of one publisher's versions of a name.
    pub(crate) fn newest<'a>(versions: impl IntoIterator<Item = &'a Self>) -> Option<&'a Self> {
        versions.into_iter().max_by_key(|entry| Self::recency(entry))
    }

    /// Puts each package's newest version last in one publisher's catalog. On a label that is the last commit.
    pub fn order_by_recency(catalog: &mut [Self]) {
        for versions in catalog.chunk_by_mut(|a, b| a.fmri.name() == b.fmri.name()) {
            if versions.len() > 1 && versions.iter().any(|entry| entry.labelled().is_some()) {
                // Each entry's settings are parsed once, not once for each comparison.
                let mut order: Vec<&Self> = versions.iter().collect();
                order.sort_by_cached_key(|entry| Self::recency(entry));
                let sorted: Vec<Self> = order.into_iter().cloned().collect();
                versions.clone_from_slice(&sorted);
            }
        }
    }
}
