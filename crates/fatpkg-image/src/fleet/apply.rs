//! Bringing an image to a profile.

use std::collections::BTreeMap;

use fatpkg_flavor::Override;
use fatpkg_manifest::FmriPattern;
use fatpkg_plan::{MediatorChoice, Plan, Policy, Settings, State};

use super::profile::{Profile, layout_name};
use crate::catalog::Catalog;
use crate::error::{ImageError, Result};
use crate::{Image, LockedImage};

impl Image {
    /// Goes by a profile's publishers, properties, freezes and other choices that no plan holds, for as long as the
    /// image is open. Gives a line for each that differs from the image's own.
    pub fn assume(&mut self, profile: &Profile) -> Result<Vec<String>> {
        self.add_overrides(&profile.overrides)
    }

    /// The plan that gives the image what a new image of a profile would get, without the packages in `reject`. The
    /// profile should have been [assumed](Self::assume).
    pub fn plan_profile(&self, profile: &Profile, reject: &[FmriPattern]) -> Result<Plan> {
        if let Some(wanted) = profile.isolated.filter(|wanted| *wanted != self.is_isolated()) {
            let (wanted, own) = (layout_name(wanted), layout_name(self.is_isolated()));
            return Err(ImageError::Refused(format!(
                "the profile is for the {wanted} layout, and this image has the {own} one; \
                 make a new one with `image-create --layout {wanted}`"
            )));
        }
        self.check_key_files()?;
        self.plan_state(self.solve_profile(profile, reject, &self.policy()?)?)
    }

    pub(super) fn solve_profile(&self, profile: &Profile, reject: &[FmriPattern], policy: &Policy) -> Result<State> {
        let mut request = profile.request(self.state.settings.clone());
        request.reject = reject.to_vec();
        let mut settings = request.settings.take().unwrap_or_default();
        self.keep_implied_settings(&mut settings, policy)?;
        let avoided = request.settings.insert(settings).avoided.clone();

        let mut wanted = fatpkg_plan::solve(&self.state, &request, policy, &Catalog::checking(self))?;
        for slot in wanted.slots.iter_mut().filter(|slot| slot.manual) {
            let name = slot.fmri.name();
            if profile.automatic.iter().any(|pattern| pattern.matches_name(name))
                && let Some(package) = self.packages(name)?.iter().find(|package| *package.fmri() == slot.fmri)
            {
                let names_slot = |pattern: &FmriPattern| {
                    package.is_named_by(pattern) && pattern.flavor().cloned().unwrap_or_default() == slot.requested
                };
                slot.manual = profile.install.iter().any(names_slot) || !profile.automatic.iter().any(names_slot);
            }
            if !slot.manual && avoided.contains(name) {
                wanted.settings.avoided.insert(name.to_owned());
            }
            // Spelling out the flavor that a slot has is no new request.
            if slot.requested == Override::from(slot.flavor.clone())
                && let Some(installed) = self.state.find(slot)
            {
                slot.requested = installed.requested.clone();
            }
        }
        Ok(wanted)
    }

    /// A profile spells out what an image gets from its processor, its files and its past. Where the image still gets
    /// just that, its own settings stay.
    fn keep_implied_settings(&self, settings: &mut Settings, policy: &Policy) -> Result<()> {
        let own = &self.state.settings;
        if settings.variants.arch() == own.variants.arch() && settings.flavor == self.spelled_flavor(policy) {
            settings.flavor = own.flavor.clone();
        }
        if settings.mediators == self.spelled_mediators()? {
            settings.mediators.clone_from(&own.mediators);
        }
        Ok(())
    }

    /// The setting that gives this image's flavor to one that knows neither its processor nor its files.
    pub(super) fn spelled_flavor(&self, policy: &Policy) -> Override {
        let settings = &self.state.settings;
        let whole = policy.system_flavor(settings);
        if whole == Policy::default().system_flavor(settings) { settings.flavor.clone() } else { whole.into() }
    }

    /// The image's choices for mediators, and the implementations that are in use only because they came first.
    pub(super) fn spelled_mediators(&self) -> Result<BTreeMap<String, MediatorChoice>> {
        let settings = &self.state.settings;
        let mut choices = settings.mediators.clone();
        for (name, default) in settings.default_mediations(&self.mediated_links()?) {
            if let Some(in_use) = settings.mediations.get(&name)
                && in_use.implementation != default.implementation
            {
                choices.entry(name).or_default().implementation.clone_from(&in_use.implementation);
            }
        }
        Ok(choices)
    }
}

impl LockedImage {
    /// See [`Image::assume`]. The next plan that is applied commits these choices with it. Without one,
    /// [`commit_assumed`](Self::commit_assumed) does.
    pub fn assume(&mut self, profile: &Profile) -> Result<Vec<String>> {
        self.image.assume(profile)
    }
}
