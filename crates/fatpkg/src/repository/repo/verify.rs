//! `repo verify` and `repo fix`

use std::collections::BTreeSet;

use fatpkg_repo::Damage;

use super::{Context, Scope};
use crate::ui::{Outcome, Ui};

#[derive(clap::Args)]
pub(super) struct Verify {
    /// Also check that the repository holds every required dependency
    #[arg(short = 'd')]
    dependencies: bool,
    /// Leave a check out
    #[arg(long, value_name = "CHECK", value_parser = ["dependency"], conflicts_with = "dependencies")]
    disable: Option<String>,
    #[command(flatten)]
    scope: Scope,
}

fn show(damage: &Damage, ui: &Ui) {
    match &damage.package {
        Some(package) => ui.line(format_args!("ERROR: {package}: {}", damage.message)),
        None => ui.line(format_args!("ERROR: {}", damage.message)),
    }
}

pub(super) fn verify(args: &Verify, context: &Context<'_>) -> miette::Result<Outcome> {
    let (repository, publishers, outcome) = context.open_scope(&args.scope)?;
    let mut found = repository.verify(&publishers, context.ui.progress(false))?;
    if args.dependencies && found.is_empty() {
        found = repository.unsatisfied_dependencies(&publishers)?;
    }
    found.iter().for_each(|damage| show(damage, context.ui));
    Ok(if found.is_empty() { outcome } else { Outcome::Failed })
}

#[derive(clap::Args)]
pub(super) struct Fix {
    /// Show what was wrong
    #[arg(short = 'v', long)]
    verbose: bool,
    #[command(flatten)]
    scope: Scope,
}

pub(super) fn fix(args: &Fix, context: &Context<'_>) -> miette::Result<Outcome> {
    let (ui, (repository, publishers, outcome)) = (context.ui, context.open_scope(&args.scope)?);
    let found = repository.fix(&publishers, ui.progress(false))?;
    found.iter().filter(|_| args.verbose).for_each(|damage| show(damage, ui));
    let lost: BTreeSet<_> = found.iter().filter_map(|damage| damage.package.as_ref()).collect();
    if !lost.is_empty() {
        ui.line("These packages were moved to pkg5-quarantine; publish or copy them again:");
        lost.iter().for_each(|fmri| ui.line(format_args!("\t{fmri}")));
    }
    ui.line(if found.is_empty() { "No repository fixes required." } else { "Repository repairs completed." });
    Ok(outcome)
}
