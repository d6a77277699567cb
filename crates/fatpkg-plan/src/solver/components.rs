//! Which components each slot gets.
//!
//! A dependency that belongs to a component counts only once that component is wanted, and what is wanted depends on
//! the solution. So the solver starts from the least, and runs again for as long as that brings in more dependencies.

use std::collections::BTreeSet;

use fatpkg_manifest::{Components, Dependency, FmriPattern};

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

fn missing_component(package: &Package, component: &str, declared: &BTreeSet<&str>) -> String {
    let others = if declared.is_empty() {
        "it is not divided into components".to_owned()
    } else {
        format!("it has {}", Vec::from_iter(declared.iter().copied()).join(", "))
    };
    format!("{} has no component `{component}`: {others}", package.fmri().brief())
}

impl Context<'_> {
    fn declared_components<'p>(&self, package: &'p Package) -> BTreeSet<&'p str> {
        package.settings().components(self.settings.selector())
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
        let declared = self.declared_components(newest);
        Ok(declared.is_empty() || declared.iter().any(|component| requested.contains(component)))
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
        let declared = package.as_deref().map(|package| self.declared_components(package)).unwrap_or_default();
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
    fn own_components(&self, slot: &SlotRequest<'_>) -> Components {
        let kept = slot.remaining.as_ref().or(self.inherited(slot).map(|installed| &installed.components));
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

    /// The components of each node; or `None` if they have dependencies that the solution did not count.
    pub(super) fn assign_components(&self, nodes: &[Node<'_>]) -> Result<Option<Vec<Components>>, PlanError> {
        let mut assigned: Vec<Components> = nodes.iter().map(|node| self.own_components(node.slot)).collect();
        let mut errors = Vec::new();
        for node in nodes {
            self.check_requested_components(node, &mut errors);
            for &(dependency, position) in &node.edges {
                let target = &nodes[position];
                if let Some(needed) = dependency.components.listed() {
                    self.check_needed_components(&node.candidate.package, needed, target, &mut errors);
                    assigned[position] = assigned[position].with(&dependency.components);
                } else if !self.keeps_chosen_components(target.slot, node) {
                    assigned[position] = Components::default();
                }
            }
        }

        let mut is_complete = true;
        for (node, components) in nodes.iter().zip(&mut assigned) {
            let package = &node.candidate.package;
            // What has no components is whole, and stays so if a later version is divided.
            if !components.is_all()
                && (self.settings.isolated
                    || *components == Components::none()
                    || self.declared_components(package).is_empty())
            {
                *components = Components::default();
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
        if self.settings.isolated && self.request.components.iter().any(|(_, components)| !components.is_all()) {
            errors.push("an isolated image holds whole packages, not components".into());
        }
        if errors.is_empty() { Ok(Some(assigned)) } else { Err(PlanError::Unmatched(errors)) }
    }

    /// Whether a slot keeps what was chosen of it although `dependent` needs the whole package.
    fn keeps_chosen_components(&self, slot: &SlotRequest<'_>, dependent: &Node<'_>) -> bool {
        if slot.is_named() {
            return true;
        }
        let Some(installed) = self.inherited(slot) else { return false };
        // A list of components that only other dependencies made gives way to a package that is new.
        let dependent_is_new = !dependent.slot.has_installed(&dependent.candidate.package);
        installed.manual || installed.components.listed().is_none() || !dependent_is_new
    }

    fn check_requested_components(&self, node: &Node<'_>, errors: &mut Vec<String>) {
        let package = &node.candidate.package;
        for pattern in node.slot.patterns.iter().filter(|pattern| !pattern.has_wildcards()) {
            let requested = self.requested_components(pattern);
            let Some(named) = requested.listed() else { continue };
            let declared = self.declared_components(package);
            for component in named {
                if !declared.contains(component.as_str()) {
                    errors.push(missing_component(package, component, &declared));
                }
            }
        }
    }

    fn check_needed_components(
        &self,
        dependent: &Package,
        needed: &BTreeSet<String>,
        target: &Node<'_>,
        errors: &mut Vec<String>,
    ) {
        let package = &target.candidate.package;
        let declared = self.declared_components(package);
        // A package that is not divided comes whole, with whatever is needed of it.
        if declared.is_empty() {
            return;
        }
        let (who, name) = (dependent.fmri().brief(), package.fmri().name());
        for component in needed {
            if !declared.contains(component.as_str()) {
                errors.push(format!(
                    "{who} needs {name}:{component}, but {}",
                    missing_component(package, component, &declared)
                ));
            } else if target.slot.remaining.as_ref().is_some_and(|remaining| !remaining.contains(component)) {
                errors.push(format!("{name}:{component} cannot be removed, since {who} needs it"));
            }
        }
    }
}
