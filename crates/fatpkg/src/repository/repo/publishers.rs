//! `repo add-publisher`, `repo remove-publisher` and `repo info`

use fatpkg_manifest::Publisher;
use fatpkg_repo::RepoError;

use super::{Context, Scope, Target};
use crate::listing::{Column, Listing};
use crate::ui::Outcome;

#[derive(clap::Args)]
pub(super) struct Add {
    /// The first publisher of a repository becomes its default
    #[arg(required = true, value_name = "PUBLISHER")]
    publishers: Vec<Publisher>,
    #[command(flatten)]
    target: Target,
}

pub(super) fn add(args: &Add, context: &Context<'_>) -> miette::Result<Outcome> {
    let repository = context.open(&args.target)?;
    let present = repository.publishers()?;
    let (old, new): (Vec<_>, Vec<_>) = args.publishers.iter().cloned().partition(|it| present.contains(it));
    old.iter().for_each(|name| context.ui.complain(format_args!("`{}` already has `{name}`", repository.name())));
    repository.add_publishers(&new)?;
    Ok(if new.is_empty() { Outcome::NothingToDo } else { Outcome::of(new.len(), old.len()) })
}

#[derive(clap::Args)]
pub(super) struct Remove {
    /// Show what would go, and change nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
    /// Has no effect: the command always waits for the removal
    #[arg(long)]
    synchronous: bool,
    /// The publishers to remove
    #[arg(required = true, value_name = "PUBLISHER")]
    publishers: Vec<Publisher>,
    #[command(flatten)]
    target: Target,
}

pub(super) fn remove(args: &Remove, context: &Context<'_>) -> miette::Result<Outcome> {
    let repository = context.open(&args.target)?;
    let present = repository.publishers()?;
    if let Some(unknown) = args.publishers.iter().find(|it| !present.contains(it)) {
        return Err(RepoError::UnknownPublisher { repository: repository.name(), publisher: unknown.clone() }.into());
    }
    let publishers = repository.plan_publisher_removal(&args.publishers)?;
    let default = repository.default_publisher()?;
    let count = |publisher| repository.catalog_status(publisher).map_or("?".into(), |it| it.packages.to_string());
    let counts: Vec<String> = publishers.iter().map(count).collect();
    if !args.dry_run {
        repository.remove_publishers(&publishers)?;
    }
    let verb = if args.dry_run { "Would remove" } else { "Removed" };
    for (publisher, count) in publishers.iter().zip(counts) {
        context.ui.line(format_args!("{verb} {publisher} ({count} package(s))"));
    }
    match repository.default_publisher()? {
        now if now == default => {}
        Some(now) => context.ui.note(format_args!("The default is now {now}, the only publisher left.")),
        None => context.ui.note("The default publisher has been unset."),
    }
    Ok(Outcome::Done)
}

#[derive(clap::Args)]
pub(super) struct Info {
    #[command(flatten)]
    listing: Listing,
    #[command(flatten)]
    scope: Scope,
}

pub(super) fn info(args: &Info, context: &Context<'_>) -> miette::Result<Outcome> {
    let (repository, publishers, outcome) = context.open_scope(&args.scope)?;
    let mut rows = Vec::new();
    for publisher in publishers {
        let status = repository.catalog_status(&publisher)?;
        rows.push(vec![
            publisher.to_string(),
            status.packages.to_string(),
            "online".into(),
            repository.last_change(&publisher)?,
        ]);
    }
    let columns = [
        Column("PUBLISHER", "publisher", 0),
        Column("PACKAGES", "packages", 0),
        Column("STATUS", "status", 16),
        Column("UPDATED", "updated", 0),
    ];
    args.listing.print(context.ui, &columns, &rows);
    Ok(outcome)
}
