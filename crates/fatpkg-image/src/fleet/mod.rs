//! Planning for many machines against one repository, with no image on disk.

mod check;
mod file;
mod offer;

use std::collections::{BTreeMap, HashMap};

pub use check::{Fault, Verdict};
use fatpkg_flavor::Override;
use fatpkg_manifest::with_causes;
use fatpkg_manifest::{Facets, Fmri, FmriPattern, Variants};
use fatpkg_plan::{Claim, Goal, Plan, Policy, Request, Settings};
pub use file::Fleet;
pub use offer::Offer;
use rayon::prelude::*;
use serde::Serialize;

use crate::Image;
use crate::error::Result;

/// What a machine is, and what it is to have.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Profile {
    /// Its variants, beyond those that every new image has.
    pub variants: Variants,
    /// Its facets.
    pub facets: Facets,
    /// Its own layer of the system flavor.
    pub flavor: Override,
    /// The packages that it asks for.
    pub install: Vec<FmriPattern>,
}

/// The variants of a new image, unless they are set otherwise.
const USUAL: [(&str, &str); 2] = [("variant.opensolaris.zone", "global"), ("variant.opensolaris.imagetype", "full")];

impl Profile {
    /// The request that brings an image with `settings` to this profile, and leaves it no other packages.
    pub fn request(&self, mut settings: Settings) -> Request {
        settings.variants = USUAL.into_iter().chain(self.variants.iter()).collect();
        (settings.facets, settings.flavor) = (self.facets.clone(), self.flavor.clone());
        let mut request = Request::from(Goal::ExactInstall(self.install.clone()));
        request.settings = Some(settings);
        request
    }
}

impl Image {
    /// The profile that gives this image's settings, and the packages that were asked for by name.
    pub fn profile(&self) -> Result<Profile> {
        let settings = &self.state.settings;
        // What the processor and the image's files add has to be spelled out for a plan that has neither.
        let (whole, plain) = (self.flavor()?, Policy::default().system_flavor(settings));
        let flavor =
            if whole == plain { settings.flavor.clone() } else { whole.to_string().parse().unwrap_or_default() };
        let mut install = Vec::new();
        for slot in self.state.slots.iter().filter(|slot| slot.manual) {
            let requested = Some(&slot.requested).filter(|it| **it != Override::default()).map(|it| format!("[{it}]"));
            install.push(format!("/{}{}", slot.fmri.name(), requested.unwrap_or_default()).parse()?);
        }
        install.dedup();
        let variants = settings.variants.iter().filter(|setting| !USUAL.contains(setting)).collect();
        Ok(Profile { variants, facets: settings.facets.clone(), flavor, install })
    }
}

/// One package of a forecast.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Planned {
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
pub struct Forecast {
    /// The profiles' names.
    pub profiles: Vec<String>,
    /// By name.
    pub packages: Vec<Planned>,
    /// The compressed size of all payloads, each counted once.
    pub download_bytes: u64,
    /// Why they cannot be served, if they cannot.
    pub error: Option<String>,
}

fn download_bytes<'a>(claims: impl Iterator<Item = &'a Claim>) -> u64 {
    let sizes = claims.filter_map(|claim| Some((claim.action.payload()?, claim.get("pkg.csize").parse().ok()?)));
    sizes.collect::<HashMap<&str, u64>>().into_values().fold(0, u64::saturating_add)
}

impl Forecast {
    fn of(plan: &Plan) -> Self {
        let packages = plan.deliveries.iter().map(|delivery| Planned {
            fmri: delivery.slot.fmri.clone(),
            flavor: delivery.slot.flavor.to_string(),
            download_bytes: download_bytes(delivery.claims.iter()),
        });
        let total = download_bytes(plan.deliveries.iter().flat_map(|delivery| &delivery.claims));
        Self { packages: packages.collect(), download_bytes: total, ..Self::default() }
    }
}

impl Offer<'_> {
    /// Plans for every profile. Those that are alike are planned once, and share a forecast.
    pub fn forecast(&self, fleet: &Fleet) -> Vec<Forecast> {
        let mut places: BTreeMap<String, usize> = BTreeMap::new();
        let mut kinds: Vec<(&Profile, Vec<String>)> = Vec::new();
        for (name, profile) in &fleet.profiles {
            let place = *places.entry(profile.to_toml("")).or_insert(kinds.len());
            kinds.extend((place == kinds.len()).then(|| (profile, Vec::new())));
            kinds[place].1.push(name.clone());
        }
        let forecast = |(profile, profiles): (&Profile, Vec<String>)| match self.plan(profile, self) {
            Ok(plan) => Forecast { profiles, ..Forecast::of(&plan) },
            Err(error) => Forecast { profiles, error: Some(with_causes(&error)), ..Forecast::default() },
        };
        kinds.into_par_iter().with_max_len(1).map(forecast).collect()
    }
}
