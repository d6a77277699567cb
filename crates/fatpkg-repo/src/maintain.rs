//! Keeping the catalog and the stored packages in step: refresh, rebuild and remove.

use std::collections::BTreeSet;

use fatpkg_manifest::{Fmri, Publisher};
use rayon::iter::Either;
use rayon::prelude::*;

use crate::commit::Change;
use crate::error::Result;
use crate::layout::{Area, unescape};
use crate::storage::Hold;
use crate::{PayloadHash, Repository};

impl Repository {
    /// Adds to the catalog the packages that were published without it, and returns them.
    pub fn refresh(&self, publishers: &[Publisher]) -> Result<Vec<Fmri>> {
        if let Some(depot) = self.storage.depot() {
            // It does not say what it added.
            return depot.administer("refresh", publishers).map(|()| Vec::new());
        }
        let _session = self.begin(Hold::Shared)?;
        let mut added = Vec::new();
        self.commit(|| {
            added.clear();
            for publisher in publishers {
                let listed = self.packages(publisher)?;
                let (stored, _) = self.stored_packages(&self.area(publisher))?;
                added.extend(stored.into_iter().filter(|fmri| listed.binary_search(fmri).is_err()));
            }
            let mut change = Change::default();
            (change.described, change.listed) = (self.describe_stored(&added)?, added.clone());
            Ok(change)
        })?;
        Ok(added)
    }

    /// Makes the catalogs again from the stored manifests.
    pub fn rebuild(&self, publishers: &[Publisher]) -> Result<()> {
        if let Some(depot) = self.storage.depot() {
            return depot.administer("rebuild", publishers);
        }
        let _session = self.begin_mending()?;
        self.rebuild_catalogs(publishers)
    }

    pub(crate) fn rebuild_catalogs(&self, publishers: &[Publisher]) -> Result<()> {
        self.commit(|| {
            let mut change = Change::default();
            for publisher in publishers {
                // Each manifest is read while its directory is fresh in the processor's cache.
                let (mut found, _) = self.visit_stored(&self.area(publisher), |it, key| self.describe_one(it, key))?;
                found.append(&mut change.described);
                change.described = found;
            }
            change.described.par_sort_unstable_by(|a, b| a.fmri.cmp(&b.fmri));
            change.listed = change.described.iter().map(|addition| addition.fmri.clone()).collect();
            change.rebuilt = publishers.to_vec();
            Ok(change)
        })
    }

    /// Removes packages, with the payloads that no other package has.
    pub fn remove(&self, packages: &[Fmri]) -> Result<()> {
        let _session = self.begin(Hold::Exclusive)?;
        self.commit(|| {
            let mut change = Change::default();
            self.plan_removal(&mut change, packages).map(|()| change)
        })
    }

    /// Has `change` remove packages and their orphans. The caller holds the store alone.
    pub(crate) fn plan_removal(&self, change: &mut Change, packages: &[Fmri]) -> Result<()> {
        self.check_removable(packages)?;
        let doomed: BTreeSet<&Fmri> = packages.iter().collect();
        change.removed = doomed.iter().copied().cloned().collect();
        for publisher in doomed.iter().filter_map(|fmri| fmri.publisher()).collect::<BTreeSet<_>>() {
            let (stored, _) = self.stored_packages(&self.area(publisher))?;
            let (going, staying): (Vec<Fmri>, Vec<Fmri>) = stored.into_iter().partition(|it| doomed.contains(it));
            // A package that cannot be read can still be removed; one that stays must be read, or it could lose files.
            let freed: BTreeSet<_> = going.par_iter().flat_map(|it| self.payloads_of(it).unwrap_or_default()).collect();
            let still_used = |fmri| Ok(self.payloads_of(fmri)?.into_iter().filter(|it| freed.contains(it)).collect());
            let kept: Vec<Vec<_>> =
                staying.par_iter().filter(|_| !freed.is_empty()).map(still_used).collect::<Result<_>>()?;
            let kept: BTreeSet<_> = kept.into_iter().flatten().collect();
            change.orphans.extend(freed.difference(&kept).map(|hash| (publisher.clone(), hash.clone())));
        }
        Ok(())
    }

    fn payloads_of(&self, fmri: &Fmri) -> Result<Vec<PayloadHash>> {
        Ok(self.manifest(fmri, None)?.actions.iter().flat_map(PayloadHash::all_in).flatten().collect())
    }

    /// The packages that have a manifest, sorted, and the keys of files among them that are not named like one.
    pub(crate) fn stored_packages(&self, area: &Area) -> Result<(Vec<Fmri>, Vec<String>)> {
        let (mut packages, strays) = self.visit_stored(area, |fmri, _| Ok(fmri))?;
        packages.par_sort_unstable();
        Ok((packages, strays))
    }

    /// [`stored_packages`](Self::stored_packages), with what `visit` makes of each and of its key, not quite in order.
    fn visit_stored<T: Send>(
        &self,
        area: &Area,
        visit: impl Fn(Fmri, &str) -> Result<T> + Sync,
    ) -> Result<(Vec<T>, Vec<String>)> {
        let top = area.key("pkg");
        let versions = |name: &String| {
            let directory = [&top, "/", name].concat();
            let identify = |file: String| {
                let fmri = unescape(&file)
                    .parse()
                    .and_then(|it| Fmri::new(Some(area.publisher.clone()), &unescape(name), Some(it)));
                let key = [&directory, "/", &file].concat();
                match fmri.ok().filter(|fmri| area.manifest(fmri) == key) {
                    Some(fmri) => visit(fmri, &key).map(Either::Left),
                    None => Ok(Either::Right(key)),
                }
            };
            self.storage.list(&directory)?.into_iter().map(identify).collect::<Result<Box<[_]>>>()
        };
        let mut names = self.storage.list(&top)?;
        names.par_sort_unstable();
        let found: Vec<_> = self.widened(&[], || names.par_iter().map(versions).collect::<Result<_>>())?;
        let (mut visited, mut strays) = (Vec::with_capacity(found.len()), Vec::new());
        found.into_iter().flatten().for_each(|each| each.either(|it| visited.push(it), |key| strays.push(key)));
        Ok((visited, strays))
    }
}
