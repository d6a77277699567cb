//! `repo refresh` and `repo rebuild`

use super::{Context, Scope};
use crate::ui::Outcome;

#[derive(clap::Args)]
pub(super) struct Update {
    /// Leave the catalog as it is
    #[arg(long)]
    no_catalog: bool,
    /// Has no effect: there is no search index to update
    #[arg(long)]
    no_index: bool,
    #[command(flatten)]
    scope: Scope,
}

pub(super) fn refresh(args: &Update, context: &Context<'_>) -> miette::Result<Outcome> {
    let (repository, publishers, outcome) = context.open_scope(&args.scope)?;
    if !args.no_catalog {
        repository.refresh(&publishers)?;
    }
    Ok(outcome)
}

pub(super) fn rebuild(args: &Update, context: &Context<'_>) -> miette::Result<Outcome> {
    let (repository, publishers, outcome) = context.open_scope(&args.scope)?;
    if !args.no_catalog {
        repository.rebuild(&publishers)?;
    }
    Ok(outcome)
}
