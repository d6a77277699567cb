//! What groups pin.
//!
//! A pin names one package exactly, with its publisher or label, whatever the image would search first. And a group's
//! pin takes the place of those of the groups within it. resolvo cannot be told that either holds only if the group is
//! chosen. So both are allowed for each group that it tries, and withdrawn if the solution turns out not to have it.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::sync::Arc;

use fatpkg_manifest::{DependKind, Fmri, Version};
use rustc_hash::FxHashMap;

use super::context::{Context, SlotId, SlotRequest};
use crate::{Package, PlanError, Slot};

/// Whether `fmri` is just what a pin says. Older groups name no publisher.
pub(super) fn is_exactly(fmri: &Fmri, pinned: &Fmri) -> bool {
    fmri.version() == pinned.version() && (pinned.publisher().is_none() || fmri.publisher() == pinned.publisher())
}

/// Whether an incorporation of `target` names one package.
fn is_pin(target: &Fmri) -> bool {
    target.version().and_then(Version::timestamp).is_some()
}

/// One member's exact version.
pub(super) struct Pin {
    pub(super) fmri: Fmri,
    /// `None` if the image's publishers do not have it.
    pub(super) package: Option<Arc<Package>>,
}

/// One version of a group, as it applies to the image.
#[derive(Default)]
pub(super) struct Group {
    pub(super) pins: BTreeMap<String, Pin>,
    /// The names that it pins only for other machines.
    pub(super) foreign: BTreeSet<String>,
    /// The names of the groups within it, at any depth.
    nested: BTreeSet<String>,
}

impl Group {
    pub(super) fn has_pin_on(&self, fmri: &Fmri) -> bool {
        self.pins.get(fmri.name()).is_some_and(|pin| is_exactly(fmri, &pin.fmri))
    }

    /// Whether it changes what a run that is under way has been told.
    pub(super) fn comes_too_late(&self, was_passed_over: impl Fn(&Fmri) -> bool) -> bool {
        let mut packages = self.pins.values().filter_map(|pin| pin.package.as_ref());
        !self.nested.is_empty() || packages.any(|package| was_passed_over(package.fmri()))
    }
}

/// The groups that runs of the solver have tried.
#[derive(Default)]
pub(super) struct TriedGroups {
    all: FxHashMap<Fmri, Rc<Group>>,
    /// Those that have not been withdrawn.
    active: BTreeMap<Fmri, Rc<Group>>,
}

impl TriedGroups {
    pub(super) fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    pub(super) fn get(&self, fmri: &Fmri) -> Option<Rc<Group>> {
        self.all.get(fmri).cloned()
    }

    pub(super) fn pins(&self, fmri: &Fmri) -> bool {
        self.active.values().any(|group| group.has_pin_on(fmri))
    }

    /// Whether a group around `group` has its own pin on `member`.
    pub(super) fn overrides(&self, group: &Fmri, member: &str) -> bool {
        self.active.values().any(|outer| outer.nested.contains(group.name()) && outer.pins.contains_key(member))
    }

    /// Withdraws the groups that a solution lacks, if it may rely on them. `only_if_pinned` are those of its packages
    /// that were eligible for no other reason than a pin.
    pub(super) fn withdraw_unchosen(&mut self, chosen: &BTreeSet<&Fmri>, only_if_pinned: &[&Fmri]) -> bool {
        let (kept, others): (Vec<_>, Vec<_>) = self.active.iter().partition(|(fmri, _)| chosen.contains(fmri));
        let is_unfounded = |fmri: &&Fmri| !kept.iter().any(|(_, group)| group.has_pin_on(fmri));
        let relies = others.iter().any(|(_, group)| !group.nested.is_empty())
            || (!others.is_empty() && only_if_pinned.iter().any(is_unfounded));
        if relies {
            self.active.retain(|fmri, _| chosen.contains(fmri));
        }
        relies
    }
}

impl<'a> Context<'a> {
    /// Puts a group's pins into effect, and gives it if this is the first time.
    pub(super) fn try_group(&self, package: &Package) -> Result<Option<Rc<Group>>, PlanError> {
        if !package.fmri().is_group() || self.groups.borrow().all.contains_key(package.fmri()) {
            return Ok(None);
        }
        let mut group = self.read_group(package)?;
        let mut unexplored = groups_within(&group);
        while let Some(inner) = unexplored.pop() {
            if inner.fmri().name() != package.fmri().name() && group.nested.insert(inner.fmri().name().to_owned()) {
                unexplored.extend(groups_within(&self.read_group(&inner)?));
            }
        }
        let (group, mut tried) = (Rc::new(group), self.groups.borrow_mut());
        tried.all.insert(package.fmri().clone(), Rc::clone(&group));
        tried.active.insert(package.fmri().clone(), Rc::clone(&group));
        Ok(Some(group))
    }

    /// Whether a group pins packages, and has none of them as a member on this machine.
    pub(super) fn is_empty_group(&self, package: &Package) -> bool {
        if !package.fmri().is_group() {
            return false;
        }
        let dependencies = package.dependencies(self.settings.selector()).unwrap_or_default();
        dependencies.iter().all(|dependency| !dependency.kind.brings_in())
            && dependencies.iter().flat_map(|dependency| &dependency.targets).any(is_pin)
    }

