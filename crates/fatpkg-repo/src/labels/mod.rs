//! The version tree in a repository: commits to labels, branches and shadows, and checking sources out.
//!
//! A labelled package is an ordinary one with a few more settings, so all of this works over every transport.

mod checkout;
mod commit;
mod counts;
mod fork;
mod parent;
mod three_way;

pub use checkout::{CHECKOUT_LIST, CHECKOUT_MANIFEST, check_out_list};
pub use commit::Commit;
use fatpkg_manifest::attr::setting::{self, MERGES};
use fatpkg_manifest::lineage::{Branch, Lineage, LineagePattern, shown_name};
use fatpkg_manifest::{Action, Fmri, FmriPattern, Kind, Manifest, Publisher, Timestamp};
pub use fork::Fork;
pub use parent::ParentUpdate;
pub use three_way::ParentMerge;

use crate::error::{RepoError, Result};
use crate::{CatalogEntry, Repository};

/// The setting in which a shadow's source remembers its parent's version, as of its making or last merge.
const PARENT: &str = "pkg.lineage.parent";
/// With it: `NAME=COUNT` for each package that the parent had built from that source.
const PARENT_BUILDS: &str = "pkg.lineage.parent-builds";

/// A package on a label.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Committed {
    /// Its name in the repository.
    pub fmri: Fmri,
    /// Its full version.
    pub version: Lineage,
    /// Its `set` actions.
    pub settings: Manifest,
    manifest_hash: Option<String>,
}

impl Committed {
    fn from_entry(entry: CatalogEntry) -> Option<Self> {
        let (version, settings) = entry.labelled()?;
        Some(Self { fmri: entry.fmri, version, settings, manifest_hash: entry.manifest_hash })
    }

    /// When it was committed.
    pub fn time(&self) -> Option<Timestamp> {
        self.fmri.version()?.timestamp()
    }

    fn is_on(&self, branch: &Branch) -> bool {
        self.version.branch().of_source() == branch.of_source()
    }
}

impl std::fmt::Display for Committed {
    /// `NAME=VERSION`
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}={}", shown_name(self.fmri.name()), self.version)
    }
}

/// A label's publisher has three parts at least, which spares looking at most other publishers' settings.
pub(crate) fn may_be_label(publisher: &Publisher) -> bool {
    publisher.as_str().matches('.').count() >= 2
}

fn is_lineage_setting(action: &Action) -> bool {
    action.kind() == Kind::Set
        && action.key().strip_prefix(setting::LINEAGE).is_some_and(|it| it.is_empty() || it.starts_with('.'))
}

/// The one branch that these commits are on; `None` if there are none.
fn only_branch<'c>(what: &str, commits: impl IntoIterator<Item = &'c Committed>) -> Result<Option<Branch>> {
    let mut branches: Vec<Branch> = commits.into_iter().map(|it| it.version.branch().of_source()).collect();
    branches.sort();
    branches.dedup();
    match branches.len() {
        0 | 1 => Ok(branches.pop()),
        _ => Err(RepoError::SeveralBranches {
            what: what.into(),
            branches: branches.iter().map(Branch::to_string).collect(),
        }),
    }
}

impl Repository {
    /// Every labelled package that a pattern matches, in the order of their commits.
    pub fn commits(&self, pattern: &FmriPattern) -> Result<Vec<Committed>> {
        let mut found = Vec::new();
        for publisher in self.publishers()?.iter().filter(|it| pattern.publisher().is_none_or(|wanted| wanted == *it)) {
            let named = self.catalog(publisher)?.into_iter().filter(|entry| pattern.matches_name(entry.fmri.name()));
            found.extend(named.filter_map(Committed::from_entry));
        }
        found.retain(|it| pattern.matches_version_tree(&it.fmri, Some(&it.version)));
        found.sort_by_key(Committed::time);
        Ok(found)
    }

    /// The last commit that a pattern matches. All that it matches must be of one name and on one branch.
    pub fn last_commit(&self, pattern: &FmriPattern) -> Result<Committed> {
        let mut found = self.commits(pattern)?;
        if !found.is_empty() {
            let name = pattern.resolve_one(found.iter().map(|it| it.fmri.name()))?.to_owned();
            found.retain(|it| it.fmri.name() == name);
        }
        only_branch(&format!("`{pattern}`"), &found)?;
        found.pop().ok_or_else(|| RepoError::NotCommitted { repository: self.name(), pattern: pattern.to_string() })
    }

    /// All that a publisher has on labels, in the order of their commits.
    fn history(&self, publisher: &Publisher) -> Result<Vec<Committed>> {
        let mut all: Vec<_> = self.catalog(publisher)?.into_iter().filter_map(Committed::from_entry).collect();
        all.sort_by_key(Committed::time);
        Ok(all)
    }

    /// The last commit of a name that `wanted` matches.
    fn last_of(&self, name: &str, wanted: &LineagePattern) -> Result<Committed> {
        self.last_commit(&format!("/{}={wanted}", shown_name(name)).parse()?)
    }

    /// The manifest of a commit.
    pub fn manifest_of(&self, commit: &Committed) -> Result<Manifest> {
        self.manifest(&commit.fmri, commit.manifest_hash.as_deref())
    }

    /// Whether a package is on a label. One that cannot be read is not.
    pub(crate) fn is_labelled(&self, fmri: &Fmri) -> bool {
        fmri.publisher().is_some_and(may_be_label)
            && self.manifest(fmri, None).is_ok_and(|manifest| Lineage::of(fmri, &manifest).is_some())
    }

    /// Refuses to remove what is on a label.
    pub(crate) fn check_removable(&self, packages: &[Fmri]) -> Result<()> {
        match packages.iter().find(|fmri| self.is_labelled(fmri)) {
            Some(fmri) => Err(RepoError::OnLabel(fmri.clone().into())),
            None => Ok(()),
        }
    }
}
