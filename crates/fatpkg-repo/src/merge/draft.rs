//! Making the fat manifest of one package, from its builds and the fat package that is there.

use std::collections::BTreeSet;

use fatpkg_manifest::attr::setting;
use fatpkg_manifest::{Fmri, Kind, Manifest, Selector, Variants};
use fatpkg_merge::{Build, HeldPackage, MergeError, Provenance, Updated};
use miette::Diagnostic;
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use super::held::HeldCatalogs;
use super::history::{History, Stored};
use super::pins::MergedBuilds;
use super::select::Job;
use super::{MergeOptions, MergeOutcome, MergeSource};
use crate::backend::{NewPackage, Stamp};
use crate::error::{RepoError, Result};
use crate::layout::Object;
use crate::payload::Digests;
use crate::payload::copy::PayloadRef;
use crate::{Content, Repository};

type DraftError = Box<dyn Diagnostic + Send + Sync>;

const FORMAT: u32 = 1;

/// What is kept beside a fat manifest.
#[derive(Serialize, Deserialize)]
struct Record {
    format: u32,
    builds: Vec<Provenance>,
}

/// A fat package that is not yet in the destination. It is kept as text, which takes far less memory.
pub(super) struct Draft<'s> {
    pub(super) outcome: MergeOutcome,
    /// `None` if the destination has these builds already.
    pub(super) package: Option<NewPackage>,
    pub(super) payloads: Vec<PayloadRef<'s>>,
    /// What the user should know of how it came out.
    pub(super) notices: Vec<String>,
    /// The job's builds that it has, each with the position of its source.
    pub(super) builds: Vec<(usize, Fmri)>,
    /// For a new group, a sentence for each member that has not been merged.
    pub(super) unmerged_members: Vec<String>,
}

/// For each payload, the first repository that has it and what that says of its compressed bytes.
#[derive(Default)]
struct PayloadSources<'s>(FxHashMap<String, (&'s Repository, Option<Digests>)>);

impl<'s> PayloadSources<'s> {
    fn read(&mut self, repository: &'s Repository, fmri: &Fmri, sha1: Option<&str>) -> Result<Manifest> {
        let mut manifest = repository.manifest(fmri, sha1)?;
        manifest.set_fmri(fmri);
        for action in &manifest.actions {
            if let Some(hash) = action.payload().filter(|hash| !self.0.contains_key(*hash)) {
                self.0.insert(hash.to_owned(), (repository, Digests::of_stored(action)));
            }
        }
        Ok(manifest)
    }

    /// The payloads of a fat manifest, whose actions are made to describe them.
    fn payloads_of(&self, fat: &mut Manifest, job: &Job) -> Result<Vec<PayloadRef<'s>>> {
        let mut payloads = Vec::new();
        for action in fat.actions.iter_mut().filter(|it| matches!(it.kind(), Kind::File | Kind::License)) {
            let content = Content::try_from(&*action).map_err(|error| action.problem(error))?;
            let stray = || action.problem("no build has this payload");
            let (source, described) = self.0.get(content.name().as_str()).ok_or_else(stray)?.clone();
            // The action may be from another source than the payload will be.
            if let Some(described) = described.as_ref().filter(|it| Digests::of_stored(action).as_ref() != Some(it)) {
                described.describe_stored(action);
            }
            payloads.push(PayloadRef { content, source, publisher: job.publisher.clone(), described, chash: None });
        }
        Ok(payloads)
    }
}

