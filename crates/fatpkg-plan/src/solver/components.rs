//! Which components each slot gets.
//!
//! A dependency that belongs to a component counts only once that component is wanted, and what is wanted depends on
//! the solution. So the solver starts from the least, and runs again for as long as that brings in more dependencies.

use std::collections::BTreeSet;

use fatpkg_flavor::Flavor;
use fatpkg_manifest::{Components, Dependency, FmriPattern, Selector};

use super::candidates::Candidate;
use super::context::{Context, SlotRequest};
use crate::{Goal, Package, PlanError, Slot};

/// A package of the solution.
pub(super) struct Node<'a> {
    pub(super) slot: &'a SlotRequest<'a>,
    pub(super) candidate: &'a Candidate,
    /// Each dependency, with the position of the node that meets it.
    pub(super) edges: Vec<(&'a Dependency, usize)>,
    /// Whether any dependency of the package belongs to a component.
    pub(super) has_component_dependencies: bool,
}

impl<'a> Context<'a> {
    /// The components that one flavor of a package has; `None` if no flavor is divided.
    pub(super) fn components_of(&self, package: &Package, flavor: &Flavor) -> Option<BTreeSet<String>> {
        let (settings, target) = (package.settings(), self.settings.selector());
        if settings.components(target).is_empty() {
            return None;
        }
        Some(settings.components(target.flavor(flavor)).into_iter().map(str::to_owned).collect())
    }

    fn flavors_with(&self, package: &Package, has: impl Fn(&BTreeSet<String>) -> bool) -> Vec<Flavor> {
        let mut flavors = package.settings().flavors(Selector::new(&self.settings.variants));
        flavors.retain(|flavor| self.components_of(package, flavor).is_none_or(|own| has(&own)));
        flavors
    }

    /// Says that a candidate lacks a component, and what it or its other flavors have.
    pub(super) fn missing_component(&self, candidate: &Candidate, component: &str) -> String {
        let package = &candidate.package;
        let having = self.flavors_with(package, |own| own.contains(component));
        let others = match &candidate.components {
            None => "it is not divided into components".to_owned(),
            Some(_) if !having.is_empty() => {
                let listed: Vec<String> = having.iter().map(|flavor| format!("[{flavor}]")).collect();
                format!("that is only in {}, and this image takes [{}]", listed.join(" and "), candidate.flavor)
            }
            Some(own) if own.is_empty() => "it has none in this flavor".to_owned(),
            Some(own) => format!("it has {}", Vec::from_iter(own.iter().map(String::as_str)).join(", ")),
        };
        format!("{} has no component `{component}`: {others}", package.fmri().brief())
    }

    /// The components that a slot's patterns name.
    fn named_components(&self, slot: &SlotRequest<'_>) -> BTreeSet<String> {
        let requested: Vec<_> = slot.patterns.iter().map(|pattern| self.requested_components(pattern)).collect();
        requested.iter().filter_map(Components::listed).flatten().cloned().collect()
    }

    /// The components that were asked for by name earlier, and are to stay.
    pub(super) fn chosen_components(&self, slot: &SlotRequest<'a>) -> BTreeSet<String> {
        let Some(installed) = self.inherited(slot).filter(|installed| installed.manual) else { return BTreeSet::new() };
        slot.remaining.as_ref().unwrap_or(&installed.components).listed().cloned().unwrap_or_default()
    }

    /// Leaves only the candidates that have the named components. If none has, the solution is refused for that.
    pub(super) fn narrow_to_requested_components(&self, slot: &SlotRequest<'_>, candidates: &mut [Candidate]) {
        let named = self.named_components(slot);
        let takes_whole = slot.patterns.iter().all(|pattern| pattern.has_wildcards());
        let has_all =
            |candidate: &Candidate| candidate.components.as_ref().map_or(takes_whole, |own| named.is_subset(own));
        if !named.is_empty() && candidates.iter().any(|it| it.requested && it.ineligible.is_none() && has_all(it)) {
            for candidate in candidates {
                candidate.requested &= has_all(candidate);
            }
        }
    }

