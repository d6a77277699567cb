//! The one commit point of a repository.
//!
//! Payloads and manifests are staged and synced first. Then a single record, which any storage can compare and swap,
//! is set to the change: that is the commit. Manifests move into place and the catalogs are derived from the record,
//! which is then cleared. Whoever finds a change still pending finishes it before going on.

use std::collections::BTreeSet;
use std::io::ErrorKind;

use fatpkg_manifest::{Action, Fmri, Publisher, Timestamp, Version};
use rayon::prelude::*;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Serialize};

use crate::catalog::{Addition, Edit, Snapshot};
use crate::error::{RepoError, Result};
use crate::layout::{Area, COMMIT_LOCK, RECORD, SCRATCH, STORE_LOCK, unescape};
use crate::storage::{Guard, Hold, Swap, Tag};
use crate::{PayloadHash, Repository};

const FORMAT: u32 = 1;

/// `C` is `IgnoredAny` where it only matters whether a change is pending: one can list a whole catalog.
#[derive(Serialize, Deserialize)]
struct Record<C = Change> {
    format: u32,
    /// Rises with every commit, so that no two states of the record are alike.
    sequence: u64,
    pending: Option<C>,
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Change {
    /// Microseconds since 1970.
    time: i64,
    /// The directory under `fatpkg/tmp` whose numbered files are the manifests of `staged`.
    staging: String,
    staged: Vec<Fmri>,
    /// To be added to the catalog.
    pub(crate) listed: Vec<Fmri>,
    /// The catalog entries of `listed`, where whoever commits has them at hand.
    #[serde(skip)]
    pub(crate) described: Vec<Addition>,
    /// To leave the catalog and, unless a new manifest is staged for it, the repository.
    pub(crate) removed: Vec<Fmri>,
    /// Payloads that only the removed packages had.
    pub(crate) orphans: Vec<(Publisher, PayloadHash)>,
    /// Publishers whose catalogs start again, with just `listed`.
    pub(crate) rebuilt: Vec<Publisher>,
    /// Files that are the whole new catalog of a rebuilt publisher, in the order to write them. They are staged after
    /// the manifests.
    #[serde(default)]
    cloned: Vec<(Publisher, String)>,
}

impl Change {
    /// A change that has a place to stage files.
    pub(crate) fn staging() -> Self {
        let staging = format!("{}-{}", std::process::id(), jiff::Timestamp::now().as_nanosecond());
        Self { staging, ..Self::default() }
    }

    fn publishers(&self) -> BTreeSet<&Publisher> {
        self.listed.iter().chain(&self.removed).filter_map(Fmri::publisher).chain(&self.rebuilt).collect()
    }

    fn staged_key(&self, number: usize) -> String {
        format!("{SCRATCH}/{}/{number}", self.staging)
    }
}

/// How a new package gets its timestamp.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stamp {
    /// Now, or else later than every other of its version.
    Fresh,
    /// Its own if it can; nothing is published if the newest of its version is already the same.
    Derived,
    /// Its own, or else later than this one, which it was made from and which must still be the newest of its version.
    After(Option<Timestamp>),
    /// Its own, which must be free.
    Exact,
    /// Its own, which must be free or hold the same already. The body is the whole manifest, to be kept as it is.
    Copied,
}

/// A package whose payloads are in place.
pub(crate) struct NewPackage {
    pub(crate) fmri: Fmri,
    pub(crate) stamp: Stamp,
    /// The manifest after its first line, which sets the FMRI.
    pub(crate) body: String,
    pub(crate) provenance: Option<Vec<u8>>,
}

impl NewPackage {
    fn text(&self, fmri: &Fmri) -> String {
        if self.stamp == Stamp::Copied {
            return self.body.clone();
        }
        format!("{}\n{}", Action::setting("pkg.fmri", [fmri.to_string()]), self.body)
    }
}

