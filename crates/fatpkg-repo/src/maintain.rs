//! Keeping the catalog and the stored packages in step: refresh, rebuild and remove.

use std::collections::BTreeSet;

use fatpkg_manifest::{Fmri, Publisher};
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
            self.listing(added.clone())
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
            let stored = publishers.iter().map(|publisher| Ok(self.stored_packages(&self.area(publisher))?.0));
            let mut change = self.listing(stored.collect::<Result<Vec<_>>>()?.concat())?;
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

    /// The change that catalogs stored packages.
    fn listing(&self, fmris: Vec<Fmri>) -> Result<Change> {
        let mut change = Change::default();
        change.described = self.describe_stored(&fmris)?;
        change.listed = fmris;
        Ok(change)
    }

    /// The packages that have a manifest, sorted, and the keys of files among them that are not named like one.
    pub(crate) fn stored_packages(&self, area: &Area) -> Result<(Vec<Fmri>, Vec<String>)> {
        let versions = |name: &String| {
            let directory = area.key(&format!("pkg/{name}"));
            let identify = |file: String| {
                let fmri = unescape(&file)
                    .parse()
                    .and_then(|it| Fmri::new(Some(area.publisher.clone()), &unescape(name), Some(it)));
                let key = format!("{directory}/{file}");
                fmri.ok().filter(|fmri| area.manifest(fmri) == key).ok_or(key)
            };
            Ok(self.storage.list(&directory)?.into_iter().map(identify).collect())
        };
        let names = self.storage.list(&area.key("pkg"))?;
        let found: Vec<Vec<_>> = self.widened(&[], || names.par_iter().map(versions).collect::<Result<_>>())?;
        let (mut packages, mut strays) = (Vec::new(), Vec::new());
        for each in found.into_iter().flatten() {
            match each {
                Ok(fmri) => packages.push(fmri),
                Err(key) => strays.push(key),
            }
        }
        packages.par_sort_unstable();
        Ok((packages, strays))
    }
}
