//! Merging repositories of single builds into one of fat packages.

mod draft;
mod select;

use fatpkg_manifest::with_causes;
use fatpkg_manifest::{Fmri, FmriPattern, Manifest, Publisher, Variants, Wildcard};
use fatpkg_merge::{Sharing, Warning};
use rayon::prelude::*;
use serde::Serialize;

use self::draft::Draft;
use self::select::Job;
use crate::commit::NewPackage;
use crate::error::{RepoError, Result};
use crate::payload::transfer::{Scrutiny, distinct};
use crate::storage::Hold;
use crate::{CatalogEntry, Progress, Repository, Unit};

/// How often an append starts again because another got in first.
const ATTEMPTS: usize = 32;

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
    /// Add the builds to the fat packages that the destination has.
    pub append: bool,
    /// Let an appended build take the place of one for the same variants and flavor.
    pub replace: bool,
    /// Merge nothing if there is a warning.
    pub strict: bool,
    /// Paths that get no warning.
    pub exempt: Vec<Wildcard>,
}

/// One package of a merge.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct MergeOutcome {
    /// The fat package.
    pub fmri: Fmri,
    /// False if an append found all of its builds there already.
    pub is_new: bool,
    /// Whether a source was signed. The fat package has to be signed again.
    pub dropped_signatures: bool,
    /// Whether it was appended to with no record of what the earlier builds blended.
    pub blends_unknown: bool,
    /// What its builds have in common.
    #[serde(flatten)]
    pub sharing: Sharing,
    /// The variants of the sources that it has no build for.
    pub lacking: Vec<Variants>,
    /// Where a build looks wrong.
    pub warnings: Vec<Warning>,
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
        let (jobs, faults) = select::jobs(sources, options)?;
        jobs.chunk_by(|a, b| a.publisher == b.publisher).try_for_each(|run| self.check_accepts(&run[0].publisher))?;
        let attempt =
            || self.publish_drafts(self.drafts(&jobs, faults.clone(), sources, options, progress)?, options, progress);
        for _ in 1..ATTEMPTS {
            match attempt() {
                Err(RepoError::AlreadyPublished(_)) if options.append => {}
                result => return result,
            }
        }
        attempt()
    }

    fn drafts<'s>(
        &'s self,
        jobs: &[Job],
        mut faults: Vec<String>,
        sources: &'s [MergeSource],
        options: &MergeOptions,
        progress: &dyn Progress,
    ) -> Result<Vec<Draft<'s>>> {
        let mut held: Vec<CatalogEntry> = Vec::new();
        for publisher in if options.append { self.publishers()? } else { Vec::new() } {
            held.extend(self.manifest_hashes(&publisher)?);
        }
        let versions = |job: &Job| {
            let key = (Some(&job.publisher), job.builds[0].1.fmri.name());
            let rest = &held[held.partition_point(|it| (it.fmri.publisher(), it.fmri.name()) < key)..];
            &rest[..rest.partition_point(|it| (it.fmri.publisher(), it.fmri.name()) == key)]
        };
        progress.stage("Merging", jobs.len() as u64, Unit::Items);
        let attempt = |job| (job, self.draft(job, versions(job), sources, options), progress.advance(1));
        let all: Vec<_> = sources.iter().map(|source| &source.repository).collect();
        let results: Vec<_> = self.widened(&all, || jobs.par_iter().with_max_len(1).map(attempt).collect());
        let mut drafts = Vec::new();
        for (job, result, ()) in results {
            match result {
                Ok(draft) => drafts.push(draft),
                Err(error) => faults.push(format!("{}: {}", job.name(), with_causes(&*error))),
            }
        }
        if !faults.is_empty() {
            return Err(RepoError::NotMerged(faults));
        }
        for MergeOutcome { fmri, warnings, .. } in drafts.iter().map(|it| &it.outcome).filter(|_| options.strict) {
            faults.extend(warnings.iter().map(|it| format!("  {}: {} {}", fmri.brief(), it.path, it.message)));
        }
        if faults.is_empty() {
            return Ok(drafts);
        }
        let list = faults.join("\n");
        Err(RepoError::Refused(format!("nothing was merged; mend these files, or allow them with --exempt:\n{list}")))
    }

    fn publish_drafts(
        &self,
        drafts: Vec<Draft<'_>>,
        options: &MergeOptions,
        progress: &dyn Progress,
    ) -> Result<Vec<MergeOutcome>> {
        let mut outcomes: Vec<MergeOutcome> = drafts.iter().map(|draft| draft.outcome.clone()).collect();
        let new: Vec<Draft<'_>> = drafts.into_iter().filter(|draft| draft.outcome.is_new).collect();
        if !options.dry_run && !new.is_empty() {
            let _session = self.begin(Hold::Shared)?;
            let fmris = self.commit_packages(&self.share_payloads(new, progress)?, true)?;
            outcomes.iter_mut().filter(|it| it.is_new).zip(fmris).for_each(|(outcome, fmri)| outcome.fmri = fmri);
        }
        Ok(outcomes)
    }

    /// Brings in every payload, and returns the packages with their actions true to the bytes that are really held.
    fn share_payloads(&self, drafts: Vec<Draft<'_>>, progress: &dyn Progress) -> Result<Vec<NewPackage>> {
        let all = drafts.iter().flat_map(|draft| &draft.payloads).map(|needed| (&needed.publisher, needed));
        let held = self.bring_payloads(&distinct(all), Scrutiny::Size, progress)?;
        let restate = |Draft { mut package, payloads, .. }| {
            if let Some(stale) =
                payloads.iter().find(|it| it.described.as_ref() != held.get(&it.publisher, it.content.name()))
            {
                let mut manifest = Manifest::parse(package.fmri.name(), &package.body)?;
                held.restate(&stale.publisher, &mut manifest);
                package.body = manifest.to_string();
            }
            Ok(package)
        };
        drafts.into_par_iter().map(restate).collect()
    }
}
