//! `fatpkg depend`, or `pkgdepend`.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use fatpkg_author::depend::{Generator, Resolved, Resolver};
use fatpkg_manifest::{Fmri, FmriPattern, Kind, Manifest, Problem, logical_lines};
use miette::{Context, IntoDiagnostic, miette};

use super::replace::replace;
use crate::image::Target;
use crate::input::{self, Input};
use crate::ui::{Outcome, Ui, usage};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The image whose packages may meet dependencies [default: PKG_IMAGE, else the image at /]
    #[arg(short = 'R', value_name = "IMAGE")]
    image: Option<PathBuf>,
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Find the files that a package's files need
    #[command(after_help = "Example:\n  fatpkg depend generate -m -d stage tide.p5m > tide.dep")]
    Generate(Generate),
    /// Turn dependencies on files into dependencies on packages
    #[command(after_help = "Example:\n  fatpkg depend resolve -m -S tide.dep harbor.dep")]
    Resolve(Resolve),
}

#[derive(clap::Args)]
struct Generate {
    /// Seek the package's files in this directory
    #[arg(short = 'd', value_name = "DIRECTORY", value_parser = directory, required_unless_present = "directory")]
    directories: Vec<PathBuf>,
    /// Add a value for the token $NAME in run paths
    #[arg(short = 'D', value_name = "NAME=VALUE", value_parser = input::assignment)]
    tokens: Vec<(String, String)>,
    /// Seek kernel modules and libraries here instead of the usual directories
    #[arg(short = 'k', value_name = "PATH")]
    run_path: Vec<String>,
    /// Also list what the package delivers itself
    #[arg(short = 'I')]
    internal: bool,
    /// List the sorts of file that were not analysed
    #[arg(short = 'M')]
    not_analysed: bool,
    /// Repeat the manifest first
    #[arg(short = 'm')]
    repeat: bool,
    #[arg(value_parser = file)]
    manifest: PathBuf,
    #[arg(hide = true, value_parser = directory)]
    directory: Option<PathBuf>,
}

#[derive(clap::Args)]
struct Resolve {
    /// Write the results into this directory, under the manifests' own names
    #[arg(short = 'd', value_name = "DIRECTORY", value_parser = directory)]
    directory: Option<PathBuf>,
    /// Add this suffix to the results' names [default without -d: res]
    #[arg(short = 's')]
    suffix: Option<String>,
    /// Write the results to standard output
    #[arg(short = 'o', conflicts_with_all = ["directory", "suffix"])]
    to_output: bool,
    /// Of the installed packages, use only those that the patterns in this file match
    #[arg(short = 'e', value_name = "FILE")]
    pattern_files: Vec<PathBuf>,
    /// List the installed packages that were used; with -e, those that were not
    #[arg(short = 'E')]
    list_external: bool,
    /// Use no installed packages
    #[arg(short = 'S')]
    no_image: bool,
    /// Repeat each manifest first, less its dependencies
    #[arg(short = 'm')]
    repeat: bool,
    /// Keep the attributes that say how each dependency was found
    #[arg(short = 'v')]
    verbose: bool,
    /// The output of `generate -m` for each package
    #[arg(required = true, value_parser = file)]
    manifests: Vec<PathBuf>,
}

fn directory(name: &str) -> Result<PathBuf, &'static str> {
    Some(PathBuf::from(name)).filter(|path| path.is_dir()).ok_or("there is no such directory")
}

fn file(name: &str) -> Result<PathBuf, &'static str> {
    Some(PathBuf::from(name))
        .filter(|path| name == "-" || path.exists() && !path.is_dir())
        .ok_or("there is no such file")
}

pub(crate) fn run(args: &Args, image: Option<PathBuf>, ui: &Ui) -> miette::Result<Outcome> {
    let image = Target::new(args.image.clone().or(image), "pkgdepend");
    match &args.command {
        Command::Generate(args) => generate(args, &image, ui),
        Command::Resolve(args) => resolve(args, &image, ui),
    }
}

/// Says what went wrong, and returns whether all is well.
fn report(warnings: &[Problem], errors: &[Problem], ui: &Ui) -> bool {
    warnings.iter().for_each(|warning| ui.warn(warning));
    errors.iter().for_each(|error| ui.complain(error));
    errors.is_empty()
}

