//! Making publishers of one repository exact copies of another's, catalog files included.

use std::collections::{BTreeMap, BTreeSet};

use fatpkg_manifest::{Fmri, Publisher};

use super::Shipment;
use crate::catalog::Snapshot;
use crate::commit::Change;
use crate::error::{At, RepoError, Result};
use crate::payload::transfer::{Needed, Scrutiny};
use crate::storage::Swap;
use crate::{Progress, Repository};

/// What a clone will do. Making it reads all that it needs of the source but the payloads, and writes nothing.
pub struct ClonePlan<'s> {
    shipment: Shipment<'s>,
    removed: Vec<Fmri>,
    /// Only those that differ.
    catalogs: Vec<(Publisher, Snapshot)>,
    /// Every package that these list.
    listed: BTreeSet<Fmri>,
    new_publishers: Vec<Publisher>,
}

impl<'s> ClonePlan<'s> {
    /// The packages that the destination lacks, or has with another manifest.
    pub fn added(&self) -> &Shipment<'s> {
        &self.shipment
    }

    /// The packages that only the destination has.
    pub fn removed(&self) -> &[Fmri] {
        &self.removed
    }
}

impl Repository {
    /// Plans to make `publishers` here what they are in `source`.
    pub fn plan_clone<'s>(
        &self,
        source: &'s Repository,
        publishers: &[Publisher],
        progress: &dyn Progress,
    ) -> Result<ClonePlan<'s>> {
        let (mut wanted, mut removed, mut catalogs, mut listed) = (Vec::new(), Vec::new(), Vec::new(), BTreeSet::new());
        for publisher in publishers {
            self.check_accepts(publisher)?;
            let (area, (snapshot, entries)) = (source.area(publisher), source.snapshot(publisher)?);
            let (stored, _) = self.stored_packages(&self.area(publisher))?;
            // A catalog that is gone must not pass for an empty one.
            let has_manifests = || source.storage.list(&area.key("pkg")).is_ok_and(|names| !names.is_empty());
            if snapshot.0.is_empty() && (!stored.is_empty() || has_manifests()) {
                return Err(source.damaged(&area.catalog("catalog.attrs"), "it is missing"));
            }
            let own = self.manifest_hashes(publisher).unwrap_or_default();
            let own: BTreeMap<_, _> = own.iter().map(|entry| (&entry.fmri, &entry.manifest_hash)).collect();
            let theirs: BTreeSet<Fmri> = entries.iter().map(|entry| entry.fmri.clone()).collect();
            let before = wanted.len() + removed.len();
            wanted.extend(entries.into_iter().filter(|entry| {
                own.get(&entry.fmri) != Some(&&entry.manifest_hash) || stored.binary_search(&entry.fmri).is_err()
            }));
            removed.extend(stored.into_iter().filter(|fmri| !theirs.contains(fmri)));
            if wanted.len() + removed.len() > before
                || !snapshot.0.is_empty() && !self.has_catalog(publisher, &snapshot)
            {
                catalogs.push((publisher.clone(), snapshot));
                listed.extend(theirs);
            }
        }
        removed.sort();
        let present = self.publishers()?;
        let new_publishers = publishers.iter().filter(|it| !present.contains(it)).cloned().collect();
        let shipment = Shipment::prepare(source, wanted, None, None, progress)?;
        Ok(ClonePlan { shipment, removed, catalogs, listed, new_publishers })
    }

    /// Carries out a plan in one commit: new manifests, removals and the source's catalog files.
    pub fn apply_clone(&self, plan: ClonePlan<'_>, progress: &dyn Progress) -> Result<()> {
        plan.new_publishers.iter().try_for_each(|publisher| self.add_publisher(publisher))?;
        let _session = self.begin_mending()?;
        let payloads = plan.shipment.payloads();
        let held = self.bring_payloads(&payloads, Scrutiny::Hash, progress)?;
        for (publisher, needed) in &payloads {
            if needed.misdescribes(held.get(publisher, needed.content.name())) {
                self.replace_payload(publisher, needed)?;
            }
        }
        let arriving: BTreeSet<_> =
            payloads.iter().map(|(it, needed)| ((*it).clone(), needed.content.name().clone())).collect();
        let fmris: Vec<Fmri> = plan.shipment.packages().cloned().collect();
        let packages: Vec<_> = plan.shipment.parcels.into_iter().map(|parcel| parcel.package).collect();
        self.commit(|| {
            let mut there = BTreeSet::from_iter(fmris.iter().chain(&plan.removed).cloned());
            for (publisher, _) in &plan.catalogs {
                there.extend(self.stored_packages(&self.area(publisher))?.0);
            }
            if !there.iter().filter(|fmri| plan.removed.binary_search(fmri).is_err()).eq(&plan.listed) {
                return Err(RepoError::Refused(format!("`{}` changed during the clone; run it again", self.name())));
            }
            let mut change = Change::staging();
            self.plan_removal(&mut change, &plan.removed)?;
            change.orphans.retain(|orphan| !arriving.contains(orphan));
            self.stage(&mut change, &packages, &fmris)?;
            plan.catalogs
                .iter()
                .try_for_each(|(publisher, files)| self.stage_catalog(&mut change, publisher, files))?;
            Ok(change)
        })
    }

    /// Puts the source's compressed bytes in place of others that have the same content.
    fn replace_payload(&self, publisher: &Publisher, needed: &Needed<'_>) -> Result<()> {
        let (scratch, key) = (self.storage.scratch()?, self.area(publisher).payload(needed.content.name()));
        let copy = scratch.path().join("payload");
        needed.copy_to(&copy)?;
        let expected = self.storage.read(&key)?.map(|(_, tag)| tag);
        self.storage.swap(&[Swap { key, expected, bytes: std::fs::read(&copy).at("read", &copy)? }]).map(drop)
    }
}