    fn read_group(&self, package: &Package) -> Result<Group, PlanError> {
        // A malformed group is reported if the solver tries it.
        let dependencies = package.dependencies(self.settings.selector()).unwrap_or_default();
        let bringing = dependencies.iter().filter(|dependency| dependency.kind.brings_in());
        let members: BTreeSet<&str> = bringing.flat_map(|dependency| &dependency.targets).map(Fmri::name).collect();
        // Only a merge gives a group variants.
        let was_merged = !package.settings().declared_variants().is_empty();

        let mut group = Group::default();
        let incorporated = dependencies.iter().filter(|dependency| dependency.kind == DependKind::Incorporate);
        for target in incorporated.flat_map(|dependency| &dependency.targets) {
            if !is_pin(target) {
                continue;
            }
            let pin = self.resolve_pin(target, was_merged)?;
            if members.contains(target.name()) || pin.package.as_ref().is_some_and(|pinned| self.supports(pinned)) {
                group.pins.insert(target.name().to_owned(), pin);
            } else {
                group.foreign.insert(target.name().to_owned());
            }
        }
        Ok(group)
    }

    /// A merge or an append gives a build another timestamp. The pin then means the fat package that took it in.
    fn resolve_pin(&self, target: &Fmri, group_was_merged: bool) -> Result<Pin, PlanError> {
        let versions = self.versions(target.name())?;
        let exact = versions.iter().find(|package| is_exactly(package.fmri(), target));
        let slot = self.slots_of(target.name()).first().cloned().unwrap_or_default();
        let has_moved = exact.map_or(group_was_merged, |package| !self.has_build_for(&slot, package));
        if has_moved {
            let untimed = |fmri: &Fmri| fmri.version().map(|version| version.at(None));
            // On a label, one version number may have been built from several sources.
            let pinned_lineage = exact.and_then(|package| package.lineage());
            let has_source = |package: &Package| match (package.lineage(), pinned_lineage) {
                (Some(own), Some(pinned)) => own.shares_source(pinned),
                (own, pinned) => own.is_none() && pinned.is_none(),
            };
            let fat = versions.iter().filter(|package| {
                untimed(package.fmri()) == untimed(target)
                    && (target.publisher().is_none() || package.fmri().publisher() == target.publisher())
                    && has_source(package)
                    && self.has_build_for(&slot, package)
            });
            let (later, earlier): (Vec<_>, Vec<_>) = fat.partition(|it| it.fmri().version() > target.version());
            let earlier = earlier.first().filter(|_| group_was_merged);
            if let Some(&package) = later.last().or(earlier) {
                return Ok(Pin { fmri: package.fmri().clone(), package: Some(package.clone()) });
            }
        }
        Ok(Pin { fmri: target.clone(), package: exact.cloned() })
    }

    /// The slots that a pin binds. It leaves alone a branch, or a second version, that was asked for by name.
    pub(super) fn slots_under(&self, pin: &Pin) -> Vec<SlotId> {
        let slots = self.slots_of(pin.fmri.name());
        let is_bound = |slot: &SlotRequest<'a>| match (&pin.package, self.inherited(slot)) {
            (None, _) => true,
            (Some(pinned), Some(installed)) => !installed.manual || self.follows_pin(installed, pinned),
            (Some(pinned), None) => slot.patterns_match(pinned) || !self.is_asked_for_beside(slot, pinned),
        };
        (0..slots.len()).filter(|number| is_bound(&slots[*number])).map(SlotId::Listed).collect()
    }

    /// Whether a slot that was installed by name is the one of its flavor to hold `pinned`.
    fn follows_pin(&self, installed: &Slot, pinned: &Package) -> bool {
        let is_on_branch = |slot: &Slot| {
            // Any error comes again when the solver asks for the slot's candidates.
            let package = self.package_in(slot).ok().flatten();
            let own = package.as_deref().and_then(Package::lineage);
            own.is_none_or(|own| pinned.lineage().is_some_and(|other| own.shares_branch(other)))
        };
        let is_pinned_now = |slot: &Slot| self.installed_groups.pins(&slot.fmri);
        let rivals = self.state.slots_of(installed.fmri.name()).iter().filter(|slot| slot.flavor == installed.flavor);
        let nearest = rivals.max_by_key(|slot| {
            (slot.fmri == *pinned.fmri(), is_on_branch(slot), is_pinned_now(slot), Reverse(slot.manual))
        });
        nearest == Some(installed) && (is_on_branch(installed) || is_pinned_now(installed))
    }

    /// Whether a new slot is meant to stand beside `pinned`, and not in its place.
    fn is_asked_for_beside(&self, slot: &SlotRequest<'a>, pinned: &Package) -> bool {
        let names_other_branch =
            slot.patterns.iter().filter_map(|pattern| pattern.lineage()).any(|wanted| {
                wanted.label().is_some() && pinned.lineage().is_none_or(|own| !wanted.matches_branch(own))
            });
        let mut siblings = self.slots_of(pinned.fmri().name()).iter();
        names_other_branch
            || self.request.keep_existing
            || siblings.any(|other| other.is_named() && other.patterns_match(pinned))
    }

    /// Whether a pin could find that it binds none of a name's slots, and so need one of its own.
    pub(super) fn may_need_slot_for_pin(&self, name: &str) -> bool {
        let is_asked_for = |slot: &SlotRequest<'_>| slot.is_named() || slot.installed.is_some_and(|it| it.manual);
        let has_labels = || self.versions(name).is_ok_and(|all| all.iter().any(|it| it.lineage().is_some()));
        self.slots_of(name).iter().any(is_asked_for) && (self.request.keep_existing || has_labels())
    }
}

fn groups_within(group: &Group) -> Vec<Arc<Package>> {
    group.pins.values().filter(|pin| pin.fmri.is_group()).filter_map(|pin| pin.package.clone()).collect()
}
