//! `fatpkg publish`

use std::path::PathBuf;

use fatpkg_author::PayloadSearch;
use fatpkg_flavor::Flavor;
use fatpkg_manifest::{Kind, Manifest, Problems, Wildcard};
use fatpkg_repo::{Location, PublishOptions};
use miette::IntoDiagnostic;

use super::client::Client;
use crate::input::Input;
use crate::ui::{Outcome, Ui, usage};

#[derive(clap::Args)]
pub(crate) struct Publish {
    /// The repository to publish to [default: PKG_REPO]
    #[arg(short = 's', value_name = "REPO")]
    pub(super) repository: Option<Location>,
    /// Seek payloads in this directory; several are tried in order
    #[arg(short = 'd', value_name = "DIRECTORY")]
    directories: Vec<PathBuf>,
    /// Seek payloads in this archive, after the directories
    #[arg(short = 'b', value_name = "BUNDLE")]
    bundles: Vec<PathBuf>,
    /// Record the modification time of files whose names match
    #[arg(short = 'T', value_name = "PATTERN")]
    timestamped: Vec<Wildcard>,
    /// The flavor that this build was made with, as in 'ssl is: x86_64(avx2)'
    #[arg(long, value_name = "SPEC")]
    flavor: Option<Flavor>,
    /// Leave the catalog to a later `repo refresh`
    #[arg(long)]
    no_catalog: bool,
    /// Keep the timestamp that the manifest's FMRI has
    #[arg(long)]
    pub(super) allow_timestamp: bool,
    /// Has no effect: the FMRI always comes from the manifest
    #[arg(long)]
    fmri_in_manifest: bool,
    /// Has no effect: there is no search index to update
    #[arg(long)]
    no_index: bool,
    /// Files that are joined into one manifest [default: standard input]
    #[arg(value_name = "MANIFEST", default_value = "-", hide_default_value = true)]
    manifests: Vec<PathBuf>,
    #[command(flatten)]
    client: Client,
}

/// The repository that `-s` names, or else `PKG_REPO`.
pub(crate) fn destination(named: Option<Location>) -> miette::Result<Location> {
    match (named, std::env::var("PKG_REPO").ok().filter(|text| !text.is_empty())) {
        (Some(location), _) => Ok(location),
        (None, Some(text)) => text.parse().map_err(|error| usage(format_args!("PKG_REPO: {error}"))),
        (None, None) => Err(usage("name the repository with -s or PKG_REPO")),
    }
}

pub(super) fn run(args: Publish, ui: &Ui) -> miette::Result<Outcome> {
    let repository = args.client.open(&destination(args.repository)?)?;
    let (mut manifest, mut problems) = (Manifest::default(), Vec::new());
    for path in &args.manifests {
        let input = Input::read(path)?;
        let (part, faults) = Manifest::parse_what_it_can(&input.name, &input.text);
        manifest.actions.extend(part.actions);
        problems.extend(faults.0);
    }
    let search = PayloadSearch::new(&manifest, &args.directories, &args.bundles)?;
    if !problems.is_empty() {
        // The lines that did parse have their faults reported in the same run.
        let with_payloads = manifest.actions.iter().filter(|it| matches!(it.kind(), Kind::File | Kind::License));
        problems.extend(with_payloads.filter_map(|action| Some(action.problem(search.find(action).err()?))));
        problems.extend(manifest.problems().0);
        problems.sort_by(|a, b| a.origin.cmp(&b.origin));
        return Err(Problems(problems)).into_diagnostic();
    }
    for signature in manifest.of_kind(Kind::Signature) {
        ui.warn(signature.problem("the signature is left out; sign the package once it is published"));
    }

    let mut options = PublishOptions::default();
    (options.flavor, options.timestamped) = (args.flavor, args.timestamped);
    (options.defer_catalog, options.keep_timestamp) = (args.no_catalog, args.allow_timestamp);
    ui.line(repository.publish(manifest, &|action| search.find(action), &options, ui.progress(false))?);
    ui.line("PUBLISHED");
    Ok(Outcome::Done)
}
