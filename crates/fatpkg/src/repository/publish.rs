//! `fatpkg publish`

use std::path::PathBuf;

use fatpkg_author::PayloadSearch;
use fatpkg_author::collections::Collection;
use fatpkg_flavor::Flavor;
use fatpkg_manifest::{Kind, Manifest, Problem, Problems, Wildcard};
use fatpkg_repo::{Location, PublishOptions};
use rayon::prelude::*;

use super::client::Client;
use crate::input::Input;
use crate::listing::Listing;
use crate::ui::{Outcome, Ui, usage};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  fatpkg publish -s repo -d proto hello.p5m
  fatpkg publish -s repo --each -d 'proto/{}' manifests/*.p5m")]
pub(crate) struct Publish {
    /// The repository to publish to [default: PKG_REPO]
    #[arg(short = 's', value_name = "REPO")]
    pub(super) repository: Option<Location>,
    /// Look for payloads in this directory; several are tried in order
    #[arg(short = 'd', value_name = "DIRECTORY")]
    directories: Vec<PathBuf>,
    /// Look for payloads in this archive, after the directories
    #[arg(short = 'b', value_name = "BUNDLE")]
    bundles: Vec<PathBuf>,
    /// Record the modification time of files whose names match
    #[arg(short = 'T', value_name = "PATTERN")]
    timestamped: Vec<Wildcard>,
    /// The flavor that this build was made with, as in 'ssl is: x86_64(avx2)'
    #[arg(long, value_name = "SPEC")]
    flavor: Option<Flavor>,
    /// Put each path that is in no component in runtime, devel, docs or locale
    #[arg(long)]
    components: bool,
    /// Tag files by the patterns of this tag description, or directory of them
    #[arg(long, value_name = "PATH")]
    tags: Vec<PathBuf>,
    /// Each manifest is a package of its own; `{}` in -d and -b stands for its file's name less the extension
    #[arg(long)]
    each: bool,
    #[command(flatten)]
    listing: Listing,
    /// Commit to this label, as HOST@NAMESPACE:TAG, and print the full version
    #[arg(long, conflicts_with_all = ["no_catalog", "allow_timestamp", "each"])]
    label: Option<fatpkg_repo::labels::Commit>,
    /// Commit the package's source, NAME:source
    #[arg(long, requires = "label")]
    source: bool,
    /// The source that this build is of, if that has another name or repository
    #[arg(long, value_name = "NAME:source=VERSION", requires = "label", conflicts_with = "source")]
    built_from: Option<fatpkg_manifest::FmriPattern>,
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
    /// Files that are joined into one manifest, unless --each is given [default: standard input]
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

/// One package's manifest, and where its payloads are.
struct Build {
    manifest: Manifest,
    search: PayloadSearch,
    /// If a line does not parse, all that is wrong.
    problems: Vec<Problem>,
}

impl Publish {
    fn read(&self, files: &[PathBuf]) -> miette::Result<Build> {
        let (mut manifest, mut problems) = (Manifest::default(), Vec::new());
        for path in files {
            let input = Input::read(path)?;
            let (part, faults) = Manifest::parse_what_it_can(&input.name, &input.text);
            miette::ensure!(
                !self.each || !part.actions.is_empty() || !faults.0.is_empty(),
                "`{}` is empty",
                input.name
            );
            manifest.actions.extend(part.actions);
            problems.extend(faults.0);
        }
        let stem = files[0].file_stem().and_then(|stem| stem.to_str()).filter(|_| self.each);
        let own =
            |path: &PathBuf| path.to_str().zip(stem).map_or(path.clone(), |(it, stem)| it.replace("{}", stem).into());
        let [directories, bundles] = [&self.directories, &self.bundles].map(|all| Vec::from_iter(all.iter().map(own)));
        let search = PayloadSearch::new(&manifest, &directories, &bundles)?;
        if !problems.is_empty() {
            let with_payloads = manifest.actions.iter().filter(|it| matches!(it.kind(), Kind::File | Kind::License));
            problems.extend(with_payloads.filter_map(|action| Some(action.problem(search.find(action).err()?))));
            problems.extend(manifest.problems().0);
            problems.sort_by(|a, b| a.origin.cmp(&b.origin));
        }
        if self.components {
            manifest.assign_components();
        }
        fatpkg_author::assign_tags(&mut manifest, &self.tags, &|action| search.find(action).ok())?;
        if !self.source {
            problems.extend(Collection::reserved_name_problem(&manifest));
        }
        Ok(Build { manifest, search, problems })
    }
}

pub(super) fn run(args: Publish, ui: &Ui) -> miette::Result<Outcome> {
    let repository = args.client.open(&destination(args.repository.clone())?)?;
    let builds: Vec<Build> = match args.each {
        true => args.manifests.par_chunks(1).map(|file| args.read(file)).collect::<Result<_, _>>()?,
        false => vec![args.read(&args.manifests)?],
    };
    Problems(builds.iter().flat_map(|build| build.problems.clone()).collect()).or(())?;
    for signature in builds.iter().flat_map(|build| build.manifest.of_kind(Kind::Signature)) {
        ui.warn(signature.problem("the signature is left out; sign the package once it is published"));
    }

    let mut options = PublishOptions::default();
    (options.flavor, options.timestamped) = (args.flavor, args.timestamped);
    (options.defer_catalog, options.keep_timestamp) = (args.no_catalog, args.allow_timestamp);
    if let (Some(mut commit), Some(Build { manifest, search, .. })) = (args.label, builds.first()) {
        (commit.is_source, commit.built_from) = (args.source, args.built_from);
        let find = |action: &_| search.find(action);
        let done = repository.commit_to_label(manifest.clone(), &find, &commit, &options, ui.progress(false))?;
        if !args.listing.print_json(ui, || serde_json::json!([done.fmri])) {
            ui.line(format_args!("{}\n{}\nPUBLISHED", done.fmri, done.version));
        }
        return Ok(Outcome::Done);
    }
    let (manifests, searches): (Vec<_>, Vec<_>) = builds.into_iter().map(|it| (it.manifest, it.search)).unzip();
    let fmris =
        repository.publish_each(manifests, &|at, action| searches[at].find(action), &options, ui.progress(false))?;
    if !args.listing.print_json(ui, || serde_json::json!(fmris)) {
        fmris.iter().for_each(|fmri| ui.line(fmri));
        ui.line("PUBLISHED");
    }
    Ok(Outcome::Done)
}
