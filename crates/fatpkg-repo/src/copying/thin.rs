//! Copying only what some targets need.

use std::collections::BTreeSet;

use fatpkg_manifest::{Action, DependKind, Dependency, Fmri, FmriPattern, Kind, Manifest, Selector, attr};
use fatpkg_merge::Targets;
use rayon::prelude::*;
use rustc_hash::FxHashMap;

use super::{Selection, Transfer};
use crate::error::{RepoError, Result};
use crate::{CatalogEntry, Progress, Repository};

/// The names that a package can bring into an image of the targets; `None` if it is for none of them.
fn brought_in(entry: &CatalogEntry, targets: &Targets) -> Result<Option<Vec<Fmri>>> {
    let Some(thin) = targets.thin(&Manifest::parse(&entry.fmri.to_string(), &entry.actions)?) else { return Ok(None) };
    let dependencies = thin.of_kind(Kind::Depend).map(Dependency::try_from).collect::<Result<Vec<_>, _>>()?;
    let pulling = dependencies.into_iter().filter(|it| it.kind.brings_in());
    Ok(Some(pulling.flat_map(|dependency| dependency.targets).collect()))
}

/// Those of `fitting` that a pattern stands for. `latest` is the newest that each of the targets can install.
fn named_by<'e>(
    pattern: &FmriPattern,
    fitting: &[&'e CatalogEntry],
    targets: &Targets,
) -> Result<Vec<&'e CatalogEntry>> {
    let mut named = CatalogEntry::named_by(pattern, fitting.iter().copied());
    if !pattern.wants_latest() {
        return Ok(named);
    }
    let package = |entry: &'e CatalogEntry| (entry.fmri.publisher(), entry.fmri.name());
    let packages: BTreeSet<_> = named.drain(..).map(package).collect();
    for versions in fitting.chunk_by(|a, b| package(a) == package(b)).filter(|it| packages.contains(&package(it[0]))) {
        let mut versions = versions.to_vec();
        versions.sort_by_cached_key(|entry| std::cmp::Reverse(CatalogEntry::recency(entry)));
        let mut newer: Vec<Manifest> = Vec::new();
        for entry in versions {
            let Some(thin) = targets.thin(&Manifest::parse(entry.fmri.name(), &entry.actions)?) else { continue };
            let machines =
                fatpkg_merge::declared_combinations(&thin, &Vec::from_iter(thin.declared_variants().into_keys()));
            if machines.iter().any(|it| newer.iter().all(|other| Selector::partial(it).unsupported(other).is_some())) {
                named.push(entry);
                newer.push(thin);
            }
        }
    }
    Ok(named)
}

/// Where a group pins a package that is for none of the targets, an image takes the first later one of that release with
/// a build for it. It could not tell that without the pinned one, so the pin goes to the first that is `kept`.
fn move_pins(group: &mut Manifest, all: &[CatalogEntry], kept: &BTreeSet<&Fmri>) {
    let lineage = |entry: &CatalogEntry| entry.labelled().map(|(lineage, _)| lineage);
    for action in group.actions.iter_mut().filter(|it| it.depend_kind() == Some(DependKind::Incorporate)) {
        let Ok(pin) = action.key().parse::<Fmri>() else { continue };
        let Some(pinned) = all.iter().find(|entry| entry.fmri == pin && !kept.contains(&pin)) else { continue };
        let has_release = |entry: &&CatalogEntry| {
            entry.fmri.publisher() == pin.publisher()
                && entry.fmri.name() == pin.name()
                && entry.fmri.brief() == pin.brief()
                && lineage(entry).zip(lineage(pinned)).is_none_or(|(own, other)| own.shares_source(&other))
        };
        let later = all.iter().filter(has_release).map(|entry| &entry.fmri).filter(|fmri| **fmri > pin);
        if let Some(next) = later.filter(|fmri| kept.contains(fmri)).min() {
            action.set(attr::FMRI, &next.to_string());
        }
    }
}

