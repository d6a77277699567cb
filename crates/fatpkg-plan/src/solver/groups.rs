//! A group's members come from the labels that the group took them from, whatever the image would search first.

use std::collections::BTreeMap;

use fatpkg_manifest::{DependKind, Fmri};

use super::lanes::Layout;
use crate::PlanError;

const GROUP_PREFIX: &str = "group-";

impl Layout<'_> {
    /// Whether a group wants this name from another label. Its version would not show that, being the same on a shadow.
    pub(super) fn is_displaced(&self, fmri: &Fmri) -> bool {
        self.members.get(fmri.name()).is_some_and(|member| member.publisher().is_some() && member != fmri)
    }

    /// The exact members of the groups that are named or installed, at the versions that those will most likely have.
    pub(super) fn group_members(&self) -> Result<BTreeMap<String, Fmri>, PlanError> {
        let (mut members, mut unexplored) = (BTreeMap::<String, Fmri>::new(), Vec::new());
        for (name, lanes) in self.lanes.iter().filter(|(name, _)| name.starts_with(GROUP_PREFIX)) {
            for lane in lanes {
                let best = self.candidates(name, lane)?.into_iter().find(|it| it.bar.is_none() && it.requested);
                unexplored.extend(best.map(|candidate| candidate.package));
            }
        }
        // A group that is a member of another has the version that the other gives it, so that one goes first.
        let outer = unexplored.clone();
        unexplored.retain(|group| !outer.iter().any(|it| it.mentions(&format!("/{}@", group.fmri().name()))));
        while let Some(group) = unexplored.pop() {
            let dependencies = group.dependencies(self.settings.selector())?;
            for member in
                dependencies.into_iter().filter(|it| it.kind == DependKind::Incorporate).flat_map(|it| it.targets)
            {
                let name = member.name().to_owned();
                if !members.contains_key(&name) && name.starts_with(GROUP_PREFIX) {
                    unexplored
                        .extend(self.versions(&name)?.into_iter().find(|it| it.fmri().version() == member.version()));
                }
                members.entry(name).or_insert(member);
            }
        }
        Ok(members)
    }
}
