//! `repo list`, `repo contents` and `repo remove`

use std::collections::{BTreeMap, BTreeSet};

use fatpkg_manifest::attr::{self, Mark};
use fatpkg_manifest::{Fmri, FmriPattern, Kind, Manifest, Publisher, Selector, Version};
use fatpkg_repo::{CatalogEntry, RepoError, Repository};
use miette::IntoDiagnostic;
use serde_json::{Value, json};

use super::{Context, Day, Scope, worse};
use crate::listing::{Column, Format, Listing};
use crate::ui::{Outcome, Ui};

/// The catalog entries that some patterns stand for.
struct Matches<'p> {
    /// By publisher and name, newest first.
    entries: Vec<CatalogEntry>,
    unmatched: Vec<&'p FmriPattern>,
}

impl<'p> Matches<'p> {
    /// With no patterns, every entry matches.
    fn find(repository: &Repository, publishers: &[Publisher], patterns: &'p [FmriPattern]) -> miette::Result<Self> {
        let (mut entries, mut unmatched) = (Vec::new(), Vec::new());
        for publisher in publishers {
            let mut catalog = repository.catalog(publisher)?;
            CatalogEntry::order_by_recency(&mut catalog);
            entries.extend(catalog);
        }
        if !patterns.is_empty() {
            let mut wanted = BTreeSet::new();
            for pattern in patterns {
                let found = CatalogEntry::named_by(pattern, &entries);
                if found.is_empty() {
                    unmatched.push(pattern);
                }
                wanted.extend(found.into_iter().map(|entry| entry.fmri.clone()));
            }
            entries.retain(|entry| wanted.contains(&entry.fmri));
        }
        entries.chunk_by_mut(|a, b| is_same_package(&a.fmri, &b.fmri)).for_each(<[_]>::reverse);
        Ok(Self { entries, unmatched })
    }

    fn report(&self, ui: &Ui) -> Outcome {
        self.unmatched.iter().for_each(|pattern| ui.complain(format_args!("no package matches `{pattern}`")));
        Outcome::of(self.entries.len(), self.unmatched.len())
    }
}

fn is_same_package(a: &Fmri, b: &Fmri) -> bool {
    a.name() == b.name() && a.publisher() == b.publisher()
}

#[derive(clap::Args)]
pub(super) struct List {
    #[command(flatten)]
    listing: Listing,
    /// The packages to list [default: all]
    #[arg(value_name = "PATTERN")]
    patterns: Vec<FmriPattern>,
    #[command(flatten)]
    scope: Scope,
}

/// One package version in a listing.
struct Row<'a> {
    fmri: &'a Fmri,
    settings: Manifest,
}

impl Row<'_> {
    fn field(&self, key: &str) -> String {
        let of_version = |part: fn(&Version) -> String| self.fmri.version().map(part).unwrap_or_default();
        match key {
            "publisher" => self.fmri.publisher().map(ToString::to_string).unwrap_or_default(),
            "name" => self.fmri.name().into(),
            "state" => self.state().into(),
            "version" => of_version(Version::to_string),
            "short-version" => of_version(Version::without_build),
            "release" => of_version(|it| it.release().into()),
            "build-release" => of_version(|it| it.build().into()),
            // Scripts written for pkg5 expect its word for a part that is absent.
            "branch" => of_version(|it| it.branch().unwrap_or("None").into()),
            "timestamp" => of_version(|it| it.timestamp().map_or("None".into(), |time| time.to_string())),
            _ => self.fmri.to_string(),
        }
    }

    fn state(&self) -> &'static str {
        let marks = [(Mark::Obsolete, "o"), (Mark::Renamed, "r"), (Mark::Legacy, "l")];
        let marked = marks.into_iter().find(|(mark, _)| self.settings.is_marked(*mark, Selector::any()));
        marked.map_or("", |(_, letter)| letter)
    }

    fn json(&self) -> Value {
        let mut settings: BTreeMap<&str, Vec<Value>> = BTreeMap::new();
        for action in &self.settings.actions {
            let mut object: BTreeMap<&str, Vec<&str>> = [(attr::VALUE, Vec::new())].into();
            for (name, value) in action.attributes().filter(|(name, _)| *name != attr::NAME) {
                object.entry(name).or_default().push(value);
            }
            settings.entry(action.key()).or_default().push(json!(object));
        }
        let mut object = json!(settings);
        for key in ["publisher", "name", "version", "release", "build-release", "branch", "timestamp", "pkg.fmri"] {
            object[key] = self.field(key).into();
        }
        object
    }
}

