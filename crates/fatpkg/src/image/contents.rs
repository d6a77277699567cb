//! `fatpkg contents`

use fatpkg_image::View;
use fatpkg_manifest::{Action, BadValue, Fmri, Kind, Wildcard, attr};

use super::info::Subject;
use super::target::Target;
use crate::input;
use crate::listing::{Column, Format, Listing};
use crate::ui::{Outcome, Ui, usage};

const PSEUDO: [&str; 8] = [
    "action.hash",
    "action.key",
    "action.name",
    "action.raw",
    "pkg.fmri",
    "pkg.name",
    "pkg.publisher",
    "pkg.shortfmri",
];

#[derive(clap::Args)]
pub(crate) struct Contents {
    /// Print whole manifests, with the actions of every variant, facet and flavor; -r then takes any architecture
    #[arg(short = 'm', conflicts_with_all = ["columns", "sort_keys", "kinds"])]
    manifest: bool,
    /// Only actions with such an attribute; wildcards are allowed in the value
    #[arg(short = 'a', value_name = "ATTRIBUTE=PATTERN", value_parser = input::assignment)]
    filters: Vec<(String, String)>,
    /// The attributes to show; also action.{hash,key,name,raw} and pkg.{fmri,name,publisher,shortfmri}
    #[arg(short = 'o', value_name = "ATTRIBUTE", value_delimiter = ',', value_parser = attribute)]
    columns: Vec<String>,
    /// Sort by this attribute [default: path, or else the first that is shown]
    #[arg(short = 's', value_name = "ATTRIBUTE")]
    sort_keys: Vec<String>,
    /// Only these types of action
    #[arg(short = 't', value_name = "TYPE", value_delimiter = ',')]
    kinds: Vec<String>,
    #[command(flatten)]
    listing: Listing,
    #[command(flatten)]
    subject: Subject,
}

pub(super) fn attribute(name: &str) -> Result<String, String> {
    if name.starts_with("action.") && !PSEUDO.contains(&name) {
        Err(format!("expected an attribute, or one of {}", PSEUDO.join(", ")))
    } else {
        Ok(name.to_owned())
    }
}

/// The values of an attribute, real or not.
fn values(fmri: &Fmri, action: &Action, name: &str) -> Vec<String> {
    let short = || format!("{}@{}", fmri.stem(), fmri.version().map(|it| it.short()).unwrap_or_default());
    let value = match name {
        "action.hash" => action.payload().map(str::to_owned),
        "action.key" => Some(action.key().to_owned()),
        "action.name" => Some(action.kind().to_string()),
        "action.raw" => Some(action.to_string()),
        "pkg.fmri" => Some(fmri.without_build()),
        "pkg.name" => Some(fmri.name().to_owned()),
        "pkg.publisher" => fmri.publisher().map(ToString::to_string),
        "pkg.shortfmri" => Some(short()),
        _ => return action.values(name).map(str::to_owned).collect(),
    };
    Vec::from_iter(value)
}

/// An attribute in a table, where several values are written as pkg(1) does.
pub(super) fn cell(fmri: &Fmri, action: &Action, name: &str) -> String {
    match values(fmri, action, name) {
        values if values.len() > 1 => format!("['{}']", values.join("', '")),
        mut values => values.pop().unwrap_or_default(),
    }
}

/// With `-H`, pkg(1) parts its columns by tabs.
pub(super) fn tabbed(listing: Listing) -> Listing {
    let is_tabbed = listing.no_header && listing.format == Format::Default;
    Listing { format: if is_tabbed { Format::Tsv } else { listing.format }, ..listing }
}

impl Contents {
    /// The types that `-t` names. It takes one that exists to go on.
    fn kinds(&self, ui: &Ui) -> miette::Result<Vec<Kind>> {
        let (mut kinds, mut faults) = (Vec::new(), Vec::<BadValue>::new());
        for word in &self.kinds {
            match word.parse() {
                Ok(kind) => kinds.push(kind),
                Err(fault) => faults.push(fault),
            }
        }
        for fault in faults {
            if kinds.is_empty() {
                return Err(usage(fault));
            }
            ui.warn(fault);
        }
        Ok(kinds)
    }

