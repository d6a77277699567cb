//! The target of a plan.

use std::collections::{BTreeMap, BTreeSet};

use fatpkg_flavor::Override;
use fatpkg_manifest::{Components, Facets, FmriPattern, Variants};
use fatpkg_plan::{Goal, MediatorChoice, Request, Settings};

use crate::overrides::Overrides;

/// What a machine is, and what it is to have. Where a field is `None`, an image keeps what it has.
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
    /// The components that its patterns stand for. A pattern that is not here stands for whole packages.
    pub components: Vec<(FmriPattern, Components)>,
    /// Packages that it has as well, but that do not count as asked for by name.
    pub(super) automatic: Vec<FmriPattern>,
    pub(super) isolated: Option<bool>,
    pub(super) mediators: Option<BTreeMap<String, MediatorChoice>>,
    pub(super) avoided: Option<BTreeSet<String>>,
    pub(super) overrides: Overrides,
}

impl Profile {
    /// The request that brings an image with `settings` to this profile, and leaves it no other packages.
    pub fn request(&self, mut settings: Settings) -> Request {
        settings.variants = self.variants.for_new_image();
        (settings.facets, settings.flavor) = (self.facets.clone(), self.flavor.clone());
        settings.mediators = self.mediators.clone().unwrap_or(settings.mediators);
        settings.avoided = self.avoided.clone().unwrap_or(settings.avoided);
        let mut request = Request::from(Goal::Install([&self.install[..], &self.automatic].concat()));
        request.settings = Some(settings);
        request.components.clone_from(&self.components);
        (request.afresh, request.keep_existing) = (true, true);
        request
    }
}

/// The name of a layout, in a fleet file and in messages.
pub(super) fn layout_name(is_isolated: bool) -> &'static str {
    if is_isolated { "isolated" } else { "shared" }
}
