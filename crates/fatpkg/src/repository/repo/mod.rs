//! `fatpkg repo`, which is `pkgrepo`.

mod catalog;
mod diff;
mod packages;
mod properties;
mod publishers;
mod verify;

use std::str::FromStr;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use fatpkg_manifest::{BadValue, Publisher};
use fatpkg_repo::{Location, Repository, RepositoryVersion};

use super::client::Client;
use crate::ui::{Outcome, Ui, usage};

#[derive(clap::Args)]
pub(crate) struct Repo {
    /// The repository; it may also follow the subcommand
    #[arg(short = 's', value_name = "REPO", value_parser = location)]
    repository: Option<Location>,
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Create an empty repository
    #[command(after_help = "Example:\n  fatpkg repo create /srv/fat")]
    Create(Create),
    /// Add publishers that have no packages yet
    #[command(after_help = "Example:\n  fatpkg repo add-publisher -s /srv/fat example", alias = "add_publisher")]
    AddPublisher(publishers::Add),
    /// Remove publishers with all their packages
    #[command(after_help = "Example:\n  fatpkg repo remove-publisher -s /srv/fat example", alias = "remove_publisher")]
    RemovePublisher(publishers::Remove),
    /// Show the properties of the repository, or with -p of publishers
    #[command(after_help = "Example:\n  fatpkg repo get -s /srv/fat publisher/prefix")]
    Get(properties::Get),
    /// Set properties of the repository, or with -p of publishers
    #[command(after_help = "Example:\n  fatpkg repo set -s /srv/fat publisher/prefix=example")]
    Set(properties::Set),
    /// Show each publisher's number of packages and last change
    #[command(after_help = "Example:\n  fatpkg repo info -s /srv/fat")]
    Info(publishers::Info),
    /// List package versions
    #[command(after_help = "Example:\n  fatpkg repo list -s /srv/fat 'library/*'")]
    List(packages::List),
    /// Show the actions of packages
    #[command(after_help = "Example:\n  fatpkg repo contents -s /srv/fat tide@latest")]
    Contents(packages::Contents),
    /// Add to the catalog the packages that were published with --no-catalog
    #[command(after_help = "Example:\n  fatpkg repo refresh -s /srv/fat")]
    Refresh(catalog::Update),
    /// Make the catalog again from the stored manifests
    #[command(after_help = "Example:\n  fatpkg repo rebuild -s /srv/fat")]
    Rebuild(catalog::Update),
    /// Remove packages, and the payloads that only they have
    #[command(after_help = "Example:\n  fatpkg repo remove -s /srv/fat tide@1.3")]
    Remove(packages::Remove),
    /// Check catalogs, manifests and payloads
    #[command(after_help = "Example:\n  fatpkg repo verify -s /srv/fat")]
    Verify(verify::Verify),
    /// Set damaged packages aside, and rebuild the catalog
    #[command(after_help = "Example:\n  fatpkg repo fix -s /srv/fat")]
    Fix(verify::Fix),
    /// Compare the packages of two repositories
    #[command(after_help = "Example:\n  fatpkg repo diff -s /srv/fat -s https://pkg.example.org")]
    Diff(diff::Diff),
    /// Print the version of this program
    #[command(after_help = "Example:\n  fatpkg repo version")]
    Version,
}

#[derive(clap::Args)]
struct Create {
    /// The layout: 4, or 3 for a single publisher
    #[arg(long, default_value = "4", value_parser = PossibleValuesParser::new(["3", "4"])
        .map(|text| if text == "3" { RepositoryVersion::V3 } else { RepositoryVersion::V4 }))]
    version: RepositoryVersion,
    /// Where to create it, unless -s says so
    #[arg(value_name = "REPO", conflicts_with = "repository", value_parser = location)]
    location: Option<Location>,
    #[command(flatten)]
    target: Target,
}

/// To pkgrepo a malformed URI of a known scheme is a misuse, and any other bad location a failure.
fn location(text: &str) -> Result<Location, Box<dyn std::error::Error + Send + Sync>> {
    match text.parse::<Location>() {
        Err(error) if ["file:", "http:", "https:"].iter().any(|scheme| text.starts_with(scheme)) => {
            Err(error.to_string().into())
        }
        parsed => Ok(parsed?),
    }
}

