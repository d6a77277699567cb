//! Merging repositories of single builds into one of fat packages.

mod select;

use fatpkg_manifest::{Fmri, FmriPattern, Kind, Manifest, Publisher, Variants};
use fatpkg_merge::Build;
use miette::Diagnostic;
use rayon::prelude::*;
use rustc_hash::FxHashMap;

use self::select::Job;
use crate::commit::{NewPackage, Stamp};
use crate::error::{RepoError, Result};
use crate::payload::Digests;
use crate::payload::transfer::{Needed, Scrutiny, distinct};
use crate::storage::Hold;
use crate::{Content, Progress, Repository, Unit};

/// A repository of builds, and the variants that they were built for.
#[derive(Debug)]
pub struct MergeSource {
    /// The variant values.
    pub variants: Variants,
    /// The repository.
    pub repository: Repository,
}

/// What to merge.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct MergeOptions {
    /// Only these publishers; all if empty.
    pub publishers: Vec<Publisher>,
    /// Only packages that match one of these; all if empty.
    pub include: Vec<FmriPattern>,
    /// None of the versions that match one of these.
    pub exclude: Vec<FmriPattern>,
    /// Merge and check the manifests, but write nothing.
    pub dry_run: bool,
}

/// One package of a merge.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct MergeOutcome {
    /// The fat package.
    pub fmri: Fmri,
    /// Whether a source was signed. The fat package has to be signed again.
    pub dropped_signatures: bool,
}

/// A fat package that is not yet in the destination. It is kept as text, which takes far less memory.
struct Draft<'s> {
    publisher: Publisher,
    package: NewPackage,
    payloads: Vec<Needed<'s>>,
    dropped_signatures: bool,
}

impl Repository {
    /// Merges the newest matching version of each package of `sources` into this repository: all of them, or none.
    pub fn merge(
        &self,
        sources: &[MergeSource],
        options: &MergeOptions,
        progress: &dyn Progress,
    ) -> Result<Vec<MergeOutcome>> {
        let names: Vec<String> = sources.iter().map(|source| source.repository.name()).collect();
        let described: Vec<_> = names.iter().zip(sources).map(|(name, it)| (name.as_str(), &it.variants)).collect();
        fatpkg_merge::check_sources(&described)?;
        let (jobs, mut faults) = select::jobs(sources, options)?;
        jobs.chunk_by(|a, b| a.publisher == b.publisher).try_for_each(|run| self.check_accepts(&run[0].publisher))?;

        progress.stage("Merging", jobs.len() as u64, Unit::Items);
        let attempt = |job| (job, draft(job, sources, &names), progress.advance(1));
        let mut drafts = Vec::new();
        let all: Vec<_> = sources.iter().map(|source| &source.repository).collect();
        for (job, result, ()) in self.widened(&all, || jobs.par_iter().with_max_len(1).map(attempt).collect::<Vec<_>>())
        {
            match result {
                Ok(draft) => drafts.push(draft),
                Err(error) => faults.push(format!("{}: {}", job.name(), with_causes(&*error))),
            }
        }
        if !faults.is_empty() {
            return Err(RepoError::NotMerged(faults));
        }

        let dropped: Vec<bool> = drafts.iter().map(|draft| draft.dropped_signatures).collect();
        let fmris = if options.dry_run {
            drafts.into_iter().map(|draft| draft.package.fmri).collect()
        } else {
            let _session = self.begin(Hold::Shared)?;
            self.commit_packages(&self.share_payloads(drafts, progress)?, true)?
        };
        Ok(fmris
            .into_iter()
            .zip(dropped)
            .map(|(fmri, dropped_signatures)| MergeOutcome { fmri, dropped_signatures })
            .collect())
    }

    /// Brings in every payload, and returns the packages with their actions true to the bytes that are really held.
    fn share_payloads(&self, drafts: Vec<Draft<'_>>, progress: &dyn Progress) -> Result<Vec<NewPackage>> {
        let all = drafts.iter().flat_map(|draft| draft.payloads.iter().map(|needed| (&draft.publisher, needed)));
        let held = self.bring_payloads(&distinct(all), Scrutiny::Size, progress)?;
        let restate = |Draft { publisher, mut package, payloads, .. }| {
            if payloads.iter().any(|it| it.described.as_ref() != held.get(&publisher, it.content.name())) {
                let mut manifest = Manifest::parse(package.fmri.name(), &package.body)?;
                held.restate(&publisher, &mut manifest);
                package.body = manifest.to_string();
            }
            Ok(package)
        };
        drafts.into_par_iter().map(restate).collect()
    }
}

fn with_causes(error: &dyn std::error::Error) -> String {
    error.source().map_or_else(|| error.to_string(), |cause| format!("{error}: {}", with_causes(cause)))
}

fn draft<'s>(
    job: &Job,
    sources: &'s [MergeSource],
    names: &[String],
) -> Result<Draft<'s>, Box<dyn Diagnostic + Send + Sync>> {
    let mut builds = Vec::new();
    let mut offered: FxHashMap<String, (usize, Option<Digests>)> = FxHashMap::default();
    for (number, entry) in &job.builds {
        let source = &sources[*number];
        let mut manifest = source.repository.manifest(&entry.fmri, entry.manifest_hash.as_deref())?;
        manifest.set_fmri(&entry.fmri);
        for action in &manifest.actions {
            if let Some(hash) = action.payload().filter(|hash| !offered.contains_key(*hash)) {
                offered.insert(hash.to_owned(), (*number, Digests::of_stored(action)));
            }
        }
        builds.push(Build::new(&names[*number], source.variants.clone(), manifest));
    }
    let mut merged = fatpkg_merge::merge(builds)?;
    let fmri = merged.manifest.fmri().map_err(RepoError::from)?;
    merged.manifest.actions.remove(0);

    let mut payloads = Vec::new();
    for action in
        merged.manifest.actions.iter_mut().filter(|action| matches!(action.kind(), Kind::File | Kind::License))
    {
        let content = Content::try_from(&*action).map_err(|error| RepoError::from(action.problem(error)))?;
        let (source, described) = offered[content.name().as_str()].clone();
        // The action may be from another source than the payload will be.
        if let Some(described) = described.as_ref().filter(|it| Digests::of_stored(action).as_ref() != Some(it)) {
            described.describe_stored(action);
        }
        let (source, publisher) = (&sources[source].repository, job.publisher.clone());
        payloads.push(Needed { content, source, publisher, described, chash: None });
    }
    let provenance = serde_json::json!({"format": 1, "builds": merged.provenance}).to_string().into_bytes();
    let package = NewPackage {
        fmri,
        stamp: Stamp::Derived,
        body: Manifest::to_string(&merged.manifest),
        provenance: Some(provenance),
    };
    Ok(Draft { publisher: job.publisher.clone(), package, payloads, dropped_signatures: merged.dropped_signatures })
}
