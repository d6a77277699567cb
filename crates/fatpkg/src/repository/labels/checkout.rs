//! `fatpkg checkout`

use std::path::{Path, PathBuf};

use fatpkg_author::collections::Collection;
use fatpkg_manifest::FmriPattern;
use fatpkg_manifest::lineage::SOURCE_SUFFIX;
use fatpkg_repo::Location;
use fatpkg_repo::labels::{CHECKOUT_MANIFEST, check_out_list};

use super::lists;
use crate::repository::client::Client;
use crate::repository::publish::destination;
use crate::ui::{Outcome, Ui};

#[derive(clap::Args)]
pub(crate) struct Checkout {
    /// The repository [default: PKG_REPO]
    #[arg(short = 's', value_name = "REPO")]
    repository: Option<Location>,
    /// The source, as NAME[:source][=LABEL or VERSION]
    #[arg(value_name = "SOURCE")]
    pattern: FmriPattern,
    /// A new or empty directory [default: the last part of NAME]
    directory: Option<PathBuf>,
    #[command(flatten)]
    client: Client,
}

/// The command that commits a checked-out directory.
pub(super) fn commit_command(repository: &str, label: &impl ToString, directory: &Path) -> String {
    let (label, manifest) = (label.to_string(), directory.join(CHECKOUT_MANIFEST));
    let (directory, manifest) = (directory.to_string_lossy(), manifest.to_string_lossy());
    let words = ["fatpkg", "publish", "-s", repository, "--source", "--label", &label, "-d", &directory, &manifest];
    shlex::try_join(words).unwrap_or_else(|_| words.join(" "))
}

pub(super) fn run(args: &Checkout, ui: &Ui) -> miette::Result<Outcome> {
    let repository = args.client.open(&destination(args.repository.clone())?)?;
    let collection = lists::collection_named(&repository, &args.pattern)?;
    let pattern = if collection.is_some() { args.pattern.clone() } else { args.pattern.of_source() };
    let commit = repository.last_commit(&pattern)?;
    let name = commit.fmri.name().trim_end_matches(SOURCE_SUFFIX).rsplit('/').next().unwrap_or_default();
    let directory = args.directory.clone().unwrap_or_else(|| name.into());
    let label = commit.version.label();
    let command = match collection {
        Some(kind) => {
            let list = Collection::list_in(&repository.manifest_of(&commit)?).unwrap_or_default();
            check_out_list(&list, &directory)?;
            lists::commit_command(kind, &repository, &[], label, &commit.fmri, &directory)
        }
        None => {
            repository.checkout(&commit, &directory)?;
            commit_command(&repository.name(), label, &directory)
        }
    };
    ui.line(&commit.version);
    let others = if collection.is_some() { ", adding -g for other repositories that have members" } else { "" };
    ui.note(format_args!("To commit changes{others}: {command}"));
    Ok(Outcome::Done)
}