    /// The components that the request names with a pattern; all, if it names none.
    fn requested_components(&self, pattern: &FmriPattern) -> Components {
        let listed = self.request.components.iter().filter(|(each, _)| each == pattern);
        listed.map(|(_, components)| components.clone()).reduce(|a, b| a.with(&b)).unwrap_or_default()
    }

    /// Whether a pattern can name a package. One with wildcards passes over those that lack its components.
    pub(super) fn has_requested_components(&self, pattern: &FmriPattern, name: &str) -> Result<bool, PlanError> {
        let requested = self.requested_components(pattern);
        if requested.is_all() || !pattern.has_wildcards() {
            return Ok(true);
        }
        let versions = self.versions(name)?;
        let Some(newest) = versions.iter().find(|package| pattern.matches(package.fmri())) else { return Ok(true) };
        if self.components_of(newest, &Flavor::default()).is_none() {
            return Ok(true);
        }
        let system = pattern.flavor().map_or_else(|| self.system.clone(), |spec| self.system.overridden(spec));
        let having = self.flavors_with(newest, |own| own.iter().any(|component| requested.contains(component)));
        Ok(having.iter().any(|flavor| system.score(flavor).is_some()))
    }

    /// Takes a pattern's components from an installed slot, and rejects the slot if none remains.
    pub(super) fn remove_components(
        &self,
        slot: &mut SlotRequest<'_>,
        installed: &Slot,
        pattern: &FmriPattern,
        errors: &mut Vec<String>,
    ) -> Result<(), PlanError> {
        let requested = self.requested_components(pattern);
        let Some(named) = requested.listed() else {
            slot.rejected = true;
            return Ok(());
        };
        let package = self.package_in(installed)?;
        let declared = package.and_then(|package| self.components_of(&package, &installed.flavor)).unwrap_or_default();
        let is_installed = |name: &str| declared.contains(name) && installed.components.contains(name);
        if !pattern.has_wildcards()
            && !self.request.ignore_missing
            && let Some(absent) = named.iter().find(|name| !is_installed(name))
        {
            errors.push(format!("{}:{absent} is not installed", installed.fmri.name()));
            return Ok(());
        }
        // An earlier pattern may have taken some already.
        let present = slot.remaining.as_ref().unwrap_or(&installed.components).clone();
        let remaining = present.without(&requested);
        if !declared.iter().any(|name| requested.contains(name) && present.contains(name)) {
            slot.remaining = Some(present);
        } else if declared.iter().any(|name| remaining.contains(name)) {
            slot.remaining = Some(remaining);
        } else {
            slot.rejected = true;
        }
        Ok(())
    }

    /// The components that a slot has whatever depends on it.
    fn own_components(&self, slot: &SlotRequest<'a>) -> Components {
        let kept =
            slot.remaining.as_ref().or(self.inherited(slot).or(slot.beside).map(|installed| &installed.components));
        let is_update = matches!(self.request.goal, Goal::Update(_)) && kept.is_some();
        let mut components = kept.cloned().unwrap_or_else(Components::none);
        for pattern in &slot.patterns {
            let requested = self.requested_components(pattern);
            // `update NAME` does not ask for the rest of NAME, as `install NAME` does.
            if !(is_update && requested.is_all()) {
                components = components.with(&requested);
            }
        }
        components
    }

    /// The components whose dependencies count for a name in this run of the solver.
    pub(super) fn assumed_components(&self, name: &str) -> Components {
        let mut components = self.needed_components.borrow().get(name).cloned().unwrap_or_else(Components::none);
        for slot in self.slots_of(name) {
            components = components.with(&self.own_components(slot));
        }
        components
    }

