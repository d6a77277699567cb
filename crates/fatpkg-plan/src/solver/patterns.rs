//! Which slots the request's patterns name.

use std::collections::BTreeSet;
use std::sync::Arc;

use fatpkg_manifest::lineage::{SOURCE_SUFFIX, shown_name};
use fatpkg_manifest::{FmriPattern, NameMatch, PatternError};

use super::branches::BranchFilter;
use super::context::{Context, SlotRequest, names_everything};
use crate::state::with_flavor_of;
use crate::{Goal, Package, PlanError, Slot};

/// Where patterns overlap, a name counts for more than a wildcard, and a wildcard with a publisher for more than one without.
fn drop_overruled(patterns: &mut Vec<&FmriPattern>) {
    let rank = |pattern: &FmriPattern| match (pattern.has_wildcards(), pattern.publisher()) {
        (false, _) => 2,
        (true, Some(_)) => 1,
        (true, None) => 0,
    };
    let highest = patterns.iter().map(|pattern| rank(pattern)).max();
    // One that asks for no version or publisher contradicts nothing, and may ask for components.
    let is_open = |pattern: &FmriPattern| pattern.version().is_none() && pattern.publisher().is_none();
    patterns.retain(|pattern| Some(rank(pattern)) == highest || is_open(pattern));
}

impl<'a> Context<'a> {
    /// Marks the slots that are named or rejected. Every pattern that fails is reported, and not just the first.
    pub(super) fn resolve_patterns(&mut self) -> Result<(), PlanError> {
        let (request, mut errors) = (self.request, Vec::new());
        match &request.goal {
            Goal::Install(patterns) | Goal::ExactInstall(patterns) => {
                for pattern in patterns {
                    self.mark_to_install(pattern, &mut errors)?;
                }
            }
            Goal::Update(patterns) => {
                for pattern in patterns.iter().filter(|pattern| request.keep_existing || !names_everything(pattern)) {
                    self.mark_to_update(pattern, &mut errors)?;
                }
            }
            Goal::Uninstall(patterns) => {
                for pattern in patterns {
                    self.mark_to_uninstall(pattern, &mut errors)?;
                }
            }
            Goal::Keep => {}
        }
        for slot in self.slots.values_mut().flatten() {
            drop_overruled(&mut slot.patterns);
        }
        for pattern in &request.reject {
            self.mark_rejected(pattern, &mut errors)?;
        }
        if errors.is_empty() { Ok(()) } else { Err(PlanError::Unmatched(errors)) }
    }

    fn mark_to_install(&mut self, pattern: &'a FmriPattern, errors: &mut Vec<String>) -> Result<(), PlanError> {
        if let Some(spec) = pattern.flavor() {
            let wanted = self.system.overridden(spec);
            if !wanted.is_one_machine() {
                return Err(PlanError::NotOneMachine(wanted.to_string()));
            }
        }
        let names = self.source.names(pattern)?;
        match pattern.resolve(self.available_matches(pattern, &names)?) {
            Ok(meant) => {
                for name in meant {
                    if self.has_requested_components(pattern, name)? {
                        self.assign(name, pattern, errors)?;
                    }
                }
            }
            Err(error @ PatternError::NoMatch { .. }) if !names.is_empty() => {
                errors.push(format!("{error}{}", self.nearest_versions(pattern, &names)?));
            }
            Err(error) => errors.push(error.to_string()),
        }
        Ok(())
    }