pub(super) fn list(args: &List, context: &Context<'_>) -> miette::Result<Outcome> {
    let (repository, publishers, outcome) = context.open_scope(&args.scope)?;
    let matches = Matches::find(&repository, &publishers, &args.patterns)?;
    let mut columns = vec![Column("PUBLISHER", "publisher", 0), Column("NAME", "name", 45), Column("O", "state", 0)];
    if args.listing.format == Format::Default {
        columns.push(Column("VERSION", "short-version", 0));
    } else {
        columns.extend([
            Column("RELEASE", "release", 0),
            Column("BUILD RELEASE", "build-release", 0),
            Column("BRANCH", "branch", 0),
            Column("PACKAGING DATE", "timestamp", 0),
            Column("FMRI", "pkg.fmri", 0),
        ]);
    }
    let rows = matches.entries.iter().map(|CatalogEntry { fmri, actions, .. }| Row {
        fmri,
        settings: Manifest::parse_kinds(fmri.name(), actions, &[Kind::Set]).unwrap_or_default(),
    });
    let is_worth_printing = matches.unmatched.is_empty() || !matches.entries.is_empty();
    if is_worth_printing && !args.listing.print_json(context.ui, || rows.clone().map(|row| row.json()).collect()) {
        let cells = rows.map(|row| columns.iter().map(|Column(_, key, _)| row.field(key)).collect());
        args.listing.print(context.ui, &columns, &cells.collect::<Vec<_>>());
    }
    Ok(worse(matches.report(context.ui), outcome))
}

#[derive(clap::Args)]
pub(super) struct Contents {
    /// Has no effect: actions are always shown whole
    #[arg(short = 'm')]
    whole: bool,
    /// Only actions of these types
    #[arg(short = 't', value_name = "TYPE", value_delimiter = ',')]
    kinds: Vec<String>,
    /// The packages to show [default: all]
    #[arg(value_name = "PATTERN")]
    patterns: Vec<FmriPattern>,
    #[command(flatten)]
    scope: Scope,
}

pub(super) fn contents(args: &Contents, context: &Context<'_>) -> miette::Result<Outcome> {
    let (repository, publishers, outcome) = context.open_scope(&args.scope)?;
    let matches = Matches::find(&repository, &publishers, &args.patterns)?;
    let kinds: Vec<Kind> = args.kinds.iter().map(|name| name.parse()).collect::<Result<_, _>>().into_diagnostic()?;
    let mut shown = 0;
    for entry in &matches.entries {
        let manifest = match repository.manifest(&entry.fmri, entry.manifest_hash.as_deref()) {
            Err(_) if repository.was_removed(&entry.fmri) => {
                context.ui.warn(format_args!("{} has just been removed", entry.fmri));
                continue;
            }
            read => read?,
        };
        for action in manifest.actions.iter().filter(|it| kinds.is_empty() || kinds.contains(&it.kind())) {
            context.ui.line(action);
            shown += 1;
        }
    }
    let matched = matches.report(context.ui);
    miette::ensure!(shown > 0 || matches.entries.is_empty(), "these packages have no actions of those types");
    Ok(worse(matched, outcome))
}

#[derive(clap::Args)]
pub(super) struct Remove {
    /// Show what would go, and change nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
    /// Only versions published on this day
    #[arg(short = 'd', value_name = "YYYYMMDD")]
    day: Option<Day>,
    /// The packages to remove
    #[arg(required = true, value_name = "PATTERN")]
    patterns: Vec<FmriPattern>,
    #[command(flatten)]
    scope: Scope,
}

pub(super) fn remove(args: &Remove, context: &Context<'_>) -> miette::Result<Outcome> {
    let location = context.location(args.scope.target.repository.as_ref())?;
    if location.is_depot() && !args.dry_run {
        return Err(Outcome::Usage.error(RepoError::NotThroughDepot(location.to_string())));
    }
    let (repository, publishers, outcome) = context.open_scope(&args.scope)?;
    let matches = Matches::find(&repository, &publishers, &args.patterns)?;
    if worse(matches.report(context.ui), outcome) != Outcome::Done {
        miette::bail!("nothing was removed");
    }
    for pattern in &args.patterns {
        pattern.resolve(CatalogEntry::named_by(pattern, &matches.entries).iter().map(|entry| entry.fmri.name()))?;
    }
    let mut removed: Vec<Fmri> = matches.entries.into_iter().map(|entry| entry.fmri).collect();
    if let Some(Day(day)) = &args.day {
        let time = |fmri: &Fmri| Some(fmri.version()?.timestamp()?.to_string());
        removed.retain(|fmri| time(fmri).is_some_and(|time| time.starts_with(day)));
        miette::ensure!(!removed.is_empty(), "no matching package was published on {day}");
    }
    if args.dry_run {
        context.ui.line(format_args!("{} package(s) will be removed:", removed.len()));
        removed.iter().for_each(|fmri| context.ui.line(format_args!("\t{fmri}")));
    } else {
        repository.remove(&removed)?;
        context.ui.note(format_args!("Removed {} package(s).", removed.len()));
    }
    Ok(Outcome::Done)
}
