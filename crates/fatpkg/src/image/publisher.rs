//! `fatpkg publisher` and `unset-publisher`

use fatpkg_image::{Image, Origin, PublisherConfig};
use fatpkg_manifest::Publisher;

use super::target::Target;
use crate::listing::{Column, Format, Listing};
use crate::ui::{Outcome, Ui};

#[derive(clap::Args)]
pub(crate) struct Show {
    /// Only the first in the search order
    #[arg(short = 'P')]
    first: bool,
    /// Only those that are enabled
    #[arg(short = 'n')]
    enabled: bool,
    #[command(flatten)]
    listing: Listing,
    /// Show these in detail
    publishers: Vec<Publisher>,
}

#[derive(clap::Args)]
pub(crate) struct Unset {
    /// The publishers; their installed packages stay
    #[arg(required = true)]
    publishers: Vec<Publisher>,
}

fn kind(origin: &Origin) -> &'static str {
    if origin.is_mirror { "mirror" } else { "origin" }
}

/// A row for each origin and then each mirror, or one if there is none.
fn rows(publisher: &PublisherConfig, format: Format) -> Vec<Vec<String>> {
    let mut origins: Vec<Option<&Origin>> = publisher.origins.iter().map(Some).collect();
    origins.sort_by_key(|origin| origin.map(|it| it.is_mirror));
    if origins.is_empty() {
        origins.push(None);
    }
    let row = |origin: Option<&Origin>| {
        let (name, kind) = (publisher.name.to_string(), origin.map_or("", kind).to_owned());
        let status = origin.map_or("", |it| if it.enabled { "online" } else { "disabled" }).to_owned();
        let (uri, proxy) =
            (origin.map(|it| it.location.to_string()).unwrap_or_default(), origin.and_then(|it| it.proxy.clone()));
        if format != Format::Default {
            let enabled = publisher.enabled && origin.is_none_or(|it| it.enabled);
            let proxy = origin.map(|_| proxy.unwrap_or_else(|| "-".into())).unwrap_or_default();
            return vec![
                name,
                publisher.sticky.to_string(),
                "false".into(),
                enabled.to_string(),
                kind,
                status,
                uri,
                proxy,
            ];
        }
        let marks = [(!publisher.sticky).then_some("non-sticky"), (!publisher.enabled).then_some("disabled")];
        let marks = marks.into_iter().flatten().collect::<Vec<_>>().join(", ");
        let marks = if marks.is_empty() { marks } else { format!("({marks})") };
        vec![name, marks, kind, status, origin.map_or("", |_| if proxy.is_some() { "T" } else { "F" }).into(), uri]
    };
    origins.into_iter().map(row).collect()
}

fn describe(image: &Image, publisher: &PublisherConfig, ui: &Ui) -> miette::Result<()> {
    let field = |label: &str, value: &str| ui.line(format_args!("{label:>21}: {value}"));
    ui.line("");
    field("Publisher", publisher.name.as_str());
    for origin in &publisher.origins {
        let label = if origin.is_mirror { "Mirror" } else { "Origin" };
        field(&format!("{label} URI"), &origin.location.to_string());
        field(&format!("{label} Status"), if origin.enabled { "Online" } else { "Disabled" });
        if let Some(proxy) = &origin.proxy {
            field("Proxy", proxy);
        }
        field("SSL Key", publisher.key.as_deref().unwrap_or("None"));
        field("SSL Cert", publisher.certificate.as_deref().unwrap_or("None"));
    }
    field("Catalog Updated", &image.catalog_updated(&publisher.name)?.unwrap_or_default());
    for (hash, pem) in &publisher.authorities {
        field(if pem.is_some() { "Approved CAs" } else { "Revoked CAs" }, hash);
    }
    field("Publisher enabled", if publisher.enabled { "Yes" } else { "No" });
    field("Sticky", if publisher.sticky { "Yes" } else { "No" });
    for (name, values) in publisher.properties.iter() {
        field("Property", &format!("{name} = {}", values.join(", ")));
    }
    for warning in publisher.property_warnings() {
        ui.warn(warning);
    }
    Ok(())
}

pub(super) fn show(args: &Show, target: &Target, ui: &Ui) -> miette::Result<Outcome> {
    let image = target.open()?;
    let mut unknown = 0;
    for name in &args.publishers {
        if let Err(error) = image.config().rank(name) {
            ui.complain(error);
            unknown += 1;
        }
    }
    let all = image.config().publishers.iter().filter(|it| it.enabled || !(args.enabled || args.first));
    let named = all.filter(|it| args.publishers.is_empty() || args.publishers.contains(&it.name));
    let shown: Vec<&PublisherConfig> = named.take(if args.first { 1 } else { usize::MAX }).collect();
    let rows: Vec<Vec<String>> = shown.iter().flat_map(|publisher| rows(publisher, args.listing.format)).collect();
    match args.listing.format {
        Format::Default if !args.publishers.is_empty() => {
            for publisher in &shown {
                describe(&image, publisher, ui)?;
            }
        }
        Format::Default => {
            let columns = [("PUBLISHER", 14), ("", 12), ("TYPE", 8), ("STATUS", 0), ("P", 0), ("LOCATION", 0)];
            args.listing.print(ui, &columns.map(|(heading, width)| Column(heading, "", width)), &rows);
        }
        _ => {
            let keys = ["publisher", "sticky", "syspub", "enabled", "type", "status", "uri", "proxy"];
            let headings = keys.map(str::to_uppercase);
            args.listing.print(
                ui,
                &headings.iter().zip(keys).map(|(it, key)| Column(it, key, 0)).collect::<Vec<_>>(),
                &rows,
            );
        }
    }
    Ok(Outcome::of(shown.len(), unknown))
}

pub(super) fn unset(args: &Unset, target: &Target, ui: &Ui) -> miette::Result<Outcome> {
    target.configure("remove-publisher", |_, config| {
        let mut failed = 0;
        for name in &args.publishers {
            match config.rank(name) {
                Ok(rank) => _ = config.publishers.remove(rank),
                Err(error) => {
                    ui.complain(error);
                    failed += 1;
                }
            }
        }
        Ok(Outcome::of(args.publishers.len() - failed, failed))
    })
}
