//! Making publishers of one repository exact copies of another's, catalog files included.

use std::collections::{BTreeMap, BTreeSet};

use fatpkg_manifest::{Fmri, Publisher};

use super::Transfer;
use crate::backend::{Change, Session, Writer};
use crate::catalog::{ATTRS, Snapshot};
use crate::error::{At, RepoError, Result};
use crate::layout::Object;
use crate::payload::copy::PayloadRef;
use crate::store::VerifyLevel;
use crate::{Progress, Repository};

/// What a clone will do. Making it reads all that it needs of the source but the payloads, and writes nothing.
pub struct ClonePlan<'s> {
    transfer: Transfer<'s>,
    removed: Vec<Fmri>,
    /// Only those that differ.
    catalogs: Vec<(Publisher, Snapshot)>,
    /// Every package that these list.
    listed: BTreeSet<Fmri>,
    new_publishers: Vec<Publisher>,
}

impl<'s> ClonePlan<'s> {
    /// The packages that the destination lacks, or has with another manifest.
    pub fn added(&self) -> &Transfer<'s> {
        &self.transfer
    }

    /// The packages that only the destination has.
    pub fn removed(&self) -> &[Fmri] {
        &self.removed
    }
}

impl Repository {
    /// The publishers of `source` that a clone is to take: those `named`, where `*` is all. With none named it takes
    /// all, but only if none of them is new here.
    pub fn publishers_to_clone(&self, source: &Repository, named: &[String]) -> Result<Vec<Publisher>> {
        let mut offered = source.publishers()?;
        if named.is_empty() {
            let present = self.publishers()?;
            if let Some(new) = offered.iter().find(|publisher| !present.contains(publisher)) {
                return Err(RepoError::NewToClone { repository: self.name(), publisher: new.clone() });
            }
        } else if !named.iter().any(|name| name == "*") {
            if let Some(name) = named.iter().find(|name| !offered.iter().any(|it| it.as_str() == *name)) {
                return Err(RepoError::Refused(format!("`{}` has no publisher `{name}`", source.name())));
            }
            offered.retain(|publisher| named.iter().any(|name| name == publisher.as_str()));
        }
        Ok(offered)
    }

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
            let (snapshot, entries) = source.snapshot(publisher)?;
            let stored = self.backend.stored_packages(publisher)?.packages;
            // A catalog that is gone must not pass for an empty one.
            let has_manifests = || {
                source
                    .backend
                    .stored_packages(publisher)
                    .is_ok_and(|it| !it.packages.is_empty() || !it.strays.is_empty())
            };
            if snapshot.0.is_empty() && (!stored.is_empty() || has_manifests()) {
                return Err(source.damaged(Object::Catalog(publisher, ATTRS), "it is missing"));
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
        let transfer = Transfer::prepare(source, wanted, None, None, progress)?;
        self.check_can_hold(transfer.packages())?;
        Ok(ClonePlan { transfer, removed, catalogs, listed, new_publishers })
    }

    /// Carries out a plan in one commit: new manifests, removals and the source's catalog files.
    pub fn apply_clone(&self, plan: ClonePlan<'_>, progress: &dyn Progress) -> Result<()> {
        let is_first = self.publishers()?.is_empty();
        let writer = Writer::begin_repair(self)?;
        let payloads = plan.transfer.payloads();
        let held = self.copy_payloads(&writer, &payloads, VerifyLevel::Hash, progress)?;
        for (publisher, needed) in &payloads {
            if needed.misdescribes(held.get(publisher, needed.content.name())) {
                replace_payload(&writer, publisher, needed)?;
            }
        }
        let arriving: BTreeSet<_> =
            payloads.iter().map(|(it, needed)| ((*it).clone(), needed.content.name().clone())).collect();
        let fmris: Vec<Fmri> = plan.transfer.packages().cloned().collect();
        let packages: Vec<_> = plan.transfer.items.into_iter().map(|item| item.package).collect();
        writer.commit(|| {
            let mut there = BTreeSet::from_iter(fmris.iter().chain(&plan.removed).cloned());
            for (publisher, _) in &plan.catalogs {
                there.extend(self.backend.stored_packages(publisher)?.packages);
            }
            if !there.iter().filter(|fmri| plan.removed.binary_search(fmri).is_err()).eq(&plan.listed) {
                return Err(RepoError::Refused(format!("`{}` changed during the clone; run it again", self.name())));
            }
            let mut change = Change::staging();
            self.plan_removal(&mut change, &plan.removed)?;
            change.orphans.retain(|orphan| !arriving.contains(orphan));
            writer.stage(&mut change, &packages, &fmris)?;
            for (publisher, files) in &plan.catalogs {
                writer.stage_catalog(&mut change, publisher, files)?;
            }
            Ok(change)
        })?;
        drop(writer);
        // Not before, since a clone that fails must add no publisher.
        for publisher in &plan.new_publishers {
            self.warn_after_commit(self.set_publisher_properties(publisher, &[]));
        }
        self.inherit_default_publisher(&plan.transfer.publishers, plan.new_publishers.first().filter(|_| is_first));
        Ok(())
    }
}

/// Puts the source's compressed bytes in place of others that have the same content.
fn replace_payload(writer: &Writer<'_>, publisher: &Publisher, needed: &PayloadRef<'_>) -> Result<()> {
    let scratch = writer.scratch()?;
    let copy = scratch.path().join("payload");
    needed.copy_to(&copy)?;
    writer.replace_payload(Object::Payload(publisher, needed.content.name()), std::fs::read(&copy).at("read", &copy)?)
}
