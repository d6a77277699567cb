//! Finding what a shadow's parent has committed since the shadow last followed it.

use fatpkg_manifest::lineage::{Lineage, shown_name};
use fatpkg_manifest::{FmriPattern, Manifest};

use super::fork::is_untouched;
use super::{Commit, Committed, PARENT};
use crate::error::{RepoError, Result};
use crate::{FindPayload, Progress, PublishOptions, Repository};

/// The three sides of a merge into a shadow.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ParentUpdate {
    /// The parent's version as of the shadow's making or last merge.
    pub base: Committed,
    /// The shadow's last commit.
    pub ours: Committed,
    /// The parent's version that is to be taken in.
    pub theirs: Committed,
}

impl ParentUpdate {
    /// Whether the shadow has changes of its own. Without, it only has to be [moved on](Repository::fork).
    pub fn needs_merge(&self) -> bool {
        !is_untouched(&self.ours.version)
    }
}

/// The parent's version that a commit says it has taken in, or is a copy of.
fn followed(commit: &Committed) -> Option<Lineage> {
    match commit.settings.setting(PARENT) {
        Some(version) => version.parse().ok(),
        None => {
            commit.version.parent().filter(|_| commit.version.branch().depth() > 0 && is_untouched(&commit.version))
        }
    }
}

impl Repository {
    /// What there is to merge into a shadow here, on the label of `commit`; `None` if it is up to date. `pattern` has
    /// the package's whole name, and may name the parent's version; if not, that is the last.
    pub fn parent_update(
        &self,
        parent: &Repository,
        pattern: &FmriPattern,
        commit: &Commit,
    ) -> Result<Option<ParentUpdate>> {
        let name = pattern.name();
        let ours = self.last_of(name, commit.target())?;
        let history = self.commits(&format!("/{}={}", shown_name(name), commit.target()).parse()?)?;
        let remembered = history.iter().rev().find_map(followed);
        let remembered = remembered.ok_or_else(|| RepoError::Refused(format!("{ours} is not on a shadow")))?;
        let base = parent.last_of(name, &remembered.to_string().parse()?)?;
        let candidates = parent.commits(&format!("/{}={}", shown_name(name), remembered.branch()).parse()?)?;
        let is_wanted = |it: &Committed| {
            pattern.lineage().is_none_or(|wanted| wanted.matches(&it.version))
                && (pattern.version().is_none() || pattern.matches_version_tree(&it.fmri, Some(&it.version)))
        };
        let theirs = candidates.into_iter().rfind(is_wanted).ok_or_else(|| {
            RepoError::Refused(format!("`{pattern}` matches nothing on {}, the parent of {ours}", remembered.branch()))
        })?;
        Ok((theirs.time() > base.time()).then_some(ParentUpdate { base, ours, theirs }))
    }

    /// Commits the result of a merge, unless the shadow has had another commit meanwhile.
    pub fn commit_merge(
        &self,
        update: &ParentUpdate,
        manifest: Manifest,
        find: &FindPayload<'_>,
        commit: &Commit,
        progress: &dyn Progress,
    ) -> Result<Committed> {
        let mut commit = commit.clone();
        commit.is_source = update.ours.version.revision().build().is_none();
        commit.after = Some(update.ours.version.clone());
        self.commit_to_label(manifest, find, &commit, &PublishOptions::default(), progress)
    }
}
