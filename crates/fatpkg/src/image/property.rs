//! `fatpkg property`, and the commands that change properties.

use fatpkg_image::{ImageError, Properties};

use super::target::Target;
use crate::listing::{Column, Listing};
use crate::ui::{Outcome, Ui};

#[derive(clap::Args)]
pub(crate) struct Property {
    #[command(flatten)]
    listing: Listing,
    /// Only these
    names: Vec<String>,
}

#[derive(clap::Args)]
pub(crate) struct Set {
    /// The property
    name: String,
    /// Its value, or for a list its values
    #[arg(required = true)]
    values: Vec<String>,
}

#[derive(clap::Args)]
pub(crate) struct Value {
    /// The property
    name: String,
    /// The value
    value: String,
}

#[derive(clap::Args)]
pub(crate) struct Unset {
    /// The properties
    #[arg(required = true)]
    names: Vec<String>,
}

pub(super) fn show(args: &Property, target: &Target, ui: &Ui) -> miette::Result<Outcome> {
    let image = target.open()?;
    let mut shown = image.config().properties.shown();
    if let Some(unknown) = args.names.iter().find(|name| !shown.contains_key(name.as_str())) {
        miette::bail!(
            "there is no property `{unknown}`{}",
            fatpkg_manifest::text::suggestion(unknown, shown.into_keys())
        );
    }
    shown.retain(|name, _| args.names.is_empty() || args.names.iter().any(|it| it == name));
    let rows: Vec<Vec<String>> = shown.into_iter().map(|(name, value)| vec![name.to_owned(), value]).collect();
    args.listing.print(ui, &[Column("PROPERTY", "property", 0), Column("VALUE", "value", 0)], &rows);
    Ok(Outcome::Done)
}

fn edit(
    name: &str,
    target: &Target,
    edit: impl FnOnce(&mut Properties) -> Result<(), ImageError>,
) -> miette::Result<Outcome> {
    target.configure(name, |_, config| Ok(edit(&mut config.properties).map(|()| Outcome::Done)?))
}

pub(super) fn set(args: &Set, target: &Target) -> miette::Result<Outcome> {
    edit("set-property", target, |properties| properties.set(&args.name, &args.values))
}

pub(super) fn add(args: &Value, target: &Target) -> miette::Result<Outcome> {
    edit("add-property-value", target, |properties| properties.add(&args.name, &args.value))
}

pub(super) fn remove(args: &Value, target: &Target) -> miette::Result<Outcome> {
    edit("remove-property-value", target, |properties| properties.remove(&args.name, &args.value))
}

pub(super) fn unset(args: &Unset, target: &Target) -> miette::Result<Outcome> {
    edit("unset-property", target, |properties| {
        for name in &args.names {
            properties.unset(name)?;
        }
        Ok(())
    })
}
