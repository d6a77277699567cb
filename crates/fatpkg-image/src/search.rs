//! Searching what is installed, and what the publishers offer.

use std::collections::{BTreeMap, BTreeSet};

use fatpkg_manifest::Fmri;
use fatpkg_plan::Package;
use fatpkg_repo::search::{Hit, Query};

use crate::Image;
use crate::error::{ImageError, Result};

impl Image {
    /// Searches the actions that are installed.
    pub fn search_installed(&self, query: &Query) -> Result<Vec<Hit>> {
        let mut hits = Vec::new();
        for slot in &self.state.slots {
            let (mut manifest, selector) = (self.manifest(&slot.fmri)?, self.state.settings.selector_for(slot));
            manifest.actions.retain(|action| selector.admits(action));
            hits.extend(query.hits(&slot.fmri, &manifest.to_string()));
        }
        // The paths of an isolated image are in no manifest.
        if hits.is_empty() && self.is_isolated() {
            for slot in &self.state.slots {
                let actions: String = self.bin.claims_of(slot)?.iter().map(|it| format!("{}\n", it.action)).collect();
                hits.extend(query.hits(&slot.fmri, &actions));
            }
        }
        Ok(hits)
    }

    /// Searches every version at each origin of each enabled publisher, and gives an answer for each.
    pub fn search_origins(&self, query: &Query) -> Vec<Result<Vec<Hit>>> {
        let publishers = self.config.publishers.iter().filter(|it| it.enabled).map(|it| &it.name);
        let endpoints = publishers.flat_map(|name| self.origins.of(name).map(move |endpoint| (name, endpoint)));
        endpoints
            .map(|(name, endpoint)| endpoint.ask(|it| it.search(name, query)).map_err(ImageError::Refused))
            .collect()
    }

    /// Drops the hits in versions that are older than the installed one or that an incorporation rules out, and in
    /// actions for other variants.
    pub fn prune_hits(&self, hits: &mut Vec<Hit>) -> Result<()> {
        let (pins, selector) = (self.pins()?, fatpkg_manifest::Selector::new(&self.state.settings.variants));
        let mut installed = BTreeMap::new();
        for name in hits.iter().map(|hit| hit.fmri.name()).collect::<BTreeSet<_>>() {
            if let Some(slot) = self.state.slots_of(name).first() {
                installed.insert(slot.fmri.name(), self.package_in(slot)?);
            }
        }
        hits.retain(|Hit { fmri, found, .. }| {
            let is_pinned_out = |pin| fmri.version().is_some_and(|version| !version.is_within(pin));
            !installed.get(fmri.name()).is_some_and(|package| is_older(fmri, package))
                && !pins.get(fmri.name()).into_iter().flatten().any(is_pinned_out)
                && found.as_ref().is_none_or(|found| selector.admits(&found.action))
        });
        Ok(())
    }
}

fn is_older(hit: &Fmri, installed: &Package) -> bool {
    // A hit does not say where it is in the version tree, but a label has a publisher of its own.
    if hit.publisher() == installed.fmri().publisher() {
        return hit.recency(installed.lineage()) < installed.fmri().recency(installed.lineage());
    }
    hit.version() < installed.fmri().version()
}
