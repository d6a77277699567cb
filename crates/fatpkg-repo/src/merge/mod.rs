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
use crate::backend::{NewPackage, Session};
use crate::error::{RepoError, Result};
use crate::payload::copy::distinct;
use crate::store::VerifyLevel;
use crate::{CatalogEntry, Progress, Repository, Unit};

/// How often a merge starts again because another writer came between.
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
    /// Nothing is written until all have merged; but a depot then takes one at a time, and keeps those before a failure.
    pub fn merge(
        &self,
        sources: &[MergeSource],
        options: &MergeOptions,
        progress: &dyn Progress,
    ) -> Result<Vec<MergeOutcome>> {
        let names: Vec<String> = sources.iter().map(|source| source.repository.name()).collect();
        let described: Vec<_> = names.iter().zip(sources).map(|(name, it)| (name.as_str(), &it.variants)).collect();
        fatpkg_merge::check_sources(&described)?;
        let attempt = |jobs: &[Job], errors: Vec<String>| {
            self.check_can_hold(jobs.iter().map(|job| &job.builds[0].1.fmri))?;
            self.publish_drafts(self.drafts(jobs, errors, sources, options, progress)?, options, progress)
        };
        let (mut jobs, mut errors) = select::jobs(sources, options)?;
        for _ in 1..ATTEMPTS {
            match attempt(&jobs, errors.clone()) {
                Err(RepoError::AlreadyPublished(fmri)) if options.append => {
                    tracing::debug!(%fmri, "retrying an append, since another came first");
                }
                Err(RepoError::NotMerged(_) | RepoError::Damaged { .. }) if select::is_outdated(&jobs, sources) => {
                    tracing::debug!("choosing again, since a build was removed meanwhile");
                    (jobs, errors) = select::jobs(sources, options)?;
                }
                result => return result,
            }
        }
        attempt(&jobs, errors)
    }

    fn drafts<'s>(
        &'s self,
        jobs: &[Job],
        mut errors: Vec<String>,
        sources: &'s [MergeSource],
        options: &MergeOptions,
        progress: &dyn Progress,
    ) -> Result<Vec<Draft<'s>>> {
        let mut held: Vec<CatalogEntry> = Vec::new();
        if options.append {
            for publisher in self.publishers()? {
                held.extend(self.manifest_hashes(&publisher)?);
            }
        }
        let versions = |job: &Job| {
            let key = (Some(&job.publisher), job.builds[0].1.fmri.name());
            let rest = &held[held.partition_point(|it| (it.fmri.publisher(), it.fmri.name()) < key)..];
            &rest[..rest.partition_point(|it| (it.fmri.publisher(), it.fmri.name()) == key)]
        };
        progress.stage("Merging", jobs.len() as u64, Unit::Items);
        let attempt = |job| {
            let draft = self.draft(job, versions(job), sources, options);
            progress.advance(1);
            (job, draft)
        };
        let all: Vec<_> = sources.iter().map(|source| &source.repository).collect();
        let results: Vec<_> = self.with_io_pool_for(&all, || jobs.par_iter().with_max_len(1).map(attempt).collect());
        let mut drafts = Vec::new();
        for (job, result) in results {
            match result {
                Ok(draft) => drafts.push(draft),
                Err(error) => errors.push(format!("{}: {}", job.name(), with_causes(&*error))),
            }
        }
        if !errors.is_empty() {
            return Err(RepoError::NotMerged(errors));
        }
        if !options.strict {
            return Ok(drafts);
        }
        for MergeOutcome { fmri, warnings, .. } in drafts.iter().map(|it| &it.outcome) {
            errors.extend(warnings.iter().map(|it| format!("  {}: {} {}", fmri.brief(), it.path, it.message)));
        }
        if errors.is_empty() {
            return Ok(drafts);
        }
        let list = errors.join("\n");
        Err(RepoError::Refused(format!("nothing was merged; fix these files, or allow them with --exempt:\n{list}")))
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
            let session = self.begin()?;
            let fmris = session.commit_packages(&self.share_payloads(&*session, new, progress)?, true)?;
            for (outcome, fmri) in outcomes.iter_mut().filter(|it| it.is_new).zip(fmris) {
                outcome.fmri = fmri;
            }
        }
        Ok(outcomes)
    }

    /// Copies in every payload, and returns the packages with their actions true to the bytes that are really held.
    fn share_payloads(
        &self,
        session: &dyn Session,
        drafts: Vec<Draft<'_>>,
        progress: &dyn Progress,
    ) -> Result<Vec<NewPackage>> {
        let all = drafts.iter().flat_map(|draft| &draft.payloads).map(|needed| (&needed.publisher, needed));
        let held = self.copy_payloads(session, &distinct(all), VerifyLevel::Size, progress)?;
        let update_actions = |Draft { mut package, payloads, .. }| {
            if let Some(stale) =
                payloads.iter().find(|it| it.described.as_ref() != held.get(&it.publisher, it.content.name()))
            {
                let mut manifest = Manifest::parse(package.fmri.name(), &package.body)?;
                held.update_actions(&stale.publisher, &mut manifest);
                package.body = manifest.to_string();
            }
            Ok(package)
        };
        drafts.into_par_iter().map(update_actions).collect()
    }
}
