//! `fatpkg recv`, which is `pkgrecv`.

use std::path::{Path, PathBuf};

use fatpkg_author::mogrify::Mogrifier;
use fatpkg_manifest::{ByteSize, Fmri, FmriPattern, Manifest};
use fatpkg_repo::copying::{Selection, Transfer, Transform, Versions};
use fatpkg_repo::{Location, NewArchive, RepoError, Repository};

use crate::input::Input;
use crate::repository::client::Client;
use crate::ui::{Outcome, Ui, usage};

#[derive(clap::Args)]
pub(crate) struct Recv {
    /// The repository or archive to copy from
    #[arg(short = 's', value_name = "SOURCE", env = "PKG_SRC", hide_env_values = true)]
    source: Location,
    /// The repository to copy to; with -a a new archive, with --raw a directory
    #[arg(short = 'd', value_name = "DESTINATION", env = "PKG_DEST", hide_env_values = true)]
    #[arg(required_unless_present = "newest")]
    destination: Option<Location>,
    /// Write a .p5p archive
    #[arg(short = 'a', conflicts_with = "raw")]
    archive: bool,
    /// Write each package as a directory with its manifest and payloads
    #[arg(long)]
    raw: bool,
    /// With --raw, leave the payloads compressed
    #[arg(short = 'k')]
    keep_compressed: bool,
    /// Which of the matching versions to copy
    #[arg(short = 'm', value_name = "MATCH", value_enum, default_value_t = Match::AllTimestamps)]
    versions: Match,
    /// Also copy what the packages depend on
    #[arg(short = 'r')]
    dependencies: bool,
    /// Transform each manifest by the rules in this file, or - for standard input
    #[arg(long = "mog-file", value_name = "FILE")]
    transforms: Vec<PathBuf>,
    /// Keep what is downloaded in this directory, for a later run
    #[arg(short = 'c', value_name = "DIRECTORY")]
    cache: Option<PathBuf>,
    /// List the newest version of each package, and copy nothing
    #[arg(long, conflicts_with = "patterns")]
    newest: bool,
    /// Make the destination an exact copy, removing what the source lacks
    #[arg(long, conflicts_with_all = ["archive", "raw", "newest", "transforms", "cache", "patterns"])]
    clone: bool,
    /// With --clone, only this publisher, which is added if need be; '*' is all
    #[arg(short = 'p', value_name = "PUBLISHER")]
    publishers: Vec<String>,
    /// Show what would be copied, and change nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
    /// Show what is copied
    #[arg(short = 'v', long)]
    verbose: bool,
    /// The packages to copy; '*' is all
    #[arg(value_name = "PATTERN", required_unless_present_any = ["newest", "clone"])]
    patterns: Vec<FmriPattern>,
    #[command(flatten)]
    client: Client,
    /// As --key, for the destination
    #[arg(long, value_name = "FILE")]
    dkey: Option<PathBuf>,
    /// As --cert, for the destination
    #[arg(long, value_name = "FILE")]
    dcert: Option<PathBuf>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Match {
    AllTimestamps,
    AllVersions,
    Latest,
}

pub(super) fn run(args: &Recv, ui: &Ui) -> miette::Result<Outcome> {
    if !args.publishers.is_empty() && !args.clone {
        return Err(usage("-p is for --clone; otherwise name the publisher in a pattern, as 'pkg://PUBLISHER/*'"));
    }
    let source = args.client.open(&args.source)?;
    let open = |location| args.client.presenting(args.dkey.clone(), args.dcert.clone()).open(location);
    match args.destination.as_ref().filter(|_| !args.newest) {
        None => list_newest(&source, ui)?,
        Some(location) if args.clone => clone(args, &source, &open(location)?, ui)?,
        Some(location) if args.raw || args.archive => {
            let path = location.path().ok_or_else(|| usage("-a and --raw need a path on this machine after -d"))?;
            if args.raw {
                let export = |transfer: Transfer<'_>| transfer.export(path, args.keep_compressed, ui.progress(false));
                report(copy(args, &source, None, ui, export)?, ui);
            } else {
                let archive = NewArchive::begin(path)?;
                let copied = copy(args, &source, None, ui, |transfer| receive(archive.repository(), transfer, ui))?;
                if copied.is_some() {
                    archive.finish(ui.progress(false))?;
                }
                report(copied, ui);
            }
        }
        Some(location) => {
            let destination = open(location)?;
            report(copy(args, &source, Some(&destination), ui, |transfer| receive(&destination, transfer, ui))?, ui);
        }
    }
    Ok(Outcome::Done)
}

fn list_newest(source: &Repository, ui: &Ui) -> miette::Result<()> {
    Selection::newest().choose(source)?.iter().for_each(|entry| ui.line(entry.fmri.without_build()));
    Ok(())
}

/// Chooses and prepares the packages, and unless this is a dry run hands them to `deliver` and gives their number.
fn copy(
    args: &Recv,
    source: &Repository,
    destination: Option<&Repository>,
    ui: &Ui,
    deliver: impl Fn(Transfer<'_>) -> Result<(), RepoError>,
) -> miette::Result<Option<usize>> {
    let rules = read_rules(&args.transforms)?;
    let transform: &Transform<'_> = &|fmri, manifest| mogrify(&rules, fmri, &manifest, ui);
    let transform = (!args.transforms.is_empty()).then_some(transform);
    let mut selection = Selection::new(args.patterns.clone());
    selection.dependencies = args.dependencies;
    selection.versions = match args.versions {
        Match::AllTimestamps => Versions::AllTimestamps,
        Match::AllVersions => Versions::AllVersions,
        Match::Latest => Versions::Latest,
    };
    let cache = args.cache.as_deref().filter(|_| !args.dry_run).map(Transfer::open_cache).transpose()?;
    let copied = selection.copy_from(source, |chosen| {
        let mut transfer = Transfer::prepare(source, chosen, destination, transform, ui.progress(false))?;
        announce(args, &transfer, destination, ui)?;
        if args.dry_run {
            return Ok(None);
        }
        if let Some(cache) = &cache {
            transfer.cache_in(cache, destination, ui.progress(false))?;
        }
        let count = transfer.packages().len();
        deliver(transfer)?;
        Ok(Some(count))
    });
    Ok(copied?)
}

fn report(copied: Option<usize>, ui: &Ui) {
    if let Some(count) = copied {
        ui.note(format_args!("Copied {count} package(s)."));
    }
}

fn read_rules(files: &[PathBuf]) -> miette::Result<Mogrifier> {
    let (mut rules, is_stdin) = (Mogrifier::default(), |path: &PathBuf| path == Path::new("-"));
    if let Some(stdin) = files.first().filter(|_| files.iter().all(is_stdin)) {
        let input = Input::read(stdin)?;
        rules.read_text(&input.name, &input.text).map_err(RepoError::from)?;
    }
    for file in files.iter().filter(|path| !is_stdin(path)) {
        rules.read_file(file).map_err(RepoError::from)?;
    }
    Ok(rules)
}

fn mogrify(rules: &Mogrifier, fmri: &Fmri, manifest: &Manifest, ui: &Ui) -> Result<Manifest, String> {
    let (transformed, output) = rules.transform(&fmri.brief(), manifest).map_err(|problems| problems.to_string())?;
    output.warnings.iter().for_each(|warning| ui.warn(warning));
    ui.print(output.printed);
    Ok(transformed)
}

fn announce(args: &Recv, transfer: &Transfer<'_>, destination: Option<&Repository>, ui: &Ui) -> Result<(), RepoError> {
    if args.verbose || args.dry_run {
        let volume = transfer.volume(destination)?;
        ui.line(format_args!("        Packages to add: {}", transfer.packages().len()));
        ui.line(format_args!("      Files to retrieve: {}", volume.files));
        ui.line(format_args!("Estimated transfer size: {}", ByteSize(volume.bytes)));
        list("Packages to transfer:", transfer.packages(), ui);
        ui.flush();
    }
    Ok(())
}

fn list<'a>(heading: &str, fmris: impl ExactSizeIterator<Item = &'a Fmri>, ui: &Ui) {
    if fmris.len() > 0 {
        ui.line(format_args!("\n{heading}"));
        fmris.for_each(|fmri| ui.line(fmri));
    }
}

fn receive(destination: &Repository, transfer: Transfer<'_>, ui: &Ui) -> Result<(), RepoError> {
    for package in destination.receive(transfer, ui.progress(false))? {
        let name = package.fmri.brief();
        if package.dropped_signatures {
            ui.warn(format_args!("{name}: its signatures do not hold once it is transformed and are dropped"));
        } else if package.misdescribed {
            ui.warn(format_args!(
                "{name}: the destination already has some of its files, compressed differently than the signed \
                 manifest says; pkg5 clients will refuse them (--clone replaces such files)"
            ));
        }
    }
    Ok(())
}

fn clone(args: &Recv, source: &Repository, destination: &Repository, ui: &Ui) -> miette::Result<()> {
    let publishers = destination.publishers_to_clone(source, &args.publishers)?;
    let plan = destination.plan_clone(source, &publishers, ui.progress(false))?;
    announce(args, plan.added(), Some(destination), ui)?;
    if args.verbose || args.dry_run {
        list("Packages to remove:", plan.removed().iter(), ui);
    }
    if !args.dry_run {
        let (added, removed) = (plan.added().packages().len(), plan.removed().len());
        destination.apply_clone(plan, ui.progress(false))?;
        ui.note(format_args!("Copied {added} package(s), and removed {removed}."));
    }
    Ok(())
}
