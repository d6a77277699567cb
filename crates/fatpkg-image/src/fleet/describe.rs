//! An image's own profile.
//!
//! It says no more than it must, so that it follows new releases wherever the image did. It starts from the packages
//! that were asked for by name, is solved, and gains detail wherever the solver would choose something else.

use std::collections::{BTreeMap, BTreeSet};

use fatpkg_flavor::Override;
use fatpkg_manifest::{Components, FmriPattern, Variants, Version, with_causes};
use fatpkg_plan::{Slot, State};

use super::profile::Profile;
use crate::Image;
use crate::error::Result;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum VersionDetail {
    #[default]
    None,
    Short,
    WithTimestamp,
}

/// How much a profile says of the slots of one name.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Detail {
    /// Whether it names those that nobody asked for, too.
    all_slots: bool,
    publisher: bool,
    version: VersionDetail,
    flavor: bool,
}

impl Detail {
    const EXACT: Self = Self { all_slots: true, publisher: true, version: VersionDetail::WithTimestamp, flavor: true };

    /// The next thing to say, where the solver has chosen other slots than the installed ones.
    fn refined(self, installed: &[Slot], chosen: &[Slot]) -> Self {
        let differ_in = |is_same: fn(&Slot, &Slot) -> bool| {
            !chosen.is_empty() && installed.iter().any(|slot| !chosen.iter().any(|other| is_same(slot, other)))
        };
        let mut next = Self { all_slots: true, ..self };
        if !self.publisher && differ_in(|a, b| a.fmri.publisher() == b.fmri.publisher()) {
            next.publisher = true;
        } else if self.version != VersionDetail::WithTimestamp && differ_in(|a, b| a.fmri == b.fmri) {
            let has_short = self.version == VersionDetail::Short;
            next.version = if has_short { VersionDetail::WithTimestamp } else { VersionDetail::Short };
        } else if !self.flavor && differ_in(|a, b| a.key() == b.key()) {
            next.flavor = true;
        }
        if next == self { Self::EXACT } else { next }
    }
}

impl Image {
    /// The profile that gives this image, by the catalogs as they were last read.
    pub fn profile(&self) -> Result<Profile> {
        self.profile_from(Detail::default())
    }

    /// The profile that gives this image whatever is published later: it has the exact version of every package.
    pub fn exact_profile(&self) -> Result<Profile> {
        self.profile_from(Detail::EXACT)
    }

    fn profile_from(&self, least: Detail) -> Result<Profile> {
        // A faulty layer would otherwise be left out.
        self.flavor()?;
        let (settings, policy) = (&self.state.settings, self.policy()?);
        let defaults = Variants::default().for_new_image();
        let base = Profile {
            variants: settings.variants.iter().filter(|(name, value)| defaults.get(name) != Some(value)).collect(),
            facets: settings.facets.clone(),
            flavor: self.spelled_flavor(&policy),
            isolated: Some(settings.isolated).filter(|is_isolated| *is_isolated),
            mediators: Some(self.spelled_mediators()?).filter(|it| !it.is_empty()),
            avoided: Some(settings.avoided.clone()).filter(|it| !it.is_empty()),
            overrides: self.own_overrides()?,
            ..Profile::default()
        };
        let mut details: BTreeMap<&str, Detail> = self.state.slots.iter().map(|it| (it.fmri.name(), least)).collect();
        loop {
            let profile = self.with_packages(base.clone(), &details)?;
            let fault = match self.solve_profile(&profile, &[], &policy) {
                Ok(chosen) => {
                    let differing = self.differing_names(&chosen)?;
                    if differing.is_empty() {
                        return Ok(profile);
                    }
                    if self.refine(&mut details, &differing, &chosen) {
                        continue;
                    }
                    format!("it would change {}", Vec::from_iter(differing).join(", "))
                }
                Err(error) => with_causes(&error),
            };
            if details.values().all(|detail| *detail == Detail::EXACT) {
                self.warnings.add(format!("this profile does not give the image as it is: {fault}"));
                return Ok(profile);
            }
            for detail in details.values_mut() {
                *detail = Detail::EXACT;
            }
        }
    }

    /// Says more of some names, and tells whether it could. Those that were asked for go first, since the others follow.
    fn refine(&self, details: &mut BTreeMap<&str, Detail>, differing: &BTreeSet<&str>, chosen: &State) -> bool {
        for manual in [true, false] {
            let mut has_refined = false;
            for (name, detail) in details.iter_mut().filter(|(name, _)| differing.contains(*name)) {
                let installed = self.state.slots_of(name);
                if *detail != Detail::EXACT && installed.iter().any(|slot| slot.manual) == manual {
                    *detail = detail.refined(installed, chosen.slots_of(name));
                    has_refined = true;
                }
            }
            if has_refined {
                return true;
            }
        }
        false
    }

    fn differing_names<'a>(&'a self, chosen: &'a State) -> Result<BTreeSet<&'a str>> {
        let extra = chosen.slots.iter().filter(|slot| self.state.find(slot).is_none());
        let mut names: BTreeSet<&str> = extra.map(|slot| slot.fmri.name()).collect();
        for slot in &self.state.slots {
            let is_same = match chosen.find(slot) {
                Some(other) => self.components_in_effect(slot)? == self.components_in_effect(other)?,
                None => false,
            };
            if !is_same {
                names.insert(slot.fmri.name());
            }
        }
        Ok(names)
    }

    /// A slot's choice of components, less those that only an earlier version had.
    fn components_in_effect(&self, slot: &Slot) -> Result<Components> {
        let Some(listed) = slot.components.listed() else { return Ok(slot.components.clone()) };
        let package = self.package_in(slot)?;
        let declared = package.settings().components(self.state.settings.selector().flavor(&slot.flavor));
        Ok(Components::only(listed.iter().filter(|name| declared.contains(name.as_str()))))
    }

    fn with_packages(&self, mut profile: Profile, details: &BTreeMap<&str, Detail>) -> Result<Profile> {
        for slot in &self.state.slots {
            let detail = details[slot.fmri.name()];
            if !slot.manual && !detail.all_slots {
                continue;
            }
            let (pattern, components) = (self.pattern_for(slot, detail)?, self.components_in_effect(slot)?);
            if !components.is_all() {
                profile.components.push((pattern.clone(), components));
            }
            let list = if slot.manual { &mut profile.install } else { &mut profile.automatic };
            list.push(pattern);
        }
        profile.install.dedup();
        profile.automatic.dedup();
        Ok(profile)
    }

    fn pattern_for(&self, slot: &Slot, detail: Detail) -> Result<FmriPattern> {
        let package = self.package_in(slot)?;
        let (lineage, version) = (package.lineage(), slot.fmri.version());
        let names_publisher = detail.publisher && lineage.is_none();
        let mut text = if names_publisher { slot.fmri.stem() } else { format!("/{}", slot.fmri.name()) };
        let version = match detail.version {
            VersionDetail::Short if lineage.is_none() => version.map(Version::short),
            VersionDetail::WithTimestamp => version.map(Version::without_build),
            _ => None,
        };
        if let Some(version) = version {
            text += &format!("@{version}");
        }
        match lineage {
            Some(lineage) if detail.version == VersionDetail::None => {
                text += &format!("={}", lineage.branch().of_source());
            }
            Some(lineage) => text += &format!("={lineage}"),
            None => {}
        }
        let flavor = if detail.flavor { Override::from(slot.flavor.clone()) } else { slot.requested.clone() };
        if flavor != Override::default() {
            text += &format!("[{flavor}]");
        }
        Ok(text.parse()?)
    }
}
