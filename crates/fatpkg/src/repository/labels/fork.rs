//! `fatpkg branch` and `fatpkg shadow`

use std::collections::BTreeSet;
use std::path::PathBuf;

use fatpkg_manifest::FmriPattern;
use fatpkg_manifest::lineage::shown_name;
use fatpkg_repo::labels::{self, Commit, ParentMerge};
use fatpkg_repo::{Location, Repository};

use super::checkout::commit_command;
use super::lists;
use crate::authoring::source::RepositorySource;
use crate::repository::client::Client;
use crate::repository::publish::destination;
use crate::ui::{Outcome, Ui};

#[derive(clap::Args)]
pub(crate) struct Fork {
    /// The repository that has the parent [default: PKG_REPO]
    #[arg(short = 's', value_name = "FROM")]
    from: Option<Location>,
    /// The repository to commit to [default: the same]
    #[arg(short = 'd', value_name = "TO")]
    to: Option<Location>,
    /// The label to commit to, as HOST@NAMESPACE:TAG
    #[arg(long)]
    label: Commit,
    /// The package, as NAME[:source][=LABEL or VERSION]
    #[arg(value_name = "PACKAGE")]
    pattern: FmriPattern,
    #[command(flatten)]
    client: Client,
}

#[derive(clap::Args)]
pub(crate) struct Shadow {
    /// Merge the parent's newer source, group or fileset into an existing shadow
    #[arg(long)]
    merge: bool,
    /// If the merge has conflicts, check it out in this new directory to be resolved
    #[arg(long, value_name = "DIRECTORY", requires = "merge")]
    into: Option<PathBuf>,
    /// Also take the members of a group or fileset from this repository
    #[arg(short = 'g', value_name = "REPO", requires = "merge")]
    sources: Vec<Location>,
    #[command(flatten)]
    fork: Fork,
}

impl Fork {
    fn open(&self) -> miette::Result<(Repository, Repository)> {
        let from = destination(self.from.clone())?;
        Ok((self.client.open(&from)?, self.client.open(self.to.as_ref().unwrap_or(&from))?))
    }
}

pub(super) fn start(args: &Fork, kind: labels::Fork, ui: &Ui) -> miette::Result<Outcome> {
    let ((parent, own), label) = (args.open()?, args.label.label());
    let commit = own.fork(&parent, &parent.last_commit(&args.pattern)?, (kind, label), ui.progress(false))?;
    ui.line(&commit.version);
    let name = shown_name(commit.fmri.name());
    let on_label = own.commits(&format!("/{name}={label}").parse()?)?;
    if on_label.iter().map(|it| it.version.branch().of_source()).collect::<BTreeSet<_>>().len() > 1 {
        ui.warn(format_args!(
            "{label} now means several branches of {name}; name this one as {}",
            commit.version.branch()
        ));
    }
    Ok(Outcome::Done)
}

pub(super) fn shadow(Shadow { merge, into, sources, fork: args }: &Shadow, ui: &Ui) -> miette::Result<Outcome> {
    if !merge {
        return start(args, labels::Fork::Shadow, ui);
    }
    let (parent, own) = args.open()?;
    let target = (&args.label, into.as_deref());
    let (merged, command) = match lists::collection_named(&own, &args.pattern)? {
        Some(kind) => {
            let mut all = vec![RepositorySource(own), RepositorySource(parent)];
            for location in sources {
                all.push(RepositorySource(args.client.open(location)?));
            }
            lists::merge(kind, &all, &args.pattern, target, ui)?
        }
        None => (
            own.merge_parent(&parent, &args.pattern, target, ui.progress(false))?,
            into.as_ref().map(|directory| commit_command(&own.name(), args.label.label(), directory)),
        ),
    };
    match merged {
        ParentMerge::Merged(commit) => ui.line(&commit.version),
        ParentMerge::Conflicts(conflicts) => {
            for (file, lines) in &conflicts {
                ui.print(format_args!("Conflict in {file}:\n{lines}"));
            }
            let help = match command {
                Some(command) => format!("resolve them, then run: {command}"),
                None => "with `--into DIRECTORY` the result is checked out, to be resolved and committed".into(),
            };
            miette::bail!(help = help, "the merge has {} conflict(s), and nothing was committed", conflicts.len());
        }
        _ => {
            ui.note("The shadow already has that source of its parent.");
            return Ok(Outcome::NothingToDo);
        }
    }
    Ok(Outcome::Done)
}
