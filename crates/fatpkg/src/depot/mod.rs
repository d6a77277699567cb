//! Serving and signing.

mod serve;
mod serve_args;
mod serve_config;
mod sign;

use crate::ui::{Outcome, Ui};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Serve a repository over HTTP or HTTPS
    #[command(after_help = "Example:\n  fatpkg serve -d /srv/fat -p 10000 --readonly")]
    Serve(Box<serve_args::Serve>),
    /// Add a signature to published packages
    #[command(after_help = "Example:\n  fatpkg sign -s /srv/fat -c signer.pem -k signer.key tide")]
    Sign(Box<sign::Sign>),
}

pub(crate) fn run(command: Command, ui: &Ui) -> miette::Result<Outcome> {
    match command {
        Command::Serve(args) => serve::run(*args, ui),
        Command::Sign(args) => sign::run(*args, ui),
    }
}
