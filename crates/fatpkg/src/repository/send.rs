//! `fatpkg send`, which is `pkgsend`.

use fatpkg_repo::{Location, Property, Repository, RepositoryVersion};

use super::{generate, publish, transaction};
use crate::ui::{Outcome, Ui};

#[derive(clap::Args)]
pub(crate) struct Send {
    /// The repository [default: PKG_REPO]
    #[arg(short = 's', value_name = "REPO")]
    repository: Option<Location>,
    /// `allow-timestamp` is the same as `publish --allow-timestamp`; other settings have no effect
    #[arg(short = 'D', long, value_name = "SETTING")]
    debug: Vec<String>,
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Print the actions that describe directories or archives
    #[command(after_help = "Example:\n  fatpkg send generate stage > files.p5m")]
    Generate(generate::Generate),
    /// Publish a package from its manifest and files
    #[command(after_help = "Example:\n  fatpkg send -s /srv/x86_64 publish -d stage tide.p5m")]
    Publish(Box<publish::Publish>),
    #[command(flatten)]
    Transaction(transaction::Command),
    /// Create a version 3 repository, or set the properties of one that exists
    #[command(
        after_help = "Example:\n  fatpkg send -s /srv/old create-repository --set-property publisher.prefix=example"
    )]
    CreateRepository {
        /// The repository [default: PKG_REPO]
        #[arg(short = 's', value_name = "REPO")]
        repository: Option<Location>,
        /// As in publisher.prefix=example.com
        #[arg(long = "set-property", value_name = "SECTION.NAME=VALUE", value_parser = crate::input::property)]
        properties: Vec<Property>,
    },
    /// Check that the repository answers; there is no search index to refresh
    #[command(after_help = "Example:\n  fatpkg send -s /srv/fat refresh-index")]
    RefreshIndex {
        /// The repository [default: PKG_REPO]
        #[arg(short = 's', value_name = "REPO")]
        repository: Option<Location>,
    },
}

pub(super) fn run(args: Send, ui: &Ui) -> miette::Result<Outcome> {
    match args.command {
        Command::Generate(own) => generate::run(own, ui),
        Command::Publish(mut own) => {
            own.repository = own.repository.or(args.repository);
            own.allow_timestamp |= args.debug.iter().any(|it| it.split('=').next() == Some("allow-timestamp"));
            publish::run(*own, ui)
        }
        Command::Transaction(own) => transaction::run(own, args.repository, ui),
        Command::CreateRepository { repository, properties } => {
            let location = publish::destination(repository.or(args.repository))?;
            let repository = match Repository::open(&location) {
                Err(fatpkg_repo::RepoError::NotARepository(_)) => {
                    if !properties.iter().any(|it| it.section == "publisher" && it.name == "prefix") {
                        miette::bail!(
                            help = "add --set-property publisher.prefix=NAME",
                            "a version 3 repository needs a publisher"
                        );
                    }
                    Property::check_all(&properties, RepositoryVersion::V3).map_err(fatpkg_repo::RepoError::from)?;
                    Repository::create(&location, RepositoryVersion::V3)?
                }
                existing => existing?,
            };
            repository.on_warning(super::report::keep_warning).set_properties(&properties)?;
            Ok(Outcome::Done)
        }
        Command::RefreshIndex { repository } => {
            Repository::open(&publish::destination(repository.or(args.repository))?)?.publishers()?;
            Ok(Outcome::Done)
        }
    }
}