impl Repository {
    pub(super) fn draft<'s>(
        &'s self,
        job: &Job,
        held: &HeldCatalogs<'_>,
        members: &MergedBuilds,
        sources: &'s [MergeSource],
        options: &MergeOptions,
    ) -> Result<Draft<'s>, DraftError> {
        let (mut payload_sources, mut builds, mut published) = (PayloadSources::default(), Vec::new(), Vec::new());
        let mut unmerged_members = Vec::new();
        for (number, entry) in &job.builds {
            let source @ MergeSource { variants, repository } = &sources[*number];
            let mut manifest = payload_sources.read(repository, &entry.fmri, entry.manifest_hash.as_deref())?;
            if entry.fmri.is_group() {
                unmerged_members.extend(self.move_pins(&mut manifest, (*number, source), held, members)?);
            }
            published.push(Stored::new(entry.fmri.clone(), &manifest));
            builds.push(Build::new(&repository.name(), variants.clone(), manifest));
        }
        let versions = held.versions(&job.publisher, published[0].fmri.name())?;
        let history = History::new(&versions, &published, |package| held.source_time(&job.publisher, package));
        let earlier =
            self.earlier_manifests(&history, job.builds.iter().map(|(number, _)| &sources[*number].variants))?;
        fatpkg_merge::track_renames(published[0].fmri.name(), &earlier, &mut builds);
        drop(earlier);

        let Updated { mut merged, is_new, blends_unknown, outdated, .. } = match history.packages.split_first() {
            Some((newest, earlier)) => {
                let newest = self.held_package(newest, &published[0].fmri, &mut payload_sources)?;
                let read = |it: &&Stored| self.held_package(it, &published[0].fmri, &mut PayloadSources::default());
                fatpkg_merge::update(
                    &newest,
                    earlier.iter().map(|it| Ok::<_, DraftError>(read(it)?)),
                    builds,
                    options.mode(),
                )?
            }
            None => match versions.last() {
                Some(other) if options.append => {
                    return Err(self.other_release(other, &sources[job.builds[0].0], &published[0]).into());
                }
                _ => Updated::from(fatpkg_merge::merge(builds)?),
            },
        };

        let name = published[0].fmri.brief();
        let left_out =
            |source| format!("{name}: the build in {source} is left out, since `{}` has a later one", self.name());
        let mut notices: Vec<String> = outdated.iter().map(left_out).collect();
        let fmri = match history.packages.first() {
            Some(newest) if !is_new => newest.fmri.clone(),
            _ => history.stamp(&merged.manifest.fmri().map_err(RepoError::from)?)?,
        };
        if let Some(next) = history.next.filter(|_| history.packages.is_empty()) {
            notices.push(format!("{name} does not become the newest, since {} came after it", next.shown()));
        }
        merged.warnings.retain(|warning| !options.exempt.iter().any(|pattern| pattern.matches(&warning.path)));
        let present: BTreeSet<&Variants> = merged.provenance.iter().map(|build| &build.variants).collect();
        let lacking: BTreeSet<_> = sources.iter().map(|it| &it.variants).filter(|it| !present.contains(it)).collect();
        let outcome = MergeOutcome {
            fmri: fmri.clone(),
            is_new,
            dropped_signatures: merged.dropped_signatures && is_new,
            blends_unknown,
            sharing: merged.sharing,
            lacking: lacking.into_iter().cloned().collect(),
            warnings: merged.warnings,
        };
        let taken = job.builds.iter().filter(|(number, _)| !outdated.contains(&sources[*number].repository.name()));
        let builds = taken.map(|(number, entry)| (*number, entry.fmri.clone())).collect();
        if !is_new {
            let (payloads, unmerged_members) = Default::default();
            return Ok(Draft { outcome, package: None, payloads, notices, builds, unmerged_members });
        }

        merged.manifest.actions.remove(0);
        history.label(&mut merged.manifest, merged.provenance.iter().filter_map(|build| build.published).max())?;
        let payloads = payload_sources.payloads_of(&mut merged.manifest, job)?;
        let package = NewPackage {
            fmri,
            stamp: Stamp::Among(versions.len()),
            body: merged.manifest.to_string(),
            provenance: serde_json::to_vec(&Record { format: FORMAT, builds: merged.provenance }).ok(),
        };
        Ok(Draft { outcome, package: Some(package), payloads, notices, builds, unmerged_members })
    }

    /// One of a release's packages, to be merged with builds of the version `like`.
    fn held_package<'s>(
        &'s self,
        held: &Stored,
        like: &Fmri,
        payloads: &mut PayloadSources<'s>,
    ) -> Result<HeldPackage> {
        let mut manifest = payloads.read(self, &held.fmri, held.manifest_hash.as_deref())?;
        // The release of the system that it was built on may differ, and does not make another version.
        if let Some(version) = like.version() {
            manifest.set_fmri(&like.with_version(version.at(held.time())));
        }
        Ok(HeldPackage::new(&self.name(), manifest, self.provenance(&held.fmri)?))
    }

    /// The last package on the branch for each of these variants, newest first.
    fn earlier_manifests<'v>(
        &self,
        history: &History<'_>,
        variants: impl Iterator<Item = &'v Variants>,
    ) -> Result<Vec<Manifest>> {
        let (mut waiting, mut manifests) = (Vec::from_iter(variants), Vec::new());
        for package in &history.before {
            let count = waiting.len();
            waiting.retain(|variants| Selector::partial(variants).unsupported(&package.settings).is_some());
            if waiting.len() < count || manifests.is_empty() {
                manifests.push(self.manifest(&package.fmri, package.manifest_hash.as_deref())?);
            }
        }
        Ok(manifests)
    }

    /// Why `build` cannot be appended to a repository that has only other releases, such as `held`.
    fn other_release(&self, held: &Stored, source: &MergeSource, build: &Stored) -> MergeError {
        let sides = [(self.name(), held), (source.repository.name(), build)];
        if held.fmri.brief() != build.fmri.brief() {
            return MergeError::VersionsDiffer { held: sides.map(|(name, it)| (name, it.fmri.clone())).into() };
        }
        let describe = |(name, it): (String, &Stored)| {
            format!("{name} has {}", it.settings.setting(setting::LINEAGE).unwrap_or("no label"))
        };
        MergeError::SourcesDiffer(sides.map(describe).into())
    }

    pub(crate) fn provenance(&self, fmri: &Fmri) -> Result<Option<Vec<Provenance>>> {
        let object = Object::Provenance(self.publisher_of(fmri)?, fmri);
        let Some((bytes, _)) = self.backend.read(object)? else { return Ok(None) };
        let record: serde_json::Value = serde_json::from_slice(&bytes).map_err(|error| self.damaged(object, error))?;
        if record["format"] != FORMAT {
            let version = record["format"].to_string();
            return Err(RepoError::UnknownFormat { place: self.backend.describe(object), version });
        }
        Ok(Some(serde_json::from_value::<Record>(record).map_err(|error| self.damaged(object, error))?.builds))
    }
}
