//! Commands of the version tree.

mod checkout;
mod fork;
mod lists;
mod versions;

use crate::ui::{Outcome, Ui};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Start a branch from one version of a labelled package
    #[command(
        after_help = "Example:\n  fatpkg branch -s main --label pkg.example.com@ex:2 gimp:source=pkg.example.com@ex:trunk"
    )]
    Branch(Box<fork::Fork>),
    /// Start a shadow that follows a labelled package, or merge its parent's newer source or list
    #[command(
        after_help = "Examples:\n  fatpkg shadow -s vendor -d site --label site.example.net@ex:patched gimp:source\n  \
                            fatpkg shadow --merge -s vendor -d site --label site.example.net@ex:patched gimp:source"
    )]
    Shadow(Box<fork::Shadow>),
    /// Put a labelled source, or the list of a group or fileset, in a directory, to edit and commit again
    #[command(after_help = "Example:\n  fatpkg checkout -s site gimp:source=site.example.net@ex:patched gimp")]
    Checkout(Box<checkout::Checkout>),
    /// Draw a package's tree of branches, shadows and versions
    #[command(after_help = "Example:\n  fatpkg versions -s https://pkg.example.com -s site gimp")]
    Versions(Box<versions::Versions>),
}

pub(crate) fn run(command: Command, ui: &Ui) -> miette::Result<Outcome> {
    match command {
        Command::Branch(args) => fork::start(&args, fatpkg_repo::labels::Fork::Branch, ui),
        Command::Shadow(args) => fork::shadow(&args, ui),
        Command::Checkout(args) => checkout::run(&args, ui),
        Command::Versions(args) => versions::run(&args, ui),
    }
}