    /// The components of each node; or `None` if the solution went by other components than it has.
    pub(super) fn assign_components(&self, nodes: &[Node<'a>]) -> Result<Option<Vec<Components>>, PlanError> {
        let mut assigned: Vec<Components> = nodes.iter().map(|node| self.own_components(node.slot)).collect();
        // What other packages need of each node: in all, and by name.
        let mut needed_by_others = vec![Components::none(); nodes.len()];
        let mut named = vec![BTreeSet::new(); nodes.len()];
        let mut errors = Vec::new();
        for node in nodes {
            self.check_requested_components(node, &mut errors);
            for &(dependency, position) in &node.edges {
                let target = &nodes[position];
                let needed = self.needed_components_of(target.candidate.package.fmri().name(), dependency);
                if let Some(listed) = needed.listed() {
                    check_removed_components(&node.candidate.package, listed, target, &mut errors);
                    assigned[position] = assigned[position].with(&needed);
                    named[position].extend(listed.iter().cloned());
                } else if !self.keeps_chosen_components(target.slot, node) {
                    assigned[position] = Components::default();
                }
                needed_by_others[position] = needed_by_others[position].with(&needed);
            }
        }

        let mut is_complete = true;
        for (position, (node, components)) in nodes.iter().zip(&mut assigned).enumerate() {
            let Candidate { package, gains, .. } = node.candidate;
            let is_partly_needed = node.slot.released && !needed_by_others[position].is_all();
            if is_partly_needed && self.has_changed_group(package.fmri().name(), nodes) {
                let unneeded = Components::default().without(&needed_by_others[position]);
                let left = components.without(&unneeded);
                if left != Components::none() {
                    *components = left;
                }
            }
            // What has no components is whole, and stays so if a later version is divided.
            if *components == Components::none() || node.candidate.components.is_none() {
                *components = Components::default();
            }
            if !gains.is_empty() {
                let wanted = [&named[position], &self.named_components(node.slot), &self.chosen_components(node.slot)];
                if wanted.iter().all(|names| names.is_disjoint(gains)) {
                    self.best_flavor_only.borrow_mut().insert(package.fmri().clone());
                    is_complete = false;
                }
            }
            if node.has_component_dependencies {
                let assumed = self.assumed_components(package.fmri().name());
                let needed = components.with(&assumed);
                if needed != assumed {
                    self.needed_components.borrow_mut().insert(package.fmri().name().to_owned(), needed);
                    is_complete = false;
                }
            }
        }
        // The next run may choose other versions, which do not have these errors.
        if !is_complete {
            return Ok(None);
        }
        if errors.is_empty() { Ok(Some(assigned)) } else { Err(PlanError::Unmatched(errors)) }
    }

    /// Whether a group that had this member has moved on, and so may have dropped some of its components.
    fn has_changed_group(&self, member: &str, nodes: &[Node<'_>]) -> bool {
        let is_chosen = |group| nodes.iter().any(|node| node.candidate.package.fmri() == group);
        !self.installed_groups.groups_of(member).iter().copied().all(is_chosen)
    }

    /// Whether a slot keeps what was chosen of it although `dependent` needs the whole package.
    fn keeps_chosen_components(&self, slot: &SlotRequest<'a>, dependent: &Node<'_>) -> bool {
        if slot.is_named() {
            return true;
        }
        let Some(installed) = self.inherited(slot) else { return false };
        // A list of components that only other dependencies made gives way to a package that is new.
        let dependent_is_new = !dependent.slot.has_installed(&dependent.candidate.package);
        installed.manual || installed.components.listed().is_none() || !dependent_is_new
    }

    fn check_requested_components(&self, node: &Node<'_>, errors: &mut Vec<String>) {
        for pattern in node.slot.patterns.iter().filter(|pattern| !pattern.has_wildcards()) {
            for component in self.requested_components(pattern).listed().into_iter().flatten() {
                if !node.candidate.components.as_ref().is_some_and(|own| own.contains(component)) {
                    errors.push(self.missing_component(node.candidate, component));
                }
            }
        }
    }
}

fn check_removed_components(
    dependent: &Package,
    needed: &BTreeSet<String>,
    target: &Node<'_>,
    errors: &mut Vec<String>,
) {
    let Some(remaining) = &target.slot.remaining else { return };
    let (who, name) = (dependent.fmri().brief(), target.candidate.package.fmri().name());
    for component in needed.iter().filter(|component| !remaining.contains(component)) {
        errors.push(format!("{name}:{component} cannot be removed, since {who} needs it"));
    }
}
