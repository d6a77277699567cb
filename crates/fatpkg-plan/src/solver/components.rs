//! Which components each slot gets.
//!
//! A dependency that belongs to a component counts only once that component is wanted, and what is wanted depends on
//! the answer. So the solver starts from the least, and runs again for as long as that brings in more dependencies.

use std::collections::BTreeSet;

use fatpkg_manifest::{Components, Dependency, FmriPattern};

use super::candidates::Candidate;
use super::lanes::{Lane, Layout};
use crate::{Goal, Package, PlanError, Slot};

/// A package of the answer, and for each of its dependencies the position of the package that meets it.
pub(super) struct Member<'a> {
    pub(super) lane: &'a Lane<'a>,
    pub(super) candidate: &'a Candidate,
    pub(super) needs: Vec<(&'a Dependency, usize)>,
}

fn lacks(package: &Package, component: &str, declared: &BTreeSet<&str>) -> String {
    let others = match declared.is_empty() {
        true => "it is not divided into components".to_owned(),
        false => format!("it has {}", Vec::from_iter(declared.iter().copied()).join(", ")),
    };
    format!("{} has no component `{component}`: {others}", package.fmri().brief())
}

impl Layout<'_> {
    fn declared<'p>(&self, package: &'p Package) -> BTreeSet<&'p str> {
        package.settings().components(self.settings.selector())
    }

    /// The components that the request names with a pattern.
    fn asked(&self, pattern: &FmriPattern) -> Components {
        let listed = self.request.components.iter().filter(|(each, _)| each == pattern).map(|(_, it)| it.clone());
        listed.reduce(|a, b| a.with(&b)).unwrap_or_default()
    }

    /// Whether a pattern can name a package. One with wildcards passes over those that lack its components.
    pub(super) fn has_asked_components(&self, pattern: &FmriPattern, name: &str) -> Result<bool, PlanError> {
        let asked = self.asked(pattern);
        if asked.is_all() || !pattern.has_wildcards() {
            return Ok(true);
        }
        let versions = self.versions(name)?;
        let declared =
            versions.iter().find(|it| pattern.matches(it.fmri())).map(|it| self.declared(it)).unwrap_or_default();
        Ok(declared.is_empty() || declared.iter().any(|component| asked.contains(component)))
    }

    /// What is left of a slot when a pattern's components are taken from it; `None` if nothing is.
    pub(super) fn left_of(
        &self,
        slot: &Slot,
        has: &Components,
        pattern: &FmriPattern,
    ) -> Result<Option<Components>, String> {
        let asked = self.asked(pattern);
        let Some(named) = asked.listed() else { return Ok(None) };
        let package = self.package_in(slot);
        let declared = package.as_deref().map(|it| self.declared(it)).unwrap_or_default();
        let absent = named.iter().find(|it| !declared.contains(it.as_str()) || !slot.components.contains(it));
        if let Some(absent) = absent.filter(|_| !pattern.has_wildcards() && !self.request.ignore_missing) {
            return Err(format!("{}:{absent} is not installed", slot.fmri.name()));
        } else if !declared.iter().any(|it| asked.contains(it) && has.contains(it)) {
            return Ok(Some(has.clone()));
        }
        let left = has.without(&asked);
        Ok(declared.iter().any(|component| left.contains(component)).then_some(left))
    }

    /// The components that a lane has whatever depends on it.
    fn own_components(&self, lane: &Lane<'_>) -> Components {
        let kept = lane.left.as_ref().or(lane.installed.filter(|_| !self.is_exact()).map(|slot| &slot.components));
        let asked = lane.patterns.iter().map(|pattern| self.asked(pattern));
        let is_update = matches!(self.request.goal, Goal::Update(_)) && kept.is_some();
        asked
            .filter(|it| !(is_update && it.is_all()))
            .fold(kept.cloned().unwrap_or_else(Components::none), |a, b| a.with(&b))
    }

    /// The components whose dependencies count for a name in this run of the solver.
    pub(super) fn assumed_components(&self, name: &str) -> Components {
        let found = self.wanted_components.borrow().get(name).cloned().unwrap_or_else(Components::none);
        self.lanes_of(name).iter().fold(found, |all, lane| all.with(&self.own_components(lane)))
    }

    /// The components of each member; or `None` if they have dependencies that the answer did not count.
    pub(super) fn settle_components(&self, members: &[Member<'_>]) -> Result<Option<Vec<Components>>, PlanError> {
        let mut all: Vec<Components> = members.iter().map(|member| self.own_components(member.lane)).collect();
        let mut faults = Vec::new();
        for member in members {
            let (package, lane) = (&member.candidate.package, member.lane);
            for asked in lane.patterns.iter().filter(|it| !it.has_wildcards()).map(|pattern| self.asked(pattern)) {
                let declared = asked.listed().map(|_| self.declared(package)).unwrap_or_default();
                let absent = asked.listed().into_iter().flatten().filter(|it| !declared.contains(it.as_str()));
                faults.extend(absent.map(|component| lacks(package, component, &declared)));
            }
            let is_new = lane.installed.is_none_or(|slot| slot.fmri != *package.fmri()) || self.is_exact();
            for (dependency, position) in &member.needs {
                let Member { lane: target, candidate, .. } = &members[*position];
                let Some(needed) = dependency.components.listed() else {
                    // A dependency on a whole package does not overrule what the user chose of it.
                    let is_chosen = !target.patterns.is_empty()
                        || target.installed.is_some_and(|it| {
                            !self.is_exact() && (it.manual || !is_new || it.components.listed().is_none())
                        });
                    if !is_chosen {
                        all[*position] = Components::default();
                    }
                    continue;
                };
                let declared = self.declared(&candidate.package);
                for component in needed.iter().filter(|_| !declared.is_empty()) {
                    let (who, name) = (package.fmri().brief(), candidate.package.fmri().name());
                    if !declared.contains(component.as_str()) {
                        faults.push(format!(
                            "{who} needs {name}:{component}, but {}",
                            lacks(&candidate.package, component, &declared)
                        ));
                    } else if target.left.as_ref().is_some_and(|left| !left.contains(component)) {
                        faults.push(format!("{name}:{component} cannot be removed, since {who} needs it"));
                    }
                }
                all[*position] = all[*position].with(&dependency.components);
            }
        }
        let mut is_complete = true;
        for (Member { candidate, .. }, components) in members.iter().zip(&mut all) {
            // What has no components is whole, and stays so if a later version is divided.
            if !components.is_all()
                && (*components == Components::none() || self.declared(&candidate.package).is_empty())
            {
                *components = Components::default();
            }
            let name = candidate.package.fmri().name();
            if self.settings.isolated && !components.is_all() {
                *components = Components::default();
            }
            if candidate.package.mentions(" component=")
                && components.with(&self.assumed_components(name)) != self.assumed_components(name)
            {
                let wider = components.with(&self.assumed_components(name));
                self.wanted_components.borrow_mut().insert(name.to_owned(), wider);
                is_complete = false;
            }
        }
        if self.settings.isolated && self.request.components.iter().any(|(_, it)| !it.is_all()) {
            faults.push("an isolated image holds whole packages, not components".into());
        }
        if is_complete && !faults.is_empty() {
            Err(PlanError::Unmatched(faults))
        } else {
            Ok(is_complete.then_some(all))
        }
    }
}
