//! Copying between repositories.

mod recv;

use crate::ui::{Outcome, Ui};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Copy packages to another repository, an archive or plain files (pkgrecv)
    #[command(after_help = "Example:\n  fatpkg recv -s https://pkg.example.org -d /srv/mirror -r harbor")]
    Recv(Box<recv::Recv>),
}

pub(crate) fn run(command: Command, ui: &Ui) -> miette::Result<Outcome> {
    match command {
        Command::Recv(args) => recv::run(&args, ui),
    }
}
