//! Checks of obsolete and renamed packages, and of what leads to them.

use std::collections::BTreeSet;

use fatpkg_manifest::attr::{self, Mark, setting};
use fatpkg_manifest::{Action, DependKind, Fmri, Kind};

use crate::lint::index::Index;
use crate::lint::package::Package;
use crate::lint::report::Report;

const MAX_RENAMES: usize = 100;

/// Where a package's renames lead.
#[derive(Default)]
struct RenameChain<'a> {
    /// The packages that are not renamed in turn.
    ends: Vec<&'a Package>,
    missing: Vec<String>,
    cycle: Option<String>,
    visited: BTreeSet<&'a str>,
}

/// The names that a renamed package goes by now.
fn new_names(package: &Package) -> impl Iterator<Item = Fmri> {
    let requirements =
        package.manifest.of_kind(Kind::Depend).filter(|it| it.depend_kind() != Some(DependKind::Incorporate));
    let targets =
        requirements.flat_map(|action| action.values(attr::FMRI)).filter_map(|text| text.parse::<Fmri>().ok());
    targets.filter(|fmri| !fmri.name().contains("incorporation")).filter_map(|it| Fmri::new(None, it.name(), None).ok())
}

impl<'a> RenameChain<'a> {
    fn from(index: &Index<'a>, package: &'a Package) -> Self {
        let mut chain = Self::default();
        chain.follow(index, package, &mut Vec::new());
        chain
    }

    fn follow(&mut self, index: &Index<'a>, package: &'a Package, path: &mut Vec<&'a str>) {
        let name = package.fmri.name();
        if path.contains(&name) || path.len() == MAX_RENAMES {
            self.cycle = Some(format!("the renames do not end: {} -> {name}", path.join(" -> ")));
            return;
        }
        if !self.visited.insert(name) {
            return;
        }
        if package.is(Mark::Renamed) {
            path.push(name);
            for target in new_names(package) {
                match index.find(&target) {
                    Some(next) => self.follow(index, next, path),
                    None => self.missing.push(target.name().to_owned()),
                }
            }
            path.pop();
        } else {
            self.ends.push(package);
        }
    }

    fn obsolete_end(&self) -> Option<String> {
        self.ends.iter().find(|package| package.is(Mark::Obsolete)).map(|package| package.fmri.brief())
    }
}

/// Reports the first action that a marker package may not have; one that is waived, only if all are.
fn only_kinds(report: &mut Report<'_>, case: &str, allowed: &[Kind], what: &str) {
    let others = report.package.manifest.actions.iter().filter(|action| !allowed.contains(&action.kind()));
    if let Some(action) = others.min_by_key(|action| report.is_waived(case, action)) {
        report.error(case, action, format!("{what} package cannot have a {} action", action.kind()));
    }
}

pub(super) fn obsolete(report: &mut Report<'_>) {
    let package = report.package;
    if !package.is(Mark::Obsolete) {
        return;
    }
    for action in [setting::DESCRIPTION, setting::SUMMARY].into_iter().filter_map(|name| package.setting(name)) {
        report.error(".1", action, format!("an obsolete package cannot set {}", action.key()));
    }
    only_kinds(report, ".2", &[Kind::Set, Kind::Signature], "an obsolete");
    let dependents = report.index.dependents.get(package.fmri.name()).into_iter().flatten();
    let names = Vec::from_iter(dependents.map(|other| other.fmri.brief()).collect::<BTreeSet<_>>());
    if !names.is_empty() {
        report.warning(".3", None, format!("it is obsolete, but {} still depends on it", names.join(", ")));
    }
}

pub(super) fn renamed(report: &mut Report<'_>) {
    let package = report.package;
    if !package.is(Mark::Renamed) {
        return;
    }
    only_kinds(report, ".1", &[Kind::Set, Kind::Depend, Kind::Signature], "a renamed");
    let names_it =
        |action: &Action| action.depend_kind() == Some(DependKind::Require) || !action.key().contains("incorporation");
    if !package.manifest.of_kind(Kind::Depend).any(names_it) {
        report.error(".2", None, "it is renamed, but requires no package by the new name");
    }
    let chain = RenameChain::from(report.index, package);
    if !chain.missing.is_empty() {
        report.warning(".3", None, format!("it is renamed to {}, which was not found", chain.missing.join(", ")));
    }
    if let Some(cycle) = &chain.cycle {
        report.error(".4", None, cycle);
    }
    if let Some(end) = chain.obsolete_end() {
        report.error(".5", None, format!("it is renamed to {end}, which is obsolete"));
    }
}

pub(super) fn required<'a>(report: &mut Report<'a>, action: &'a Action) {
    if action.depend_kind() != Some(DependKind::Require) || report.package.is(Mark::Renamed) {
        return;
    }
    let Ok(target) = action.key().parse::<Fmri>() else { return };
    let chain = report.index.find(&target).map(|package| RenameChain::from(report.index, package)).unwrap_or_default();
    if let Some(end) = chain.obsolete_end() {
        report.error("", action, format!("it requires {}, and {end} is obsolete", action.key()));
    } else if let Some(cycle) = &chain.cycle {
        report.error("", action, format!("it requires {}, and {cycle}", action.key()));
    } else if chain.ends.is_empty() {
        let is_target = |known: Fmri| {
            known.name() == target.name() && known.version().is_none_or(|it| Some(it) == target.version())
        };
        if !report.parameter(".1.missing-deps", action).into_iter().filter_map(|it| it.parse().ok()).any(is_target) {
            report.warning(".1", action, format!("{} was not found, so it may be obsolete", action.key()));
        }
    }
}

pub(super) fn legacy<'a>(report: &mut Report<'a>, action: &'a Action) {
    if action.kind() != Kind::Legacy {
        return;
    }
    let (package, name) = (report.package, action.key());
    for lacking in [attr::CATEGORY, attr::DESC, attr::HOTLINE, attr::NAME, attr::VENDOR, attr::VERSION]
        .iter()
        .filter(|it| action.get(it).is_none())
    {
        report.error(".1", action, format!("the legacy package {name} has no `{lacking}`"));
    }
    if action.get(attr::VERSION).is_some_and(|version| !version.contains("REV=")) {
        report.warning(".3", action, format!("the version of the legacy package {name} has no REV="));
    }
    let former = name.parse().ok().and_then(|fmri| report.index.find(&fmri));
    let Some(former) = former.filter(|former| former.is(Mark::Renamed) && package.leaf_name() != name) else { return };
    let chain = RenameChain::from(report.index, former);
    if let Some(cycle) = chain.cycle {
        report.error(".5", action, cycle);
    } else if !chain.visited.contains(package.fmri.name()) {
        let case = if chain.ends.is_empty() { ".4" } else { ".2" };
        report.error(case, action, format!("{name} is renamed, but not to this package"));
    }
}
