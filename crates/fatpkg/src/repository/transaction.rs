//! `send open`, `add`, `include`, `import`, `append` and `close`: publishing by hand, a step at a time.

use std::path::{Path, PathBuf};

use fatpkg_author::PayloadSearch;
use fatpkg_author::collections::Collection;
use fatpkg_manifest::{Action, Fmri, ImagePath, Kind, Manifest, Wildcard};
use fatpkg_repo::{Location, PublishOptions, Repository};
use miette::IntoDiagnostic;

use super::client::Client;
use super::publish::destination;
use crate::input::Input;
use crate::ui::{Outcome, Ui, usage};

const ID_VARIABLE: &str = "PKG_TRANS_ID";

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Start a package, and print the command that sets PKG_TRANS_ID
    #[command(after_help = "Example:\n  fatpkg send -s /srv/repo open tide@1.4")]
    Open(Open),
    /// Start adding signatures to a published package
    #[command(after_help = "Example:\n  fatpkg send -s /srv/repo append tide@1.4:20260101T120000Z")]
    Append(Open),
    /// Add one action to the transaction in PKG_TRANS_ID
    #[command(
        after_help = "Example:\n  fatpkg send -s /srv/repo add file tide path=bin/tide mode=0755 owner=root group=bin"
    )]
    Add(Add),
    /// Add the actions of manifests to the transaction
    #[command(after_help = "Example:\n  fatpkg send -s /srv/repo include -d stage files.p5m")]
    Include(Include),
    /// Add all that directories or archives hold to the transaction
    #[command(after_help = "Example:\n  fatpkg send -s /srv/repo import stage")]
    Import(Import),
    /// Publish the transaction's package, or abandon it
    #[command(after_help = "Example:\n  fatpkg send -s /srv/repo close")]
    Close(Close),
}

#[derive(clap::Args)]
struct Target {
    /// The repository [default: PKG_REPO]
    #[arg(short = 's', value_name = "REPO")]
    repository: Option<Location>,
    #[command(flatten)]
    client: Client,
}

#[derive(clap::Args)]
pub(super) struct Open {
    /// Print a command for the shell's `eval`, which is the default
    #[arg(short = 'e', conflicts_with = "bare")]
    for_eval: bool,
    /// Print only the transaction's id
    #[arg(short = 'n')]
    bare: bool,
    /// The package, with its version
    fmri: String,
    #[command(flatten)]
    target: Target,
}

#[derive(clap::Args)]
pub(super) struct Add {
    /// The type of action
    #[arg(value_name = "TYPE")]
    kind: String,
    /// The file with its content, if it has any, and then its attributes as NAME=VALUE
    #[arg(value_name = "WORD")]
    words: Vec<String>,
    #[command(flatten)]
    target: Target,
}

#[derive(clap::Args)]
pub(super) struct Include {
    /// Look for payloads in this directory; several are tried in order
    #[arg(short = 'd', value_name = "DIRECTORY")]
    directories: Vec<PathBuf>,
    /// Record the modification time of files whose names match
    #[arg(short = 'T', value_name = "PATTERN")]
    timestamped: Vec<Wildcard>,
    /// Files of actions [default: standard input]
    #[arg(value_name = "MANIFEST", default_value = "-", hide_default_value = true)]
    manifests: Vec<PathBuf>,
    #[command(flatten)]
    target: Target,
}

#[derive(clap::Args)]
pub(super) struct Import {
    /// Record the modification time of files whose names match
    #[arg(short = 'T', value_name = "PATTERN")]
    timestamped: Vec<Wildcard>,
    /// Of several paths to one file, make this the file and the others hard links
    #[arg(long = "target", value_name = "PATH")]
    link_targets: Vec<ImagePath>,
    /// Directories, tar archives or SVR4 packages
    #[arg(required = true, value_name = "SOURCE")]
    sources: Vec<PathBuf>,
    #[command(flatten)]
    target: Target,
}

#[derive(clap::Args)]
pub(super) struct Close {
    /// Abandon the transaction, and publish nothing
    #[arg(short = 'A')]
    abandon: bool,
    /// The transaction [default: PKG_TRANS_ID]
    #[arg(short = 't', value_name = "ID")]
    id: Option<String>,
    /// Leave the catalog to a later `repo refresh`
    #[arg(long)]
    no_catalog: bool,
    /// Has no effect: there is no search index to update
    #[arg(long)]
    no_index: bool,
    #[command(flatten)]
    target: Target,
}

impl Target {
    /// `outer` is the `-s` in front of the subcommand.
    fn open(self, outer: Option<Location>) -> miette::Result<Repository> {
        Ok(self.client.open(&destination(self.repository.or(outer))?)?)
    }
}

