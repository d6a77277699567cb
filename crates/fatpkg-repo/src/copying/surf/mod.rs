//! Resurfacing: packages of a new build that are the same as in a reference repository get its versions back, so that
//! machines have nothing to update in them.

mod adjust;
mod compare;

use std::collections::{BTreeMap, BTreeSet};

use fatpkg_manifest::{Fmri, FmriPattern, Kind, Manifest, Publisher};
use rayon::prelude::*;

use self::adjust::{Reverted, adjust};
use self::compare::Difference;
use super::Transfer;
use crate::backend::{Change, NewPackage, Stamp, Writer};
use crate::error::{RepoError, Result};
use crate::store::{LockMode, VerifyLevel};
use crate::{CatalogEntry, Progress, Repository, Unit};

/// What counts as a change.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct SurfOptions {
    /// The publishers to work on. With none, or `*`, that is all.
    pub publishers: Vec<String>,
    /// Packages that keep their new versions in any case.
    pub changed: Vec<FmriPattern>,
    /// The names of `set` actions that may differ.
    pub ignored_settings: Vec<String>,
    /// Whether ELF files that differ only in their signatures are the same.
    pub unsigned: bool,
}

/// What resurfacing will do. Making it writes nothing.
pub struct SurfPlan<'s> {
    reverted: Vec<(Fmri, Fmri)>,
    /// The earlier versions that the repository lacks.
    transfer: Transfer<'s>,
    adjusted: Vec<NewPackage>,
    /// The catalogs that it was made from.
    catalogs: BTreeMap<Publisher, Vec<CatalogEntry>>,
}

impl SurfPlan<'_> {
    /// Each package that goes, with the earlier version that takes its place.
    pub fn reverted(&self) -> &[(Fmri, Fmri)] {
        &self.reverted
    }

    /// The packages that stay, but whose dependencies are rewritten to name the earlier versions.
    pub fn adjusted(&self) -> impl Iterator<Item = &Fmri> {
        self.adjusted.iter().map(|package| &package.fmri)
    }
}

/// The newest version of one name, here and in the reference.
struct Pair<'a> {
    new: &'a CatalogEntry,
    old: Option<&'a CatalogEntry>,
    may_revert: bool,
}

fn versions_by_name(catalog: &[CatalogEntry]) -> impl Iterator<Item = &[CatalogEntry]> {
    catalog.chunk_by(|a, b| a.fmri.name() == b.fmri.name())
}