/// The repository that a subcommand works on.
#[derive(clap::Args)]
struct Target {
    /// The repository
    #[arg(short = 's', value_name = "REPO", value_parser = location)]
    repository: Option<Location>,
    #[command(flatten)]
    client: Client,
}

/// What every subcommand is given beside its own arguments.
struct Context<'a> {
    /// The `-s` in front of the subcommand.
    repository: Option<Location>,
    ui: &'a Ui,
}

impl Context<'_> {
    fn location<'a>(&'a self, own: Option<&'a Location>) -> miette::Result<&'a Location> {
        own.or(self.repository.as_ref()).ok_or_else(|| usage("name the repository with -s"))
    }

    fn open(&self, target: &Target) -> miette::Result<Repository> {
        Ok(target.client.open(self.location(target.repository.as_ref())?)?)
    }

    /// The repository and the chosen publishers. The outcome is partial if it lacks some of them.
    fn open_scope(&self, scope: &Scope) -> miette::Result<(Repository, Vec<Publisher>, Outcome)> {
        let repository = self.open(&scope.target)?;
        let (publishers, outcome) = scope.publishers.among(&repository.publishers()?, &repository.name(), self.ui)?;
        Ok((repository, publishers, outcome))
    }
}

/// A repository and some of its publishers.
#[derive(clap::Args)]
struct Scope {
    #[command(flatten)]
    publishers: Publishers,
    #[command(flatten)]
    target: Target,
}

#[derive(clap::Args)]
struct Publishers {
    /// Only this publisher, or `all`
    #[arg(short = 'p', value_name = "PUBLISHER")]
    named: Vec<Publisher>,
}

impl Publishers {
    fn includes_all(&self) -> bool {
        self.named.is_empty() || self.named.iter().any(|name| name.as_str() == "all")
    }

    fn among(&self, known: &[Publisher], place: &str, ui: &Ui) -> miette::Result<(Vec<Publisher>, Outcome)> {
        if self.includes_all() {
            return Ok((known.to_vec(), Outcome::Done));
        }
        let found: Vec<Publisher> = known.iter().filter(|it| self.named.contains(it)).cloned().collect();
        let missing: Vec<&str> = self.named.iter().filter(|it| !known.contains(it)).map(Publisher::as_str).collect();
        let message = format!("`{place}` has no publisher `{}`", missing.join("` or `"));
        if found.is_empty() {
            miette::bail!(message);
        } else if !missing.is_empty() {
            ui.complain(message);
        }
        let outcome = Outcome::of(found.len(), missing.len());
        Ok((found, outcome))
    }
}

/// The first of two outcomes that is not plain success.
fn worse(first: Outcome, second: Outcome) -> Outcome {
    if first == Outcome::Done { second } else { first }
}

/// A day, as `YYYYMMDD`.
#[derive(Clone)]
struct Day(String);

impl FromStr for Day {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        match format!("{text}T000000Z").parse::<fatpkg_manifest::Timestamp>() {
            Ok(_) => Ok(Self(text.to_owned())),
            Err(_) => Err(BadValue::new(text, "a date", "expected YYYYMMDD")),
        }
    }
}

pub(super) fn run(args: Repo, ui: &Ui) -> miette::Result<Outcome> {
    let context = &Context { repository: args.repository, ui };
    match &args.command {
        Command::Create(own) => {
            let location = context.location(own.location.as_ref().or(own.target.repository.as_ref()))?;
            Repository::create_with(location, own.version, &own.target.client.access())?;
            Ok(Outcome::Done)
        }
        Command::AddPublisher(own) => publishers::add(own, context),
        Command::RemovePublisher(own) => publishers::remove(own, context),
        Command::Get(own) => properties::get(own, context),
        Command::Set(own) => properties::set(own, context),
        Command::Info(own) => publishers::info(own, context),
        Command::List(own) => packages::list(own, context),
        Command::Contents(own) => packages::contents(own, context),
        Command::Refresh(own) => catalog::refresh(own, context),
        Command::Rebuild(own) => catalog::rebuild(own, context),
        Command::Remove(own) => packages::remove(own, context),
        Command::Verify(own) => verify::verify(own, context),
        Command::Fix(own) => verify::fix(own, context),
        Command::Diff(own) => diff::run(own, context),
        Command::Version => {
            ui.line(env!("CARGO_PKG_VERSION"));
            Ok(Outcome::Done)
        }
    }
}
