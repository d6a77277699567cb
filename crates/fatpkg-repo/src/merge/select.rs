//! Which version of which package each source gives to a merge.

use std::collections::{BTreeMap, BTreeSet};

use fatpkg_manifest::lineage::SOURCE_SUFFIX;
use fatpkg_manifest::{FmriPattern, Publisher};

use super::{MergeOptions, MergeSource};
use crate::CatalogEntry;
use crate::error::Result;

/// The builds of one package.
pub(super) struct Job {
    pub(super) publisher: Publisher,
    /// Each with the position of its source. There is at least one.
    pub(super) builds: Vec<(usize, CatalogEntry)>,
}

impl Job {
    pub(super) fn name(&self) -> String {
        self.builds[0].1.fmri.stem()
    }
}

/// Whether a source has lost one of the builds that were chosen.
pub(super) fn is_outdated(jobs: &[Job], sources: &[MergeSource]) -> bool {
    sources.iter().enumerate().any(|(number, source)| {
        let own = jobs.iter().flat_map(|job| &job.builds).filter(|(from, _)| *from == number);
        source.repository.lacks_any(own.map(|(_, entry)| &entry.fmri))
    })
}

/// A sentence for each name whose builds would be one package if their publishers were the same.
pub(super) fn kept_apart(jobs: &[Job], sources: &[MergeSource]) -> Vec<String> {
    let mut by_name: BTreeMap<&str, Vec<&Job>> = BTreeMap::new();
    for job in jobs {
        by_name.entry(job.builds[0].1.fmri.name()).or_default().push(job);
    }
    let numbers = |job: &Job| BTreeSet::from_iter(job.builds.iter().map(|(number, _)| *number));
    let mut sentences = Vec::new();
    for (name, rivals) in by_name.into_iter().filter(|(_, rivals)| rivals.len() > 1) {
        // One publisher that has a build in every source of the name lacks nothing.
        let all: BTreeSet<usize> = rivals.iter().flat_map(|job| numbers(job)).collect();
        if rivals.iter().all(|job| job.builds.len() < all.len()) {
            let describe = |job: &&Job| {
                let places: Vec<String> = numbers(job).into_iter().map(|it| sources[it].repository.name()).collect();
                format!("{} in {}", job.publisher, places.join(" and "))
            };
            let list = rivals.iter().map(describe).collect::<Vec<_>>().join("; ");
            sentences.push(format!("the builds of {name} are not merged, since their publishers differ: {list}"));
        }
    }
    sentences
}

/// The packages to merge, by publisher and name, and a sentence for each publisher or pattern that matched nothing.
pub(super) fn jobs(sources: &[MergeSource], options: &MergeOptions) -> Result<(Vec<Job>, Vec<String>)> {
    let mut builds: BTreeMap<(Publisher, String), Vec<(usize, CatalogEntry)>> = BTreeMap::new();
    let mut unseen: BTreeSet<&Publisher> = options.publishers.iter().collect();
    let mut unmatched: Vec<&FmriPattern> = options.include.iter().collect();
    for (number, source) in sources.iter().enumerate() {
        for publisher in source.repository.publishers()? {
            if !options.publishers.is_empty() && !options.publishers.contains(&publisher) {
                continue;
            }
            unseen.remove(&publisher);
            let all = source.repository.entries_for(&publisher, options.include.iter().chain(&options.exclude))?;
            for versions in all.chunk_by(|a, b| a.fmri.name() == b.fmri.name()) {
                let matching = |pattern: &FmriPattern| CatalogEntry::named_by(pattern, versions);
                unmatched.retain(|pattern| matching(pattern).is_empty());
                let excluded: Vec<_> = options.exclude.iter().flat_map(matching).collect();
                let included: Vec<_> = match options.include.as_slice() {
                    [] => versions.iter().collect(),
                    patterns => patterns.iter().flat_map(matching).collect(),
                };
                let allowed = included.into_iter().filter(|it| !excluded.contains(it));
                let is_source = |it: &CatalogEntry| {
                    it.fmri.name().ends_with(SOURCE_SUFFIX) && source.repository.is_labelled(&it.fmri)
                };
                // A source is not a build.
                if let Some(newest) = CatalogEntry::newest(allowed)
                    && !is_source(newest)
                {
                    builds
                        .entry((publisher.clone(), newest.fmri.name().to_owned()))
                        .or_default()
                        .push((number, newest.clone()));
                }
            }
        }
    }
    let mut errors: Vec<String> =
        unseen.iter().map(|publisher| format!("no source has the publisher `{publisher}`")).collect();
    errors.extend(unmatched.iter().map(|pattern| format!("no source has a package that matches `{pattern}`")));
    Ok((builds.into_iter().map(|((publisher, _), builds)| Job { publisher, builds }).collect(), errors))
}
