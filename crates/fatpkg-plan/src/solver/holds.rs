//! Which installed slots must stay filled, and which must keep their version.

use std::collections::BTreeSet;

use fatpkg_manifest::attr::setting;
use fatpkg_manifest::{DependKind, Fmri};

use super::context::{Context, SlotRequest};
use crate::{Package, PlanError, Slot};

impl Context<'_> {
    /// Sets `kept`, `released` and `held` on the installed slots that the request does not mention.
    pub(super) fn hold_installed(&mut self) -> Result<(), PlanError> {
        let movable = self.find_movable()?;
        if self.is_exact() {
            return Ok(());
        }
        let mut all = std::mem::take(&mut self.slots);
        for (name, slots) in &mut all {
            let sibling_is_named = slots.iter().any(SlotRequest::is_named);
            for slot in slots {
                let Some(installed) = slot.installed else { continue };
                if slot.is_named() || slot.rejected {
                    continue;
                }
                let (is_supported, is_incorporation) = match self.package_in(installed)? {
                    Some(package) => (self.supports(&package), self.is_incorporation(&package, installed)?),
                    None => (true, false),
                };
                // A package that is not for the image's new variants leaves with the old ones.
                let may_stay = is_supported && !self.settings.avoided.contains(name);
                // What a group brought in goes when the group drops it.
                let is_member = !installed.manual && !self.installed_groups.groups_of(name).is_empty();
                slot.released = may_stay && if installed.is_companion() { self.request.autoremove } else { is_member };
                slot.kept = may_stay && !slot.released;
                slot.held = if self.is_uninstall() {
                    true
                } else if self.updates_all || !is_supported {
                    false
                } else {
                    // Moving an incorporation moves all that it pins, so that takes a reason.
                    sibling_is_named || (is_incorporation && !movable.contains(name))
                };
                if !is_supported && installed.manual && self.is_for_this_kind_of_machine(installed)? {
                    // Its build for these variants is missing, which is no reason to remove it unasked.
                    slot.kept = true;
                }
            }
        }
        self.slots = all;
        Ok(())
    }

    /// Whether an installed package has any build for the image's architecture, and any for its kind of zone and image.
    fn is_for_this_kind_of_machine(&self, slot: &Slot) -> Result<bool, PlanError> {
        let Some(package) = self.package_in(slot)? else { return Ok(true) };
        let declared = package.settings().declared_variants();
        Ok([setting::ARCH, setting::ZONE, setting::IMAGE_TYPE].into_iter().all(|name| {
            declared.get(name).zip(self.settings.variants.get(name)).is_none_or(|(values, own)| values.contains(own))
        }))
    }

    pub(super) fn is_incorporation(&self, package: &Package, slot: &Slot) -> Result<bool, PlanError> {
        if !package.may_have(DependKind::Incorporate) {
            return Ok(false);
        }
        let dependencies = package.dependencies(self.settings.selector().flavor(&slot.flavor))?;
        Ok(dependencies.iter().any(|dependency| dependency.kind == DependKind::Incorporate))
    }

    /// The named packages, and those that some version of one of these in turn would have to move. Those that an
    /// incorporation would move are added to `may_downgrade`.
    fn find_movable(&mut self) -> Result<BTreeSet<String>, PlanError> {
        let mut movable = BTreeSet::new();
        for (name, slots) in &self.slots {
            if self.updates_all || slots.iter().any(SlotRequest::is_named) {
                movable.insert(name.clone());
            }
        }
        // Only incorporations are held back or move others back, so without any there is nothing to find.
        if self.state.slots.is_empty() || !self.may_involve_incorporation()? {
            return Ok(movable);
        }
        let mut unexplored: Vec<String> = movable.iter().cloned().collect();
        while let Some(name) = unexplored.pop() {
            // These are fixed before the loop, which adds to `may_downgrade`.
            let mut reachable = self.versions(&name)?.to_vec();
            reachable.retain(|package| package.lineage().is_some() || self.may_move_to(package.fmri()));
            for package in reachable {
                // A malformed version is reported if the solver tries it.
                for dependency in package.dependencies(self.settings.selector()).unwrap_or_default() {
                    for target in &dependency.targets {
                        if !self.would_move(target, dependency.kind) {
                            continue;
                        }
                        if dependency.kind == DependKind::Incorporate {
                            self.may_downgrade.entry(target.name().to_owned()).or_default().insert(name.clone());
                        }
                        if movable.insert(target.name().to_owned()) {
                            unexplored.push(target.name().to_owned());
                        }
                    }
                }
            }
        }
        Ok(movable)
    }

    /// Whether an incorporation that may change in this run could take a name back to an older version.
    pub(super) fn may_be_taken_back(&self, name: &str) -> bool {
        let stays =
            |name: &String| self.staying.borrow().contains(name) || self.slots_of(name).iter().all(|it| it.held);
        self.may_downgrade.get(name).is_some_and(|incorporations| !incorporations.iter().all(stays))
    }

    fn may_involve_incorporation(&self) -> Result<bool, PlanError> {
        for name in self.slots.keys() {
            if self.versions(name)?.iter().any(|package| package.may_have(DependKind::Incorporate)) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn may_move_to(&self, fmri: &Fmri) -> bool {
        self.slots_of(fmri.name()).iter().any(|slot| {
            let is_newer = slot.installed.is_none_or(|installed| fmri.version() >= installed.fmri.version());
            let may_be_older = self.may_downgrade.contains_key(fmri.name())
                || slot.patterns.iter().any(|pattern| pattern.version().is_some());
            slot.patterns.iter().all(|pattern| pattern.matches(fmri)) && (is_newer || may_be_older)
        })
    }

    /// Whether a dependency on `target` is not met by what is installed of it.
    fn would_move(&self, target: &Fmri, kind: DependKind) -> bool {
        let mut installed = self.state.slots_of(target.name()).iter().filter_map(|slot| slot.fmri.version());
        match (kind, target.version()) {
            (DependKind::Exclude | DependKind::Origin | DependKind::Parent, _) => false,
            (DependKind::Incorporate | DependKind::Optional, None) => false,
            (DependKind::Incorporate, Some(bound)) => installed.any(|version| !version.is_within(bound)),
            (DependKind::Optional, Some(minimum)) => installed.any(|version| !version.is_at_least(minimum)),
            (_, Some(minimum)) => !installed.any(|version| version.is_at_least(minimum)),
            (_, None) => installed.next().is_none(),
        }
    }
}
