//! The target of a plan.

use fatpkg_flavor::Override;
use fatpkg_manifest::{Facets, FmriPattern, Variants};
use fatpkg_plan::{Goal, Policy, Request, Settings};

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

impl Profile {
    /// The request that brings an image with `settings` to this profile, and leaves it no other packages.
    pub fn request(&self, mut settings: Settings) -> Request {
        settings.variants = self.variants.for_new_image();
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
            let mut pattern = format!("/{}", slot.fmri.name());
            if slot.requested != Override::default() {
                pattern += &format!("[{}]", slot.requested);
            }
            install.push(pattern.parse()?);
        }
        install.dedup();
        let defaults = Variants::default().for_new_image();
        let variants = settings.variants.iter().filter(|(name, value)| defaults.get(name) != Some(value)).collect();
        Ok(Profile { variants, facets: settings.facets.clone(), flavor, install })
    }
}
