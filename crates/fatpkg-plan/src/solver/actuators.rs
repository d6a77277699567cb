//! What a package asks to be done to others when it is uninstalled or rejected.
//!
//! A fix that is delivered out of turn uses this to put back the versions that it replaced. Only installed packages are
//! touched, and what the user says of a package counts for more.

use fatpkg_manifest::FmriPattern;
use fatpkg_manifest::attr::setting;

use super::context::{Context, SlotRequest};
use crate::PlanError;

/// What the packages that are to go ask for.
#[derive(Default)]
pub(super) struct Actuators {
    uninstall: Vec<FmriPattern>,
    update: Vec<FmriPattern>,
}

/// A value names a package in full, as a dependency does. A malformed one must not keep its package from being removed.
fn parse(value: &str) -> Option<FmriPattern> {
    let root = if value.starts_with("pkg:/") || value.starts_with('/') { "" } else { "/" };
    format!("{root}{value}").parse().ok()
}

impl<'a> Context<'a> {
    pub(super) fn read_actuators(&self) -> Result<Actuators, PlanError> {
        let mut actuators = Actuators::default();
        for slots in self.slots.values() {
            // A package has not gone while another of its slots stays.
            if slots.iter().any(|slot| slot.installed.is_some() && !slot.rejected) {
                continue;
            }
            for installed in slots.iter().filter_map(|slot| slot.installed) {
                let Some(package) = self.package_in(installed)? else { continue };
                let target = self.state.settings.selector_for(installed);
                let patterns = |name| package.setting_values(name, target).into_iter().filter_map(parse);
                actuators.uninstall.extend(patterns(setting::UNINSTALL_ON_UNINSTALL));
                actuators.update.extend(patterns(setting::UPDATE_ON_UNINSTALL));
            }
        }
        Ok(actuators)
    }

    pub(super) fn apply_actuators(&mut self, actuators: &'a Actuators) -> Result<(), PlanError> {
        for pattern in &actuators.uninstall {
            for slot in self.slots.values_mut().flatten() {
                if !slot.is_named() && slot.installed.is_some_and(|installed| pattern.matches(&installed.fmri)) {
                    slot.rejected = true;
                }
            }
        }
        // An exact install keeps nothing that the user has not named.
        if self.is_exact() {
            return Ok(());
        }
        let is_free = |slot: &SlotRequest<'_>| slot.installed.is_some() && !slot.is_named() && !slot.rejected;
        for pattern in &actuators.update {
            let names: Vec<String> = self.slots.keys().filter(|name| pattern.matches_name(name)).cloned().collect();
            for name in names {
                if !self.has_version_for(pattern, &name)? {
                    continue;
                }
                for slot in self.slots.get_mut(&name).into_iter().flatten().filter(|slot| is_free(slot)) {
                    slot.patterns.push(pattern);
                    slot.is_actuated = true;
                }
            }
        }
        Ok(())
    }
}
