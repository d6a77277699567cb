//! `fatpkg lint`, or `pkglint`.

use std::path::{Path, PathBuf};

use fatpkg_author::lint::{self, Check, Config, Finding, Level, Package};
use fatpkg_manifest::Fmri;
use fatpkg_repo::Location;
use miette::{Context, IntoDiagnostic};
use rayon::prelude::*;

use super::all_packages;
use super::replace::replace;
use crate::input::Input;
use crate::listing::Listing;
use crate::repository::client::Client;
use crate::ui::{Outcome, Ui};

const SYSTEM_CONFIG: &str = "/usr/share/lib/pkg/pkglintrc";

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The configuration [default: /usr/share/lib/pkg/pkglintrc, then ~/.pkglintrc]
    #[arg(short = 'f', value_name = "FILE")]
    config: Option<PathBuf>,
    /// Remember the repositories here, so that later runs need no -r or -l
    #[arg(short = 'c', value_name = "DIRECTORY")]
    cache: Option<PathBuf>,
    /// Check against the packages of this repository
    #[arg(short = 'r', value_name = "REPOSITORY", requires = "cache")]
    references: Vec<Location>,
    /// Check the packages of this repository
    #[arg(short = 'l', value_name = "REPOSITORY", requires = "cache")]
    subjects: Vec<Location>,
    /// With -l, check only the FMRIs that match this glob or regular expression
    #[arg(short = 'p')]
    pattern: Option<String>,
    /// Take the repositories' packages as of this build instead of the newest
    #[arg(short = 'b')]
    build: Option<String>,
    /// Where pkglint would seek Python plug-ins, which are not run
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

/// What the cache directory remembers.
#[derive(Default, serde::Serialize, serde::Deserialize)]
struct Repositories {
    version: u32,
    reference: Vec<String>,
    lint: Vec<String>,
}

impl Repositories {
    const VERSION: u32 = 1;

    /// The remembered repositories, with those on the command line in their place.
    fn settle(args: &Args, file: &Path) -> miette::Result<Self> {
        let mut known = Self { version: Self::VERSION, ..Self::default() };
        if file.exists() {
            let parsed = serde_json::from_str(&Input::read(file)?.text).into_diagnostic();
            known = parsed.wrap_err_with(|| format!("cannot read `{}`", file.display()))?;
            miette::ensure!(known.version == Self::VERSION, "`{}` is from a later fatpkg", file.display());
        }
        for (list, given) in [(&mut known.reference, &args.references), (&mut known.lint, &args.subjects)] {
            if !given.is_empty() {
                *list = given.iter().map(Location::to_string).collect();
            }
        }
        if known.reference.is_empty() && known.lint.is_empty() {
            miette::bail!(help = "name one with -r or -l", "the cache remembers no repository");
        }
        Ok(known)
    }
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
        subjects.extend(read(path).map_err(|fatal| findings.extend(fatal)));
    }
    if findings.is_empty() {
        let (published, references) = published(args, &config).map_err(trouble)?;
        subjects.extend(published);
        findings = lint::lint(&config, &subjects, &references);
    }
    if !Listing::from(args.format).print_json(ui, || serde_json::json!(findings)) {
        findings.iter().for_each(|finding| ui.note(finding));
    }
    Ok(if findings.iter().any(|finding| finding.level >= Level::Error) { Outcome::Failed } else { Outcome::Done })
}

fn configuration(args: &Args, ui: &Ui) -> miette::Result<Config> {
    let personal = std::env::home_dir().map(|home| home.join(".pkglintrc"));
    let usual = [PathBuf::from(SYSTEM_CONFIG)].into_iter().chain(personal).filter(|path| path.exists());
    let mut config = Config::default();
    for path in args.config.clone().map_or_else(|| usual.collect(), |path| vec![path]) {
        let input = Input::read(&path)?;
        config.read(&input.name, &input.text).into_diagnostic()?.iter().for_each(|warning| ui.warn(warning));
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
    let show = |check: &&Check| row(check.id, &if args.verbose { check.method() } else { check.description.into() });
    let (excluded, included): (Vec<&Check>, Vec<&Check>) = Check::all().iter().partition(|it| config.excludes(it));
    row("NAME", if args.verbose { "METHOD" } else { "DESCRIPTION" });
    included.iter().for_each(show);
    if !excluded.is_empty() {
        ui.line("\nExcluded checks:");
        excluded.iter().for_each(show);
    }
}

fn read(path: &Path) -> Result<Package, Vec<Finding>> {
    let (name, read) = crate::input::bytes(path);
    let bytes = read.map_err(|error| vec![Finding::unreadable(&name, error)])?;
    Package::read(&name, &bytes)
}

/// The packages of the repositories to check, and of those to check against.
fn published(args: &Args, config: &Config) -> miette::Result<(Vec<Package>, Vec<Package>)> {
    let Some(cache) = &args.cache else { return Ok(Default::default()) };
    let file = cache.join("repositories.json");
    let known = Repositories::settle(args, &file)?;
    let subjects = newest(args, config, &known.lint, args.pattern.as_deref())?;
    let references = newest(args, config, &known.reference, None)?;
    if !args.references.is_empty() || !args.subjects.is_empty() {
        fs_err::create_dir_all(cache).into_diagnostic()?;
        replace(&file, &format!("{:#}\n", serde_json::json!(known)))?;
    }
    Ok((subjects, references))
}

fn newest(args: &Args, config: &Config, locations: &[String], pattern: Option<&str>) -> miette::Result<Vec<Package>> {
    let (mut repositories, mut sources) = (Vec::new(), std::collections::HashMap::<Fmri, usize>::new());
    for location in locations {
        let repository = args.client.open(&location.parse()?)?;
        for fmri in all_packages(&repository)? {
            sources.entry(fmri).or_insert(repositories.len());
        }
        repositories.push(repository);
    }
    let chosen = config.newest(sources.keys().cloned().collect(), args.build.as_deref(), pattern).into_diagnostic()?;
    let fetch =
        |fmri: Fmri| Ok(repositories[sources[&fmri]].manifest(&fmri, None).map(|it| Package::published(fmri, it))?);
    chosen.into_par_iter().map(fetch).collect()
}
