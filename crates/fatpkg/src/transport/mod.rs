//! Copying between repositories.

mod recv;

use crate::ui::{Outcome, Ui};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Copy packages to another repository, an archive or plain files (pkgrecv)
    Recv(Box<recv::Recv>),
}

pub(crate) fn run(command: Command, ui: &Ui) -> miette::Result<Outcome> {
    match command {
        Command::Recv(args) => recv::run(&args, ui),
    }
}
