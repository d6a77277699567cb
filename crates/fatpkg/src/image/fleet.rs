//! `fatpkg fleet`

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use fatpkg_image::fleet::{CatalogIndex, Fleet as FleetFile, PlanSummary, PlannedPackage};
use fatpkg_manifest::{ByteSize, FmriPattern, Version, text};
use fatpkg_repo::{Location, Repository};
use serde_json::json;
use textwrap::indent;

use super::change::{Change, Planning, Sources};
use super::{Target, refresh};
use crate::input::Input;
use crate::listing::{Column, Listing};
use crate::repository::client::Client;
use crate::ui::{Outcome, Ui};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  fatpkg fleet check -s fat
  fatpkg fleet plan -s fat fleet.toml
  fatpkg fleet apply fleet.toml web -R /images/web")]
pub(crate) struct Fleet {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Show what a new image of each profile would get
    #[command(after_help = "Example:\n  fatpkg fleet plan -s fat fleet.toml")]
    Plan {
        /// The fleet file
        file: PathBuf,
        #[command(flatten)]
        query: Query,
    },
    /// Check that each newest package installs wherever it claims to, and that no architecture lags
    #[command(after_help = "Example:\n  fatpkg fleet check -s fat")]
    Check {
        /// The packages to check [default: all]
        #[arg(value_name = "PATTERN")]
        patterns: Vec<FmriPattern>,
        #[command(flatten)]
        query: Query,
    },
    /// Give an image a profile's settings and packages, and remove all other packages
    #[command(after_help = "Example:\n  fatpkg fleet apply -n fleet.toml web -R /images/web")]
    Apply(Apply),
    /// Print an image's own profile
    #[command(after_help = "Example:\n  fatpkg fleet profile web -R /images/web >> fleet.toml")]
    Profile {
        /// What to call it [default: the name of the image's directory]
        name: Option<String>,
        /// Give the exact version of every package, so that later releases change nothing
        #[arg(long)]
        exact: bool,
        /// Go by the catalogs as they were last read
        #[arg(long)]
        no_refresh: bool,
        #[command(flatten)]
        image: ImageArg,
        #[command(flatten)]
        listing: Listing,
    },
}

#[derive(clap::Args)]
struct Query {
    /// The repository; of several, an earlier one's publishers are searched first
    #[arg(short = 's', value_name = "REPO", required = true)]
    repositories: Vec<Location>,
    #[command(flatten)]
    listing: Listing,
    #[command(flatten)]
    client: Client,
}

#[derive(clap::Args)]
struct ImageArg {
    /// The image [default: PKG_IMAGE, else the image at /]
    #[arg(short = 'R', value_name = "IMAGE")]
    image: Option<PathBuf>,
}

// Here -R names the image, and not illumos's child zones.
#[derive(clap::Args)]
#[command(mut_arg("recursion", |arg| arg.short_alias(None)))]
struct Apply {
    /// The fleet file
    file: PathBuf,
    /// The profile
    name: String,
    #[command(flatten)]
    image: ImageArg,
    #[command(flatten)]
    sources: Sources,
    #[command(flatten)]
    planning: Planning,
}

impl Query {
    fn open(&self) -> miette::Result<Vec<Repository>> {
        self.repositories.iter().map(|location| Ok(self.client.open(location)?)).collect()
    }
}

impl ImageArg {
    fn or(&self, target: &Target) -> Target {
        Target::new(Some(self.image.clone().unwrap_or_else(|| target.path())), "fatpkg")
    }
}

fn read(file: &Path) -> miette::Result<FleetFile> {
    let input = Input::read(file)?;
    Ok(FleetFile::parse(&input.name, &input.text)?)
}

pub(super) fn run(args: &Fleet, target: &Target, ui: &Ui) -> miette::Result<Outcome> {
    match &args.command {
        Command::Plan { file, query } => plan(&read(file)?, query, ui),
        Command::Check { patterns, query } => check(patterns, query, ui),
        Command::Apply(own) => apply(own, &own.image.or(target), ui),
        Command::Profile { name, exact, no_refresh, image, listing } => {
            let image = image.or(target).open()?;
            if !no_refresh {
                refresh::before_listing(&image, ui);
            }
            let profile = if *exact { image.exact_profile()? } else { image.profile()? };
            if !listing.print_json(ui, || profile.to_json()) {
                let directory = image.path().file_name().and_then(|name| name.to_str());
                ui.print(profile.to_toml(name.as_deref().or(directory).unwrap_or("root")));
            }
            Ok(Outcome::Done)
        }
    }
}