    /// Those of `names` that have a version that the pattern matches.
    fn available_matches<'n>(
        &self,
        pattern: &FmriPattern,
        names: &'n [String],
    ) -> Result<Vec<NameMatch<'n>>, PlanError> {
        // Wildcards bring in sources only if they ask for them.
        let skips_sources = pattern.has_wildcards() && !pattern.name().ends_with(SOURCE_SUFFIX);
        let is_source = |package: &Package| package.lineage().is_some_and(|own| own.revision().build().is_none());
        let is_match = |package: &&Arc<Package>| package.is_named_by(pattern) && !(skips_sources && is_source(package));
        let mut matches = Vec::new();
        for name in names {
            let versions = self.versions(name)?;
            let mut matching: Vec<Arc<Package>> = versions.iter().filter(is_match).cloned().collect();
            if matching.is_empty() {
                continue;
            }
            matching.retain(|package| self.supports(package));
            let slot = SlotRequest { installed: self.state.slots_of(name).first(), ..SlotRequest::default() };
            let publisher = self.publisher(&slot, &matching, &BranchFilter::Any);
            let newest = matching.iter().find(|package| package.fmri().publisher() == publisher).or(matching.first());
            let mut found = NameMatch::from(name.as_str());
            found.is_gone = newest.is_none_or(|package| self.gives_way(package, pattern));
            found.is_installed = !self.state.slots_of(name).is_empty();
            matches.push(found);
        }
        Ok(matches)
    }

    /// Whether a pattern means other packages rather than this one. A renamed package gives way only to its successor.
    fn gives_way(&self, package: &Package, pattern: &FmriPattern) -> bool {
        let target = self.settings.selector();
        if !package.is_renamed(target) {
            return package.is_obsolete(target);
        }
        // A malformed version is reported if the solver tries it.
        let dependencies = package.dependencies(target).unwrap_or_default();
        let mut successors = dependencies.iter().filter(|it| it.kind.brings_in()).flat_map(|it| &it.targets);
        pattern.has_wildcards() || successors.any(|successor| pattern.matches_name(successor.name()))
    }

    pub(super) fn has_version_for(&self, pattern: &FmriPattern, name: &str) -> Result<bool, PlanError> {
        Ok(self.versions(name)?.iter().any(|package| package.is_named_by(pattern)))
    }

    /// A hint for a pattern that matches `names`, but none of their versions.
    fn nearest_versions(&self, pattern: &FmriPattern, names: &[String]) -> Result<String, PlanError> {
        let mut packages = Vec::new();
        for name in names {
            packages.extend(self.versions(name)?.iter().cloned());
        }
        if packages.is_empty() {
            return Ok(String::new());
        }
        if let Some(wanted) = pattern.lineage() {
            let is_on_branch = |package: &Arc<Package>| package.lineage().is_some_and(|own| wanted.matches_branch(own));
            if packages.iter().any(is_on_branch) {
                packages.retain(is_on_branch);
            }
        }
        packages.sort_by(|a, b| b.recency().cmp(&a.recency()));
        let show = |package: &Arc<Package>| match package.lineage() {
            Some(version) => format!("{}={version}", shown_name(package.fmri().name())),
            None => package.fmri().without_build(),
        };
        let newest: Vec<String> = packages.iter().take(3).map(show).collect();
        Ok(format!("; the nearest are {}", newest.join(", ")))
    }

    fn mark_to_update(&mut self, pattern: &'a FmriPattern, errors: &mut Vec<String>) -> Result<(), PlanError> {
        // The pattern's version is the one to go to, so only its name is compared with what is installed.
        // A wildcard stands for just the packages that can go there.
        let mut slots = Vec::new();
        for slot in self.state.slots.iter().filter(|slot| pattern.matches_name(slot.fmri.name())) {
            if !pattern.has_wildcards() || self.has_version_for(pattern, slot.fmri.name())? {
                slots.push(slot);
            }
        }
        for name in self.installed_names(pattern, &slots, errors) {
            self.assign(name, pattern, errors)?;
        }
        Ok(())
    }

    fn mark_to_uninstall(&mut self, pattern: &FmriPattern, errors: &mut Vec<String>) -> Result<(), PlanError> {
        let matching = match pattern.lineage() {
            Some(_) => self.installed_on_branch(pattern)?,
            None => self.state.matching(pattern, &self.system),
        };
        for name in self.installed_names(pattern, &matching, errors) {
            let mut slots = self.slots_of(name).to_vec();
            for slot in &mut slots {
                if let Some(installed) = slot.installed
                    && matching.contains(&installed)
                {
                    self.remove_components(slot, installed, pattern, errors)?;
                }
            }
            self.slots.insert(name.to_owned(), slots);
        }
        Ok(())
    }

    /// The names that a pattern means, of the installed slots that it matches.
    fn installed_names(
        &self,
        pattern: &FmriPattern,
        slots: &[&'a Slot],
        errors: &mut Vec<String>,
    ) -> BTreeSet<&'a str> {
        match pattern.resolve(slots.iter().map(|slot| slot.fmri.name())) {
            Ok(names) => return names,
            Err(PatternError::NoMatch { .. }) if self.request.ignore_missing => {}
            Err(PatternError::NoMatch { .. }) => errors.push(format!("no installed package matches `{pattern}`")),
            Err(error) => errors.push(error.to_string()),
        }
        BTreeSet::new()
    }

    /// Gives `pattern` the slots of `name` that it means, or a new one.
    fn assign(&mut self, name: &str, pattern: &'a FmriPattern, errors: &mut Vec<String>) -> Result<(), PlanError> {
        self.settings.avoided.remove(name);
        let on_branch = self.slots_to_stay_on_branch(name, pattern, errors)?;
        let keep_existing = self.request.keep_existing;
        let versions = self.versions(name)?;
        // Side by side, patterns that no one version matches need a slot each.
        let can_share = |other: &FmriPattern| {
            !keep_existing || versions.iter().any(|package| package.is_named_by(other) && package.is_named_by(pattern))
        };
        let is_usable = |slot: &SlotRequest<'_>| {
            // Patterns that ask for different flavors or branches need a slot each.
            let agrees =
                |other: &&FmriPattern| other.flavor() == pattern.flavor() && other.lineage() == pattern.lineage();
            let may_replace = |installed| !keep_existing && (on_branch.is_empty() || on_branch.contains(&installed));
            slot.patterns.iter().all(|other| agrees(other) && can_share(other))
                && slot.installed.is_none_or(may_replace)
        };
        let usable = self.slots_of(name).iter().filter(|slot| is_usable(slot));
        let installed: Vec<&'a Slot> = usable.filter_map(|slot| slot.installed).collect();
        let meant = self.versions_to_move(pattern, with_flavor_of(pattern, &installed, &self.system))?;
        let is_update = matches!(self.request.goal, Goal::Update(_));
        // Installing a name asks for the machine's own build, which a companion is not.
        let needs_own_slot = meant.iter().all(|slot| slot.is_companion() && pattern.flavor().is_none() && !is_update);
        let is_plain = pattern.lineage().is_none_or(|wanted| wanted.label().is_none()) && pattern.flavor().is_none();
        let beside = self.state.slots_of(name).iter().rfind(|slot| is_update && is_plain && !slot.is_companion());

        let slots = self.slots.entry(name.to_owned()).or_default();
        let is_meant = |slot: &SlotRequest<'_>| slot.installed.is_some_and(|installed| meant.contains(&installed));
        for slot in slots.iter_mut().filter(|slot| is_meant(slot)) {
            slot.patterns.push(pattern);
        }
        if !needs_own_slot {
            return Ok(());
        }
        match slots.iter_mut().find(|slot| !is_meant(slot) && is_usable(slot) && !slot.holds_companion()) {
            Some(slot) => slot.patterns.push(pattern),
            None => slots.push(SlotRequest { patterns: vec![pattern], beside, ..SlotRequest::default() }),
        }
        Ok(())
    }

    /// Of versions that stand side by side, a pattern moves the one that it matches already, or else the newest.
    fn versions_to_move(&self, pattern: &FmriPattern, slots: Vec<&'a Slot>) -> Result<Vec<&'a Slot>, PlanError> {
        if slots.len() < 2 || self.is_exact() {
            return Ok(slots);
        }
        let mut ranked = Vec::new();
        for slot in slots {
            let package = self.package_in(slot)?;
            let is_match = package.as_ref().is_some_and(|package| package.is_named_by(pattern));
            ranked.push((slot, package, is_match));
        }
        let mut moving = Vec::new();
        for (slot, package, is_match) in &ranked {
            let gives_way = ranked.iter().any(|(other, theirs, other_is_match)| {
                let (Some(own), Some(theirs)) = (package, theirs) else { return false };
                let is_alike = other.flavor == slot.flavor && other.fmri.publisher() == slot.fmri.publisher();
                is_alike && if is_match == other_is_match { own.is_older_than(theirs) } else { *other_is_match }
            });
            if !gives_way {
                moving.push(*slot);
            }
        }
        Ok(moving)
    }

    fn mark_rejected(&mut self, pattern: &FmriPattern, errors: &mut Vec<String>) -> Result<(), PlanError> {
        let mut names = Vec::new();
        for name in self.source.names(pattern)? {
            let publisher = pattern.publisher();
            if publisher.is_none() || self.versions(&name)?.iter().any(|it| it.fmri().publisher() == publisher) {
                names.push(name);
            }
        }
        if names.is_empty() {
            errors.push(format!("no package matches `{pattern}`, which is to be rejected"));
        }
        for name in names {
            for slot in self.slots.entry(name.clone()).or_insert_with(|| vec![SlotRequest::default()]) {
                // Rejecting makes an exception to a wildcard, but contradicts a name.
                slot.patterns.retain(|pattern| !pattern.has_wildcards());
                if slot.is_named() {
                    errors.push(format!("{name} is both asked for and rejected"));
                }
                slot.rejected = true;
            }
        }
        Ok(())
    }
}