    fn columns(&self, kinds: &[Kind]) -> Vec<&str> {
        let mut columns: Vec<&str> = self.columns.iter().map(String::as_str).collect();
        if columns.is_empty() {
            let usual = |kind: &Kind| match kind {
                Kind::Depend => vec![attr::TYPE, attr::FMRI],
                Kind::Set => vec![attr::NAME, attr::VALUE],
                _ => vec![kind.key_attribute()],
            };
            for name in kinds.iter().flat_map(usual) {
                if !columns.contains(&name) {
                    columns.push(name);
                }
            }
        }
        if columns.is_empty() { vec![if self.manifest { "action.raw" } else { attr::PATH }] } else { columns }
    }
}

pub(super) fn run(args: &Contents, target: &Target, ui: &Ui) -> miette::Result<Outcome> {
    let kinds = args.kinds(ui)?;
    let remote = if args.manifest { View::PreferredForAnyVariant } else { View::Preferred };
    let (image, inventory, manifests) = args.subject.find(remote, target)?;
    let filters: Vec<(&str, Wildcard)> =
        args.filters.iter().map(|(name, it)| (name.as_str(), Wildcard::new(it))).collect();
    let (columns, mut rows) = (args.columns(&kinds), Vec::new());
    let mut keys: Vec<&str> = args.sort_keys.iter().map(String::as_str).collect();
    if keys.is_empty() && !args.manifest {
        keys.push(if columns.contains(&attr::PATH) { attr::PATH } else { columns[0] });
    }
    for (listed, manifest) in inventory.packages.iter().zip(&manifests) {
        let (fmri, selector) = (listed.package.fmri(), image.selector_for(listed));
        for action in manifest.actions.iter().filter(|action| args.manifest || selector.admits(action)) {
            let passes =
                |(name, pattern): &(&str, Wildcard)| values(fmri, action, name).iter().any(|it| pattern.matches(it));
            if (kinds.is_empty() || kinds.contains(&action.kind()))
                && (filters.is_empty() || filters.iter().any(passes))
            {
                let cell = |name: &&str| self::cell(fmri, action, name);
                // Sizes sort as numbers.
                let key = keys.iter().map(cell).map(|text| (text.parse::<u64>().ok(), text));
                rows.push((key.collect::<Vec<_>>(), columns.iter().map(cell).collect::<Vec<_>>()));
            }
        }
    }
    rows.retain(|(_, cells)| cells.iter().any(|cell| !cell.is_empty()));
    rows.sort_by(|a, b| a.0.cmp(&b.0));
    let rows: Vec<Vec<String>> = rows.into_iter().map(|(_, cells)| cells).collect();
    let headings: Vec<String> = columns.iter().map(|name| name.to_uppercase()).collect();
    let table: Vec<Column<'_>> =
        headings.iter().zip(&columns).map(|(heading, name)| Column(heading, name, 0)).collect();
    if args.manifest && args.listing.format == Format::Default {
        // These are a manifest's lines, in which a tab is part of a value.
        for line in rows.iter().flatten() {
            ui.line(line);
        }
    } else {
        tabbed(Listing { no_header: args.listing.no_header || args.manifest, ..args.listing })
            .print_if_any(ui, &table, &rows);
    }

    args.subject.complain(&inventory, ui);
    if rows.is_empty() && !inventory.packages.is_empty() {
        if filters.is_empty() {
            ui.note(format_args!("No action has {}; -m shows all that there are.", columns.join(" or ")))
        } else {
            // Image builders look for these words, since status 1 also means an unknown package.
            miette::bail!("no matching actions found in the listed packages")
        }
    }
    Ok(if inventory.packages.is_empty() || !inventory.unmatched.is_empty() { Outcome::Failed } else { Outcome::Done })
}