impl<'s> Transfer<'s> {
    /// The packages of `source` that are for `targets`, cut down to what those need. With `patterns`, only the ones
    /// that match, and every version of whatever they can bring in, so that a solver has the same choices as before.
    pub fn thinned(
        source: &'s Repository,
        targets: &Targets,
        patterns: &[FmriPattern],
        progress: &dyn Progress,
    ) -> Result<Self> {
        let all = source.publishers()?.iter().map(|it| source.catalog(it)).collect::<Result<Vec<_>>>()?.concat();
        let thinned = all.par_iter().map(|entry| Ok(brought_in(entry, targets)?.map(|needs| (entry, needs))));
        let fitting: Vec<(&CatalogEntry, Vec<Fmri>)> = thinned.filter_map(Result::transpose).collect::<Result<_>>()?;
        let mut waiting: Vec<usize> = (0..fitting.len()).collect();
        if !patterns.is_empty() {
            let (entries, mut named) = (Vec::from_iter(fitting.iter().map(|(entry, _)| *entry)), BTreeSet::new());
            for pattern in patterns {
                let found = named_by(pattern, &entries, targets)?;
                if found.is_empty() {
                    // This fails if the source has no such package at all.
                    Selection::new(patterns.to_vec()).choose(source)?;
                    return Err(RepoError::Refused(format!(
                        "no package that matches `{pattern}` is for these targets"
                    )));
                }
                named.extend(found.into_iter().map(|entry| &entry.fmri));
            }
            waiting.retain(|at| named.contains(&fitting[*at].0.fmri));
        }
        let mut by_name: FxHashMap<&str, Vec<usize>> = FxHashMap::default();
        for (at, (entry, _)) in fitting.iter().enumerate() {
            by_name.entry(entry.fmri.name()).or_default().push(at);
        }
        let mut chosen = BTreeSet::new();
        while let Some(at) = waiting.pop() {
            if chosen.insert(at) {
                for target in &fitting[at].1 {
                    // Taking the name out queues its versions just once.
                    waiting.extend(by_name.remove(target.name()).unwrap_or_default());
                }
            }
        }
        let entries = chosen.into_iter().map(|at| fitting[at].0.clone()).collect();
        let kept: BTreeSet<&Fmri> = fitting.iter().map(|(entry, _)| &entry.fmri).collect();
        let thin = |fmri: &Fmri, fat: Manifest| {
            let mut thin = targets.thin(&fat).ok_or_else(|| "it differs from its catalog entry".to_owned())?;
            if fmri.is_group() {
                move_pins(&mut thin, &all, &kept);
            }
            Ok(thin)
        };
        Self::prepare(source, entries, None, Some(&thin), progress)
    }

    /// [`thinned`](Self::thinned), for `destination`. It refuses to copy nothing, or a package that is there already for
    /// other targets.
    pub fn thinned_for(
        destination: &Repository,
        source: &'s Repository,
        targets: &Targets,
        patterns: &[FmriPattern],
        progress: &dyn Progress,
    ) -> Result<Self> {
        let transfer = Self::thinned(source, targets, patterns, progress)?;
        if transfer.items.is_empty() {
            return Err(RepoError::Refused(format!("no package of `{}` is for these targets", source.name())));
        }
        if let Some(fmri) = transfer.first_clash(destination)? {
            return Err(RepoError::ThinnedOtherwise { repository: destination.name(), fmri: fmri.clone().into() });
        }
        transfer.check_full_versions(source, destination)?;
        Ok(transfer)
    }

    /// A package that `destination` has already, with other actions.
    pub fn first_clash(&self, destination: &Repository) -> Result<Option<&Fmri>> {
        let held = destination.publishers()?.iter().map(|it| destination.packages(it)).collect::<Result<Vec<_>>>()?;
        let held = BTreeSet::from_iter(held.concat());
        for package in self.items.iter().map(|item| &item.package).filter(|it| held.contains(&it.fmri)) {
            let (own, theirs) =
                (Manifest::parse(package.fmri.name(), &package.body)?, destination.manifest(&package.fmri, None)?);
            if !own.actions.iter().map(Action::action_key).eq(theirs.actions.iter().map(Action::action_key)) {
                return Ok(Some(&package.fmri));
            }
        }
        Ok(None)
    }
}
