//! `fatpkg manual` and `completions`, which are made from the argument definitions.

#[cfg(test)]
mod examples;
#[cfg(test)]
mod reference;

use std::path::PathBuf;

use clap_complete::Shell;
use miette::IntoDiagnostic;

use crate::classic;
use crate::ui::{Outcome, Ui};

#[derive(clap::Args)]
pub(crate) struct Manual {
    /// Where to put the pages; it is created if need be
    directory: PathBuf,
}

#[derive(clap::Args)]
pub(crate) struct Completions {
    /// The shell
    shell: Shell,
    /// Complete this classic tool instead of fatpkg
    #[arg(value_parser = classic::TOOLS.map(|(tool, _)| tool))]
    tool: Option<String>,
}

pub(crate) fn manual(args: &Manual, definition: clap::Command) -> miette::Result<Outcome> {
    fs_err::create_dir_all(&args.directory).into_diagnostic()?;
    let written = clap_mangen::generate_to(definition, &args.directory);
    written.map_err(|error| miette::miette!("cannot write in `{}`: {error}", args.directory.display()))?;
    Ok(Outcome::Done)
}

pub(crate) fn completions(args: &Completions, definition: clap::Command, ui: &Ui) -> miette::Result<Outcome> {
    let (name, mut script) = (args.tool.as_deref().unwrap_or("fatpkg"), Vec::new());
    clap_complete::generate(args.shell, &mut classic::definition_of(name, definition), name, &mut script);
    ui.print(String::from_utf8_lossy(&script));
    Ok(Outcome::Done)
}

/// Every command that help lists, each before its subcommands, with the words that call it.
#[cfg(test)]
fn visible_commands() -> Vec<(String, clap::Command)> {
    let mut root = <crate::Cli as clap::CommandFactory>::command();
    root.build();
    let (mut commands, mut pending) = (Vec::new(), vec![("fatpkg".to_owned(), root)]);
    while let Some((name, command)) = pending.pop() {
        let below: Vec<_> =
            command.get_subcommands().filter(|it| !it.is_hide_set() && it.get_name() != "help").collect();
        pending.extend(below.into_iter().rev().map(|it| (format!("{name} {}", it.get_name()), it.clone())));
        commands.push((name, command));
    }
    commands
}
