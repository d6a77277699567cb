//! `fatpkg filter`

use std::path::PathBuf;

use fatpkg_flavor::{Override, Preference};
use fatpkg_manifest::attr::setting;
use fatpkg_manifest::{Facets, Manifest, Problems, Selector, Variants};
use fatpkg_plan::{Policy, Settings};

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
    let mut manifest = Manifest::parse(&input.name, &input.text)?;
    Problems(manifest.flavor_problems()).or(())?;
    manifest.normalize_flavors();
    let variants = Variants::from_iter(args.variants.iter().cloned()).for_new_image();
    let facets: Facets = args.facets.iter().cloned().collect();
    let target = Selector::new(&variants).facets(&facets);
    if let Some(reason) = target.unsupported(&manifest) {
        miette::bail!("the target would get nothing from `{}`: {reason}", input.name);
    }
    let by_arch = manifest.actions.iter().any(|action| action.has(setting::ARCH));
    if by_arch && variants.arch().is_none() {
        miette::bail!(help = "add --variant arch=VALUE", "`{}` differs from one architecture to another", input.name);
    }

    let mut settings = Settings::default();
    (settings.variants, settings.flavor) = (variants.clone(), args.flavor.clone().unwrap_or_default());
    let system = Policy::default().system_flavor(&settings);
    let offered = manifest.flavors(target);
    let Some(chosen) = Preference::new(system.clone()).choose(&offered) else {
        let offered: Vec<String> = offered.iter().map(|flavor| format!("[{flavor}]")).collect();
        miette::bail!("no flavor of `{}` suits [{system}]; it has {}", input.name, offered.join(", "));
    };
    target.flavor(chosen).select(&manifest).for_each(|action| ui.line(action));
    Ok(Outcome::Done)
}
