//! Commands for writing manifests.

mod depend;
mod diff;
mod fmt;
mod lint;
mod mogrify;
mod replace;
pub(crate) mod source;

use std::path::PathBuf;

use crate::listing::{self, Listing};
use crate::ui::{Outcome, Ui};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Expand macros and includes in manifests, and apply transforms
    #[command(after_help = "Example:\n  fatpkg mogrify -D VERSION=1.4 files.p5m tide.mog > tide.p5m")]
    Mogrify(mogrify::Args),
    /// Sort and wrap manifests
    #[command(after_help = "Example:\n  fatpkg fmt tide.p5m")]
    Fmt(fmt::Args),
    /// Compare two manifests, or two published packages, action by action
    #[command(after_help = "Example:\n  fatpkg diff old.p5m new.p5m")]
    Diff(diff::Args),
    /// Find what a package depends on, from its files
    Depend(depend::Args),
    /// Check manifests for mistakes, alone and against repositories
    #[command(after_help = "Example:\n  fatpkg lint tide.p5m")]
    Lint(lint::Args),
}

/// `image` is the one that `-R` named before the subcommand.
pub(crate) fn run(command: Command, image: Option<PathBuf>, ui: &Ui) -> miette::Result<Outcome> {
    match command {
        Command::Mogrify(args) => mogrify::run(&args, ui),
        Command::Fmt(args) => fmt::run(&args, ui),
        Command::Diff(args) => diff::run(&args, ui),
        Command::Depend(args) => depend::run(&args, image, ui),
        Command::Lint(args) => lint::run(&args, ui),
    }
}

/// The formats of output that is not a table.
#[derive(Clone, Copy, Default, clap::ValueEnum)]
enum Format {
    #[default]
    Default,
    Json,
    JsonFormatted,
}

impl From<Format> for Listing {
    fn from(format: Format) -> Self {
        let format = match format {
            Format::Default => listing::Format::Default,
            Format::Json => listing::Format::Json,
            Format::JsonFormatted => listing::Format::JsonFormatted,
        };
        Self { format, no_header: false }
    }
}