impl Repository {
    /// Starts writing: shared to add packages, exclusive to remove them.
    pub(crate) fn begin(&self, hold: Hold) -> Result<Option<Guard>> {
        if let Some(_alone) = self.storage.lock(STORE_LOCK, Hold::IfIdle)? {
            // With no other writer about, whatever is staged was left by one that died.
            self.recover()?;
            let leftovers = self.storage.list(SCRATCH)?;
            leftovers.iter().try_for_each(|name| self.storage.remove_tree(&format!("{SCRATCH}/{name}")))?;
        }
        let guard = self.storage.lock(STORE_LOCK, hold)?;
        if hold == Hold::Exclusive || self.record()?.0.pending.is_some_and(|change| !change.orphans.is_empty()) {
            self.recover()?;
        }
        Ok(guard)
    }

    /// Starts writing alone, even if a pending change cannot be finished: the caller is about to rebuild the catalogs.
    pub(crate) fn begin_mending(&self) -> Result<Option<Guard>> {
        match self.begin(Hold::Exclusive) {
            Err(RepoError::Damaged { .. } | RepoError::Manifest(_)) => {
                let guard = self.storage.lock(STORE_LOCK, Hold::Exclusive)?;
                self.storage.remove(RECORD).map(|()| guard)
            }
            other => other,
        }
    }

    pub(crate) fn recover_if_allowed(&self) -> Result<()> {
        let recover = |_| self.storage.lock(STORE_LOCK, Hold::Shared).and_then(|_guard| self.recover());
        match self.record().and_then(|(record, _)| record.pending.map_or(Ok(()), recover)) {
            Err(RepoError::Io { source, .. })
                if matches!(source.kind(), ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem) =>
            {
                Ok(())
            }
            // `rebuild` must still be able to open it.
            Err(RepoError::Damaged { .. } | RepoError::Manifest(_)) => Ok(()),
            other => other,
        }
    }

    fn recover(&self) -> Result<()> {
        if self.record()?.0.pending.is_none() {
            return Ok(());
        }
        let _lock = self.storage.lock(COMMIT_LOCK, Hold::Exclusive)?;
        self.settled_record().map(drop)
    }

    /// Commits what `prepare` asks for. It runs while no other change can be committed, and may be run again.
    pub(crate) fn commit(&self, mut prepare: impl FnMut() -> Result<Change>) -> Result<()> {
        let _lock = self.storage.lock(COMMIT_LOCK, Hold::Exclusive)?;
        loop {
            let (record, expected) = self.settled_record()?;
            let mut change = prepare()?;
            let publishers = change.publishers();
            if change.staged.is_empty() && publishers.is_empty() {
                return self.storage.flush();
            } else if change.staged.len() == 1 && publishers.is_empty() && self.storage.local_path("").is_some() {
                return self.commit_by_rename(&change);
            }
            let _pkg5 = self.lock_out_pkg5(&publishers)?;
            let mut kept = publishers.iter().filter(|it| !change.rebuilt.contains(it));
            if let Err(error) = kept.try_for_each(|publisher| self.check_catalog(&self.area(publisher))) {
                // Where a lock can lapse, another writer may be halfway through the catalog's files.
                if self.record()?.1 == expected {
                    return Err(error);
                }
                continue;
            }
            self.start_default_catalog(&publishers)?;
            change.time = self.next_catalog_time(publishers.into_iter())?;
            self.storage.flush()?;
            let record = Record { sequence: record.sequence + 1, pending: Some(change), ..record };
            if self.write_record(&record, expected)? {
                return self.finish(&record);
            }
        }
    }

    /// In a directory, one manifest that no catalog lists needs no record: its rename is the commit. Build farms
    /// publish so, and the record's syncs would be much of their time.
    fn commit_by_rename(&self, change: &Change) -> Result<()> {
        let fmri = &change.staged[0];
        self.storage.flush()?;
        fail::fail_point!("repo-step");
        self.storage.rename(&change.staged_key(0), &self.area_of(fmri)?.manifest(fmri))?;
        fail::fail_point!("repo-step");
        self.storage.flush()?;
        self.storage.remove_tree(&format!("{SCRATCH}/{}", change.staging))
    }

