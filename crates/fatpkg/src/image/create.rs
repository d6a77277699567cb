//! `fatpkg image-create`

use std::path::PathBuf;

use fatpkg_flavor::Override;
use fatpkg_image::{Image, ImageSpec, Origin, discover_publishers};
use fatpkg_manifest::{Facets, Publisher, Variants, attr};
use fatpkg_repo::Location;

use super::property;
use super::set_publisher::Credentials;
use super::target::{Target, classify};
use crate::input;
use crate::ui::{Outcome, Ui, usage};

#[derive(clap::Args)]
pub(crate) struct Create {
    /// A repository to take packages from: just this publisher's, or else all that it has
    #[arg(short = 'p', long, value_name = "[NAME=]REPOSITORY", value_parser = named_location)]
    publisher: Vec<(Option<Publisher>, Location)>,
    /// Another origin for those publishers
    #[arg(short = 'g', long = "origin", value_name = "REPOSITORY", requires = "publisher")]
    origins: Vec<Location>,
    /// A mirror of their payloads
    #[arg(short = 'm', long = "mirror", value_name = "REPOSITORY", requires = "publisher")]
    mirrors: Vec<Location>,
    /// A variant; with no `arch`, the image is for this machine and its processor
    #[arg(long = "variant", value_name = "NAME=VALUE", value_parser = input::variant)]
    variants: Vec<(String, String)>,
    /// A facet, or a wildcard for several
    #[arg(long = "facet", value_name = "NAME=BOOLEAN", value_parser = input::facet)]
    facets: Vec<(String, bool)>,
    /// The image's flavor, over `is: ARCH`
    #[arg(long, value_name = "SPEC")]
    flavor: Option<Override>,
    /// Whether packages share the image's directories, or each has its own with its libraries
    #[arg(long, value_parser = ["shared", "isolated"], default_value = "shared")]
    layout: String,
    /// An image property
    #[arg(long = "set-property", value_name = "NAME=VALUE", value_parser = input::assignment)]
    properties: Vec<(String, String)>,
    /// An image of a whole system
    #[arg(short = 'F', long, group = "kind")]
    full: bool,
    /// An image of part of a system: `opensolaris.imagetype` is `partial`
    #[arg(short = 'P', long, group = "kind")]
    partial: bool,
    /// A user's image, which is the default
    #[arg(short = 'U', long, group = "kind")]
    user: bool,
    /// Set `opensolaris.zone` to `nonglobal`
    #[arg(short = 'z', long)]
    zone: bool,
    /// Replace an image that is there
    #[arg(short = 'f', long)]
    force: bool,
    /// Do not read the catalogs yet
    #[arg(long)]
    no_refresh: bool,
    #[command(flatten)]
    credentials: Credentials,
    /// The image's root, which is created if need be
    directory: PathBuf,
}

fn named_location(text: &str) -> Result<(Option<Publisher>, Location), fatpkg_manifest::BadValue> {
    match text.split_once('=').filter(|(name, _)| !name.contains(['/', ':'])) {
        Some((name, location)) => Ok((Some(name.parse()?), location.parse()?)),
        None => Ok((None, text.parse()?)),
    }
}

pub(super) fn run(args: Create, target: &Target, ui: &Ui) -> miette::Result<Outcome> {
    if target.is_named() {
        return Err(usage("image-create takes its directory as an operand, not with -R"));
    }
    if args.publisher.iter().any(|other| *other != args.publisher[0]) {
        return Err(usage("-p takes one repository; `set-publisher -p` adds others to the image"));
    }
    let mut spec = ImageSpec::default();
    (spec.force, spec.no_refresh, spec.operation) =
        (args.force, args.no_refresh, Some(target.operation("image-create")));
    let variants = &mut spec.settings.variants;
    if args.zone {
        variants.set(attr::setting::ZONE, "nonglobal");
    }
    if args.partial {
        variants.set(attr::setting::IMAGE_TYPE, "partial");
    }
    for (name, value) in &args.variants {
        variants.set(name, value);
    }
    let variant_names = args.variants.iter().map(|(name, _)| Variants::check_name(name));
    let facet_names = args.facets.iter().map(|(name, _)| Facets::check_name(name));
    for fault in variant_names.chain(facet_names).filter_map(Result::err) {
        ui.warn(format_args!("{fault}, so it has no effect"));
    }
    spec.settings.facets = args.facets.into_iter().collect();
    spec.settings.isolated = args.layout == "isolated";
    spec.settings.flavor = args.flavor.unwrap_or_default();
    property::set_all(&mut spec.config.properties, &args.properties, ui)?;

    if let Some((name, location)) = args.publisher.first() {
        let names = match name {
            Some(name) if args.no_refresh => vec![name.clone()],
            _ => discover_publishers(location, name.as_ref(), &args.credentials.access(&spec.config, None))?,
        };
        for name in names {
            let publisher = spec.config.publisher_or_new(&name);
            args.credentials.give_to(publisher)?;
            for origin in [location].into_iter().chain(&args.origins) {
                publisher.add_origin(origin.clone().into());
            }
            for mut mirror in args.mirrors.iter().cloned().map(Origin::from) {
                mirror.is_mirror = true;
                publisher.add_origin(mirror);
            }
        }
    }
    Image::create(&args.directory, spec).map_err(classify)?;
    if !args.properties.is_empty() {
        property::warn_after_change(&args.directory, ui);
    }
    Ok(Outcome::Done)
}
