//! A repository, as the planner asks it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, OnceLock};

use fatpkg_manifest::{Fmri, FmriPattern, ImagePath, Problems};
use fatpkg_plan::{Claim, Contents, Package, Plan, PlanError, Policy, Slot, Source, SourceError, State};
use fatpkg_repo::{CatalogEntry, Repository};
use rayon::prelude::*;

use super::Profile;
use crate::error::Result;

#[derive(Default)]
pub(super) struct Versions {
    pub(super) entries: Vec<CatalogEntry>,
    parsed: OnceLock<Result<Vec<Arc<Package>>, Problems>>,
}

/// A repository's catalogs, read once for any number of plans.
pub struct Offer<'r> {
    repository: &'r Repository,
    policy: Policy,
    pub(super) by_name: BTreeMap<String, Versions>,
}

impl<'r> Offer<'r> {
    /// Reads the catalogs. The default publisher is searched first, and then the others by name.
    pub fn read(repository: &'r Repository) -> Result<Self> {
        let publishers = repository.ranked_publishers()?;
        let mut by_name: BTreeMap<String, Versions> = BTreeMap::new();
        for publisher in &publishers {
            let mut catalog = repository.catalog(publisher)?;
            CatalogEntry::order_by_recency(&mut catalog);
            for entry in catalog {
                by_name.entry(entry.fmri.name().to_owned()).or_default().entries.push(entry);
            }
        }
        let mut policy = Policy::default();
        policy.publishers = publishers.into_iter().map(|publisher| (publisher, true)).collect();
        Ok(Self { repository, policy, by_name })
    }

    /// The plan that fills a new image of `profile` from `source`, which is this offer or a view of it.
    pub(super) fn plan(&self, profile: &Profile, source: &dyn Source) -> Result<Plan, PlanError> {
        let request = profile.request(Default::default());
        let empty = State::new(request.settings.clone().unwrap_or_default(), Vec::new());
        let wanted = fatpkg_plan::solve(&empty, &request, &self.policy, source)?;
        Plan::new(empty, wanted, self)
    }
}

impl Source for Offer<'_> {
    fn names(&self, pattern: &FmriPattern) -> Result<Vec<String>, SourceError> {
        let is_whole_name = pattern.to_string().starts_with("pkg:/") && !pattern.has_wildcards();
        Ok(match is_whole_name {
            true => Vec::from_iter(self.by_name.get_key_value(pattern.name()).map(|(name, _)| name.clone())),
            false => self.by_name.keys().filter(|name| pattern.matches_name(name)).cloned().collect(),
        })
    }

    fn versions(&self, name: &str) -> Result<Vec<Arc<Package>>, SourceError> {
        let Some(Versions { entries, parsed }) = self.by_name.get(name) else { return Ok(Vec::new()) };
        let parse = |entry: &CatalogEntry| Package::new(entry.fmri.clone(), entry.actions.clone()).map(Arc::new);
        Ok(parsed.get_or_init(|| entries.iter().map(parse).collect()).clone()?)
    }
}

impl Contents for Offer<'_> {
    fn manifests(&self, packages: &[&Fmri]) -> Result<Vec<Vec<u8>>, SourceError> {
        let read = |fmri: &&Fmri| {
            let mut entries = self.by_name.get(fmri.name()).into_iter().flat_map(|versions| &versions.entries);
            let hash = entries.find(|entry| entry.fmri == **fmri).and_then(|entry| entry.manifest_hash.as_deref());
            Ok(self.repository.manifest_bytes(fmri, hash)?)
        };
        packages.par_iter().map(read).collect()
    }

    fn neighbours(&self, _: &[&Slot], _: &BTreeSet<ImagePath>) -> Result<Vec<Claim>, SourceError> {
        // Every plan starts from an empty image.
        Ok(Vec::new())
    }
}