    /// Publishes packages whose payloads are in place, all or none, and returns their final FMRIs.
    pub(crate) fn commit_packages(&self, packages: &[NewPackage], listed: bool) -> Result<Vec<Fmri>> {
        if let Some(depot) = self.storage.depot() {
            return self.send_packages(depot, packages, listed);
        }
        let mut fmris = Vec::new();
        self.commit(|| {
            packages.iter().try_for_each(|package| self.check_succession(package))?;
            let mut change = Change::staging();
            fmris = self.widened(&[], || packages.par_iter().map(|it| self.stamp(it)).collect::<Result<_>>())?;
            self.widened(&[], || self.stage(&mut change, packages, &fmris))?;
            change.listed = if listed { fmris.clone() } else { Vec::new() };
            Ok(change)
        })?;
        Ok(fmris)
    }

    /// Stages the manifests of `packages`, which are to be stored as `fmris`.
    pub(crate) fn stage(&self, change: &mut Change, packages: &[NewPackage], fmris: &[Fmri]) -> Result<()> {
        packages.par_iter().zip(fmris).enumerate().try_for_each(|(number, (package, fmri))| {
            if let Some(provenance) = &package.provenance {
                self.storage.put(&self.area_of(fmri)?.provenance(fmri), provenance)?;
            }
            self.storage.put(&change.staged_key(number), package.text(fmri).as_bytes())
        })?;
        change.staged = fmris.to_vec();
        Ok(())
    }

    /// Stages the files that are to replace a publisher's catalog. The manifests must have been staged first.
    pub(crate) fn stage_catalog(&self, change: &mut Change, publisher: &Publisher, files: &Snapshot) -> Result<()> {
        change.rebuilt.push(publisher.clone());
        for (name, bytes) in &files.0 {
            self.storage.put(&change.staged_key(change.staged.len() + change.cloned.len()), bytes)?;
            change.cloned.push((publisher.clone(), name.clone()));
        }
        Ok(())
    }

    /// The writes that put a cloned catalog in place; none if the publisher's is not cloned.
    fn cloned_swaps(&self, change: &Change, area: &Area) -> Result<Vec<Swap>> {
        let numbered = change.cloned.iter().zip(change.staged.len()..);
        let swap = |((_, name), number): (&(Publisher, String), usize)| {
            let (staged, key) = (change.staged_key(number), area.catalog(name));
            let (bytes, _) = self.storage.read(&staged)?.ok_or_else(|| self.damaged(&staged, "it is missing"))?;
            Ok(Swap { expected: self.storage.read(&key)?.map(|(_, tag)| tag), key, bytes })
        };
        numbered.filter(|((publisher, _), _)| *publisher == area.publisher).map(swap).collect()
    }

    /// Replaces stored manifests, all or none, with what `rewrite` makes of them. Where it gives `None`, one stays.
    pub(crate) fn commit_rewritten(
        &self,
        fmris: &[Fmri],
        rewrite: impl Fn(&Fmri) -> Result<Option<Vec<u8>>> + Sync,
    ) -> Result<()> {
        self.commit(|| {
            let mut change = Change::staging();
            let texts: Vec<_> = self.widened(&[], || fmris.par_iter().map(&rewrite).collect::<Result<_>>())?;
            for (fmri, text) in fmris.iter().zip(texts).filter_map(|(fmri, text)| Some((fmri, text?))) {
                self.storage.put(&change.staged_key(change.staged.len()), &text)?;
                change.staged.push(fmri.clone());
            }
            for publisher in change.staged.iter().filter_map(Fmri::publisher).collect::<BTreeSet<_>>() {
                let listed = self.packages(publisher)?;
                change.listed.extend(change.staged.iter().filter(|it| listed.binary_search(it).is_ok()).cloned());
            }
            // Clients learn of a manifest's new hash by seeing its package leave the catalog and come back.
            change.removed.clone_from(&change.listed);
            Ok(change)
        })
    }

