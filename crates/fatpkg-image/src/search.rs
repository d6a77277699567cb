//! Searching what is installed, and what the publishers offer.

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
        hits.retain(|Hit { fmri, found, .. }| {
            let oldest = self.state.slots_of(fmri.name()).first().and_then(|slot| slot.fmri.version());
            let is_pinned_out = |pin| fmri.version().is_some_and(|version| !version.is_within(pin));
            fmri.version() >= oldest
                && !pins.get(fmri.name()).into_iter().flatten().any(is_pinned_out)
                && found.as_ref().is_none_or(|found| selector.admits(&found.action))
        });
        Ok(())
    }
}
