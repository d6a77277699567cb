//! `fatpkg filter`

use std::path::PathBuf;

use fatpkg_flavor::Override;
use fatpkg_manifest::Manifest;
use fatpkg_plan::Settings;

use crate::input::{self, Input};
use crate::ui::{Outcome, Ui};

#[derive(clap::Args)]
pub(crate) struct Filter {
    /// A variant of the target; those that are not given are as in a new image
    #[arg(long = "variant", value_name = "NAME=VALUE", value_parser = input::variant)]
    variants: Vec<(String, String)>,
    /// A facet of the target, or a wildcard for several
    #[arg(long = "facet", value_name = "NAME=BOOLEAN", value_parser = input::facet)]
    facets: Vec<(String, bool)>,
    /// The flavor of the target, over `is: ARCH`
    #[arg(long, value_name = "SPEC")]
    flavor: Option<Override>,
    /// The manifest, or - for standard input
    #[arg(value_name = "FILE", default_value = "-")]
    file: PathBuf,
}

pub(super) fn run(args: &Filter, ui: &Ui) -> miette::Result<Outcome> {
    let input = Input::read(&args.file)?;
    let manifest = Manifest::parse(&input.name, &input.text)?;
    let mut settings = Settings::default();
    settings.variants = args.variants.iter().cloned().collect();
    settings.facets = args.facets.iter().cloned().collect();
    settings.flavor = args.flavor.clone().unwrap_or_default();
    for action in fatpkg_plan::filter(&input.name, manifest, settings)? {
        ui.line(action);
    }
    Ok(Outcome::Done)
}
