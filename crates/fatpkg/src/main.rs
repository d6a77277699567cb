//! The `fatpkg` command, which is also each of the classic IPS tools when it is called by that tool's name.

mod authoring;
mod classic;
mod depot;
mod effect;
mod escape;
mod getopt;
mod image;
mod image_option;
mod input;
mod listing;
mod log;
mod manual;
mod repository;
mod spreadsheet;
mod transport;
mod ui;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::CommandFactory;

use crate::ui::{Outcome, Ui};

/// Publish per architecture, merge into fat packages, and install the part that fits
#[derive(clap::Parser)]
#[command(name = "fatpkg", version)]
struct Cli {
    /// The image to work on, before or after the subcommand [default: PKG_IMAGE, else the image at /]
    #[arg(short = 'R', value_name = "IMAGE")]
    image: Option<PathBuf>,
    #[command(flatten)]
    client: image::ClientOptions,
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    #[command(flatten)]
    Repository(repository::Command),
    #[command(flatten)]
    Authoring(authoring::Command),
    #[command(flatten)]
    Transport(transport::Command),
    #[command(flatten)]
    Depot(depot::Command),
    #[command(flatten)]
    Image(image::Command),
    /// Make links with the classic tools' names in a directory
    #[command(after_help = "Example:\n  fatpkg link-tools /usr/local/bin")]
    LinkTools(classic::LinkTools),
    /// Write the manual pages
    #[command(after_help = "Example:\n  fatpkg manual /usr/local/share/man/man1")]
    Manual(manual::Manual),
    /// Print a script that completes commands in a shell
    #[command(after_help = "Example:\n  fatpkg completions bash > /etc/bash_completion.d/fatpkg")]
    Completions(manual::Completions),
}

fn run(cli: Cli, program: &'static str, ui: &Ui) -> miette::Result<Outcome> {
    let target = image::Target::new(cli.image.clone(), program);
    if cli.client.is_given() && !matches!(cli.command, Command::Image(_)) {
        return Err(ui::usage("before the subcommand, -D and --no-network-cache go only with commands on an image"));
    }
    match cli.command {
        Command::Repository(command) => repository::run(command, ui),
        Command::Authoring(command) => authoring::run(command, cli.image, ui),
        Command::Transport(command) => transport::run(command, ui),
        Command::Depot(command) => depot::run(command, ui),
        Command::Image(command) => image::run(command, &target, ui),
        Command::LinkTools(args) => classic::link_tools(&args),
        Command::Manual(args) => manual::manual(&args, Cli::command()),
        Command::Completions(args) => manual::completions(&args, Cli::command(), ui),
    }
}

fn main() -> ExitCode {
    // Only test builds have failpoints. One that fires must stop the process as a kill would, with no clean-up.
    let _failpoints = (fail::has_failpoints() && std::env::var_os("FAILPOINTS").is_some()).then(|| {
        std::panic::set_hook(Box::new(|_| std::process::abort()));
        fail::FailScenario::setup()
    });
    let (program, cli, effect) = match classic::parse::<Cli>(std::env::args_os().collect()) {
        Ok(parsed) => parsed,
        Err(error) => return getopt::refuse(&error),
    };
    let ui = Ui::new(program);
    log::start(&ui);
    let result = repository::report::conclude(run(cli, program, &ui), &ui);
    ui.finish(result, effect)
}
