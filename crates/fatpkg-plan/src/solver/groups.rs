//! A group's members come from the labels that the group took them from, whatever the image would search first.

use std::collections::{BTreeMap, BTreeSet};

use fatpkg_manifest::{DependKind, Fmri};

use super::context::Context;
use crate::{Package, PlanError};

const GROUP_PREFIX: &str = "group-";

impl Context<'_> {
    /// Whether a group wants this name from another label. Its version would not show that, being the same on a shadow.
    pub(super) fn is_pinned_elsewhere(&self, fmri: &Fmri) -> bool {
        self.group_pins.get(fmri.name()).is_some_and(|pin| pin.publisher().is_some() && pin != fmri)
    }

    /// The exact members of the groups that are named or installed, at the versions that those will most likely have.
    pub(super) fn find_group_pins(&self) -> Result<BTreeMap<String, Fmri>, PlanError> {
        let (mut unexplored, mut nested) = (Vec::new(), BTreeSet::new());
        for (name, slots) in self.slots.iter().filter(|(name, _)| name.starts_with(GROUP_PREFIX)) {
            for slot in slots {
                let candidates = self.candidates(name, slot)?;
                if let Some(best) = candidates.into_iter().find(|each| each.ineligible.is_none() && each.requested) {
                    nested.extend(self.members_of(&best.package)?.iter().map(|member| member.name().to_owned()));
                    unexplored.push(best.package);
                }
            }
        }
        // A group that is a member of another has the version that the other gives it, so it is reached through that.
        unexplored.retain(|group| !nested.contains(group.fmri().name()));

        let mut pins = BTreeMap::new();
        while let Some(group) = unexplored.pop() {
            for member in self.members_of(&group)? {
                if pins.contains_key(member.name()) {
                    continue;
                }
                if member.name().starts_with(GROUP_PREFIX) {
                    let versions = self.versions(member.name())?;
                    if let Some(inner) = versions.iter().find(|package| package.fmri().version() == member.version()) {
                        unexplored.push(inner.clone());
                    }
                }
                pins.insert(member.name().to_owned(), member);
            }
        }
        Ok(pins)
    }

    fn members_of(&self, group: &Package) -> Result<Vec<Fmri>, PlanError> {
        let mut dependencies = group.dependencies(self.settings.selector())?;
        dependencies.retain(|dependency| dependency.kind == DependKind::Incorporate);
        Ok(dependencies.into_iter().flat_map(|dependency| dependency.targets).collect())
    }
}
