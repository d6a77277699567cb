//! `fatpkg search`

use fatpkg_manifest::attr;
use fatpkg_repo::search::{Hit, Query};
use fatpkg_repo::{Location, RepoError, Repository};
use miette::IntoDiagnostic;

use super::contents::{self, attribute, tabbed};
use super::target::Target;
use crate::listing::{Column, Listing};
use crate::ui::{Outcome, Ui, usage};

#[derive(clap::Args)]
pub(crate) struct Search {
    /// Search what is installed
    #[arg(short = 'l')]
    local: bool,
    /// Search the image's publishers, which is the default
    #[arg(short = 'r')]
    remote: bool,
    /// Search this repository
    #[arg(short = 's', value_name = "REPOSITORY")]
    sources: Vec<Location>,
    /// Show the actions that match, which is the default
    #[arg(short = 'a', overrides_with = "packages")]
    actions: bool,
    /// Show the packages that have a match for every term
    #[arg(short = 'p')]
    packages: bool,
    /// Also versions and variants that this image could not take
    #[arg(short = 'f')]
    unpruned: bool,
    /// Tell capitals from small letters
    #[arg(short = 'I')]
    case_sensitive: bool,
    /// The attributes to show, as for `contents`; also search.match and search.match_type
    #[arg(short = 'o', value_name = "ATTRIBUTE", value_delimiter = ',', value_parser = attribute)]
    columns: Vec<String>,
    #[command(flatten)]
    listing: Listing,
    /// Terms as TOKEN, FMRI or PACKAGE:ACTION:INDEX:TOKEN, with wildcards, AND, OR and "phrases"
    #[arg(required = true)]
    query: Vec<String>,
}

fn heading(name: &str) -> String {
    match name {
        "search.match_type" => "INDEX".into(),
        "search.match" => "VALUE".into(),
        "action.name" => "ACTION".into(),
        "pkg.shortfmri" => "PACKAGE".into(),
        "pkg.publisher" => "PUBLISHER".into(),
        other => other.to_uppercase(),
    }
}

fn cell(Hit { fmri, found, .. }: &Hit, name: &str) -> String {
    match (name, found) {
        ("pkg.shortfmri", _) => format!("pkg:/{}", fmri.brief()),
        ("pkg.fmri", _) => match fmri.version() {
            Some(version) => format!("pkg:/{}@{}", fmri.name(), version.without_build()),
            None => format!("pkg:/{}", fmri.name()),
        },
        ("search.match", Some(found)) if found.index() == attr::CONTENT_HASH => {
            contents::cell(fmri, &found.action, attr::CONTENT_HASH)
        }
        ("search.match_type", Some(found)) => found.index().to_owned(),
        ("search.match", Some(found)) => found.value().to_owned(),
        (_, Some(found)) => contents::cell(fmri, &found.action, name),
        (_, None) => contents::cell(fmri, &fatpkg_manifest::Action::new(fatpkg_manifest::Kind::Set), name),
    }
}

fn check_package_columns(columns: &[&str]) -> miette::Result<()> {
    match columns.iter().find(|name| name.starts_with("action.") || name.starts_with("search.")) {
        Some(name) => Err(usage(format_args!("`{name}` is about actions, and this search gives packages"))),
        None => Ok(()),
    }
}

pub(super) fn run(args: &Search, target: &Target, ui: &Ui) -> miette::Result<Outcome> {
    let query = Query::parse(&args.query.join(" "), args.case_sensitive, args.packages).into_diagnostic()?;
    let columns: Vec<&str> = match (args.columns.is_empty(), query.wants_packages()) {
        (true, true) => vec!["pkg.shortfmri", "pkg.publisher"],
        (true, false) => vec!["search.match_type", "action.name", "search.match", "pkg.shortfmri"],
        (false, _) => args.columns.iter().map(String::as_str).collect(),
    };
    if args.packages {
        check_package_columns(&columns)?;
    }
    // A repository can be searched from a machine that has no image.
    let image = match target.open() {
        Err(_) if !args.sources.is_empty() && !args.local && !args.remote && !target.is_named() => None,
        opened => Some(opened?),
    };
    let mut answers: Vec<miette::Result<Vec<Hit>>> = Vec::new();
    for location in &args.sources {
        let access = image.as_ref().map(|image| image.config().access()).unwrap_or_default();
        let search = |repository: Repository| {
            let hits = repository.publishers()?.into_iter().map(|publisher| repository.search(&publisher, &query));
            Ok(hits.collect::<Result<Vec<_>, RepoError>>()?.concat())
        };
        answers.push(Repository::open_with(location, &access).and_then(search).map_err(Into::into));
    }
    if let Some(image) = &image {
        if args.remote || !args.local && args.sources.is_empty() {
            answers.extend(image.search_origins(&query).into_iter().map(|answer| Ok(answer?)));
        }
        if !args.unpruned {
            for hits in answers.iter_mut().flatten() {
                image.prune_hits(hits)?;
            }
        }
        if args.local {
            answers.push(image.search_installed(&query).map_err(Into::into));
        }
    }
    if query.wants_packages() && answers.iter().flatten().any(|hits| !hits.is_empty()) {
        check_package_columns(&columns)?;
    }
    let mut seen = std::collections::BTreeSet::new();
    let rows = answers.iter().flatten().flatten().map(|hit| columns.iter().map(|name| cell(hit, name)).collect());
    let rows: Vec<Vec<String>> = rows.filter(|row: &Vec<String>| seen.insert(row.clone())).collect();
    let headings: Vec<String> = columns.iter().map(|name| heading(name)).collect();
    let table: Vec<Column<'_>> = headings
        .iter()
        .zip(&columns)
        .map(|(heading, name)| Column(heading, name, if heading == "INDEX" { 10 } else { 0 }))
        .collect();
    tabbed(args.listing).print_if_any(ui, &table, &rows);
    let mut failed = 0;
    for error in answers.iter().filter_map(|answer| answer.as_ref().err()) {
        ui.report(error);
        failed += 1;
    }
    Ok(if rows.is_empty() { Outcome::Failed } else { Outcome::of(1, failed) })
}
