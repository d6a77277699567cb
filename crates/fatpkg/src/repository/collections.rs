//! `fatpkg group` and `fatpkg fileset`

use std::cell::RefCell;
use std::collections::{BTreeSet, HashMap};
use std::path::PathBuf;

use fatpkg_author::collections::Collection;
use fatpkg_manifest::{Action, Fmri, FmriPattern, Manifest, Publisher};
use fatpkg_plan::Package;
use fatpkg_repo::{CatalogEntry, Content, Location, PublishOptions, Repository};
use miette::IntoDiagnostic;

use super::client::Client;
use super::publish::destination;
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

/// The packages that a list may name.
struct Offer<'r> {
    entries: Vec<(&'r Repository, Package, Option<String>)>,
    /// Where each payload of the packages that were named is.
    payloads: RefCell<HashMap<String, (&'r Repository, Publisher)>>,
}

impl<'r> Offer<'r> {
    fn of(repositories: &'r [Repository]) -> miette::Result<Self> {
        let mut entries = Vec::new();
        for repository in repositories {
            for publisher in repository.publishers()? {
                for CatalogEntry { fmri, actions, manifest_hash, .. } in repository.catalog(&publisher)? {
                    entries.push((repository, Package::new(fmri, actions)?, manifest_hash));
                }
            }
        }
        Ok(Self { entries, payloads: RefCell::default() })
    }

    fn newest(&self, pattern: &FmriPattern) -> Result<Manifest, String> {
        let mut found: Vec<_> = self.entries.iter().filter(|(_, package, _)| package.is_named_by(pattern)).collect();
        if found.iter().any(|(_, package, _)| package.fmri().name() == pattern.name()) {
            found.retain(|(_, package, _)| package.fmri().name() == pattern.name());
        }
        let stem = |it: &Package| {
            it.lineage()
                .map_or_else(|| it.fmri().stem(), |own| format!("{}={}", it.fmri().name(), own.branch().of_source()))
        };
        let stems: BTreeSet<String> = found.iter().map(|(_, package, _)| stem(package)).collect();
        if stems.len() > 1 {
            return Err(format!("`{pattern}` could be {}", Vec::from_iter(stems).join(" or ")));
        }
        let newest = found.into_iter().reduce(|a, b| if a.1.is_older_than(&b.1) { b } else { a });
        let (repository, package, manifest_hash) = newest.ok_or_else(|| format!("no package matches `{pattern}`"))?;
        let fmri = package.fmri();
        let mut manifest = repository.manifest(fmri, manifest_hash.as_deref()).map_err(|it| Ui::in_full(&it.into()))?;
        manifest.set_fmri(fmri);
        let payloads = manifest
            .actions
            .iter()
            .filter_map(|it| Some((it.payload()?.into(), (*repository, fmri.publisher()?.clone()))));
        self.payloads.borrow_mut().extend(payloads);
        Ok(manifest)
    }

    /// Writes an action's content, checked, to a file in `directory`.
    fn fetch(&self, action: &Action, directory: &std::path::Path) -> miette::Result<PathBuf> {
        let content = Content::try_from(action).into_diagnostic()?;
        let (file, payloads) = (directory.join(content.name().as_str()), self.payloads.borrow());
        if let Some((repository, publisher)) = payloads.get(content.name().as_str()).filter(|_| !file.exists()) {
            repository.unpack(
                publisher,
                &content,
                &mut fs_err::File::create(&file).into_diagnostic()?,
                action.key(),
            )?;
        }
        Ok(file)
    }
}

pub(super) fn run(kind: Collection, args: Collect, ui: &Ui) -> miette::Result<Outcome> {
    let fmri = &args.package;
    if Collection::named(fmri.name()) != Some(kind) || fmri.version().is_none() {
        return Err(usage(format_args!("`{}` is not named as in {}NAME@VERSION", fmri.brief(), kind.prefix())));
    }
    let places = [destination(args.repository)?].into_iter().chain(args.sources);
    let repositories = places.map(|place| args.client.open(&place)).collect::<Result<Vec<_>, _>>()?;
    let offer = Offer::of(&repositories)?;
    let list = match &args.list {
        Some(file) => Input::read(file)?,
        None => {
            let earlier = match &args.label {
                Some(commit) => format!("/{}={}", fmri.name(), commit.label()),
                None => fmri.stem(),
            };
            let earlier = offer.newest(&earlier.parse()?);
            let text =
                earlier.and_then(|it| Collection::list_in(&it).ok_or_else(|| "its newest version keeps none".into()));
            let text = text.map_err(|reason| miette::miette!("{} needs a list: {reason}", fmri.name()))?;
            Input { name: format!("the list of {}", fmri.name()), text }
        }
    };
    let manifest = kind.make(fmri, &list.name, &list.text, &|pattern| offer.newest(pattern)).into_diagnostic()?;
    if args.dry_run {
        ui.print(manifest);
        return Ok(Outcome::Done);
    }
    let (scratch, options) = (tempfile::tempdir().into_diagnostic()?, PublishOptions::default());
    let find = |action: &Action| offer.fetch(action, scratch.path()).map_err(|error| Ui::in_full(&error));
    match &args.label {
        Some(commit) => {
            let done = repositories[0].commit_to_label(manifest, &find, commit, &options, ui.progress(false))?;
            ui.line(format_args!("{}\n{}", done.fmri, done.version));
        }
        None => ui.line(repositories[0].publish(manifest, &find, &options, ui.progress(false))?),
    }
    ui.line("PUBLISHED");
    Ok(Outcome::Done)
}
