//! Commands that make and maintain repositories.

pub(crate) mod client;
mod collections;
mod filter;
mod generate;
mod labels;
mod merge;
mod merge_report;
pub(crate) mod publish;
mod repo;
pub(crate) mod report;
mod send;
mod surf;
mod thin;
mod transaction;

use fatpkg_author::collections::Collection;

use crate::ui::{Outcome, Ui};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Print the actions that describe directories or archives
    #[command(after_help = "Example:\n  fatpkg generate stage > files.p5m")]
    Generate(generate::Generate),
    /// Publish a package from its manifest and files
    Publish(Box<publish::Publish>),
    /// Merge builds for different variants and flavors into fat packages (pkgmerge)
    Merge(Box<merge::Merge>),
    /// Copy just what some targets need out of fat packages
    Thin(Box<thin::Thin>),
    /// Give packages that have not changed their versions of an earlier build (pkgsurf)
    #[command(after_help = "Example:\n  fatpkg surf -s /srv/nightly -r https://pkg.example.org")]
    Surf(Box<surf::Surf>),
    /// Publish a group: exact versions of the packages in a list
    #[command(after_help = "Example:\n  fatpkg group -s /srv/repo group-base@1 members.txt")]
    Group(Box<collections::Collect>),
    /// Publish a fileset: the files of other packages that a list names
    #[command(after_help = "Example:\n  fatpkg fileset -s /srv/repo fileset-tiny@1 files.txt")]
    Fileset(Box<collections::Collect>),
    /// Print the actions of a manifest that a target would get
    #[command(after_help = "Example:\n  fatpkg filter --variant arch=aarch64 --facet devel=false tide.p5m")]
    Filter(filter::Filter),
    /// Create, inspect and maintain repositories (pkgrepo)
    Repo(Box<repo::Repo>),
    /// Generate manifests and publish packages (pkgsend)
    Send(Box<send::Send>),
    #[command(flatten)]
    Labels(labels::Command),
}

pub(crate) fn run(command: Command, ui: &Ui) -> miette::Result<Outcome> {
    match command {
        Command::Generate(args) => generate::run(args, ui),
        Command::Publish(args) => publish::run(*args, ui),
        Command::Merge(args) => merge::run(*args, ui),
        Command::Thin(args) => thin::run(&args, ui),
        Command::Surf(args) => surf::run(*args, ui),
        Command::Group(args) => collections::run(Collection::Group, *args, ui),
        Command::Fileset(args) => collections::run(Collection::Fileset, *args, ui),
        Command::Filter(args) => filter::run(&args, ui),
        Command::Repo(args) => repo::run(*args, ui),
        Command::Labels(command) => labels::run(command, ui),
        Command::Send(args) => send::run(*args, ui),
    }
}
