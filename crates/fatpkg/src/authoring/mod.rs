//! Commands for writing manifests.

use crate::ui::{Outcome, Ui};

#[derive(clap::Subcommand)]
pub(crate) enum Command {}

pub(crate) fn run(command: Command, _ui: &Ui) -> miette::Result<Outcome> {
    match command {}
}
