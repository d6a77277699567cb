//! `repo verify` and `repo fix`

use std::collections::BTreeSet;
use std::path::PathBuf;

use fatpkg_repo::{Damage, DependencyCheck};

use super::{Context, Scope};
use crate::input::Input;
use crate::ui::{Outcome, Ui};

#[derive(clap::Args)]
pub(super) struct Verify {
    /// Report every missing dependency, even if it is optional or exempt
    #[arg(short = 'd')]
    strict: bool,
    /// A list of dependencies that may be missing
    #[arg(short = 'i', value_name = "FILE")]
    exemptions: Vec<PathBuf>,
    /// Do not check that the repository holds what its packages depend on
    #[arg(long, value_name = "CHECK", value_parser = ["dependency"], ignore_case = true)]
    #[arg(conflicts_with_all = ["strict", "exemptions"])]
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
    let mut check = DependencyCheck::default();
    check.strict = args.strict;
    for path in &args.exemptions {
        let input = Input::read(path)?;
        check.exempt(&input.name, &input.text)?;
    }
    let mut found = repository.verify(&publishers, context.ui.progress(false))?;
    if args.disable.is_none() && found.iter().all(|damage| damage.package.is_some()) {
        found.extend(repository.unsatisfied_dependencies(&publishers, &check)?);
    }
    found.iter().for_each(|damage| show(damage, context.ui));
    let is_readable = found.iter().all(|damage| damage.package.is_some());
    let untrusted = if is_readable { repository.verify_signatures(&publishers)? } else { Vec::new() };
    untrusted
        .iter()
        .for_each(|it| context.ui.line(format_args!("ERROR: {}: bad signature: {}", it.package, it.reason)));
    Ok(if found.is_empty() && untrusted.is_empty() { outcome } else { Outcome::Failed })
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
