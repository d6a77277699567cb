//! Commands for writing manifests.

mod fmt;
mod mogrify;
mod replace;

use crate::ui::{Outcome, Ui};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Expand macros and includes in manifests, and apply transforms
    Mogrify(mogrify::Args),
    /// Sort and wrap manifests
    Fmt(fmt::Args),
}

pub(crate) fn run(command: Command, ui: &Ui) -> miette::Result<Outcome> {
    match command {
        Command::Mogrify(args) => mogrify::run(&args, ui),
        Command::Fmt(args) => fmt::run(&args, ui),
    }
}