impl Repository {
    /// Plans to give the packages that have not changed since `reference` the versions that they have there.
    pub fn plan_surf<'s>(
        &self,
        reference: &'s Repository,
        options: &SurfOptions,
        progress: &dyn Progress,
    ) -> Result<SurfPlan<'s>> {
        self.backend.write_access()?;
        let (mut catalogs, mut earlier) = (BTreeMap::new(), BTreeMap::new());
        for publisher in self.publishers()? {
            catalogs.insert(publisher.clone(), self.catalog(&publisher)?);
        }
        for publisher in self.publishers_to_surf(reference, &options.publishers)? {
            earlier.insert(publisher.clone(), reference.catalog(&publisher)?);
        }
        let held = held_back(&options.changed, catalogs.values().flatten())?;
        let mut pairs = Vec::new();
        for (publisher, catalog) in &catalogs {
            pairs.extend(self.pairs(catalog, earlier.get(publisher).map_or(&[], Vec::as_slice), &held));
        }

        let unchanged = self.unchanged(reference, &pairs, options, progress)?;
        let (going, staying): (Vec<&Pair<'_>>, Vec<_>) = pairs.iter().partition(|it| unchanged.contains(&it.new.fmri));
        let going: Vec<_> = going.into_iter().filter_map(|pair| Some((pair.new, pair.old?))).collect();
        let mut adjusted = Vec::new();
        for group in staying.chunk_by(|a, b| a.new.fmri.publisher() == b.new.fmri.publisher()) {
            // A name means the publisher's own package if it has one, and otherwise another's.
            let publisher = group[0].new.fmri.publisher();
            let mut by_name = going.clone();
            by_name.sort_by_key(|(new, _)| new.fmri.publisher() == publisher);
            let mut reverted: Reverted<'_> =
                by_name.iter().map(|(new, old)| (new.fmri.name(), (&new.fmri, &old.fmri))).collect();
            for pair in group {
                reverted.remove(pair.new.fmri.name());
            }
            let rewrite = |pair: &&Pair<'_>| self.with_dependencies_adjusted(pair, &reverted).transpose();
            adjusted.extend(self.with_io_pool(|| group.par_iter().filter_map(rewrite).collect::<Result<Vec<_>>>())?);
        }
        let reverted = going.iter().map(|(new, old)| (new.fmri.clone(), old.fmri.clone())).collect();
        let coming = going.iter().map(|(_, old)| (*old).clone()).collect();
        let transfer = Transfer::prepare(reference, coming, Some(self), None, progress)?;
        Ok(SurfPlan { reverted, transfer, adjusted, catalogs })
    }

    /// Carries out a plan in one commit.
    pub fn apply_surf(&self, plan: SurfPlan<'_>, progress: &dyn Progress) -> Result<()> {
        if plan.reverted.is_empty() {
            return Ok(());
        }
        let writer = Writer::begin(self, LockMode::Exclusive)?;
        let payloads = plan.transfer.payloads();
        let held = self.copy_payloads(&writer, &payloads, VerifyLevel::Hash, progress)?;
        let needed: BTreeSet<_> = payloads.iter().map(|(to, it)| ((*to).clone(), it.content.name().clone())).collect();
        let rewritten: Vec<Fmri> = plan.adjusted().cloned().collect();
        let mut packages = plan.adjusted;
        for item in plan.transfer.items {
            let (package, misdescribed) = item.into_package(&held)?;
            if misdescribed {
                let fmri = &package.fmri;
                self.warn(format_args!("{fmri} is signed for payloads compressed otherwise, so pkg5 will refuse it"));
            }
            packages.push(package);
        }
        let fmris: Vec<Fmri> = packages.iter().map(|package| package.fmri.clone()).collect();
        let going: Vec<Fmri> = plan.reverted.into_iter().map(|(new, _)| new).collect();
        writer.commit(|| {
            for (publisher, catalog) in &plan.catalogs {
                if self.catalog(publisher)? != *catalog {
                    return Err(RepoError::Refused(format!("`{}` changed meanwhile; run this again", self.name())));
                }
            }
            let mut change = Change::staging();
            self.plan_removal(&mut change, &going)?;
            change.orphans.retain(|orphan| !needed.contains(orphan));
            // Clients learn of a manifest's new hash by seeing its package leave the catalog and come back.
            change.removed.extend(rewritten.iter().cloned());
            writer.stage(&mut change, &packages, &fmris)?;
            change.listed.clone_from(&fmris);
            Ok(change)
        })
    }

    /// Those that both repositories have. One that is named must be among them.
    fn publishers_to_surf(&self, reference: &Repository, named: &[String]) -> Result<Vec<Publisher>> {
        let (offered, mut chosen) = (reference.publishers()?, Vec::new());
        let is_all = named.is_empty() || named.iter().any(|name| name == "*");
        for publisher in self.publishers()? {
            if !is_all && !named.iter().any(|name| name == publisher.as_str()) {
                continue;
            } else if offered.contains(&publisher) {
                chosen.push(publisher);
            } else if is_all {
                self.warn(format_args!("`{}` has no publisher `{publisher}`", reference.name()));
            } else {
                return Err(RepoError::UnknownPublisher { repository: reference.name(), publisher });
            }
        }
        for name in named.iter().filter(|name| *name != "*" && !chosen.iter().any(|it| it.as_str() == *name)) {
            self.warn(format_args!("`{}` has no publisher `{name}`", self.name()));
        }
        if chosen.is_empty() {
            let (own, other) = (self.name(), reference.name());
            return Err(RepoError::Refused(format!("`{own}` and `{other}` have no such publisher in common")));
        }
        Ok(chosen)
    }

    fn pairs<'a>(
        &self,
        catalog: &'a [CatalogEntry],
        earlier: &'a [CatalogEntry],
        held: &BTreeSet<&Fmri>,
    ) -> Vec<Pair<'a>> {
        let earlier: BTreeMap<&str, &CatalogEntry> =
            versions_by_name(earlier).filter_map(CatalogEntry::newest).map(|it| (it.fmri.name(), it)).collect();
        let mut pairs = Vec::new();
        for versions in versions_by_name(catalog) {
            let Some(new) = CatalogEntry::newest(versions) else { continue };
            let old = earlier.get(new.fmri.name()).copied();
            let later = old.map_or(0, |old| versions.iter().filter(|it| it.fmri > old.fmri).count());
            let is_free = !held.contains(&new.fmri) && new.labelled().is_none();
            if is_free && later > 1 {
                // Taking the newest away would only uncover the one before it.
                self.warn(format_args!(
                    "{} stays, since it has several versions after the reference's",
                    new.fmri.stem()
                ));
            }
            pairs.push(Pair { new, old, may_revert: is_free && later == 1 });
        }
        pairs
    }

    /// The new packages that differ from the old at most in the versions of other such packages.
    fn unchanged<'a>(
        &self,
        reference: &Repository,
        pairs: &[Pair<'a>],
        options: &SurfOptions,
        progress: &dyn Progress,
    ) -> Result<BTreeSet<&'a Fmri>> {
        let candidates: Vec<_> =
            pairs.iter().filter(|it| it.may_revert).filter_map(|it| Some((it.new, it.old?))).collect();
        progress.stage("Comparing manifests", candidates.len() as u64, Unit::Items);
        let compare = |&(new, old): &(&'a CatalogEntry, &'a CatalogEntry)| {
            let difference = options.compare(
                &self.manifest(&new.fmri, new.manifest_hash.as_deref())?,
                &reference.manifest(&old.fmri, old.manifest_hash.as_deref())?,
            );
            progress.advance(1);
            Ok((&new.fmri, difference))
        };
        let compared: Vec<_> =
            self.with_io_pool_for(&[reference], || candidates.par_iter().map(compare).collect::<Result<_>>())?;

        let (mut unchanged, mut dependents) = (BTreeMap::new(), BTreeMap::<_, Vec<&Fmri>>::new());
        for (fmri, difference) in &compared {
            let Difference::Versions(names) = difference else { continue };
            unchanged.insert((fmri.publisher(), fmri.name()), *fmri);
            for name in names {
                dependents.entry((fmri.publisher(), name.as_str())).or_default().push(fmri);
            }
        }
        // A change spreads to whatever names the changed package's new version.
        let mut changed: Vec<_> = dependents.keys().filter(|key| !unchanged.contains_key(*key)).copied().collect();
        while let Some(key) = changed.pop() {
            for fmri in dependents.remove(&key).unwrap_or_default() {
                unchanged.remove(&(fmri.publisher(), fmri.name()));
                changed.push((fmri.publisher(), fmri.name()));
            }
        }
        Ok(unchanged.into_values().collect())
    }

    /// The package anew, if any of its dependencies has to change.
    fn with_dependencies_adjusted(&self, pair: &Pair<'_>, reverted: &Reverted<'_>) -> Result<Option<NewPackage>> {
        let dependencies =
            |entry: &CatalogEntry| Manifest::parse_kinds(entry.fmri.name(), &entry.actions, &[Kind::Depend]);
        let earlier = pair.old.map(dependencies).transpose()?.unwrap_or_default();
        // The catalog tells whether the manifest is worth reading.
        if !adjust(&mut dependencies(pair.new)?, &earlier, reverted) {
            return Ok(None);
        }
        let fmri = pair.new.fmri.clone();
        let mut manifest = self.manifest(&fmri, pair.new.manifest_hash.as_deref())?;
        adjust(&mut manifest, &earlier, reverted);
        if manifest.of_kind(Kind::Signature).next().is_some() {
            manifest.actions.retain(|action| action.kind() != Kind::Signature);
            self.warn(format_args!("{fmri} loses its signatures, since its dependencies change"));
        }
        Ok(Some(NewPackage { fmri, stamp: Stamp::Copied, body: manifest.to_string(), provenance: None }))
    }
}

/// The packages that `patterns` name. Each must name some.
fn held_back<'a>(
    patterns: &[FmriPattern],
    all: impl Iterator<Item = &'a CatalogEntry> + Clone,
) -> Result<BTreeSet<&'a Fmri>> {
    let mut held = BTreeSet::new();
    for pattern in patterns {
        if pattern.version().is_some() || pattern.wants_latest() {
            return Err(RepoError::Refused(format!("`{pattern}` must name packages without a version")));
        }
        let found = CatalogEntry::named_by(pattern, all.clone());
        let names = pattern.resolve(found.iter().map(|entry| entry.fmri.name()))?;
        held.extend(found.iter().filter(|entry| names.contains(entry.fmri.name())).map(|entry| &entry.fmri));
    }
    Ok(held)
}
