//! Which of the repositories' packages a run takes.

use std::collections::{BTreeMap, HashMap};

use fatpkg_manifest::lineage::Lineage;
use fatpkg_manifest::{Fmri, Problem, Version, Wildcard};
use rayon::prelude::*;

use super::config::Config;
use super::package::Package;
use crate::lookup::{self, LookupError, PackageSource};
use crate::regex::Regex;

impl Config {
    /// The newest version of each package in `sources`, as of `build` if that is given, whose FMRI matches `pattern`:
    /// a glob or a regular expression. A version that several sources have comes from the first.
    pub fn published(
        &self,
        sources: &[impl PackageSource],
        build: Option<&str>,
        pattern: Option<&str>,
    ) -> Result<Vec<Package>, LookupError> {
        let mut holders = HashMap::new();
        for source in sources {
            for fmri in source.packages()? {
                holders.entry(fmri).or_insert(source);
            }
        }
        let lineage = |fmri: &Fmri| lookup::lineage(holders[fmri], fmri);
        let chosen = self.choose(holders.keys(), build, pattern, &lineage)?;
        let fetch = |fmri: Fmri| {
            let manifest = holders[&fmri].manifest(&fmri, None)?;
            Ok(Package::published(fmri, manifest))
        };
        chosen.into_par_iter().map(fetch).collect()
    }

    /// The choice that [`published`](Self::published) makes, among packages that are on no label.
    pub fn newest(&self, all: Vec<Fmri>, build: Option<&str>, pattern: Option<&str>) -> Result<Vec<Fmri>, Problem> {
        self.choose(all.iter(), build, pattern, &|_| None)
    }

    fn choose<'a>(
        &self,
        all: impl Iterator<Item = &'a Fmri>,
        build: Option<&str>,
        pattern: Option<&str>,
        lineage: &dyn Fn(&Fmri) -> Option<Lineage>,
    ) -> Result<Vec<Fmri>, Problem> {
        let limit = build.map(|build| self.branch_of_build(build)).transpose()?;
        let mut by_name: BTreeMap<&str, Vec<&Fmri>> = BTreeMap::new();
        for fmri in all {
            if let Some(limit) = &limit
                && let Some(Ok(branch)) = fmri.version().and_then(Version::branch).map(on_branch)
                && !limit.is_at_least(&branch)
            {
                continue;
            }
            by_name.entry(fmri.name()).or_default().push(fmri);
        }
        let mut chosen: Vec<Fmri> = by_name.values().filter_map(|all| lookup::newest(all, lineage)).cloned().collect();
        if let Some(pattern) = pattern {
            // A glob need not be a valid regular expression.
            let (glob, regex) = (Wildcard::new(pattern), Regex::new(&format!("(?:{pattern})$")).ok());
            chosen.retain(|fmri| {
                let text = fmri.to_string();
                glob.matches(&text) || regex.as_ref().is_some_and(|regex| regex.matches_start(&text) == Ok(true))
            });
        }
        Ok(chosen)
    }

    fn branch_of_build(&self, build: &str) -> Result<Version, Problem> {
        let prefix = self.get("version.pattern").unwrap_or("*,5.11-0.").split_once('-').unwrap_or_default().1;
        on_branch(&format!("{prefix}{build}"))
            .map_err(|error| Problem { origin: None, message: format!("`{build}` is not a build: {error}") })
    }
}

/// A version that is ordered by its branch alone.
fn on_branch(branch: &str) -> Result<Version, fatpkg_manifest::BadValue> {
    format!("0-{branch}").parse()
}
