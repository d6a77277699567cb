//! Merging repositories of single builds into one of fat packages.

mod draft;
mod held;
mod history;
mod pins;
mod select;

use fatpkg_manifest::with_causes;
use fatpkg_manifest::{Fmri, FmriPattern, Manifest, Publisher, Variants, Wildcard};
use fatpkg_merge::{Sharing, SourceError, UpdateMode, Warning};
use rayon::prelude::*;
use serde::Serialize;

use self::draft::Draft;
use self::held::HeldCatalogs;
use self::pins::MergedBuilds;
use self::select::Job;
use crate::backend::{NewPackage, Session};
use crate::copying::SourcePublishers;
use crate::error::{RepoError, Result};
use crate::payload::copy::{PayloadRef, distinct};
use crate::store::VerifyLevel;
use crate::{Progress, Repository, Unit};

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
    /// Only add builds, to versions that the destination has. Any combinations of variants may be named.
    pub append: bool,
    /// Let an appended build take the place of an older one for the same variants and flavor.
    pub replace: bool,
    /// Merge nothing if there is a warning.
    pub strict: bool,
    /// Paths that get no warning.
    pub exempt: Vec<Wildcard>,
}

impl MergeOptions {
    /// Checks that sources, each a name and its variants, can be merged in this way.
    pub fn check_sources(&self, sources: &[(&str, &Variants)]) -> Result<(), SourceError> {
        match fatpkg_merge::check_sources(sources) {
            // The destination may have the others.
            Err(SourceError::MissingCombination(_)) if self.append => Ok(()),
            checked => checked,
        }
    }

    fn mode(&self) -> UpdateMode {
        match (self.append, self.replace) {
            (false, _) => UpdateMode::Merge,
            (true, false) => UpdateMode::Append,
            (true, true) => UpdateMode::Replace,
        }
    }
}

/// One package of a merge.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct MergeOutcome {
    /// The fat package.
    pub fmri: Fmri,
    /// False if the destination had its builds already, or later ones.
    pub is_new: bool,
    /// Whether a source was signed. The fat package has to be signed again.
    pub dropped_signatures: bool,
    /// Whether it keeps earlier builds with no record of what they blended.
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
    ///
    /// A version that is here already keeps the builds that the sources lack, and those that are later than theirs.
    pub fn merge(
        &self,
        sources: &[MergeSource],
        options: &MergeOptions,
        progress: &dyn Progress,
    ) -> Result<Vec<MergeOutcome>> {
        let names: Vec<String> = sources.iter().map(|source| source.repository.name()).collect();
        let described: Vec<_> = names.iter().zip(sources).map(|(name, it)| (name.as_str(), &it.variants)).collect();
        options.check_sources(&described)?;
        let (mut jobs, mut errors) = select::jobs(sources, options)?;
        let mut publishers = SourcePublishers::default();
        for source in sources {
            publishers.add(&source.repository)?;
        }
        let takes_first = publishers.default_publisher().is_none() && self.publishers()?.is_empty();
        let mut attempt = 1;
        let outcomes = loop {
            self.check_can_hold(jobs.iter().map(|job| &job.builds[0].1.fmri))?;
            let mut held = HeldCatalogs::read(self, &jobs)?;
            held.with_unlisted = attempt > 1;
            let drafts = self.drafts(&jobs, errors.clone(), &held, sources, options, progress);
            drop(held);
            match drafts.and_then(|drafts| self.publish_drafts(drafts, options, progress)) {
                result if attempt == ATTEMPTS => break result?,
                Err(RepoError::AlreadyPublished(fmri)) => {
                    tracing::debug!(%fmri, "retrying a merge, since another writer came first");
                }
                Err(RepoError::NotMerged(_) | RepoError::Damaged { .. }) if select::is_outdated(&jobs, sources) => {
                    tracing::debug!("choosing again, since a build was removed meanwhile");
                    (jobs, errors) = select::jobs(sources, options)?;
                }
                result => break result?,
            }
            attempt += 1;
        };
        if !options.dry_run {
            let first = jobs.first().filter(|_| takes_first).map(|job| &job.publisher);
            self.inherit_default_publisher(&publishers, first);
        }
        Ok(outcomes)
    }

    fn drafts<'s>(
        &'s self,
        jobs: &[Job],
        mut errors: Vec<String>,
        held: &HeldCatalogs<'_>,
        sources: &'s [MergeSource],
        options: &MergeOptions,
        progress: &dyn Progress,
    ) -> Result<Vec<Draft<'s>>> {
        progress.stage("Merging", jobs.len() as u64, Unit::Items);
        let all: Vec<_> = sources.iter().map(|source| &source.repository).collect();
        let (mut drafts, mut members) = (Vec::<Draft<'s>>::new(), MergedBuilds::new());
        for round in pins::in_rounds(jobs, sources) {
            for Draft { builds, outcome, .. } in &mut drafts {
                members.extend(builds.drain(..).map(|build| (build, outcome.fmri.clone())));
            }
            let attempt = |job| {
                let draft = self.draft(job, held, &members, sources, options);
                progress.advance(1);
                (job, draft)
            };
            let results: Vec<_> =
                self.with_io_pool_for(&all, || round.par_iter().copied().with_max_len(1).map(attempt).collect());
            for (job, result) in results {
                match result {
                    Ok(draft) => drafts.push(draft),
                    Err(error) => errors.push(format!("{}: {}", job.name(), with_causes(&*error))),
                }
            }
        }
        if !errors.is_empty() {
            return Err(RepoError::NotMerged(errors));
        }
        let mut apart = select::kept_apart(jobs, sources);
        apart.extend(drafts.iter().flat_map(|draft| &draft.unmerged_members).cloned());
        if options.strict && !apart.is_empty() {
            return Err(RepoError::NotMerged(apart));
        }
        for warning in apart {
            self.warn(warning);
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
        let (mut outcomes, mut new, mut notices) = (Vec::new(), Vec::new(), Vec::new());
        for draft in drafts {
            outcomes.push(draft.outcome);
            notices.extend(draft.notices);
            new.extend(draft.package.map(|package| (package, draft.payloads)));
        }
        if !options.dry_run && !new.is_empty() {
            let session = self.begin()?;
            session.commit_packages(&self.share_payloads(&*session, new, progress)?, true)?;
        }
        for notice in notices {
            self.warn(notice);
        }
        Ok(outcomes)
    }

    /// Copies in every payload, and returns the packages with their actions true to the bytes that are really held.
    fn share_payloads(
        &self,
        session: &dyn Session,
        drafts: Vec<(NewPackage, Vec<PayloadRef<'_>>)>,
        progress: &dyn Progress,
    ) -> Result<Vec<NewPackage>> {
        let all = drafts.iter().flat_map(|(_, payloads)| payloads).map(|needed| (&needed.publisher, needed));
        let held = self.copy_payloads(session, &distinct(all), VerifyLevel::Size, progress)?;
        let update_actions = |(mut package, payloads): (NewPackage, Vec<PayloadRef<'_>>)| {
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
