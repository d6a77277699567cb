//! `fatpkg diff`, or `pkgdiff`.

use std::path::Path;

use anstyle::{AnsiColor, Style};
use fatpkg_author::diff::{Diff, DiffError};
use fatpkg_author::lookup::{self, LookupError};
use fatpkg_manifest::{FmriPattern, Kind, Manifest, PatternError, Variants};
use fatpkg_repo::Location;
use miette::miette;

use super::source::RepositorySource;
use crate::input::{self, Input};
use crate::listing::Listing;
use crate::repository::client::Client;
use crate::ui::{Outcome, Ui, usage};

/// pkgdiff keeps status 1 for manifests that differ.
const TROUBLE: Outcome = Outcome::Other(3);

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Ignore this attribute, and timestamps; `hash` and `size` stand for all hashes and sizes
    #[arg(short = 'i', value_name = "ATTRIBUTE", conflicts_with = "only")]
    ignore: Vec<String>,
    /// Compare only this attribute
    #[arg(short = 'o', value_name = "ATTRIBUTE")]
    only: Vec<String>,
    /// Compare only actions of these types
    #[arg(short = 't', value_name = "TYPE", value_delimiter = ',')]
    kinds: Vec<Kind>,
    /// Compare only the actions for this variant
    #[arg(short = 'v', value_name = "NAME=VALUE", value_parser = input::variant)]
    variants: Vec<(String, String)>,
    /// Take ELF files that differ only in their signatures as the same
    #[arg(short = 'u')]
    unsigned: bool,
    /// Show a file that has moved, by its original_name, as a rename; the default for packages on a label
    #[arg(long)]
    renames: bool,
    /// Compare two packages in this repository instead of two files
    #[arg(short = 's', value_name = "REPOSITORY")]
    repository: Option<Location>,
    /// The output format
    #[arg(short = 'F', long, value_enum, default_value_t)]
    format: super::Format,
    /// The first manifest, or - for standard input; with -s, NAME@VERSION
    old: String,
    /// The second
    new: String,
    #[command(flatten)]
    client: Client,
}

pub(crate) fn run(args: &Args, ui: &Ui) -> miette::Result<Outcome> {
    let variants: Variants = args.variants.iter().cloned().collect();
    if let Some((name, _)) = args.variants.iter().find(|it| variants.get(&Variants::full_name(&it.0)) != Some(&it.1)) {
        return Err(usage(format!("-v gives `{name}` two values; compare one at a time")));
    } else if args.old == "-" && args.new == "-" {
        return Err(usage("only one manifest can be standard input"));
    }
    let (old, new) = read_both(args).map_err(|error| TROUBLE.error(error))?;
    let mut diff = Diff::default();
    (diff.ignore, diff.only, diff.kinds) = (args.ignore.clone(), args.only.clone(), args.kinds.clone());
    (diff.variants, diff.unsigned, diff.renames) = (variants, args.unsigned, args.renames);
    let changes = diff.compare(&old, &new).map_err(|error| match error {
        DiffError::Unsupported { .. } => Outcome::Usage.error(error),
        _ => TROUBLE.error(error),
    })?;
    if !Listing::from(args.format).print_json(ui, || serde_json::json!(changes)) {
        for change in &changes {
            for line in change.to_string().lines() {
                ui.styled_line(style_of(line), line);
            }
        }
    }
    Ok(if changes.is_empty() { Outcome::Done } else { Outcome::Failed })
}

fn style_of(line: &str) -> Style {
    match line.trim_start().chars().next() {
        Some('-') => AnsiColor::Red.on_default(),
        Some('+') => AnsiColor::Green.on_default(),
        _ => Style::new().bold(),
    }
}

fn read_both(args: &Args) -> miette::Result<(Manifest, Manifest)> {
    let repository =
        args.repository.as_ref().map(|location| args.client.open(location)).transpose()?.map(RepositorySource);
    let read = |name: &str| match &repository {
        Some(repository) => published(repository, name),
        None => Input::read(Path::new(name)).and_then(|input| Ok(Manifest::parse(&input.name, &input.text)?)),
    };
    Ok((read(&args.old)?, read(&args.new)?))
}

/// The manifest of the newest version that `name` matches.
fn published(source: &RepositorySource, name: &str) -> miette::Result<Manifest> {
    let (pattern, repository): (FmriPattern, _) = (name.parse()?, &source.0);
    if pattern.lineage().is_some() {
        return Ok(repository.manifest_of(&repository.last_commit(&pattern)?)?);
    }
    match lookup::newest_manifest(source, &pattern) {
        Err(LookupError::Pattern(PatternError::NoMatch { .. })) => {
            Err(miette!("`{}` has no package `{name}`", repository.name()))
        }
        found => Ok(found?),
    }
}
