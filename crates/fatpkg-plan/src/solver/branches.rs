//! Which branch of the version tree a slot follows.

use std::collections::BTreeSet;
use std::sync::Arc;

use fatpkg_manifest::lineage::{Branch, Label, shown_name};
use fatpkg_manifest::{FmriPattern, Publisher};

use super::context::{Context, SlotRequest};
use crate::state::with_flavor_of;
use crate::{Package, PlanError, Slot};

/// Where a slot takes packages from, as far as labels decide that.
pub(super) enum BranchFilter {
    Any,
    Only(Branch),
    /// The label path has no such package, so only unlabelled ones will do.
    Unlabelled,
}

impl BranchFilter {
    pub(super) fn admits(&self, package: &Package) -> bool {
        match self {
            Self::Any => true,
            Self::Only(branch) => package.lineage().is_some_and(|own| own.branch().of_source() == *branch),
            Self::Unlabelled => package.lineage().is_none(),
        }
    }
}

fn names_label(pattern: &FmriPattern) -> bool {
    pattern.lineage().is_some_and(|wanted| wanted.label().is_some())
}

impl<'a> Context<'a> {
    /// The installed slots that a pattern with a label or full version stands for.
    pub(super) fn installed_on_branch(&self, pattern: &FmriPattern) -> Result<Vec<&'a Slot>, PlanError> {
        let mut named = Vec::new();
        for slot in &self.state.slots {
            if pattern.matches_name(slot.fmri.name())
                && let Some(package) = self.package_in(slot)?
                && package.is_named_by(pattern)
            {
                named.push(slot);
            }
        }
        Ok(with_flavor_of(pattern, &named, &self.system))
    }

    /// The slots of a name that are already on the label that a pattern asks for. With none, any may switch to it.
    pub(super) fn slots_to_stay_on_branch(
        &self,
        name: &str,
        pattern: &FmriPattern,
        errors: &mut Vec<String>,
    ) -> Result<Vec<&'a Slot>, PlanError> {
        let Some(wanted) = pattern.lineage() else { return Ok(Vec::new()) };
        if wanted.label().is_none() || self.request.keep_existing {
            return Ok(Vec::new());
        }
        let (mut on_branch, mut other_branches) = (Vec::new(), BTreeSet::new());
        for slot in self.state.slots_of(name) {
            let package = self.package_in(slot)?;
            let lineage = package.as_deref().and_then(Package::lineage);
            if lineage.is_some_and(|own| wanted.matches_branch(own)) {
                on_branch.push(slot);
            } else {
                other_branches.insert(lineage.map(|own| own.branch().of_source()));
            }
        }
        if on_branch.is_empty() && other_branches.len() > 1 {
            let advice = "uninstall the one that is to go, and install with --keep-existing";
            errors.push(format!(
                "`{pattern}` could replace any of {} installed branches; {advice}",
                other_branches.len()
            ));
        }
        Ok(on_branch)
    }

    /// What was asked for comes first, then the installed branch, then the label path, and last
    /// `default_publisher`, which a package with no label would come from.
    pub(super) fn branch_filter(
        &self,
        name: &str,
        slot: &SlotRequest<'a>,
        versions: &[Arc<Package>],
        default_publisher: Option<&Publisher>,
    ) -> Result<BranchFilter, PlanError> {
        if versions.iter().all(|package| package.lineage().is_none()) {
            return Ok(BranchFilter::Any);
        }
        let requested_publisher = slot.patterns.iter().find_map(|pattern| pattern.publisher());
        if let Some(current) = slot.installed_package(versions).and_then(Package::lineage)
            && !slot.patterns.iter().copied().any(names_label)
            && requested_publisher.is_none_or(|requested| requested == current.label().publisher())
        {
            return Ok(BranchFilter::Only(current.branch().of_source()));
        }

        let is_sticky = slot.installed.is_some_and(|installed| self.is_sticky(installed));
        let publisher = if requested_publisher.is_some() || is_sticky || self.policy.label_path.is_empty() {
            default_publisher
        } else if let Some(label) = self.first_label_with(slot, versions) {
            Some(label.publisher())
        } else {
            return Ok(BranchFilter::Unlabelled);
        };

        let mut branches = BTreeSet::new();
        for package in versions {
            if let Some(lineage) = package.lineage()
                && package.fmri().publisher() == publisher
                && slot.patterns_match(package)
            {
                branches.insert(lineage.branch().of_source());
            }
        }
        let Some(first) = branches.first() else { return Ok(BranchFilter::Any) };
        if branches.len() > 1 {
            let pinned = versions.iter().find(|package| self.groups.borrow().pins(package.fmri()));
            if let Some(lineage) = pinned.and_then(|package| package.lineage()) {
                return Ok(BranchFilter::Only(lineage.branch().of_source()));
            }
            let (label, name) = (first.label(), shown_name(name));
            let listed: String = branches.iter().map(|branch| format!("\n  {name}={branch}")).collect();
            let message = format!("{label} means several branches of {name}; name one:{listed}");
            return Err(PlanError::Unmatched(vec![message]));
        }
        Ok(BranchFilter::Only(first.clone()))
    }

    /// The first label of the path that has a version for this slot.
    fn first_label_with(&self, slot: &SlotRequest<'a>, versions: &[Arc<Package>]) -> Option<&'a Label> {
        self.policy.label_path.iter().find(|label| {
            versions.iter().any(|package| {
                let is_on_label = package.lineage().is_some_and(|own| own.label() == *label);
                is_on_label && slot.patterns_match(package) && self.has_build_for(slot, package)
            })
        })
    }
}