fn generate(args: &Generate, image: &Target, ui: &Ui) -> miette::Result<Outcome> {
    let mut generator = Generator::default();
    for (name, value) in &args.tokens {
        match name.trim_start_matches('$') {
            "ORIGIN" => return Err(usage("-D cannot set ORIGIN, which is each file's own directory")),
            name => generator.tokens.entry(name.to_owned()).or_default().push(value.clone()),
        }
    }
    generator.directories = args.directory.iter().chain(&args.directories).cloned().collect();
    (generator.run_path, generator.keep_internal) = (args.run_path.clone(), args.internal);
    generator.system = Some(image.path());
    let input = Input::read(&args.manifest)?;
    let found = generator.generate(&Manifest::parse(&input.name, &input.text)?);
    if args.repeat {
        input.text.lines().for_each(|line| ui.line(line.trim_end()));
        // A last line that asks to be continued must not swallow the first dependency.
        ui.print(if input.text.lines().last().is_some_and(|line| line.trim_end().ends_with('\\')) { "\n" } else { "" });
    }
    found.actions.iter().for_each(|action| ui.line(action));
    if args.not_analysed {
        found.not_analysed.iter().for_each(|(sort, example)| ui.note(format_args!("{sort} (such as {example})")));
    }
    Ok(if report(&found.warnings, &found.errors, ui) { Outcome::Done } else { Outcome::Failed })
}

struct Built {
    input: Input,
    fmri: Fmri,
    manifest: Manifest,
}

impl Built {
    fn read(path: &Path) -> miette::Result<Self> {
        let input = Input::read(path)?;
        let manifest = Manifest::parse(&input.name, &input.text)?;
        // The output of `generate` without -m has no FMRI, and goes by its file's name.
        let by_name = || path.file_name()?.to_str()?.replace("%2F", "/").parse().ok();
        let fmri = match manifest.setting("pkg.fmri").is_none().then(by_name).flatten() {
            Some(fmri) => fmri,
            None => manifest.fmri().into_diagnostic().wrap_err_with(|| format!("cannot name `{}`", input.name))?,
        };
        Ok(Self { input, fmri, manifest })
    }

    /// Its text as it was written, less its dependencies.
    fn without_dependencies(&self) -> String {
        let (mut text, mut physical) = (String::new(), self.input.text.lines());
        for line in logical_lines(&self.input.text) {
            let is_kept = line.text().split_whitespace().next() != Some(Kind::Depend.name());
            let mut is_continued = true;
            while is_continued {
                let raw = physical.next().unwrap_or_default().trim_end();
                text.extend([raw, "\n"].into_iter().filter(|_| is_kept));
                is_continued = raw.ends_with('\\');
            }
        }
        text
    }
}

fn patterns(files: &[PathBuf]) -> miette::Result<BTreeMap<String, FmriPattern>> {
    let mut patterns = BTreeMap::new();
    for file in files {
        let Input { name, text } = Input::read(file)?;
        for (line, number) in
            text.lines().map(str::trim).zip(1..).filter(|it| !it.0.is_empty() && !it.0.starts_with('#'))
        {
            patterns.insert(line.to_owned(), line.parse().map_err(|error| miette!("{name}:{number}: {error}"))?);
        }
    }
    miette::ensure!(files.is_empty() || !patterns.is_empty(), "the files given with -e name no packages");
    Ok(patterns)
}

/// The installed packages that `is_wanted` accepts.
fn installed(image: &Target, is_wanted: impl Fn(&Fmri) -> bool, ui: &Ui) -> miette::Result<Vec<(Fmri, Manifest)>> {
    // A build host need not be an image itself.
    if image.path() == Path::new("/") && !Path::new("/var/pkg").exists() {
        ui.warn("there is no image at /, so only the given manifests are searched; name one with -R, or pass -S");
        return Ok(Vec::new());
    }
    let image = image.open()?;
    let mut wanted: Vec<&Fmri> = image.state().slots.iter().map(|slot| &slot.fmri).filter(|it| is_wanted(it)).collect();
    wanted.dedup();
    let manifests = image.manifests(&wanted)?;
    Ok(wanted.into_iter().cloned().zip(manifests).collect())
}

