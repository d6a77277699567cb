//! Which packages a listing shows.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use fatpkg_flavor::{Flavor, Preference};
use fatpkg_manifest::{DependKind, Fmri, FmriPattern, Publisher, Selector, Version};
use fatpkg_plan::{Package, Slot};

use crate::Image;
use crate::error::Result;

/// Which versions to list. Where the image has temporary sources, only their packages are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum View {
    /// The installed ones.
    Installed,
    /// The installed ones that have newer versions available.
    Upgradable,
    /// The installed ones, and of other packages the newest that incorporations and variants allow.
    Installable,
    /// Each publisher's newest that variants allow.
    Newest,
    /// Every version, for any variant.
    All,
    /// Of the newest, the one from the first publisher in the search order, and the one on each label.
    Preferred,
    /// The same, whatever variants they are for.
    PreferredForAnyVariant,
}

/// A package version in a listing.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Listed {
    /// What the catalog says of it.
    pub package: Arc<Package>,
    /// Its slot, if it is installed.
    pub slot: Option<Slot>,
    /// The flavor that is installed, or else would be.
    pub flavor: Flavor,
}

/// The answer to a listing.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Inventory {
    /// By name, then the publishers' order, then newest first.
    pub packages: Vec<Listed>,
    /// The patterns that matched nothing.
    pub unmatched: Vec<FmriPattern>,
}

impl Image {
    /// The packages that patterns match; with none, all.
    pub fn inventory(&self, view: View, patterns: &[FmriPattern]) -> Result<Inventory> {
        let everything = ["*".parse()?];
        let system = self.policy()?.system_flavor(&self.state.settings);
        let (mut inventory, mut seen) = (Inventory::default(), BTreeSet::new());
        let pins = if view == View::Installable { self.pins()? } else { BTreeMap::new() };
        for pattern in if patterns.is_empty() { &everything } else { patterns } {
            let found = match view {
                View::Installed | View::Upgradable => self.installed(view, pattern, &system)?,
                _ => self.available(view, pattern, &system, &pins)?,
            };
            if found.is_empty() && !patterns.is_empty() {
                inventory.unmatched.push(pattern.clone());
            }
            for listed in found {
                // Only several patterns can match a package twice.
                if patterns.len() < 2 || seen.insert((listed.package.fmri().clone(), listed.flavor.clone())) {
                    inventory.packages.push(listed);
                }
            }
        }
        inventory.packages.sort_by(|a, b| {
            let (one, other) = (a.package.fmri(), b.package.fmri());
            (one.name(), self.search_order(one), b.package.recency()).cmp(&(
                other.name(),
                self.search_order(other),
                a.package.recency(),
            ))
        });
        Ok(inventory)
    }

    /// Publishers that the image does not have come last, by name.
    fn search_order<'a>(&self, fmri: &'a Fmri) -> (usize, Option<&'a Publisher>) {
        let rank = self.config.publishers.iter().position(|own| Some(&own.name) == fmri.publisher());
        (rank.unwrap_or(usize::MAX), fmri.publisher())
    }

    fn installed(&self, view: View, pattern: &FmriPattern, system: &Flavor) -> Result<Vec<Listed>> {
        let mut found = Vec::new();
        let slots = match pattern.lineage() {
            Some(_) => self.state.slots.iter().filter(|slot| pattern.matches_name(slot.fmri.name())).collect(),
            None => self.state.matching(pattern, system),
        };
        for slot in slots {
            let package = self.package_in(slot)?;
            if package.is_named_by(pattern) && (view == View::Installed || self.has_newer(slot, &package)?) {
                found.push(Listed { package: package.into(), slot: Some(slot.clone()), flavor: slot.flavor.clone() });
            }
        }
        Ok(found)
    }

    fn has_newer(&self, slot: &Slot, installed: &Package) -> Result<bool> {
        let own = slot.fmri.publisher().and_then(|name| self.config.publisher(name));
        let is_sticky = own.is_some_and(|publisher| publisher.enabled && publisher.sticky);
        Ok(self.packages(slot.fmri.name())?.iter().any(|it| {
            installed.is_older_than(it)
                && (!is_sticky || it.fmri().publisher() == slot.fmri.publisher())
                && self.state.settings.selector().unsupported(it.settings()).is_none()
        }))
    }

    /// The versions that installed incorporations hold each name within.
    pub fn pins(&self) -> Result<BTreeMap<String, Vec<Version>>> {
        let mut pins: BTreeMap<String, Vec<Version>> = BTreeMap::new();
        for (_, dependency) in self.dependencies()?.iter().filter(|(_, it)| it.kind == DependKind::Incorporate) {
            for target in &dependency.targets {
                pins.entry(target.name().to_owned()).or_default().extend(target.version().cloned());
            }
        }
        Ok(pins)
    }

    fn available(
        &self,
        view: View,
        pattern: &FmriPattern,
        system: &Flavor,
        pins: &BTreeMap<String, Vec<Version>>,
    ) -> Result<Vec<Listed>> {
        let (target, mut found) = (self.state.settings.selector(), Vec::new());
        let preference = pattern.flavor().into_iter().fold(Preference::new(system.clone()), Preference::requested);
        for name in self.matching_names(pattern)? {
            let mut versions = self.packages(&name)?;
            versions.retain(|it| self.temporary.publishers.is_empty() || self.temporary.find(it.fmri()).is_some());
            if !matches!(view, View::All | View::PreferredForAnyVariant) {
                versions.retain(|it| target.unsupported(it.settings()).is_none());
            }
            let mut versions = pattern.filter_version_tree(&versions, |it| it.fmri(), |it| it.lineage().cloned());
            let slots = |package: &Package| -> Vec<&Slot> {
                self.state.slots_of(&name).iter().filter(|slot| slot.fmri == *package.fmri()).collect()
            };
            if view == View::Installable && versions.iter().any(|it| !slots(it).is_empty()) {
                versions.retain(|it| !slots(it).is_empty());
            } else if view != View::All {
                let is_allowed =
                    |version: &Version| pins.get(&name).into_iter().flatten().all(|it| version.is_within(it));
                let mut publishers = BTreeSet::new();
                versions.retain(|it| {
                    it.fmri().version().is_none_or(is_allowed) && publishers.insert(it.fmri().publisher())
                });
            }
            if matches!(view, View::Preferred | View::PreferredForAnyVariant) {
                let unlabelled = versions.iter().copied().filter(|it| it.lineage().is_none());
                let first = unlabelled.map(|it| self.search_order(it.fmri())).min();
                versions.retain(|it| it.lineage().is_some() || Some(self.search_order(it.fmri())) == first);
            }
            for package in versions {
                let listed =
                    |slot: Option<&Slot>, flavor| Listed { package: package.clone(), slot: slot.cloned(), flavor };
                let installed = slots(package);
                if installed.is_empty() {
                    let flavors = package.settings().flavors(Selector::new(&self.state.settings.variants));
                    let best = preference.choose(&flavors).or_else(|| fatpkg_flavor::baseline(&flavors));
                    found.push(listed(None, best.cloned().unwrap_or_default()));
                }
                found.extend(installed.into_iter().map(|slot| listed(Some(slot), slot.flavor.clone())));
            }
        }
        Ok(found)
    }
}
