//! `fatpkg property`, and the commands that change properties.

use std::path::Path;

use fatpkg_image::{Image, ImageError, Properties};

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
    if args.names.is_empty() {
        warn(&image, ui);
    }
    Ok(Outcome::Done)
}

fn edit(
    name: &str,
    target: &Target,
    ui: &Ui,
    edit: impl FnOnce(&mut Properties) -> Result<(), ImageError>,
) -> miette::Result<Outcome> {
    target.configure(name, |_, config| Ok(edit(&mut config.properties).map(|()| Outcome::Done)?))?;
    warn_after_change(&target.path(), ui);
    Ok(Outcome::Done)
}

fn warn(image: &Image, ui: &Ui) {
    for warning in image.property_warnings().unwrap_or_else(|error| vec![error.to_string()]) {
        ui.warn(warning);
    }
}

/// Warns of an image's ineffective properties. They are set by now, so nothing here may fail the command.
pub(super) fn warn_after_change(image: &Path, ui: &Ui) {
    match Image::open(image) {
        Ok(image) => warn(&image, ui),
        Err(error) => ui.warn(error),
    }
}

/// Sets each of the pairs that `--set-property` gave.
pub(super) fn set_all(properties: &mut Properties, pairs: &[(String, String)], ui: &Ui) -> miette::Result<()> {
    for (position, (name, value)) in pairs.iter().enumerate() {
        if pairs[position + 1..].iter().any(|(later, other)| later == name && other != value) {
            ui.warn(format_args!("`{name}` is set again, so its value `{value}` is dropped"));
        }
        properties.set(name, std::slice::from_ref(value))?;
    }
    Ok(())
}

pub(super) fn set(args: &Set, target: &Target, ui: &Ui) -> miette::Result<Outcome> {
    edit("set-property", target, ui, |properties| properties.set(&args.name, &args.values))
}

pub(super) fn add(args: &Value, target: &Target, ui: &Ui) -> miette::Result<Outcome> {
    edit("add-property-value", target, ui, |properties| properties.add(&args.name, &args.value))
}

pub(super) fn remove(args: &Value, target: &Target, ui: &Ui) -> miette::Result<Outcome> {
    edit("remove-property-value", target, ui, |properties| properties.remove(&args.name, &args.value))
}

pub(super) fn unset(args: &Unset, target: &Target, ui: &Ui) -> miette::Result<Outcome> {
    edit("unset-property", target, ui, |properties| {
        for name in &args.names {
            properties.unset(name)?;
        }
        Ok(())
    })
}
