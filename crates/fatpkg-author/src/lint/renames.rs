//! Checks of obsolete and renamed packages, and of what leads to them.

use std::collections::BTreeSet;

use fatpkg_manifest::{Action, Fmri, Kind};

use super::report::Report;
use super::{Package, World};

const MAX_RENAMES: usize = 100;

/// Where a package's renames lead.
#[derive(Default)]
struct Trail<'a> {
    /// The packages that are not renamed in turn.
    ends: Vec<&'a Package>,
    missing: Vec<String>,
    cycle: Option<String>,
    visited: BTreeSet<&'a str>,
}

/// The names that a renamed package goes by now.
fn new_names(package: &Package) -> impl Iterator<Item = Fmri> {
    let requirements = package.manifest.of_kind(Kind::Depend).filter(|it| it.get("type") != Some("incorporate"));
    let targets = requirements.flat_map(|action| action.values("fmri")).filter_map(|text| text.parse::<Fmri>().ok());
    targets.filter(|fmri| !fmri.name().contains("incorporation")).filter_map(|it| Fmri::new(None, it.name(), None).ok())
}

impl<'a> Trail<'a> {
    fn from(world: &World<'a>, package: &'a Package) -> Self {
        let mut trail = Self::default();
        trail.follow(world, package, &mut Vec::new());
        trail
    }

    fn follow(&mut self, world: &World<'a>, package: &'a Package, path: &mut Vec<&'a str>) {
        let name = package.fmri.name();
        if path.contains(&name) || path.len() == MAX_RENAMES {
            self.cycle = Some(format!("the renames do not end: {} -> {name}", path.join(" -> ")));
        } else if !self.visited.insert(name) {
        } else if package.is("pkg.renamed") {
            path.push(name);
            for target in new_names(package) {
                match world.find(&target) {
                    Some(next) => self.follow(world, next, path),
                    None => self.missing.push(target.name().to_owned()),
                }
            }
            path.pop();
        } else {
            self.ends.push(package);
        }
    }

    fn obsolete_end(&self) -> Option<String> {
        self.ends.iter().find(|package| package.is("pkg.obsolete")).map(|package| package.fmri.brief())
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
    if !package.is("pkg.obsolete") {
        return;
    }
    for action in ["pkg.description", "pkg.summary"].into_iter().filter_map(|name| package.setting(name)) {
        report.error(".1", action, format!("an obsolete package cannot set {}", action.key()));
    }
    only_kinds(report, ".2", &[Kind::Set, Kind::Signature], "an obsolete");
    let dependents = report.world.dependents.get(package.fmri.name()).into_iter().flatten();
    let names = Vec::from_iter(dependents.map(|other| other.fmri.brief()).collect::<BTreeSet<_>>());
    if !names.is_empty() {
        report.warning(".3", None, format!("it is obsolete, but {} still depends on it", names.join(", ")));
    }
}

pub(super) fn renamed(report: &mut Report<'_>) {
    let package = report.package;
    if !package.is("pkg.renamed") {
        return;
    }
    only_kinds(report, ".1", &[Kind::Set, Kind::Depend, Kind::Signature], "a renamed");
    let names_it = |action: &Action| action.get("type") == Some("require") || !action.key().contains("incorporation");
    if !package.manifest.of_kind(Kind::Depend).any(names_it) {
        report.error(".2", None, "it is renamed, but requires no package by the new name");
    }
    let trail = Trail::from(report.world, package);
    if !trail.missing.is_empty() {
        report.warning(".3", None, format!("it is renamed to {}, which was not found", trail.missing.join(", ")));
    }
    trail.cycle.iter().for_each(|cycle| report.error(".4", None, cycle));
    trail
        .obsolete_end()
        .iter()
        .for_each(|end| report.error(".5", None, format!("it is renamed to {end}, which is obsolete")));
}

pub(super) fn required<'a>(report: &mut Report<'a>, action: &'a Action) {
    if action.kind() != Kind::Depend || action.get("type") != Some("require") || report.package.is("pkg.renamed") {
        return;
    }
    let Ok(target) = action.key().parse::<Fmri>() else { return };
    let trail = report.world.find(&target).map(|package| Trail::from(report.world, package)).unwrap_or_default();
    if let Some(end) = trail.obsolete_end() {
        report.error("", action, format!("it requires {}, and {end} is obsolete", action.key()));
    } else if let Some(cycle) = &trail.cycle {
        report.error("", action, format!("it requires {}, and {cycle}", action.key()));
    } else if trail.ends.is_empty() {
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
    for lacking in
        ["category", "desc", "hotline", "name", "vendor", "version"].iter().filter(|it| action.get(it).is_none())
    {
        report.error(".1", action, format!("the legacy package {name} has no `{lacking}`"));
    }
    if action.get("version").is_some_and(|version| !version.contains("REV=")) {
        report.warning(".3", action, format!("the version of the legacy package {name} has no REV="));
    }
    let former = name.parse().ok().and_then(|fmri| report.world.find(&fmri));
    let Some(former) = former.filter(|former| former.is("pkg.renamed") && package.leaf_name() != name) else { return };
    let trail = Trail::from(report.world, former);
    if let Some(cycle) = trail.cycle {
        report.error(".5", action, cycle);
    } else if !trail.visited.contains(package.fmri.name()) {
        let case = if trail.ends.is_empty() { ".4" } else { ".2" };
        report.error(case, action, format!("{name} is renamed, but not to this package"));
    }
}
