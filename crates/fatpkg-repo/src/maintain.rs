//! Keeping the catalog and the stored packages in step: refresh, rebuild and remove.

use std::collections::BTreeSet;

use fatpkg_manifest::{Fmri, Publisher};
use rayon::prelude::*;

use crate::backend::{Change, Writer};
use crate::catalog::Addition;
use crate::error::{RepoError, Result};
use crate::store::LockMode;
use crate::{PayloadHash, Repository};

impl Repository {
    /// Adds to the catalog the packages that were published without it, and returns them.
    pub fn refresh(&self, publishers: &[Publisher]) -> Result<Vec<Fmri>> {
        self.backend.refresh(self, publishers)
    }

    /// Makes the catalogs again from the stored manifests.
    pub fn rebuild(&self, publishers: &[Publisher]) -> Result<()> {
        self.backend.rebuild(self, publishers)
    }

    /// Removes packages, with the payloads that no other package has.
    pub fn remove(&self, packages: &[Fmri]) -> Result<()> {
        Writer::begin(self, LockMode::Exclusive)?.commit(|| {
            let mut change = Change::default();
            self.plan_removal(&mut change, packages)?;
            Ok(change)
        })
    }

    /// Has `change` remove packages and their orphans. The caller holds the store alone.
    pub(crate) fn plan_removal(&self, change: &mut Change, packages: &[Fmri]) -> Result<()> {
        self.check_removable(packages)?;
        let removed: BTreeSet<&Fmri> = packages.iter().collect();
        change.removed = removed.iter().copied().cloned().collect();
        for publisher in removed.iter().filter_map(|fmri| fmri.publisher()).collect::<BTreeSet<_>>() {
            let stored = self.backend.stored_packages(publisher)?.packages;
            let (going, staying): (Vec<Fmri>, Vec<Fmri>) = stored.into_iter().partition(|it| removed.contains(it));
            // A package that cannot be read can still be removed; one that stays must be read, or it could lose files.
            let freed: BTreeSet<_> = going.par_iter().flat_map(|it| self.payloads_of(it).unwrap_or_default()).collect();
            if freed.is_empty() {
                continue;
            }
            let still_used = |fmri| Ok(self.payloads_of(fmri)?.into_iter().filter(|it| freed.contains(it)).collect());
            let kept: Vec<Vec<_>> = staying.par_iter().map(still_used).collect::<Result<_>>()?;
            let kept: BTreeSet<_> = kept.into_iter().flatten().collect();
            change.orphans.extend(freed.difference(&kept).map(|hash| (publisher.clone(), hash.clone())));
        }
        Ok(())
    }

    fn payloads_of(&self, fmri: &Fmri) -> Result<Vec<PayloadHash>> {
        let manifest = self.manifest(fmri, None).map_err(RepoError::in_stored_manifest)?;
        Ok(manifest.actions.iter().flat_map(PayloadHash::all_in).flatten().collect())
    }

    /// The catalog entries for stored manifests.
    pub(crate) fn describe_stored(&self, fmris: &[Fmri]) -> Result<Vec<Addition>> {
        let describe = |fmri: &Fmri| {
            let file = self.backend.describe(self.manifest_object(fmri)?);
            Addition::new(fmri.clone(), &file, &self.manifest_bytes(fmri, None)?).map_err(RepoError::in_stored_manifest)
        };
        self.with_io_pool(|| fmris.par_iter().map(describe).collect())
    }
}
