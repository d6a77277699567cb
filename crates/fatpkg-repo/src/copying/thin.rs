//! Copying only what some targets need.

use std::collections::BTreeSet;

use fatpkg_manifest::{Action, Dependency, Fmri, FmriPattern, Kind, Manifest};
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
            let named = Selection::new(patterns.to_vec()).choose(source)?;
            let named: BTreeSet<&Fmri> = named.iter().map(|entry| &entry.fmri).collect();
            waiting.retain(|at| named.contains(&fitting[*at].0.fmri));
            let is_unmet =
                |it: &&FmriPattern| CatalogEntry::named_by(it, waiting.iter().map(|at| fitting[*at].0)).is_empty();
            if let Some(pattern) = patterns.iter().find(is_unmet) {
                return Err(RepoError::Refused(format!("no package that matches `{pattern}` is for these targets")));
            }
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
        let thin =
            |_: &Fmri, fat: Manifest| targets.thin(&fat).ok_or_else(|| "it differs from its catalog entry".to_owned());
        Self::prepare(source, entries, None, Some(&thin), progress)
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
