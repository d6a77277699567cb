//! Which branch of the version tree a lane follows.

use std::collections::BTreeSet;
use std::sync::Arc;

use fatpkg_manifest::lineage::{Branch, Lineage, shown_name};
use fatpkg_manifest::{FmriPattern, Publisher};

use super::lanes::{Lane, Layout};
use crate::request::suiting;
use crate::{Package, PlanError, Slot};

/// Where a lane takes packages from, as far as labels decide that.
pub(super) enum Course {
    /// They do not.
    Free,
    Follow(Branch),
    /// The label path has no such package, so only unlabelled ones will do.
    OffPath,
}

impl Course {
    pub(super) fn publisher(&self) -> Option<&Publisher> {
        if let Self::Follow(branch) = self { Some(branch.label().publisher()) } else { None }
    }

    pub(super) fn admits(&self, package: &Package) -> bool {
        match self {
            Self::Free => true,
            Self::Follow(branch) => package.lineage().is_some_and(|it| it.branch().of_source() == *branch),
            Self::OffPath => package.lineage().is_none(),
        }
    }
}

impl Lane<'_> {
    /// The package that it holds.
    pub(super) fn current<'v>(&self, versions: &'v [Arc<Package>]) -> Option<&'v Package> {
        self.installed.and_then(|slot| versions.iter().find(|it| *it.fmri() == slot.fmri)).map(|it| &**it)
    }
}

impl<'a> Layout<'a> {
    pub(super) fn package_in(&self, slot: &Slot) -> Option<Arc<Package>> {
        self.versions(slot.fmri.name()).ok()?.into_iter().find(|package| *package.fmri() == slot.fmri)
    }

    /// The slots that a pattern with a label or full version stands for.
    pub(super) fn slots_in_tree(&self, pattern: &FmriPattern) -> Vec<&'a Slot> {
        let is_named = |slot: &&Slot| self.package_in(slot).is_some_and(|package| package.is_named_by(pattern));
        let named: Vec<_> =
            self.state.slots.iter().filter(|it| pattern.matches_name(it.fmri.name())).filter(is_named).collect();
        named
            .chunk_by(|a, b| a.fmri.name() == b.fmri.name())
            .flat_map(|it| suiting(it, pattern, &self.system))
            .collect()
    }

    /// The slots of a name that are on the label that a pattern asks for. `None` if any slot may switch to it.
    pub(super) fn slots_on_branch(&self, name: &str, pattern: &FmriPattern) -> Result<Option<Vec<&'a Slot>>, String> {
        let Some(wanted) = pattern.lineage().filter(|it| it.label().is_some() && !self.request.keep_existing) else {
            return Ok(None);
        };
        let (mut there, mut elsewhere) = (Vec::new(), BTreeSet::new());
        for slot in self.state.slots_of(name) {
            match self.package_in(slot).as_ref().and_then(|package| package.lineage()) {
                Some(own) if wanted.matches_branch(own) => there.push(slot),
                own => _ = elsewhere.insert(own.map(|own| own.branch().of_source())),
            }
        }
        if there.is_empty() && elsewhere.len() > 1 {
            let advice = "uninstall the one that is to go, and install with --keep-existing";
            return Err(format!("`{pattern}` could replace any of {} installed branches; {advice}", elsewhere.len()));
        }
        Ok(Some(there).filter(|slots| !slots.is_empty()))
    }

    /// What was asked for comes first, then a group's branch or the installed one, then the label path, and last `usual`, the publisher
    /// that a package with no label would come from.
    pub(super) fn course(
        &self,
        lane: &Lane<'_>,
        versions: &[Arc<Package>],
        usual: Option<&Publisher>,
    ) -> Result<Course, PlanError> {
        let Some(labelled) = versions.iter().find(|package| package.lineage().is_some()) else {
            return Ok(Course::Free);
        };
        let fitting =
            || versions.iter().filter(|package| lane.patterns.iter().all(|pattern| package.is_named_by(pattern)));
        let asked = lane.patterns.iter().find_map(|pattern| pattern.publisher());
        let is_redirected = lane.patterns.iter().any(|it| it.lineage().is_some_and(|it| it.label().is_some()));
        let pinned =
            self.members.get(labelled.fmri().name()).and_then(|it| versions.iter().find(|own| own.fmri() == it));
        if let Some(own) = pinned.map(|it| &**it).or(lane.current(versions)).and_then(Package::lineage)
            && !is_redirected
            && asked.is_none_or(|it| it == own.label().publisher())
        {
            return Ok(Course::Follow(own.branch().of_source()));
        }
        let is_stuck = lane.installed.is_some_and(|slot| {
            self.policy.publishers.iter().any(|(it, sticky)| *sticky && Some(it) == slot.fmri.publisher())
        });
        let publisher = if asked.is_some() || is_stuck || self.policy.label_path.is_empty() {
            usual
        } else {
            let usable = || fitting().filter(|it| self.settings.selector().unsupported(it.settings()).is_none());
            let is_offered = |label: &&_| usable().any(|it| it.lineage().is_some_and(|own| own.label() == *label));
            match self.policy.label_path.iter().find(is_offered) {
                Some(label) => Some(label.publisher()),
                None => return Ok(Course::OffPath),
            }
        };
        let offered = fitting().filter(|it| it.fmri().publisher() == publisher).filter_map(|it| it.lineage());
        let mut branches: BTreeSet<Branch> = offered.map(Lineage::branch).map(Branch::of_source).collect();
        if let (Some(first), 2..) = (branches.first(), branches.len()) {
            let (label, name) = (first.label(), shown_name(labelled.fmri().name()));
            let listed: String = branches.iter().map(|branch| format!("\n  {name}={branch}")).collect();
            return Err(PlanError::Unmatched(vec![format!(
                "{label} means several branches of {name}; name one:{listed}"
            )]));
        }
        Ok(branches.pop_first().map_or(Course::Free, Course::Follow))
    }
}
