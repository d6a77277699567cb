//! Whether a repository keeps what its packages promise.

use std::collections::BTreeSet;
use std::sync::Arc;

use fatpkg_flavor::Flavor;
use fatpkg_manifest::attr::setting::{ARCH, FLAVORS};
use fatpkg_manifest::attr::{self, Mark};
use fatpkg_manifest::{
    Action, Fmri, FmriPattern, Kind, Manifest, PatternError, Selector, Variants, Version, with_causes,
};
use fatpkg_plan::{Package, PlanError, Source, SourceError};
use fatpkg_repo::{CatalogEntry, Progress, Unit};
use rayon::prelude::*;
use serde::Serialize;

use super::index::CatalogIndex;
use super::profile::Profile;
use crate::error::Result;

/// A machine that a package fails.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct CheckFailure {
    /// The newest version of the package.
    pub fmri: Fmri,
    /// The machine's variants.
    pub variants: Variants,
    /// The flavor that was tried.
    pub flavor: String,
    /// What is wrong.
    pub reason: String,
}

/// The result of a check.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct CheckReport {
    /// How many packages were checked.
    pub packages: usize,
    /// How many installations were planned.
    pub plans: usize,
    /// By package.
    pub faults: Vec<CheckFailure>,
}

/// A view in which one package has just one version and flavor, so that no other can stand in for it.
struct Pinned<'a> {
    index: &'a CatalogIndex<'a>,
    package: Arc<Package>,
}

impl Source for Pinned<'_> {
    fn names(&self, pattern: &FmriPattern) -> Result<Vec<String>, SourceError> {
        self.index.names(pattern)
    }

    fn versions(&self, name: &str) -> Result<Vec<Arc<Package>>, SourceError> {
        if name == self.package.fmri().name() { Ok(vec![self.package.clone()]) } else { self.index.versions(name) }
    }
}

fn settings_of(entry: &CatalogEntry) -> Result<Manifest> {
    Ok(Manifest::parse_kinds(&entry.fmri.to_string(), &entry.actions, &[Kind::Set])?)
}

fn arches(settings: &Manifest) -> impl Iterator<Item = &str> {
    settings.actions.iter().filter(|action| action.sets(ARCH)).flat_map(|action| action.values(attr::VALUE))
}

/// The architectures that an older version of the package has, and the newest has not.
fn lagging(versions: &[CatalogEntry], newest: &CatalogEntry) -> Result<Vec<CheckFailure>> {
    let short = |entry: &CatalogEntry| entry.fmri.version().map(Version::short);
    let (mut seen, mut faults) = (BTreeSet::new(), Vec::new());
    for entry in versions.iter().rev() {
        let settings = settings_of(entry)?;
        if settings.setting(ARCH).is_none() {
            // It serves every architecture that is left.
            break;
        }
        for arch in arches(&settings) {
            let is_last_with_arch = seen.insert(arch.to_owned());
            if !is_last_with_arch || short(entry) == short(newest) {
                continue;
            }
            faults.push(CheckFailure {
                fmri: newest.fmri.clone(),
                variants: Variants::from_iter([(ARCH, arch)]),
                flavor: String::new(),
                reason: format!("this architecture lags behind, at {}", entry.fmri.brief()),
            });
        }
    }
    Ok(faults)
}

impl CatalogIndex<'_> {
    /// Plans each newest package, alone, for every combination of variants and every flavor that it claims, and looks
    /// for architectures that lag. With `patterns`, only for the packages that match.
    pub fn check(&self, patterns: &[FmriPattern], progress: &dyn Progress) -> Result<CheckReport> {
        let entries = self.by_name.values().map(|versions| &versions.entries);
        let mut packages: Vec<&[CatalogEntry]> =
            entries.flat_map(|it| it.chunk_by(|a, b| a.fmri.publisher() == b.fmri.publisher())).collect();
        // A package that names no architecture claims all those that the others have.
        let own_arches = |versions: &&[CatalogEntry]| -> Result<Vec<String>> {
            Ok(arches(&settings_of(&versions[versions.len() - 1])?).map(str::to_owned).collect())
        };
        let all_arches = BTreeSet::from_iter(packages.par_iter().map(own_arches).collect::<Result<Vec<_>>>()?.concat());
        let matches =
            |pattern: &FmriPattern, versions: &[CatalogEntry]| !CatalogEntry::named_by(pattern, versions).is_empty();
        if let Some(pattern) = patterns.iter().find(|pattern| !packages.iter().any(|it| matches(pattern, it))) {
            let error = PatternError::NoMatch { pattern: pattern.to_string() };
            return Err(PlanError::Unmatched(vec![error.to_string()]).into());
        }
        packages.retain(|versions| patterns.is_empty() || patterns.iter().any(|pattern| matches(pattern, versions)));

        progress.stage("Checking", packages.len() as u64, Unit::Items);
        let check = |versions: &&[CatalogEntry]| -> Result<_> {
            let checked = self.check_package(versions, &all_arches)?;
            progress.advance(1);
            Ok(checked)
        };
        let mut report = CheckReport { packages: packages.len(), ..CheckReport::default() };
        for (plans, faults) in packages.par_iter().with_max_len(1).map(check).collect::<Result<Vec<_>>>()? {
            report.plans += plans;
            report.faults.extend(faults);
        }
        Ok(report)
    }

    fn check_package(
        &self,
        versions: &[CatalogEntry],
        all_arches: &BTreeSet<String>,
    ) -> Result<(usize, Vec<CheckFailure>)> {
        let newest = &versions[versions.len() - 1];
        let (mut settings, mut plans, mut faults) = (settings_of(newest)?, 0, lagging(versions, newest)?);
        if settings.setting(ARCH).is_none() && !all_arches.is_empty() {
            settings.actions.push(Action::setting(ARCH, all_arches));
        }
        let names = Vec::from_iter(settings.declared_variants().into_keys());
        for variants in fatpkg_merge::declared_combinations(&settings, &names) {
            let target = Selector::new(&variants);
            if settings.is_marked(Mark::Obsolete, target) {
                continue;
            }
            for flavor in settings.flavors(target) {
                plans += 1;
                if let Err(error) = self.install_alone(newest, &variants, &flavor) {
                    let (fmri, variants, flavor) = (newest.fmri.clone(), variants.clone(), flavor.to_string());
                    faults.push(CheckFailure { fmri, variants, flavor, reason: with_causes(&error) });
                }
            }
        }
        Ok((plans, faults))
    }

    fn install_alone(&self, entry: &CatalogEntry, variants: &Variants, flavor: &Flavor) -> Result<(), PlanError> {
        let mut actions = Manifest::parse(&entry.fmri.to_string(), &entry.actions)?;
        if !flavor.is_empty() || actions.setting(FLAVORS).is_some() {
            actions.actions.retain(|it| !it.sets(FLAVORS));
            actions.actions.push(Action::setting(FLAVORS, [flavor.to_string()]));
        }
        let package = Arc::new(Package::new(entry.fmri.clone(), actions.to_string())?);
        let profile = Profile {
            variants: variants.clone(),
            flavor: flavor.to_string().parse().unwrap_or_default(),
            install: vec![entry.fmri.stem().parse().map_err(|error| PlanError::Source(Box::new(error)))?],
            ..Profile::default()
        };
        self.plan_from(&Pinned { index: self, package }, &profile).map(drop)
    }
}
