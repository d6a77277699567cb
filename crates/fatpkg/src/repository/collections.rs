//! `fatpkg group` and `fatpkg fileset`

use std::path::{Path, PathBuf};

use fatpkg_author::collections::{CatalogIndex, Collection};
use fatpkg_manifest::{Action, Fmri, FmriPattern, with_causes};
use fatpkg_repo::{Content, Location, PublishOptions};
use miette::IntoDiagnostic;

use super::client::Client;
use super::publish::destination;
use crate::authoring::source::RepositorySource;
use crate::input::Input;
use crate::ui::{Outcome, Ui, usage};

#[derive(clap::Args)]
pub(crate) struct Collect {
    /// The repository to publish to, and to take packages from [default: PKG_REPO]
    #[arg(short = 's', value_name = "REPO")]
    repository: Option<Location>,
    /// Also take packages from this repository
    #[arg(short = 'g', value_name = "REPO")]
    sources: Vec<Location>,
    /// Print the manifest, and publish nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
    /// Commit to this label, as HOST@NAMESPACE:TAG, and print the full version
    #[arg(long)]
    label: Option<fatpkg_repo::labels::Commit>,
    /// What to publish
    #[arg(value_name = "NAME@VERSION")]
    package: Fmri,
    /// The list, or - for standard input [default: that of the newest version, against today's packages]
    list: Option<PathBuf>,
    #[command(flatten)]
    client: Client,
}

/// Writes an action's content, checked, to a file in `directory`.
pub(super) fn fetch(
    index: &CatalogIndex<'_, RepositorySource>,
    action: &Action,
    directory: &Path,
) -> miette::Result<PathBuf> {
    let content = Content::try_from(action).into_diagnostic()?;
    let path = directory.join(content.name().as_str());
    if !path.exists()
        && let Some((source, publisher)) = index.locate_payload(content.name().as_str())
    {
        let mut file = fs_err::File::create(&path).into_diagnostic()?;
        source.0.unpack(&publisher, &content, &mut file, action.key())?;
    }
    Ok(path)
}

pub(super) fn run(kind: Collection, args: Collect, ui: &Ui) -> miette::Result<Outcome> {
    let fmri = &args.package;
    if !kind.can_be_named(fmri) {
        return Err(usage(format_args!("`{}` is not named as in {}NAME@VERSION", fmri.brief(), kind.prefix())));
    }
    let places = [destination(args.repository)?].into_iter().chain(args.sources);
    let sources = places.map(|place| args.client.open(&place).map(RepositorySource)).collect::<Result<Vec<_>, _>>()?;
    let (repository, index) = (&sources[0].0, CatalogIndex::new(&sources)?);
    let list = match &args.list {
        Some(file) => Input::read(file)?,
        None => {
            let earlier = match &args.label {
                Some(commit) => format!("/{}={}", fmri.name(), commit.label()),
                None => fmri.stem(),
            };
            let text = Collection::newest_list(&index, &earlier.parse()?)
                .map_err(|error| miette::miette!("{} needs a list: {}", fmri.name(), with_causes(&error)))?;
            Input { name: format!("the list of {}", fmri.name()), text }
        }
    };
    let resolve = |pattern: &FmriPattern| index.newest_manifest(pattern).map_err(|error| with_causes(&error));
    let manifest = kind.make(fmri, &list.name, &list.text, &resolve).into_diagnostic()?;
    if args.dry_run {
        ui.print(manifest);
        return Ok(Outcome::Done);
    }
    let (scratch, options) = (tempfile::tempdir().into_diagnostic()?, PublishOptions::default());
    let find = |action: &Action| fetch(&index, action, scratch.path()).map_err(|error| Ui::in_full(&error));
    match &args.label {
        Some(commit) => {
            let done = repository.commit_to_label(manifest, &find, commit, &options, ui.progress(false))?;
            ui.line(format_args!("{}\n{}", done.fmri, done.version));
        }
        None => ui.line(repository.publish(manifest, &find, &options, ui.progress(false))?),
    }
    ui.line("PUBLISHED");
    Ok(Outcome::Done)
}
