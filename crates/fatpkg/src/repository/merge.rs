//! `fatpkg merge`

use std::path::Path;

use fatpkg_manifest::{BadValue, FmriPattern, Manifest, Publisher, Variants};
use fatpkg_merge::{Build, SourceError};
use fatpkg_repo::{Location, MergeOptions, MergeSource};

use super::client::Client;
use crate::input::{Input, variant};
use crate::listing::{Format, Listing};
use crate::ui::{Outcome, Ui, usage};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  fatpkg merge -d fat -s arch=x86_64,intel -s arch=aarch64,arm --report
  fatpkg merge -d fat --append -s arch=riscv64,riscv")]
pub(crate) struct Merge {
    /// The variants of a build, and the repository that holds it
    #[arg(short = 's', required = true, value_name = "VARIANT=VALUE,...,SOURCE", value_parser = source)]
    sources: Vec<Source>,
    /// The repository that gets the fat packages
    #[arg(short = 'd', value_name = "REPO", required_unless_present = "manifests")]
    destination: Option<Location>,
    /// Merge and check, and print the packages, but write nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
    /// Merge only this publisher's packages
    #[arg(short = 'p', value_name = "PUBLISHER")]
    publishers: Vec<Publisher>,
    /// Only add builds, to versions that the destination has
    #[arg(long)]
    append: bool,
    /// With --append, let a build take the place of an older one that differs from it
    #[arg(long, requires = "append")]
    replace: bool,
    /// Print what each package's builds share, and which sources lack it
    #[arg(long)]
    report: bool,
    #[command(flatten)]
    listing: Listing,
    /// Merge nothing if a build looks wrong
    #[arg(long)]
    strict: bool,
    /// Do not warn of files at these paths, as in 'usr/lib/firmware/*'
    #[arg(long, value_name = "WILDCARD")]
    exempt: Vec<String>,
    /// The sources are manifest files; print the fat manifest
    #[arg(long, conflicts_with_all = ["destination", "dry_run", "publishers", "patterns", "append", "report", "format", "strict", "exempt"])]
    manifests: bool,
    /// The packages to merge, or with a leading `!` to leave out [default: all]
    #[arg(value_name = "PATTERN", value_parser = pattern)]
    patterns: Vec<(bool, FmriPattern)>,
    #[command(flatten)]
    client: Client,
}

#[derive(Clone)]
struct Source {
    variants: Variants,
    place: String,
}

fn source(text: &str) -> Result<Source, String> {
    let (mut variants, mut rest) = (Variants::default(), text);
    // A place may hold commas too, so it starts at the first part that is not an assignment.
    let is_assignment = |part: &str| part.split_once('=').is_some_and(|(name, _)| !name.contains('/'));
    while let Some((part, after)) = rest.split_once(',').filter(|(part, _)| is_assignment(part)) {
        let (name, value) = variant(part)?;
        if variants.get(&Variants::full_name(&name)).is_some() {
            return Err(format!("`{name}` is given twice"));
        }
        variants.set(&name, &value);
        rest = after;
    }
    if variants == Variants::default() || rest.trim().is_empty() {
        return Err("expected variants and then a source, as in arch=i386,repo".into());
    }
    Ok(Source { variants, place: rest.trim_start().to_owned() })
}

/// A pattern, and whether it includes.
fn pattern(text: &str) -> Result<(bool, FmriPattern), BadValue> {
    Ok((!text.starts_with('!'), text.strip_prefix('!').unwrap_or(text).parse()?))
}

pub(super) fn run(args: Merge, ui: &Ui) -> miette::Result<Outcome> {
    let described: Vec<_> = args.sources.iter().map(|source| (source.place.as_str(), &source.variants)).collect();
    let usage_error = |error: SourceError| Outcome::Usage.error(error);
    let Some(destination) = &args.destination else {
        fatpkg_merge::check_sources(&described).map_err(usage_error)?;
        return merge_files(args.sources, ui);
    };
    let mut options = MergeOptions::default();
    (options.append, options.replace, options.strict) = (args.append, args.replace, args.strict);
    options.check_sources(&described).map_err(usage_error)?;

    let open = |Source { variants, place }| -> miette::Result<_> {
        Ok(MergeSource { variants, repository: args.client.open(&place.parse().map_err(usage)?)? })
    };
    let sources = args.sources.into_iter().map(open).collect::<Result<Vec<_>, _>>()?;
    (options.publishers, options.dry_run) = (args.publishers, args.dry_run);
    options.exempt = args.exempt.iter().map(|text| text.trim_start_matches('/').into()).collect();
    for (includes, pattern) in args.patterns {
        if includes { &mut options.include } else { &mut options.exclude }.push(pattern);
    }
    let merged = args.client.open(destination)?.merge(&sources, &options, ui.progress(false))?;
    if merged.is_empty() {
        ui.warn("the sources have no packages to merge");
    }
    for package in &merged {
        let name = package.fmri.brief();
        package.warnings.iter().for_each(|it| ui.warn(format_args!("{name}: {} {}", it.path, it.message)));
        if package.dropped_signatures {
            ui.warn(format_args!("{name}: {SIGNATURES_DROPPED}"));
        }
        if package.blends_unknown {
            ui.warn(format_args!(
                "{name}: its blends are unknown, as after a merge by pkg5, so the new build gets none"
            ));
        }
    }
    if args.report || args.listing.format != Format::Default {
        super::merge_report::print(&merged, args.listing, ui);
    } else if args.dry_run {
        merged.iter().filter(|package| package.is_new || !args.append).for_each(|package| ui.line(&package.fmri));
    }
    if !merged.is_empty() && merged.iter().all(|package| !package.is_new) {
        ui.note("The destination has these builds already.");
    }
    Ok(Outcome::Done)
}

const SIGNATURES_DROPPED: &str =
    "its builds' signatures do not hold for the fat package and are dropped; sign it again";

fn merge_files(sources: Vec<Source>, ui: &Ui) -> miette::Result<Outcome> {
    let (mut builds, mut problems) = (Vec::new(), Vec::new());
    for Source { variants, place } in sources {
        let input = Input::read(Path::new(&place))?;
        let (manifest, faults) = Manifest::parse_what_it_can(&input.name, &input.text);
        miette::ensure!(!manifest.actions.is_empty() || !faults.0.is_empty(), "`{}` has no actions", input.name);
        problems.extend(faults.0.into_iter().chain(manifest.flavor_problems()));
        builds.push(Build::new(&input.name, variants, manifest));
    }
    let merged = fatpkg_merge::merge(fatpkg_manifest::Problems(problems).or(builds)?)?;
    if merged.dropped_signatures {
        ui.warn(SIGNATURES_DROPPED);
    }
    ui.print(merged.manifest);
    Ok(Outcome::Done)
}
