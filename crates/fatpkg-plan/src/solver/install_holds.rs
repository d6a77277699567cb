//! What keeps a release in place when single packages are installed or updated.
//!
//! An incorporation with `pkg.depend.install-hold` moves only if it is named, or if a named package has a hold that
//! covers its own. One without a hold stays if it can: the named packages first try the versions that fit it. That is
//! left out where installed packages depend on it by version, for then it is meant to move along with them.

use std::collections::BTreeSet;

use fatpkg_manifest::attr::setting;

use super::context::{Context, SlotRequest};
use crate::{Goal, Package, PlanError};

/// Whether `outer` is `hold`, or leads its dotted name, as `core-os` does `core-os.osnet`.
fn covers(outer: &str, hold: &str) -> bool {
    hold.strip_prefix(outer).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
}

impl Context<'_> {
    fn install_hold<'p>(&self, package: &'p Package) -> Option<&'p str> {
        package.setting(setting::INSTALL_HOLD, self.settings.selector())
    }

    /// Holds, or asks to stay, the incorporations that `hold_installed` has left free to move.
    pub(super) fn hold_incorporations(&mut self) -> Result<(), PlanError> {
        self.lifted_holds = self.find_lifted_holds()?;
        if self.updates_all {
            return Ok(());
        }
        let (mut held, mut staying) = (Vec::new(), BTreeSet::new());
        for (name, slots) in &self.slots {
            for (number, slot) in slots.iter().enumerate().filter(|(_, slot)| slot.kept && !slot.held) {
                let Some(installed) = slot.installed else { continue };
                let Some(package) = self.package_in(installed)? else { continue };
                if !self.supports(&package) || !self.is_incorporation(&package, installed)? {
                    continue;
                }
                if self.unlifted_hold(&package).is_some() {
                    held.push((name.clone(), number));
                } else if !installed.fmri.is_group() {
                    staying.insert(name.clone());
                }
            }
        }
        for (name, number) in held {
            self.slots.entry(name).and_modify(|slots| slots[number].held = true);
        }
        self.drop_versioned_targets(&mut staying)?;
        self.staying.replace(staying);
        Ok(())
    }

    /// The holds of the packages that the request may move, each with its package's name.
    fn find_lifted_holds(&self) -> Result<BTreeSet<(String, String)>, PlanError> {
        let mut lifted = BTreeSet::new();
        for (name, slots) in &self.slots {
            for slot in slots.iter().filter(|slot| slot.is_named() || (self.updates_all && !slot.rejected)) {
                let versions = self.versions(name)?;
                let mut others = versions.iter().filter(|it| slot.patterns_match(it) && !slot.has_installed(it));
                // Naming just what is installed lifts nothing.
                let Some(newest) = others.next() else { continue };
                for package in slot.installed_package(&versions).into_iter().chain([&**newest]) {
                    lifted.extend(self.install_hold(package).map(|hold| (name.clone(), hold.to_owned())));
                }
            }
        }
        Ok(lifted)
    }

    /// A package's hold, unless that of another package lifts it.
    pub(super) fn unlifted_hold<'p>(&self, package: &'p Package) -> Option<&'p str> {
        let hold = self.install_hold(package)?;
        let is_lifted =
            self.lifted_holds.iter().any(|(name, outer)| name != package.fmri().name() && covers(outer, hold));
        if is_lifted { None } else { Some(hold) }
    }

    /// Takes out of `names` those that a remaining package depends on by version.
    fn drop_versioned_targets(&self, names: &mut BTreeSet<String>) -> Result<(), PlanError> {
        let remains = |slot: &&SlotRequest<'_>| !slot.rejected;
        for installed in self.slots.values().flatten().filter(remains).filter_map(|slot| slot.installed) {
            if names.is_empty() {
                break;
            }
            for dependency in self.installed_dependencies(installed)? {
                for target in dependency.targets.iter().filter(|target| target.version().is_some()) {
                    names.remove(target.name());
                }
            }
        }
        Ok(())
    }

    /// Refuses a change of facets that frees every package from its incorporation.
    pub(super) fn check_version_locks(&self) -> Result<(), PlanError> {
        const ALL_LIFTED: (&str, bool) = ("facet.version-lock.*", false);
        let [before, after] =
            [&self.state.settings, &self.settings].map(|settings| settings.facets.iter().any(|it| it == ALL_LIFTED));
        if matches!(self.request.goal, Goal::Keep) && after && !before {
            return Err(PlanError::AllVersionLocks);
        }
        Ok(())
    }
}
