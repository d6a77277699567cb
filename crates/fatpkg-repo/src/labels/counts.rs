//! Which version the next commit to a label gets.

use fatpkg_manifest::attr::{self, setting};
use fatpkg_manifest::lineage::{Branch, Count, Lineage, LineagePattern, Revision, SOURCE_SUFFIX, shown_name};
use fatpkg_manifest::{Action, Manifest};

use super::{Committed, MERGES, PARENT, PARENT_BUILDS, only_branch};
use crate::error::{RepoError, Result};

/// A version, and the settings that go with it.
pub(super) type Assigned = (Lineage, Vec<Action>);

/// What is on the label or branch being committed to, oldest first.
pub(super) struct LabelHistory<'a> {
    pub(super) commits: Vec<&'a Committed>,
    pub(super) target: &'a LineagePattern,
    /// The branch for a name that is new to the label.
    pub(super) fresh: Branch,
}

impl<'a> LabelHistory<'a> {
    fn of(&self, name: &str) -> impl DoubleEndedIterator<Item = &'a Committed> {
        self.commits.iter().copied().filter(move |it| it.fmri.name() == name)
    }

    /// The branch of the first of these names that has one.
    fn branch(&self, names: [&str; 2]) -> Result<Branch> {
        for name in names {
            if let Some(branch) = only_branch(&format!("`{}={}`", shown_name(name), self.target), self.of(name))? {
                return Ok(branch);
            }
        }
        // A branch with a past is made by `branch` or `shadow`, from its parent.
        if self.fresh != Branch::from(self.fresh.label().clone()) {
            return Err(RepoError::Refused(format!(
                "{} has not been branched or shadowed to {}",
                names[1], self.fresh
            )));
        }
        Ok(self.fresh.clone())
    }

    /// The revisions of a name on a branch that have this upstream version.
    fn revisions(&self, name: &str, branch: &Branch, upstream: &str) -> impl Iterator<Item = &'a Revision> {
        let on_branch = self.of(name).filter(move |it| it.is_on(branch));
        on_branch.map(|it| it.version.revision()).filter(move |revision| revision.upstream() == upstream)
    }

    pub(super) fn next_source(&self, name: &str, upstream: &str, manifest: &Manifest) -> Result<Assigned> {
        let branch = self.branch([name, name.trim_end_matches(SOURCE_SUFFIX)])?;
        let mut highest = self.revisions(name, &branch, upstream).map(|it| it.source().clone()).max();
        let remembered = |settings: &Manifest, name| settings.actions.iter().find(|it| it.sets(name)).cloned();
        let last = self.of(name).next_back().map(|last| &last.settings);
        let mut settings: Vec<_> = [PARENT, PARENT_BUILDS].iter().filter_map(|name| remembered(last?, name)).collect();
        if let Some(merge) = remembered(manifest, MERGES) {
            let parent: Lineage =
                merge.get(attr::VALUE).unwrap_or_default().parse().map_err(|error| merge.problem(error))?;
            if branch.shadowed_branch().as_ref() != Some(parent.branch()) || parent.revision().build().is_some() {
                return Err(merge.problem(format!("{branch} is not a shadow of the source {parent}")).into());
            }
            if parent.revision().upstream() == upstream {
                highest = highest.max(Some(parent.revision().source().clone()));
            }
            settings = vec![Action::setting(PARENT, [parent.to_string()])];
            settings.extend(remembered(manifest, PARENT_BUILDS));
        }
        let count = highest.unwrap_or_else(Count::zero).next(branch.depth());
        Ok((branch.at(Revision::new(upstream, count, None)?)?, settings))
    }

    /// For a group or fileset on a shadow, which has taken in the version of its parent that `merge` names.
    pub(super) fn next_merged_binary(&self, name: &str, upstream: &str, merge: &Action) -> Result<Assigned> {
        let parent: Lineage =
            merge.get(attr::VALUE).unwrap_or_default().parse().map_err(|error| merge.problem(error))?;
        let (branch, theirs) = (self.branch([name, name])?, parent.revision());
        if branch.shadowed_branch() != Some(parent.branch().of_source()) || theirs.build().is_none() {
            return Err(merge.problem(format!("{name} on {branch} is not a shadow of {parent}")).into());
        }
        let (mut version, mut settings) = self.next_binary(name, upstream, None)?;
        settings.push(Action::setting(PARENT, [parent.to_string()]));
        if theirs.upstream() == upstream {
            let builds = self.revisions(name, &branch, upstream).filter(|it| it.source() == theirs.source());
            let highest = builds.filter_map(Revision::build).chain(theirs.build()).max();
            let build = highest.map(|count| count.next(branch.depth()));
            version = version.branch().at(Revision::new(upstream, theirs.source().clone(), build)?)?;
        }
        Ok((version, settings))
    }

    /// `built_from` is a source's stored name and version. Without it, the source is the name's own, if it has one.
    pub(super) fn next_binary(
        &self,
        name: &str,
        upstream: &str,
        built_from: Option<&(String, Lineage)>,
    ) -> Result<Assigned> {
        let own = format!("{name}{SOURCE_SUFFIX}");
        let (source_name, source) = match built_from {
            Some((source_name, version)) => (Some(source_name), version.clone()),
            None => {
                let branch = self.branch([&own, name])?;
                let at = |count: &Count| branch.at(Revision::new(upstream, count.clone(), None)?);
                let latest = self.revisions(&own, &branch, upstream).last();
                match latest.or_else(|| self.revisions(name, &branch, upstream).last()) {
                    Some(revision) => (latest.map(|_| &own), at(revision.source())?),
                    None => (None, branch.first_source(upstream)?),
                }
            }
        };
        let (branch, revision) = (source.branch(), source.revision());
        let builds = self.revisions(name, branch, revision.upstream()).filter(|it| it.source() == revision.source());
        let held = source_name.and_then(|name| self.of(name).rfind(|it| it.version == source));
        let highest =
            builds.filter_map(|it| it.build().cloned()).chain(held.and_then(|it| parents_build(it, name))).max();
        let build = highest.unwrap_or_else(Count::zero).next(branch.depth());
        let version = source.first_build().branch().at(Revision::new(
            revision.upstream(),
            revision.source().clone(),
            Some(build),
        )?)?;
        let named =
            source_name.map(|name| Action::setting(setting::BUILT_FROM, [format!("{}={source}", shown_name(name))]));
        Ok((version, named.into_iter().collect()))
    }
}

/// How often the parent had built `name` from the source that a shadow's source descends from.
fn parents_build(source: &Committed, name: &str) -> Option<Count> {
    let parent: Lineage = source.settings.setting(PARENT)?.parse().ok()?;
    if source.version.parent()? != parent {
        return None;
    }
    let builds = source.settings.actions.iter().find(|it| it.sets(PARENT_BUILDS))?;
    builds.values(attr::VALUE).find_map(|value| value.strip_prefix(name)?.strip_prefix('=')?.parse().ok())
}
