//! `fatpkg lint`, or `pkglint`.

use std::path::{Path, PathBuf};

use fatpkg_author::lint::{self, Cache, Check, Config, Finding, Level, Package};
use fatpkg_repo::Location;
use miette::IntoDiagnostic;

use super::replace::replace;
use super::source::RepositorySource;
use crate::input::Input;
use crate::listing::Listing;
use crate::repository::client::Client;
use crate::ui::{Outcome, Ui};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The configuration [default: /usr/share/lib/pkg/pkglintrc, then ~/.pkglintrc]
    #[arg(short = 'f', value_name = "FILE")]
    config: Option<PathBuf>,
    /// Remember the repositories here, so that later runs need no -r or -l
    #[arg(short = 'c', value_name = "DIRECTORY")]
    cache: Option<PathBuf>,
    /// Check against the packages of this repository
    #[arg(short = 'r', value_name = "REPOSITORY", requires = "cache", value_parser = location)]
    references: Vec<Location>,
    /// Check the packages of this repository
    #[arg(short = 'l', value_name = "REPOSITORY", requires = "cache", value_parser = location)]
    subjects: Vec<Location>,
    /// With -l, check only the FMRIs that match this glob or regular expression
    #[arg(short = 'p')]
    pattern: Option<String>,
    /// Take the repositories' packages as of this build instead of the newest
    #[arg(short = 'b')]
    build: Option<String>,
    /// Where pkglint would look for Python plug-ins, which are not run
    #[arg(short = 'e', value_name = "DIRECTORY")]
    plug_ins: Vec<PathBuf>,
    /// List the checks
    #[arg(short = 'L')]
    list: bool,
    /// Report at every level; with -L, show the names that pkglint.exclude takes
    #[arg(short = 'v')]
    verbose: bool,
    /// The output format; JSON goes to standard output
    #[arg(short = 'F', long, value_enum, default_value_t)]
    format: super::Format,
    /// Manifests to check; - is standard input
    #[arg(required_unless_present_any = ["cache", "list"])]
    manifests: Vec<PathBuf>,
    #[command(flatten)]
    client: Client,
}

/// pkglint keeps status 1 for faults in packages, so a malformed location must count as a misuse.
fn location(text: &str) -> Result<Location, String> {
    text.parse::<Location>().map_err(|error| error.to_string())
}

pub(crate) fn run(args: &Args, ui: &Ui) -> miette::Result<Outcome> {
    // pkglint keeps status 1 for faults in packages.
    let trouble = |error| Outcome::Usage.error(error);
    let config = configuration(args, ui).map_err(trouble)?;
    if args.list {
        list(args, &config, ui);
        return Ok(Outcome::Done);
    }
    let (mut subjects, mut findings) = (Vec::new(), Vec::new());
    for path in &args.manifests {
        match read(path) {
            Ok(package) => subjects.push(package),
            Err(fatal) => findings.extend(fatal),
        }
    }
    if findings.is_empty() {
        let (published, references) = published(args, &config).map_err(trouble)?;
        subjects.extend(published);
        findings = lint::lint(&config, &subjects, &references);
    }
    if !Listing::from(args.format).print_json(ui, || serde_json::json!(findings)) {
        for finding in findings.iter() {
            ui.note(finding);
        }
    }
    Ok(if findings.iter().any(Finding::is_failure) { Outcome::Failed } else { Outcome::Done })
}

fn configuration(args: &Args, ui: &Ui) -> miette::Result<Config> {
    let files = match &args.config {
        Some(path) => vec![path.clone()],
        None => Config::default_files(),
    };
    let mut config = Config::default();
    for path in files {
        let input = Input::read(&path)?;
        for warning in config.read(&input.name, &input.text).into_diagnostic()?.iter() {
            ui.warn(warning);
        }
    }
    for directory in &args.plug_ins {
        ui.warn(format_args!("the Python plug-ins in `{}` are not run; the built-in checks are", directory.display()));
    }
    if args.verbose {
        config.level = Level::Debug;
    }
    Ok(config)
}

fn list(args: &Args, config: &Config, ui: &Ui) {
    let object = |check: &Check| {
        let Check { id, description, .. } = check;
        serde_json::json!({"id": id, "description": description, "method": check.method(), "excluded": config.excludes(check)})
    };
    if Listing::from(args.format).print_json(ui, || Check::all().iter().map(object).collect()) {
        return;
    }
    let row = |id: &str, text: &str| ui.line(format_args!("{id:28} {text}"));
    let show = |check: &Check| row(check.id, &if args.verbose { check.method() } else { check.description.into() });
    let (excluded, included): (Vec<&Check>, Vec<&Check>) = Check::all().iter().partition(|it| config.excludes(it));
    row("NAME", if args.verbose { "METHOD" } else { "DESCRIPTION" });
    for check in included {
        show(check);
    }
    if !excluded.is_empty() {
        ui.line("\nExcluded checks:");
        for check in excluded {
            show(check);
        }
    }
}

fn read(path: &Path) -> Result<Package, Vec<Finding>> {
    let (name, read) = crate::input::bytes(path);
    let bytes = read.map_err(|error| vec![Finding::unreadable(&name, error)])?;
    Package::read(&name, &bytes)
}

/// The packages of the repositories to check, and of those to check against.
fn published(args: &Args, config: &Config) -> miette::Result<(Vec<Package>, Vec<Package>)> {
    let Some(directory) = &args.cache else { return Ok(Default::default()) };
    if !args.references.is_empty() || !args.subjects.is_empty() {
        // A cache that cannot be kept is refused before the repositories are read.
        fs_err::create_dir_all(directory).into_diagnostic()?;
    }
    let given = |locations: &[Location]| locations.iter().map(Location::to_string).collect();
    let cache = Cache::load(directory, given(&args.references), given(&args.subjects))?;
    let subjects = config.published(&open(args, &cache.lint)?, args.build.as_deref(), args.pattern.as_deref())?;
    let references = config.published(&open(args, &cache.reference)?, args.build.as_deref(), None)?;
    if !args.references.is_empty() || !args.subjects.is_empty() {
        replace(&Cache::file(directory), &cache.to_json())?;
    }
    Ok((subjects, references))
}

fn open(args: &Args, locations: &[String]) -> miette::Result<Vec<RepositorySource>> {
    locations.iter().map(|location| Ok(RepositorySource(args.client.open(&location.parse()?)?))).collect()
}