impl Open {
    fn run(
        self,
        outer: Option<Location>,
        start: impl Fn(&Repository, &Fmri) -> miette::Result<String>,
        ui: &Ui,
    ) -> miette::Result<()> {
        let id = start(&self.target.open(outer)?, &self.fmri.parse().into_diagnostic()?)?;
        ui.line(if self.bare { id } else { format!("export {ID_VARIABLE}={id}") });
        Ok(())
    }
}

fn current_id() -> miette::Result<String> {
    let id = std::env::var(ID_VARIABLE).ok().filter(|id| !id.is_empty());
    id.ok_or_else(|| usage(format_args!("{ID_VARIABLE} is not set; start with `eval \"$(pkgsend open FMRI)\"`")))
}

fn open_package(repository: &Repository, fmri: &Fmri) -> miette::Result<String> {
    let mut manifest = Manifest::default();
    manifest.set_fmri(fmri);
    if let Some(problem) = Collection::reserved_name_problem(&manifest) {
        return Err(problem).into_diagnostic();
    }
    Ok(repository.open_transaction(fmri)?)
}

/// The action that a command line spells. The shell has taken the quotes away, so each word is one attribute.
fn action_of(kind: &str, words: &[String]) -> miette::Result<Action> {
    let mut action = Action::new(kind.parse::<Kind>().into_diagnostic()?);
    let mut words = words.iter().peekable();
    if action.kind().has_payload()
        && let Some(file) = words.next_if(|word| !word.contains('=') || Path::new(word).is_file())
    {
        action.set_payload(file);
    }
    for word in words {
        let is_name = |name: &str| !name.is_empty() && !name.contains(|c: char| c.is_whitespace() || "\"'".contains(c));
        match word.split_once('=') {
            Some(_) if word.contains(['\n', '\r']) => miette::bail!("`{word}` must fit on one line"),
            Some((name, value)) if is_name(name) => action.add(name, value),
            _ => miette::bail!("`{word}` is not NAME=VALUE"),
        }
    }
    // Reading it back applies all that holds for a line of a manifest.
    action.to_string().parse().into_diagnostic()
}

fn add(
    repository: &Repository,
    id: &str,
    manifest: Manifest,
    search: &PayloadSearch,
    options: &PublishOptions,
) -> miette::Result<()> {
    Ok(repository.add_to_transaction(id, manifest, &|action| search.find(action), options)?)
}

pub(super) fn run(command: Command, outer: Option<Location>, ui: &Ui) -> miette::Result<Outcome> {
    let mut options = PublishOptions::default();
    match command {
        Command::Open(args) => args.run(outer, open_package, ui)?,
        Command::Append(args) => {
            args.run(outer, |repository, fmri| Ok(repository.open_signing_transaction(fmri)?), ui)?
        }
        Command::Add(args) => {
            let id = current_id()?;
            let manifest = Manifest { actions: vec![action_of(&args.kind, &args.words)?] };
            let search = PayloadSearch::new(&manifest, &[], &[])?;
            add(&args.target.open(outer)?, &id, manifest, &search, &options)?;
        }
        Command::Include(args) => {
            let (id, mut manifest) = (current_id()?, Manifest::default());
            for path in &args.manifests {
                let input = Input::read(path)?;
                manifest.actions.extend(Manifest::parse(&input.name, &input.text)?.actions);
            }
            let search = PayloadSearch::new(&manifest, &args.directories, &[])?;
            options.timestamped = args.timestamped;
            add(&args.target.open(outer)?, &id, manifest, &search, &options)?;
        }
        Command::Import(args) => {
            let (id, repository) = (current_id()?, args.target.open(outer)?);
            let mut generate = fatpkg_author::Generate::default();
            (generate.timestamped, generate.targets) = (args.timestamped, args.link_targets);
            let manifests =
                args.sources.iter().map(|source| generate.describe(source)).collect::<Result<Vec<_>, _>>()?;
            for (manifest, source) in manifests.into_iter().zip(args.sources) {
                let search = PayloadSearch::new(&manifest, &[], &[source])?;
                add(&repository, &id, manifest, &search, &options)?;
            }
        }
        Command::Close(args) => {
            let (id, repository) = (args.id.map_or_else(current_id, Ok)?, args.target.open(outer)?);
            options.defer_catalog = args.no_catalog;
            if args.abandon {
                repository.abandon_transaction(&id)?;
                ui.line("ABANDONED");
            } else {
                ui.line(format_args!("{}\nPUBLISHED", repository.close_transaction(&id, &options)?));
            }
        }
    }
    Ok(Outcome::Done)
}
