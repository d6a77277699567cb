//! What the installed groups have brought in: which is theirs to take away again, and which the user has removed.

use std::collections::BTreeSet;
use std::rc::Rc;

use fatpkg_manifest::{Components, DependKind, Dependency, Fmri};
use rustc_hash::FxHashMap;

use super::context::Context;
use super::groups::Group;
use crate::{PlanError, Slot};

pub(super) fn is_membership(dependency: &Dependency) -> bool {
    matches!(dependency.kind, DependKind::Group | DependKind::GroupAny)
}

/// What the group dependencies of installed packages say of one name.
struct Member<'a> {
    components: Components,
    /// The `group-` packages that have it, less those that are being uninstalled.
    groups: Vec<&'a Fmri>,
}

/// The groups as they are before the request.
#[derive(Default)]
pub(super) struct InstalledGroups<'a> {
    members: FxHashMap<String, Member<'a>>,
    groups: Vec<Rc<Group>>,
}

impl<'a> InstalledGroups<'a> {
    pub(super) fn has_member(&self, name: &str) -> bool {
        self.members.contains_key(name)
    }

    /// The groups whose member `name` is, and that are to stay or be updated.
    pub(super) fn groups_of(&self, name: &str) -> &[&'a Fmri] {
        self.members.get(name).map_or(&[], |member| &member.groups)
    }

    pub(super) fn pins(&self, fmri: &Fmri) -> bool {
        self.groups.iter().any(|group| group.has_pin_on(fmri))
    }
}

impl<'a> Context<'a> {
    pub(super) fn read_installed_groups(&self) -> Result<InstalledGroups<'a>, PlanError> {
        let mut found = InstalledGroups::default();
        for slot in self.slots.values().flatten() {
            let Some(installed) = self.inherited(slot) else { continue };
            let Some(package) = self.package_in(installed)? else { continue };
            let stays_as_group = installed.fmri.is_group() && !slot.rejected;
            if stays_as_group {
                found.groups.extend(self.try_group(&package)?);
            }
            if !package.may_have(DependKind::Group) {
                continue;
            }
            for dependency in self.installed_dependencies(installed)?.iter().filter(|it| is_membership(it)) {
                for target in &dependency.targets {
                    let new = || Member { components: Components::none(), groups: Vec::new() };
                    let member = found.members.entry(target.name().to_owned()).or_insert_with(new);
                    member.components = member.components.with(&dependency.components);
                    if stays_as_group {
                        member.groups.push(&installed.fmri);
                    }
                }
            }
        }
        Ok(found)
    }

    pub(super) fn installed_dependencies(&self, slot: &Slot) -> Result<Vec<Dependency>, PlanError> {
        let Some(package) = self.package_in(slot)? else { return Ok(Vec::new()) };
        // A malformed package must not keep itself from being removed.
        Ok(package.dependencies(self.state.settings.selector_for(slot)).unwrap_or_default())
    }

    /// What a dependency needs of `name`. A component that groups named already, and that is not there, was removed on
    /// purpose, and they do not bring it back.
    pub(super) fn needed_components_of(&self, name: &str, dependency: &Dependency) -> Components {
        let needed = dependency.components.clone();
        let Some(member) = self.installed_groups.members.get(name) else { return needed };
        if needed.is_all() || !is_membership(dependency) {
            return needed;
        }
        let slots = self.slots_of(name).iter();
        let present = slots.filter_map(|slot| slot.remaining.as_ref().or(slot.installed.map(|it| &it.components)));
        match present.cloned().reduce(|a, b| a.with(&b)) {
            Some(present) => needed.without(&member.components.without(&present)),
            None => needed,
        }
    }

    /// The names that were brought in, directly or not, by members that their groups have now dropped.
    pub(super) fn brought_by_dropped(&self, stays: impl Fn(&str) -> bool) -> Result<BTreeSet<String>, PlanError> {
        let released = self.slots.values().flatten().filter(|slot| slot.released).filter_map(|slot| slot.installed);
        let mut unexplored: Vec<&Slot> = released.filter(|slot| !stays(slot.fmri.name())).collect();
        let mut names = BTreeSet::new();
        while let Some(slot) = unexplored.pop() {
            for dependency in self.installed_dependencies(slot)?.iter().filter(|it| it.kind.brings_in()) {
                for target in &dependency.targets {
                    if names.insert(target.name().to_owned()) {
                        unexplored.extend(self.state.slots_of(target.name()).iter().filter(|slot| !slot.manual));
                    }
                }
            }
        }
        Ok(names)
    }
}
