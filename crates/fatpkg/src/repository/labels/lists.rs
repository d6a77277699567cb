//! Groups and filesets in `shadow --merge` and `checkout`, where the list stands for the source.

use std::path::Path;

use fatpkg_author::collections::{CatalogIndex, Collection, ListMerge};
use fatpkg_manifest::lineage::{Label, SOURCE_SUFFIX};
use fatpkg_manifest::{Action, Fmri, FmriPattern, Manifest};
use fatpkg_repo::labels::{CHECKOUT_LIST, Commit, Committed, Fork, ParentMerge, check_out_list};
use fatpkg_repo::{RepoError, Repository};
use miette::IntoDiagnostic;

use crate::authoring::source::RepositorySource;
use crate::repository::collections::fetch;
use crate::ui::Ui;

/// What a pattern names, if that is a group or fileset that has no other source than its list.
pub(super) fn collection_named(
    repository: &Repository,
    pattern: &FmriPattern,
) -> Result<Option<Collection>, RepoError> {
    match Collection::named(pattern.name()) {
        Some(kind) if !pattern.name().ends_with(SOURCE_SUFFIX) => {
            Ok(repository.commits(&pattern.of_source())?.is_empty().then_some(kind))
        }
        _ => Ok(None),
    }
}

/// The command that commits a checked-out list, whose members may also be in `others`.
pub(super) fn commit_command(
    kind: Collection,
    repository: &Repository,
    others: &[RepositorySource],
    label: &Label,
    package: &Fmri,
    directory: &Path,
) -> String {
    let mut words =
        ["fatpkg", kind.prefix().trim_end_matches('-'), "-s", &repository.name()].map(String::from).to_vec();
    for name in others.iter().map(|other| other.0.name()).filter(|name| *name != repository.name()) {
        words.extend(["-g".into(), name]);
    }
    let list = directory.join(CHECKOUT_LIST).to_string_lossy().into_owned();
    words.extend(["--label".into(), label.to_string(), package.brief(), list]);
    shlex::try_join(words.iter().map(String::as_str)).unwrap_or_else(|_| words.join(" "))
}

fn manifest_with_fmri(repository: &Repository, commit: &Committed) -> Result<Manifest, RepoError> {
    let mut manifest = repository.manifest_of(commit)?;
    manifest.set_fmri(&commit.fmri);
    Ok(manifest)
}

/// `repositories` are the shadow's, the parent's, and any others that have members. With the result comes the command
/// that commits what was checked out, if anything was.
pub(super) fn merge(
    kind: Collection,
    repositories: &[RepositorySource],
    pattern: &FmriPattern,
    (commit, into): (&Commit, Option<&Path>),
    ui: &Ui,
) -> miette::Result<(ParentMerge, Option<String>)> {
    let (own, parent, progress) = (&repositories[0].0, &repositories[1].0, ui.progress(false));
    let Some(update) = own.parent_update(parent, pattern, commit)? else { return Ok((ParentMerge::UpToDate, None)) };
    if !update.needs_merge() {
        let moved = own.fork(parent, &update.theirs, (Fork::Shadow, commit.label()), progress)?;
        return Ok((ParentMerge::Merged(moved.into()), None));
    }
    let (base, theirs) = (manifest_with_fmri(parent, &update.base)?, manifest_with_fmri(parent, &update.theirs)?);
    let index = CatalogIndex::new(repositories)?;
    match kind.merge([&base, &manifest_with_fmri(own, &update.ours)?, &theirs], &index)? {
        ListMerge::Merged(manifest) => {
            let scratch = tempfile::tempdir().into_diagnostic()?;
            let find = |action: &Action| fetch(&index, action, scratch.path()).map_err(|error| Ui::in_full(&error));
            Ok((ParentMerge::Merged(own.commit_merge(&update, manifest, &find, commit, progress)?.into()), None))
        }
        ListMerge::Conflicts { list, conflicts } => {
            let mut command = None;
            if let Some(directory) = into {
                check_out_list(&list, directory)?;
                command = Some(commit_command(kind, own, repositories, commit.label(), &update.theirs.fmri, directory));
            }
            let conflicts = conflicts.into_iter().map(|lines| (CHECKOUT_LIST.to_owned(), lines)).collect();
            Ok((ParentMerge::Conflicts(conflicts), command))
        }
    }
}
