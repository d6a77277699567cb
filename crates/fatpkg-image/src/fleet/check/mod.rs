//! Whether a repository keeps what its packages promise.
//!
//! `trials` lists the installations that a package claims to allow. `together` proves most of them with a few large
//! plans, and each of the rest gets a plan of its own. Both plan against a `view` of the catalog.

mod together;
mod trials;
mod view;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use fatpkg_flavor::{Flavor, Override};
use fatpkg_manifest::{Fmri, FmriPattern, PatternError, Variants, with_causes};
use fatpkg_plan::{Package, PlanError, Source};
use fatpkg_repo::{Progress, Unit};
use rayon::prelude::*;
use serde::Serialize;

use self::trials::{Trial, arches};
use self::view::Outlines;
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

/// The versions of one name that follow each other: one publisher's, and on a label one branch's. The newest is last.
type History = Vec<Arc<Package>>;

impl CatalogIndex<'_> {
    /// Plans each newest package for every combination of variants and every flavor that it claims, and looks for
    /// architectures that lag. With `patterns`, only for the newest that each of them matches.
    pub fn check(&self, patterns: &[FmriPattern], progress: &dyn Progress) -> Result<CheckReport> {
        let names = Vec::from_iter(self.by_name.keys());
        let histories = names.par_iter().map(|name| self.histories(name)).collect::<Result<Vec<_>, _>>()?.concat();
        // A package that names no architecture claims all those that the others have.
        let all_arches: BTreeSet<&str> =
            histories.iter().filter_map(|it| it.last()).flat_map(|it| arches(it)).collect();
        let subjects = subjects(&histories, patterns)?;
        let (trials, faults): (Vec<_>, Vec<_>) =
            subjects.par_iter().map(|(history, at)| trials::list(history, *at, &all_arches)).unzip();
        let (trials, mut faults) = (trials.concat(), faults.concat());

        progress.stage("Checking", trials.len() as u64, Unit::Items);
        let outlines = Outlines::new(self);
        let unproven = together::unproven(&outlines, &trials, progress);
        let attempt = |trial: &&Trial| {
            let outcome = install_alone(&outlines, trial);
            progress.advance(1);
            Some(CheckFailure {
                reason: with_causes(&outcome.err()?),
                fmri: trial.package.fmri().clone(),
                variants: trial.variants.clone(),
                flavor: trial.flavor.to_string(),
            })
        };
        faults.par_extend(unproven.par_iter().filter_map(attempt));
        faults.sort_by(|a, b| a.fmri.name().cmp(b.fmri.name()));
        Ok(CheckReport { packages: subjects.len(), plans: trials.len(), faults })
    }

    fn histories(&self, name: &str) -> Result<Vec<History>, PlanError> {
        let mut histories: BTreeMap<_, History> = BTreeMap::new();
        for package in self.versions(name)? {
            let branch = package.lineage().map(|own| own.branch().of_source());
            histories.entry((package.fmri().publisher().cloned(), branch)).or_default().push(package);
        }
        Ok(histories.into_values().collect())
    }
}

/// The versions to check, each as its history and its place in that.
fn subjects<'h>(histories: &'h [History], patterns: &[FmriPattern]) -> Result<Vec<(&'h History, usize)>, PlanError> {
    if patterns.is_empty() {
        return Ok(histories.iter().map(|history| (history, history.len() - 1)).collect());
    }
    let mut found = BTreeSet::new();
    for pattern in patterns {
        let newest_match = |(number, history): (usize, &History)| {
            Some((number, history.iter().rposition(|package| package.is_named_by(pattern))?))
        };
        let matches: Vec<_> = histories.iter().enumerate().filter_map(newest_match).collect();
        if matches.is_empty() {
            let error = PatternError::NoMatch { pattern: pattern.to_string() };
            return Err(PlanError::Unmatched(vec![error.to_string()]));
        }
        found.extend(matches);
    }
    Ok(found.into_iter().map(|(number, at)| (&histories[number], at)).collect())
}

/// The profile of a new image that asks for these packages, by publisher and name.
fn profile_for<'p>(
    variants: &Variants,
    flavor: &Flavor,
    packages: impl Iterator<Item = &'p Fmri>,
) -> Result<Profile, PlanError> {
    let install = packages.map(|fmri| fmri.stem().parse()).collect::<Result<_, _>>();
    Ok(Profile {
        variants: variants.clone(),
        flavor: Override::from(flavor.clone()),
        install: install.map_err(|error| PlanError::Source(Box::new(error)))?,
        ..Profile::default()
    })
}

fn install_alone(outlines: &Outlines<'_>, trial: &Trial) -> Result<(), PlanError> {
    let profile = profile_for(&trial.variants, &trial.flavor, [trial.package.fmri()].into_iter())?;
    outlines.view_for(trial).plan(&profile).map(drop)
}
