//! `fatpkg depend`, or `pkgdepend`.

use std::path::{Path, PathBuf};

use fatpkg_author::depend::{Batch, BuiltPackage, ExternalPatterns, Generator};
use fatpkg_manifest::{Fmri, Manifest, Problem};
use miette::IntoDiagnostic;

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
    /// Look for the package's files in this directory
    #[arg(short = 'd', value_name = "DIRECTORY", value_parser = directory, required_unless_present = "directory")]
    directories: Vec<PathBuf>,
    /// Add a value for the token $NAME in run paths
    #[arg(short = 'D', value_name = "NAME=VALUE", value_parser = input::assignment)]
    tokens: Vec<(String, String)>,
    /// Look for kernel modules and libraries here instead of the usual directories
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
    #[arg(value_parser = input::existing_file)]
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
    #[arg(required = true, value_parser = input::existing_file)]
    manifests: Vec<PathBuf>,
}

fn directory(name: &str) -> Result<PathBuf, &'static str> {
    if Path::new(name).is_dir() { Ok(name.into()) } else { Err("there is no such directory") }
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
    for warning in warnings.iter() {
        ui.warn(warning);
    }
    for error in errors.iter() {
        ui.complain(error);
    }
    errors.is_empty()
}

fn generate(args: &Generate, image: &Target, ui: &Ui) -> miette::Result<Outcome> {
    let mut generator = Generator::default();
    for (name, value) in &args.tokens {
        generator.add_token(name, value).map_err(|error| usage(format_args!("-D {error}")))?;
    }
    generator.directories = args.directory.iter().chain(&args.directories).cloned().collect();
    (generator.run_path, generator.keep_internal) = (args.run_path.clone(), args.internal);
    generator.system = Some(image.path());
    let input = Input::read(&args.manifest)?;
    let found = generator.generate(&Manifest::parse(&input.name, &input.text)?);
    if args.repeat {
        for line in input.text.lines() {
            ui.line(line.trim_end());
        }
        // A last line that asks to be continued must not swallow the first dependency.
        if input.text.lines().last().is_some_and(|line| line.trim_end().ends_with('\\')) {
            ui.line("");
        }
    }
    for action in found.actions.iter() {
        ui.line(action);
    }
    if args.not_analysed {
        for (sort, example) in found.not_analysed.iter() {
            ui.note(format_args!("{sort} (such as {example})"));
        }
    }
    Ok(if report(&found.warnings, &found.errors, ui) { Outcome::Done } else { Outcome::Failed })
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
    let mut built = Vec::new();
    for path in &args.manifests {
        let input = Input::read(path)?;
        built.push(BuiltPackage::parse(path, &input.name, input.text)?);
    }
    let destinations = destinations(args)?;
    let mut patterns = ExternalPatterns::default();
    for path in &args.pattern_files {
        let input = Input::read(path)?;
        patterns.read(&input.name, &input.text)?;
    }
    miette::ensure!(args.pattern_files.is_empty() || !patterns.is_empty(), "the files given with -e name no packages");
    let installed = if args.no_image && patterns.is_empty() {
        Vec::new()
    } else {
        installed(image, |fmri| patterns.admits(fmri), ui)?
    };
    let (mut batch, mut outcome) = (Batch::new(&built, &installed), Outcome::Done);
    for (number, (package, destination)) in built.iter().zip(destinations).enumerate() {
        let mut resolved = batch.resolve(package);
        if !args.verbose {
            resolved.strip_reasons();
        }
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
        ("Packages that are depended on, and were not given:", batch.used().clone())
    } else {
        ("Packages that -e lists, and nothing depends on:", batch.unused(&patterns))
    };
    if args.list_external && !names.is_empty() {
        ui.line(format_args!("\n{heading}"));
        for name in names.iter() {
            ui.line(format_args!("\t{name}"));
        }
    }
    Ok(outcome)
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
        if let Some(suffix) = suffix {
            path.as_mut_os_string().push(format!(".{}", suffix.strip_prefix('.').unwrap_or(suffix)));
        }
        if args.directory.is_some() && destinations.contains(&path) {
            return Err(usage(format!("two manifests would both be written to `{}`", path.display())));
        }
        destinations.push(path);
    }
    Ok(destinations)
}
