//! Making the fat manifest of one package, from its builds and, for an append, the fat package that is there.

use fatpkg_manifest::{Fmri, Kind, Manifest, Version};
use fatpkg_merge::{Build, MergeError, Provenance};
use miette::Diagnostic;
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use super::select::Job;
use super::{MergeOptions, MergeOutcome, MergeSource};
use crate::backend::{NewPackage, Stamp};
use crate::error::{RepoError, Result};
use crate::layout::Object;
use crate::payload::Digests;
use crate::payload::copy::PayloadRef;
use crate::{CatalogEntry, Content, Repository};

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
    pub(super) package: NewPackage,
    pub(super) payloads: Vec<PayloadRef<'s>>,
}

/// For each payload, the first repository that has it and what that says of its compressed bytes.
#[derive(Default)]
struct PayloadSources<'s>(FxHashMap<String, (&'s Repository, Option<Digests>)>);

impl<'s> PayloadSources<'s> {
    fn read(&mut self, repository: &'s Repository, entry: &CatalogEntry) -> Result<Manifest> {
        let mut manifest = repository.manifest(&entry.fmri, entry.manifest_hash.as_deref())?;
        manifest.set_fmri(&entry.fmri);
        for action in &manifest.actions {
            if let Some(hash) = action.payload().filter(|hash| !self.0.contains_key(*hash)) {
                self.0.insert(hash.to_owned(), (repository, Digests::of_stored(action)));
            }
        }
        Ok(manifest)
    }
}

impl Repository {
    /// `held` has this repository's versions of the package, oldest first, if it is to be appended to.
    pub(super) fn draft<'s>(
        &'s self,
        job: &Job,
        held: &[CatalogEntry],
        sources: &'s [MergeSource],
        options: &MergeOptions,
    ) -> Result<Draft<'s>, DraftError> {
        let (mut payload_sources, mut builds, mut blends_unknown) = (PayloadSources::default(), Vec::new(), false);
        let (first, first_entry) = (&sources[job.builds[0].0], &job.builds[0].1);
        let untimed = |fmri: &Fmri| fmri.version().map(|version| version.at(None));
        let base = held.iter().rfind(|entry| untimed(&entry.fmri) == untimed(&first_entry.fmri));
        if let Some(entry) = base {
            let (fat, recorded) = (payload_sources.read(self, entry)?, self.provenance(&entry.fmri)?);
            blends_unknown = recorded.is_none();
            builds = match recorded {
                Some(recorded) => fatpkg_merge::split(&self.name(), &fat, &recorded),
                None => fatpkg_merge::split_as_declared(&self.name(), &fat, &first.variants)?,
            };
        } else if let Some(newest) = held.last() {
            let held = vec![(self.name(), newest.fmri.clone()), (first.repository.name(), first_entry.fmri.clone())];
            return Err(MergeError::VersionsDiffer { held }.into());
        }
        let mut late = Vec::new();
        for (number, entry) in &job.builds {
            let MergeSource { variants, repository } = &sources[*number];
            late.push(Build::new(&repository.name(), variants.clone(), payload_sources.read(repository, entry)?));
        }
        let mut is_new = base.is_none();
        if is_new {
            builds = late;
        } else {
            // The late builds must agree among themselves, whatever each of them would replace.
            if late.len() > 1 {
                fatpkg_merge::merge(late.clone())?;
            }
            for build in late {
                is_new |= fatpkg_merge::join(&mut builds, build, options.replace)?;
            }
        }

        let mut merged = fatpkg_merge::merge(builds)?;
        let fmri = merged.manifest.fmri().map_err(RepoError::from)?;
        merged.manifest.actions.remove(0);
        let mut payloads = Vec::new();
        for action in merged.manifest.actions.iter_mut().filter(|it| matches!(it.kind(), Kind::File | Kind::License)) {
            let content = Content::try_from(&*action).map_err(|error| RepoError::from(action.problem(error)))?;
            let stray = || RepoError::from(action.problem("no build has this payload"));
            let (source, described) = payload_sources.0.get(content.name().as_str()).ok_or_else(stray)?.clone();
            // The action may be from another source than the payload will be.
            if let Some(described) = described.as_ref().filter(|it| Digests::of_stored(action).as_ref() != Some(it)) {
                described.describe_stored(action);
            }
            payloads.push(PayloadRef { content, source, publisher: job.publisher.clone(), described, chash: None });
        }
        merged.warnings.retain(|warning| !options.exempt.iter().any(|pattern| pattern.matches(&warning.path)));
        let is_merged = |source: &&MergeSource| merged.provenance.iter().any(|it| it.variants == source.variants);
        let mut lacking: Vec<_> = sources.iter().filter(|it| !is_merged(it)).map(|it| it.variants.clone()).collect();
        lacking.sort();
        lacking.dedup();
        let outcome = MergeOutcome {
            fmri: fmri.clone(),
            is_new,
            dropped_signatures: merged.dropped_signatures && is_new,
            blends_unknown: blends_unknown && is_new,
            sharing: merged.sharing,
            lacking,
            warnings: merged.warnings,
        };
        let base_time = base.and_then(|entry| entry.fmri.version().and_then(Version::timestamp));
        let package = NewPackage {
            fmri,
            stamp: if options.append { Stamp::After(base_time) } else { Stamp::Derived },
            body: merged.manifest.to_string(),
            provenance: serde_json::to_vec(&Record { format: FORMAT, builds: merged.provenance }).ok(),
        };
        Ok(Draft { outcome, package, payloads })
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