    pub(crate) fn stamp(&self, package: &NewPackage) -> Result<Fmri> {
        let (fmri, area) = (&package.fmri, self.area_of(&package.fmri)?);
        if package.stamp == Stamp::Copied {
            return match self.storage.read(&area.manifest(fmri))? {
                Some((stored, _)) if stored != package.body.as_bytes() => {
                    Err(RepoError::AlreadyPublished(fmri.clone().into()))
                }
                _ => Ok(fmri.clone()),
            };
        }
        let version = fmri.version().ok_or_else(|| RepoError::Refused(format!("{fmri} has no version")))?;
        let names = self.storage.list(&area.versions_of(fmri.name()))?;
        let stored = names.iter().filter_map(|name| unescape(name).parse::<Version>().ok());
        let taken: BTreeSet<Timestamp> =
            stored.filter(|it| it.short() == version.short()).filter_map(|it| it.timestamp()).collect();
        let at = |time| fmri.with_version(version.at(Some(time)));
        let now = Timestamp::from_unix(crate::clock::now()?.as_second());
        let wanted = version.timestamp().filter(|_| package.stamp != Stamp::Fresh).unwrap_or(now);
        if let (Stamp::After(base), Some(&newest)) = (package.stamp, taken.last())
            && Some(newest) > base
        {
            return Err(RepoError::AlreadyPublished(at(newest).into()));
        }
        let Some(&newest) = taken.last().filter(|newest| **newest >= wanted) else { return Ok(at(wanted)) };
        let is_same = || {
            let stored = self.storage.read(&area.manifest(&at(newest)))?;
            Ok::<_, RepoError>(stored.is_some_and(|(bytes, _)| bytes == package.text(&at(newest)).as_bytes()))
        };
        match package.stamp {
            Stamp::Exact if taken.contains(&wanted) => Err(RepoError::AlreadyPublished(at(wanted).into())),
            Stamp::Exact => Ok(at(wanted)),
            Stamp::Derived if is_same()? => Ok(at(newest)),
            _ => Ok(at(newest.next())),
        }
    }

    /// The record, once nothing is pending. The caller holds the commit lock.
    fn settled_record(&self) -> Result<(Record, Option<Tag>)> {
        loop {
            let (record, tag) = self.record()?;
            let Some(change) = &record.pending else { return Ok((record, tag)) };
            let _pkg5 = self.lock_out_pkg5(&change.publishers())?;
            self.finish(&record)?;
        }
    }

    /// Carries out a committed change. Any part of it may have been done before.
    fn finish(&self, record: &Record) -> Result<()> {
        let Some(change) = &record.pending else { return Ok(()) };
        let place = |(number, fmri): (usize, &Fmri)| {
            fail::fail_point!("repo-step");
            self.storage.rename(&change.staged_key(number), &self.area_of(fmri)?.manifest(fmri))
        };
        match self.storage.connections() {
            Some(_) => self.widened(&[], || change.staged.par_iter().enumerate().try_for_each(place))?,
            None => change.staged.iter().enumerate().try_for_each(place)?,
        }
        let reread = if change.described.is_empty() { self.describe_stored(&change.listed)? } else { Vec::new() };
        for publisher in change.publishers() {
            let is_own = |fmri: &Fmri| fmri.publisher() == Some(publisher);
            let edit = Edit {
                time: change.time,
                added: change.described.iter().chain(&reread).filter(|it| is_own(&it.fmri)).collect(),
                removed: change.removed.iter().filter(|it| is_own(it)).collect(),
                rebuild: change.rebuilt.contains(publisher),
            };
            let area = self.area(publisher);
            loop {
                let swaps = match change.cloned.iter().any(|(each, _)| each == publisher) {
                    true => self.cloned_swaps(change, &area),
                    false => self.catalog_swaps(&area, &edit),
                };
                // Where there are no locks, another writer may have finished this change and gone on to later ones.
                if self.pending_tag(record)?.is_none() {
                    return Ok(());
                } else if self.storage.swap(&swaps?)? {
                    break;
                }
            }
            if edit.rebuild {
                self.prune_catalog(&area)?;
            }
            if edit.rebuild || !edit.removed.is_empty() {
                // pkg5's search index would go on finding what was removed. pkg5 builds it again when it is missing.
                self.storage.remove_tree(&area.key("index"))?;
            }
        }
        let replaced: BTreeSet<&Fmri> = change.staged.iter().collect();
        for fmri in change.removed.iter().filter(|fmri| !replaced.contains(fmri)) {
            fail::fail_point!("repo-step");
            let area = self.area_of(fmri)?;
            [area.manifest(fmri), area.provenance(fmri)].iter().try_for_each(|key| self.storage.remove(key))?;
        }
        let discard = |(publisher, hash): &(Publisher, _)| self.storage.remove(&self.area(publisher).payload(hash));
        self.widened(&[], || change.orphans.par_iter().try_for_each(discard))?;
        self.storage.flush()?;
        if let Some(tag) = self.pending_tag(record)? {
            self.write_record(&Record { pending: None, ..*record }, Some(tag))?;
        }
        if change.staging.is_empty() {
            Ok(())
        } else {
            self.storage.remove_tree(&format!("{SCRATCH}/{}", change.staging))
        }
    }

