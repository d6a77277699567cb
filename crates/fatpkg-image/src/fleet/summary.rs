//! What each profile of a fleet would get.

use std::collections::{BTreeMap, HashMap};

use fatpkg_manifest::{Fmri, with_causes};
use fatpkg_plan::{Claim, Plan};
use rayon::prelude::*;
use serde::Serialize;

use super::file::Fleet;
use super::index::CatalogIndex;
use super::profile::Profile;

/// One package of a summary.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct PlannedPackage {
    /// With publisher and version.
    pub fmri: Fmri,
    /// The flavor that was chosen.
    pub flavor: String,
    /// The compressed size of its payloads.
    pub download_bytes: u64,
}

/// What a new image of some identical profiles would get.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct PlanSummary {
    /// The profiles' names.
    pub profiles: Vec<String>,
    /// By name.
    pub packages: Vec<PlannedPackage>,
    /// The compressed size of all payloads, each counted once.
    pub download_bytes: u64,
    /// Why they cannot be served, if they cannot.
    pub error: Option<String>,
}

fn download_bytes<'a>(claims: impl Iterator<Item = &'a Claim>) -> u64 {
    let sizes = claims.filter_map(|claim| Some((claim.action.payload()?, claim.action.compressed_size()?)));
    sizes.collect::<HashMap<&str, u64>>().into_values().fold(0, u64::saturating_add)
}

impl PlanSummary {
    fn of(plan: &Plan) -> Self {
        let packages = plan.deliveries.iter().map(|delivery| PlannedPackage {
            fmri: delivery.slot.fmri.clone(),
            flavor: delivery.slot.flavor.to_string(),
            download_bytes: download_bytes(delivery.claims.iter()),
        });
        let total = download_bytes(plan.deliveries.iter().flat_map(|delivery| &delivery.claims));
        Self { packages: packages.collect(), download_bytes: total, ..Self::default() }
    }
}

impl CatalogIndex<'_> {
    /// Plans for every profile. Those that are alike are planned once, and share a summary.
    pub fn plan_fleet(&self, fleet: &Fleet) -> Vec<PlanSummary> {
        let mut positions: BTreeMap<String, usize> = BTreeMap::new();
        let mut distinct: Vec<(&Profile, Vec<String>)> = Vec::new();
        for (name, profile) in &fleet.profiles {
            let position = *positions.entry(profile.to_toml("")).or_insert(distinct.len());
            if position == distinct.len() {
                distinct.push((profile, Vec::new()));
            }
            distinct[position].1.push(name.clone());
        }
        let summarize = |(profile, profiles): (&Profile, Vec<String>)| match self.plan(profile) {
            Ok(plan) => PlanSummary { profiles, ..PlanSummary::of(&plan) },
            Err(error) => PlanSummary { profiles, error: Some(with_causes(&error)), ..PlanSummary::default() },
        };
        distinct.into_par_iter().with_max_len(1).map(summarize).collect()
    }

    /// The old name of [`plan_fleet`](Self::plan_fleet).
    #[deprecated(note = "use `plan_fleet`")]
    pub fn forecast(&self, fleet: &Fleet) -> Vec<PlanSummary> {
        self.plan_fleet(fleet)
    }
}