fn resolve(args: &Resolve, image: &Target, ui: &Ui) -> miette::Result<Outcome> {
    let built = args.manifests.iter().map(|path| Built::read(path)).collect::<miette::Result<Vec<_>>>()?;
    let destinations = destinations(args)?;
    let patterns = patterns(&args.pattern_files)?;
    let is_built = |name: &str| built.iter().any(|package| package.fmri.name() == name);
    let is_listed = |fmri: &Fmri| patterns.is_empty() || patterns.values().any(|pattern| pattern.matches(fmri));
    let installed = match args.no_image && patterns.is_empty() {
        true => Vec::new(),
        false => installed(image, is_listed, ui)?,
    };
    let mut resolver = Resolver::default();
    built.iter().for_each(|package| resolver.add_built(package.fmri.clone(), &package.manifest));
    installed.iter().for_each(|(fmri, manifest)| resolver.add_installed(fmri.clone(), manifest));
    let (mut outcome, mut used) = (Outcome::Done, BTreeSet::new());
    for (number, (package, destination)) in built.iter().zip(destinations).enumerate() {
        let mut resolved = resolver.resolve(&package.fmri, &package.manifest);
        if !args.verbose {
            resolved.strip_reasons();
        }
        used.extend(required_names(&resolved).filter(|name| !is_built(name)));
        let mut text = if args.repeat { package.without_dependencies() } else { String::new() };
        text.extend(resolved.dependencies.iter().map(|action| format!("{action}\n")));
        if args.to_output {
            ui.print(format_args!("{}# {}\n{text}", if number == 0 { "" } else { "\n\n\n" }, destination.display()));
        } else {
            replace(&destination, &text)?;
        }
        if !report(&resolved.warnings, &resolved.errors, ui) {
            outcome = Outcome::Failed;
        }
    }
    let (heading, names) = if patterns.is_empty() {
        ("Packages that are depended on, and were not given:", used)
    } else {
        let unmatched = patterns.iter().filter(|(_, pattern)| !installed.iter().any(|(fmri, _)| pattern.matches(fmri)));
        let unused = installed.iter().map(|(fmri, _)| fmri.name()).filter(|it| !used.contains(*it) && !is_built(it));
        let names = unused.map(str::to_owned).chain(unmatched.map(|(text, _)| text.clone()));
        ("Packages that -e lists, and nothing depends on:", names.collect())
    };
    if args.list_external && !names.is_empty() {
        ui.line(format_args!("\n{heading}"));
        names.iter().for_each(|name| ui.line(format_args!("\t{name}")));
    }
    Ok(outcome)
}

fn required_names(resolved: &Resolved) -> impl Iterator<Item = String> {
    let is_requirement = |kind| matches!(kind, "require" | "require-any" | "conditional");
    let requirements =
        resolved.dependencies.iter().filter(move |action| action.get("type").is_some_and(is_requirement));
    requirements.flat_map(|action| action.values("fmri")).filter_map(|it| Some(it.parse::<Fmri>().ok()?.name().into()))
}

/// Where each manifest's result goes; with -o, what it is headed with.
fn destinations(args: &Resolve) -> miette::Result<Vec<PathBuf>> {
    let default = (args.directory.is_none() && !args.to_output).then_some("res");
    let suffix = args.suffix.as_deref().filter(|suffix| !suffix.is_empty()).or(default);
    let mut destinations = Vec::new();
    for manifest in &args.manifests {
        let mut path = match &args.directory {
            Some(directory) => directory.join(manifest.file_name().unwrap_or_default()),
            None => std::path::absolute(manifest).into_diagnostic()?,
        };
        suffix.inspect(|it| path.as_mut_os_string().push(format!(".{}", it.strip_prefix('.').unwrap_or(it))));
        if args.directory.is_some() && destinations.contains(&path) {
            return Err(usage(format!("two manifests would both be written to `{}`", path.display())));
        }
        destinations.push(path);
    }
    Ok(destinations)
}
