//! `fatpkg variant`, `facet` and `flavor`

use std::collections::{BTreeMap, BTreeSet};

use fatpkg_image::Image;
use fatpkg_manifest::Kind;
use fatpkg_manifest::{Facets, Manifest, Variants, Wildcard, attr};

use super::target::Target;
use crate::listing::{Column, Format, Listing};
use crate::ui::{Outcome, Ui};

#[derive(clap::Args)]
struct Scope {
    /// Also those that installed packages use
    #[arg(short = 'a', short_alias = 'A')]
    all: bool,
    /// Only those that installed packages use
    #[arg(short = 'i', conflicts_with = "all")]
    installed: bool,
    #[command(flatten)]
    listing: Listing,
    /// Only these, set or not; a wildcard matches those that would be shown
    #[arg(value_name = "PATTERN")]
    patterns: Vec<String>,
}

#[derive(clap::Args)]
pub(crate) struct Variant {
    /// Show the values that installed packages have, not the image's
    #[arg(short = 'v')]
    possible: bool,
    #[command(flatten)]
    scope: Scope,
}

#[derive(clap::Args)]
pub(crate) struct Facet {
    /// Add a column for facets that a parent image masks; here there are none
    #[arg(short = 'm')]
    masked: bool,
    #[command(flatten)]
    scope: Scope,
}

#[derive(clap::Args)]
pub(crate) struct Flavor {
    /// The output format; JSON has the image's own setting too
    #[arg(short = 'F', long, value_enum, default_value_t)]
    format: Format,
}

/// The tags of the installed packages that start with `prefix`, each with its values.
fn in_use(image: &Image, prefix: &str) -> miette::Result<BTreeMap<String, BTreeSet<String>>> {
    let mut tags: BTreeMap<String, BTreeSet<String>> = BTreeMap::new();
    for slot in &image.state().slots {
        let manifest: Manifest = image.manifest(&slot.fmri)?;
        for action in &manifest.actions {
            let declared =
                action.values(attr::VALUE).filter(|_| action.kind() == Kind::Set).map(|value| (action.key(), value));
            for (name, value) in
                action.attributes().chain(declared).filter(|it| it.0.starts_with(prefix) && it.0 != attr::NOT_BASELINE)
            {
                tags.entry(name.to_owned()).or_default().insert(value.to_owned());
            }
        }
    }
    Ok(tags)
}

impl Scope {
    /// The names to show, of those that are set, in use or asked for in full.
    fn names<'a>(
        &self,
        set: impl Iterator<Item = &'a str>,
        used: impl Iterator<Item = &'a str>,
        full_name: fn(&str) -> String,
    ) -> BTreeSet<String> {
        let patterns: Vec<Wildcard> = self.patterns.iter().map(|it| Wildcard::new(&full_name(it))).collect();
        let names = set.filter(|_| !self.installed).chain(used.filter(|_| self.all || self.installed));
        let names = names.filter(|name| patterns.is_empty() || patterns.iter().any(|it| it.matches(name)));
        let mut names: BTreeSet<String> = names.map(str::to_owned).collect();
        if !self.installed {
            // Every name has a value, set or not.
            names.extend(self.patterns.iter().filter(|it| !it.contains(['*', '?', '['])).map(|it| full_name(it)));
        }
        names
    }

    fn print(
        &self,
        prefix: &str,
        columns: &[Column<'_>],
        mut rows: Vec<Vec<String>>,
        ui: &Ui,
    ) -> miette::Result<Outcome> {
        if rows.is_empty() && !self.patterns.is_empty() {
            miette::bail!("no {} matches {}", prefix.trim_end_matches('.'), self.patterns.join(" or "));
        } else if self.listing.format == Format::Default {
            for row in rows.iter_mut() {
                row[0] = row[0].strip_prefix(prefix).unwrap_or(&row[0]).to_owned();
            }
        }
        self.listing.print(ui, columns, &rows);
        Ok(Outcome::Done)
    }
}

pub(super) fn variant(Variant { possible, scope }: &Variant, target: &Target, ui: &Ui) -> miette::Result<Outcome> {
    let image = target.open()?;
    let used =
        if *possible || scope.all || scope.installed { in_use(&image, attr::VARIANT_PREFIX)? } else { BTreeMap::new() };
    let (variants, mut rows) = (&image.state().settings.variants, Vec::new());
    // Only installed packages have possible values, whether or not the image sets the variant.
    let set = variants.iter().map(|it| it.0).chain(used.keys().map(String::as_str).filter(|_| *possible));
    for name in scope.names(set, used.keys().map(String::as_str), Variants::full_name) {
        if *possible {
            rows.extend(used.get(&name).into_iter().flatten().map(|value| vec![name.clone(), value.clone()]))
        } else {
            rows.push(vec![name.clone(), variants.effective(&name).to_owned()])
        }
    }
    scope.print(attr::VARIANT_PREFIX, &[Column("VARIANT", "variant", 70), Column("VALUE", "value", 0)], rows, ui)
}

pub(super) fn facet(Facet { masked, scope }: &Facet, target: &Target, ui: &Ui) -> miette::Result<Outcome> {
    let image = target.open()?;
    let used = if scope.all || scope.installed { in_use(&image, attr::FACET_PREFIX)? } else { BTreeMap::new() };
    let facets = &image.state().settings.facets;
    let count = 3 + usize::from(*masked || matches!(scope.listing.format, Format::Json | Format::JsonFormatted));
    let row = |name: String| {
        let name = name.as_str();
        let source = if facets.deciding(name).is_some() { "local" } else { "system" };
        let cells = [name, if facets.effective(name) { "True" } else { "False" }, source, "False"];
        cells[..count].iter().map(|cell| (*cell).to_owned()).collect()
    };
    let rows = scope
        .names(facets.iter().map(|it| it.0), used.keys().map(String::as_str), Facets::full_name)
        .into_iter()
        .map(row);
    let first = Column("FACET", "facet", if *masked { 57 } else { 64 });
    let columns = [first, Column("VALUE", "value", 5), Column("SRC", "src", 6), Column("MASKED", "masked", 0)];
    scope.print(attr::FACET_PREFIX, &columns[..count], rows.collect(), ui)
}

pub(super) fn flavor(args: &Flavor, target: &Target, ui: &Ui) -> miette::Result<Outcome> {
    let image = target.open()?;
    let (flavor, setting) = (image.flavor()?.to_string(), image.state().settings.flavor.to_string());
    if !args.format.print_json(ui, || serde_json::json!({ "flavor": flavor, "setting": setting })) {
        ui.line(flavor);
    }
    Ok(Outcome::Done)
}