    /// The catalog entries for stored manifests.
    pub(crate) fn describe_stored(&self, fmris: &[Fmri]) -> Result<Vec<Addition>> {
        let describe = |fmri: &Fmri| self.describe_one(fmri.clone(), &self.area_of(fmri)?.manifest(fmri));
        self.widened(&[], || fmris.par_iter().map(describe).collect())
    }

    /// The catalog entry for the manifest that is stored under `key`.
    pub(crate) fn describe_one(&self, fmri: Fmri, key: &str) -> Result<Addition> {
        Addition::new(fmri, &self.storage.describe(key), &self.manifest_at(key, None)?)
    }

    fn lock_out_pkg5(&self, publishers: &BTreeSet<&Publisher>) -> Result<Vec<Option<Guard>>> {
        publishers.iter().map(|it| self.storage.lock(&self.area(it).key("tmp/lock"), Hold::Pkg5)).collect()
    }

    /// The tag of the record, if it still holds the change of `record`.
    fn pending_tag(&self, record: &Record) -> Result<Option<Tag>> {
        let (current, tag) = self.record_of::<IgnoredAny>()?;
        Ok(tag.filter(|_| current.sequence == record.sequence && current.pending.is_some()))
    }

    /// Fails if the record cannot be read.
    pub(crate) fn check_record(&self) -> Result<()> {
        self.record().map(drop)
    }

    fn record(&self) -> Result<(Record, Option<Tag>)> {
        self.record_of()
    }

    fn record_of<C: DeserializeOwned>(&self) -> Result<(Record<C>, Option<Tag>)> {
        let Some((bytes, tag)) = self.storage.read(RECORD)? else {
            return Ok((Record { format: FORMAT, sequence: 0, pending: None }, None));
        };
        #[derive(Deserialize)]
        struct Header {
            format: u32,
        }
        let record = serde_json::from_slice::<Record<C>>(&bytes);
        let format =
            record.as_ref().map(|it| it.format).or_else(|_| serde_json::from_slice(&bytes).map(|it: Header| it.format));
        if let Some(other) = format.ok().filter(|format| *format != FORMAT) {
            return Err(RepoError::UnknownFormat { place: self.storage.describe(RECORD), version: other.to_string() });
        }
        Ok((record.map_err(|error| self.damaged(RECORD, error))?, Some(tag)))
    }

    fn write_record(&self, record: &Record, expected: Option<Tag>) -> Result<bool> {
        let bytes = serde_json::to_vec(record).map_err(|error| self.damaged(RECORD, error))?;
        self.storage.swap(&[Swap { key: RECORD.into(), expected, bytes }])
    }
}