fn plan(fleet: &FleetFile, args: &Query, ui: &Ui) -> miette::Result<Outcome> {
    let repositories = args.open()?;
    let summaries = CatalogIndex::read_all(&repositories)?.plan_fleet(fleet);
    if !args.listing.print_json(ui, || json!(summaries)) {
        print_table(&summaries, args.listing, ui);
    }
    let mut outcome = Outcome::Done;
    for summary in &summaries {
        if let Some(error) = &summary.error {
            ui.complain(format_args!("{} cannot be served:\n{}", summary.profiles.join(", "), indent(error, "  ")));
            outcome = Outcome::Failed;
        }
    }
    Ok(outcome)
}

fn print_table(summaries: &[PlanSummary], listing: Listing, ui: &Ui) {
    let heading = |summary: &PlanSummary| match &summary.profiles[..] {
        [first, _, ..] => format!("{first} (+{})", summary.profiles.len() - 1),
        names => names.concat(),
    };
    let headings: Vec<String> = ["PACKAGE".into()].into_iter().chain(summaries.iter().map(heading)).collect();
    let describe = |PlannedPackage { fmri, flavor, download_bytes, .. }: &PlannedPackage| {
        let flavor = if flavor.is_empty() { String::new() } else { format!("[{flavor}]") };
        format!("{}{flavor} {}", fmri.version().map(Version::short).unwrap_or_default(), ByteSize(*download_bytes))
    };
    let row = |name: &str, cell: &dyn Fn(&PlanSummary) -> String| -> Vec<String> {
        [name.to_owned()].into_iter().chain(summaries.iter().map(cell)).collect()
    };
    let names: BTreeSet<&str> = summaries.iter().flat_map(|it| &it.packages).map(|it| it.fmri.name()).collect();
    let mut rows = Vec::new();
    for name in names {
        rows.push(row(name, &|PlanSummary { packages, .. }| {
            let rest = &packages[packages.partition_point(|it| it.fmri.name() < name)..];
            let slots: Vec<String> = rest.iter().take_while(|it| it.fmri.name() == name).map(describe).collect();
            if slots.is_empty() { "-".into() } else { slots.join(", ") }
        }));
    }
    rows.push(row("(download)", &|it| {
        if it.error.is_some() { "FAILS".into() } else { ByteSize(it.download_bytes).to_string() }
    }));
    listing.print(ui, &Vec::from_iter(headings.iter().map(|heading| Column(heading, heading, 0))), &rows);
}

fn check(patterns: &[FmriPattern], args: &Query, ui: &Ui) -> miette::Result<Outcome> {
    let repositories = args.open()?;
    let report = CatalogIndex::read_all(&repositories)?.check(patterns, ui.progress(false))?;
    miette::ensure!(report.packages > 0, "`{}` has no packages to check", repositories[0].name());
    if !args.listing.print_json(ui, || json!(report)) {
        for fault in &report.faults {
            let flavor = if fault.flavor.is_empty() { String::new() } else { format!("[{}]", fault.flavor) };
            let machine = fault.variants.to_string();
            let machine = if machine.is_empty() { "any machine" } else { &machine };
            ui.line(format_args!("{}{flavor} on {machine}:\n{}", fault.fmri.brief(), indent(&fault.reason, "  ")));
        }
        let (packages, plans, faults) = (report.packages, report.plans, report.faults.len());
        ui.line(format_args!("{packages} package(s), {plans} plan(s), {faults} fault(s)"));
    }
    Ok(if report.faults.is_empty() { Outcome::Done } else { Outcome::Failed })
}

fn apply(args: &Apply, target: &Target, ui: &Ui) -> miette::Result<Outcome> {
    let fleet = read(&args.file)?;
    let Some((_, profile)) = fleet.profiles.iter().find(|(name, _)| *name == args.name) else {
        let hint = text::suggestion(&args.name, fleet.profiles.iter().map(|(name, _)| name.as_str()));
        miette::bail!("`{}` has no [image.{}]{hint}", args.file.display(), args.name);
    };
    let (planning, idle) = (&args.planning, "The image has this profile already.");
    let change = Change { name: "fleet-apply", planning, sources: Some(&args.sources), idle };
    change.run_assuming(profile, target, ui, |image| image.plan_profile(profile, &args.sources.reject))
}
