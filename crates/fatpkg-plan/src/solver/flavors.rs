//! Which flavors of one version a slot could take.

use std::collections::BTreeSet;

use fatpkg_flavor::{Flavor, Override, Preference};
use fatpkg_manifest::Selector;

use super::context::{Context, SlotRequest};
use crate::Package;

impl<'a> Context<'a> {
    pub(super) fn flavor_preference(&self, slot: &SlotRequest<'a>) -> Preference {
        let mut preference = Preference::new(self.system.clone());
        if let Some(installed) = self.inherited(slot).or(slot.beside) {
            // A new system flavor takes the place of affinity, except for what was asked for in brackets.
            let affinity = if self.changes_flavor { installed.requested.flavor() } else { &installed.flavor };
            preference = preference.installed(affinity);
        }
        for spec in slot.patterns.iter().filter_map(|pattern| pattern.flavor()) {
            preference = preference.requested(spec);
        }
        if let Some(spec) = slot.word_size.and_then(|size| self.system.with_word_size(size)) {
            preference = preference.requested(&spec);
        }
        preference
    }

    /// Whether a package has a build for the image's variants, in a flavor that the slot could take.
    pub(super) fn has_build_for(&self, slot: &SlotRequest<'a>, package: &Package) -> bool {
        let flavors = package.settings().flavors(Selector::new(&self.settings.variants));
        self.supports(package) && self.choose_flavor(slot, package, &flavors, &self.flavor_preference(slot)).is_some()
    }

    /// The one that fits best.
    pub(super) fn choose_flavor<'f>(
        &self,
        slot: &SlotRequest<'a>,
        package: &Package,
        flavors: &'f [Flavor],
        preference: &Preference,
    ) -> Option<&'f Flavor> {
        if slot.has_installed(package)
            && self.keeps_flavor(slot)
            && let Some(installed) = slot.installed
            && let Some(same) = flavors.iter().find(|flavor| **flavor == installed.flavor)
        {
            return Some(same);
        }
        // What took brackets to install, against the system's flavor, takes them to update.
        if !self.changes_flavor
            && !slot.names_flavor()
            && let Some(installed) = self.inherited(slot)
            && installed.requested != Override::default()
            && self.system.score(&installed.flavor).is_none()
        {
            return preference.clone().requested(&installed.requested).choose(flavors);
        }
        preference.choose(flavors)
    }

    /// Whether a slot that stays at its version also stays at its flavor.
    fn keeps_flavor(&self, slot: &SlotRequest<'_>) -> bool {
        let Some(installed) = slot.installed else { return false };
        if self.changes_flavor || self.is_exact() || slot.names_flavor() {
            return false;
        }
        let is_updated = self.updates_all || slot.is_named();
        !is_updated || self.system.overridden(&installed.requested).score(&installed.flavor).is_some()
    }

    /// The other flavors that fit and have components to offer, in order, each with those that `best` lacks.
    pub(super) fn flavors_for_components(
        &self,
        package: &Package,
        best: &Flavor,
        flavors: &[Flavor],
        preference: &Preference,
    ) -> Vec<(Flavor, BTreeSet<String>)> {
        if flavors.len() < 2 || self.best_flavor_only.borrow().contains(package.fmri()) {
            return Vec::new();
        }
        let Some(of_best) = self.components_of(package, best) else { return Vec::new() };
        let (mut remaining, mut offered, mut found) = (flavors.to_vec(), vec![of_best], Vec::new());
        while let Some(next) = preference.choose(&remaining).cloned() {
            remaining.retain(|flavor| *flavor != next);
            let own = self.components_of(package, &next).unwrap_or_default();
            if !offered.iter().any(|earlier| own.is_subset(earlier)) {
                found.push((next, &own - &offered[0]));
                offered.push(own);
            }
        }
        found
    }
}
