//! Which of a source's packages are copied.

use std::collections::BTreeSet;

use fatpkg_manifest::{DependKind, Fmri, FmriPattern, Kind, Manifest, Publisher, attr};
use rustc_hash::FxHashMap;

use crate::error::{RepoError, Result};
use crate::{CatalogEntry, Repository};

/// Which of the versions that match a pattern are taken.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Versions {
    /// Every one.
    #[default]
    AllTimestamps,
    /// The last publication of each version.
    AllVersions,
    /// The newest.
    Latest,
}

/// A choice of packages.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Selection {
    /// Each must match something.
    pub patterns: Vec<FmriPattern>,
    /// Which of each package's matching versions.
    pub versions: Versions,
    /// Also whatever they depend on, as far as the source has it.
    pub dependencies: bool,
}

impl Selection {
    /// Every version that matches, without dependencies.
    pub fn new(patterns: Vec<FmriPattern>) -> Self {
        Self { patterns, versions: Versions::default(), dependencies: false }
    }

    /// The newest version of every package.
    pub fn newest() -> Self {
        Self { versions: Versions::Latest, ..Self::new(Vec::from_iter("*".parse().ok())) }
    }

    /// The chosen entries of the catalogs of `source`, by publisher, name and version.
    pub fn choose(&self, source: &Repository) -> Result<Vec<CatalogEntry>> {
        let mut all = Vec::new();
        for publisher in source.publishers()? {
            all.extend(if self.dependencies {
                source.catalog(&publisher)
            } else {
                source.entries_for(&publisher, &self.patterns)
            }?);
        }
        let (mut chosen, mut unmatched) = (BTreeSet::new(), Vec::new());
        for pattern in &self.patterns {
            let found = CatalogEntry::named_by(pattern, &all);
            if found.is_empty() && pattern.to_string() != "*" {
                unmatched.push(format!("`{pattern}`"));
            }
            let runs = found.chunk_by(|a, b| self.supersedes(&b.fmri, &a.fmri));
            chosen.extend(runs.filter_map(|run| Some(&CatalogEntry::newest(run.iter().copied())?.fmri)));
        }
        if !unmatched.is_empty() {
            let (place, patterns) = (source.name(), unmatched.join(" or "));
            return Err(RepoError::Refused(format!("`{place}` has no package that matches {patterns}")));
        } else if self.dependencies {
            add_dependencies(&mut chosen, &all, &source.ranked_publishers()?)?;
        }
        Ok(all.iter().filter(|entry| chosen.contains(&entry.fmri)).cloned().collect())
    }

    /// Gives `copy` the chosen entries. If it fails because some were removed from `source` meanwhile, it gets a new
    /// choice.
    pub fn copy_from<T>(&self, source: &Repository, mut copy: impl FnMut(Vec<CatalogEntry>) -> Result<T>) -> Result<T> {
        for _ in 1..super::ATTEMPTS {
            let chosen = self.choose(source)?;
            let packages: Vec<Fmri> = chosen.iter().map(|entry| entry.fmri.clone()).collect();
            match copy(chosen) {
                Err(RepoError::Damaged { .. }) if source.lacks_any(&packages) => {}
                result => return result,
            }
        }
        copy(self.choose(source)?)
    }

    fn supersedes(&self, later: &Fmri, earlier: &Fmri) -> bool {
        let short = |fmri: &Fmri| fmri.version().map(fatpkg_manifest::Version::short);
        (later.publisher(), later.name()) == (earlier.publisher(), earlier.name())
            && match self.versions {
                Versions::AllTimestamps => false,
                Versions::AllVersions => short(later) == short(earlier),
                Versions::Latest => true,
            }
    }
}

fn add_dependencies<'a>(chosen: &mut BTreeSet<&'a Fmri>, all: &'a [CatalogEntry], ranked: &[Publisher]) -> Result<()> {
    let mut by_name: FxHashMap<&str, Vec<&CatalogEntry>> = FxHashMap::default();
    for entry in all {
        by_name.entry(entry.fmri.name()).or_default().push(entry);
    }
    let mut waiting: Vec<&CatalogEntry> = all.iter().filter(|entry| chosen.contains(&entry.fmri)).collect();
    while let Some(dependent) = waiting.pop() {
        for action in Manifest::parse_kinds(&dependent.fmri.to_string(), &dependent.actions, &[Kind::Depend])?.actions {
            let kind = action.depend_kind();
            if kind == Some(DependKind::Exclude) {
                continue;
            }
            for target in action.values(attr::FMRI).filter_map(|it| it.parse::<Fmri>().ok()) {
                let Some(candidates) = by_name.get(target.name()) else { continue };
                let best = best_for(kind, &target, candidates, ranked);
                if let Some(entry) = best
                    && chosen.insert(&entry.fmri)
                {
                    waiting.push(entry);
                }
            }
        }
    }
    Ok(())
}

/// The version to copy for a dependency: from the publisher that it names, or else the first that an image would search.
/// `candidates` have the target's name.
fn best_for<'a>(
    kind: Option<DependKind>,
    target: &Fmri,
    candidates: &[&'a CatalogEntry],
    ranked: &[Publisher],
) -> Option<&'a CatalogEntry> {
    // A version within the one that is named is best, since an incorporation would allow no other.
    let rank = |entry: &CatalogEntry| {
        let (held, named) = (entry.fmri.version()?, target.version());
        let is_within = named.is_none_or(|named| held.is_within(named));
        let suffices = is_within || kind != Some(DependKind::Incorporate) && held.is_at_least(named?);
        suffices.then_some(is_within)
    };
    target.publisher().into_iter().chain(ranked).find_map(|publisher| {
        let own = || candidates.iter().copied().filter(|entry| entry.fmri.publisher() == Some(publisher));
        let best = own().filter_map(rank).max()?;
        CatalogEntry::newest(own().filter(|entry| rank(entry) == Some(best)))
    })
}
