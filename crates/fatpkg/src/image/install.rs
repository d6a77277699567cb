//! `fatpkg install`, `exact-install`, `update`, `uninstall` and `autoremove`

use fatpkg_image::{Image, ImageError, View};
use fatpkg_manifest::{Components, FmriPattern};
use fatpkg_plan::{Goal, Request};

use super::change::{Change, Planning, Sources};
use super::client::is_switched_on;
use super::stage::Staging;
use super::target::Target;
use crate::ui::{Outcome, Ui};

const AUTOINSTALL: &str = "PKG_AUTOINSTALL";
const NO_CHANGE: &str = "No updates necessary for this image.";

#[derive(clap::Args)]
pub(crate) struct ExactInstall {
    /// NAME, NAME:COMPONENT, NAME@VERSION or NAME[FLAVOR]
    #[arg(required = true, value_name = "PATTERN", value_parser = Components::in_pattern)]
    packages: Vec<(FmriPattern, Components)>,
    #[command(flatten)]
    sources: Sources,
    #[command(flatten)]
    staging: Staging,
    #[command(flatten)]
    planning: Planning,
}

#[derive(clap::Args)]
pub(crate) struct Install {
    /// Install beside what is installed under the same name, instead of in its place
    #[arg(long)]
    keep_existing: bool,
    #[command(flatten)]
    common: ExactInstall,
}

#[derive(clap::Args)]
pub(crate) struct Update {
    /// NAME, or NAME@VERSION to go to that version, newer or older
    #[arg(value_name = "PATTERN")]
    packages: Vec<FmriPattern>,
    /// Install the update beside what is installed under the same name, instead of in its place
    #[arg(long, requires = "packages")]
    keep_existing: bool,
    /// Pass over packages that are not installed
    #[arg(long)]
    ignore_missing: bool,
    /// Accepted; fatpkg does not insist on updating itself first
    #[arg(short = 'f')]
    force: bool,
    #[command(flatten)]
    sources: Sources,
    #[command(flatten)]
    staging: Staging,
    #[command(flatten)]
    planning: Planning,
}

#[derive(clap::Args)]
pub(crate) struct Uninstall {
    /// NAME, NAME:COMPONENT, or NAME[FLAVOR] for one of its slots
    #[arg(required = true, value_name = "PATTERN", value_parser = Components::in_pattern)]
    packages: Vec<(FmriPattern, Components)>,
    #[command(flatten)]
    staging: Staging,
    #[command(flatten)]
    common: Autoremove,
}

#[derive(clap::Args)]
pub(crate) struct Autoremove {
    /// Pass over packages that are not installed
    #[arg(long)]
    ignore_missing: bool,
    #[command(flatten)]
    planning: Planning,
}

fn patterns(packages: &[(FmriPattern, Components)]) -> Vec<FmriPattern> {
    packages.iter().map(|(pattern, _)| pattern.clone()).collect()
}

pub(super) fn install(args: Install, target: &Target, ui: &Ui) -> miette::Result<Outcome> {
    let ExactInstall { packages, sources, staging, planning } = args.common;
    let mut request = sources.request(Goal::Install(patterns(&packages)));
    request.components = packages;
    request.automatic = is_switched_on(AUTOINSTALL);
    request.keep_existing = args.keep_existing;
    let change = Change { name: "install", planning: &planning, sources: Some(&sources), idle: NO_CHANGE };
    staging.run(&change, target, ui, |_| request)
}

pub(super) fn exact_install(args: ExactInstall, target: &Target, ui: &Ui) -> miette::Result<Outcome> {
    let mut request = args.sources.request(Goal::ExactInstall(patterns(&args.packages)));
    request.components = args.packages;
    request.automatic = is_switched_on(AUTOINSTALL);
    let change =
        Change { name: "exact-install", planning: &args.planning, sources: Some(&args.sources), idle: NO_CHANGE };
    args.staging.run(&change, target, ui, |_| request)
}

pub(super) fn update(args: Update, target: &Target, ui: &Ui) -> miette::Result<Outcome> {
    let mut request = args.sources.request(Goal::Update(args.packages.clone()));
    request.ignore_missing = args.ignore_missing;
    request.keep_existing = args.keep_existing;
    let idle = "No updates available for this image.";
    let change = Change { name: "update", planning: &args.planning, sources: Some(&args.sources), idle };
    if args.staging.stage.is_some() {
        return args.staging.run(&change, target, ui, |_| request);
    }
    change.run(target, ui, |image| {
        let plan = image.plan(&request)?;
        if plan.is_empty() && args.planning.output.verbosity > 1 {
            image.check_upgradable(&args.packages)?;
        }
        if plan.is_empty() && !args.planning.output.is_quiet() {
            note_held_back(image, &args.packages, ui)?;
        }
        Ok(plan)
    })
}

fn note_held_back(image: &Image, patterns: &[FmriPattern], ui: &Ui) -> Result<(), ImageError> {
    let held = image.inventory(View::Upgradable, patterns)?.packages;
    if let Some(name) = held.first().map(|listed| listed.package.fmri().name()) {
        let others = if held.len() > 1 { format!(" and {} more", held.len() - 1) } else { String::new() };
        ui.note(format_args!("Newer versions of {name}{others} are held back; `update -n {name}@latest` says why."));
    }
    Ok(())
}

pub(super) fn uninstall(args: Uninstall, target: &Target, ui: &Ui) -> miette::Result<Outcome> {
    let mut request = Request::from(Goal::Uninstall(patterns(&args.packages)));
    request.components = args.packages;
    request.ignore_missing = args.common.ignore_missing;
    let change = Change { name: "uninstall", planning: &args.common.planning, sources: None, idle: NO_CHANGE };
    args.staging.run(&change, target, ui, |_| request)
}

pub(super) fn autoremove(args: &Autoremove, target: &Target, ui: &Ui) -> miette::Result<Outcome> {
    let change = Change { name: "autoremove", planning: &args.planning, sources: None, idle: "No removable packages." };
    change.run(target, ui, Image::plan_autoremove)
}
