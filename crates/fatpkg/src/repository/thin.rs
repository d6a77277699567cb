//! `fatpkg thin`

use fatpkg_flavor::Override;
use fatpkg_manifest::{ByteSize, FmriPattern};
use fatpkg_merge::Targets;
use fatpkg_repo::copying::Transfer;
use fatpkg_repo::{Location, NewArchive};
use serde_json::json;

use super::client::Client;
use crate::input;
use crate::listing::Listing;
use crate::ui::{Outcome, Ui, usage};

#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  fatpkg thin -s fat -d edge.p5p --variant arch=aarch64 --facet 'doc.*=false' harbor"
)]
pub(crate) struct Thin {
    /// The repository of fat packages
    #[arg(short = 's', value_name = "REPO")]
    source: Location,
    /// A repository, or a new archive whose name ends in .p5p
    #[arg(short = 'd', value_name = "DESTINATION")]
    destination: Location,
    /// A value to keep; several of one variant may be given
    #[arg(long = "variant", value_name = "NAME=VALUE", value_parser = input::variant)]
    variants: Vec<(String, String)>,
    /// A facet of the targets, or a wildcard for several
    #[arg(long = "facet", value_name = "NAME=BOOLEAN", value_parser = input::facet)]
    facets: Vec<(String, bool)>,
    /// Keep the flavor that a machine with this setting would choose; several may be given
    #[arg(long = "flavor", value_name = "SPEC")]
    flavors: Vec<Override>,
    /// Show what would be written, and change nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
    #[command(flatten)]
    listing: Listing,
    /// Only these packages and what they need [default: all]
    #[arg(value_name = "PATTERN")]
    patterns: Vec<FmriPattern>,
    #[command(flatten)]
    client: Client,
}

pub(super) fn run(args: &Thin, ui: &Ui) -> miette::Result<Outcome> {
    let mut targets = Targets::default();
    args.variants.iter().for_each(|(name, value)| targets.keep_variant(name, value));
    args.facets.iter().for_each(|(name, value)| targets.set_facet(name, *value));
    args.flavors.iter().for_each(|setting| targets.keep_flavor(setting.clone(), fatpkg_plan::base_flavor));
    if targets.is_empty() {
        return Err(usage("name the targets with --variant, --facet or --flavor; `recv` copies packages whole"));
    }

    let (source, progress) = (args.client.open(&args.source)?, ui.progress(false));
    let archive = NewArchive::begin_if_named(&args.destination)?;
    let opened;
    let destination = match &archive {
        Some(archive) => archive.repository(),
        None => {
            opened = args.client.open(&args.destination)?;
            &opened
        }
    };
    let transfer = Transfer::thinned_for(destination, &source, &targets, &args.patterns, progress)?;
    let (packages, volume) = (Vec::from_iter(transfer.packages().cloned()), transfer.volume(None)?);
    if !args.dry_run {
        let received = destination.receive(transfer, progress)?;
        for package in received.iter().filter(|package| package.dropped_signatures) {
            ui.warn(format_args!(
                "{}: its signatures do not hold once it is thinned; sign it again",
                package.fmri.brief()
            ));
        }
        archive.map(|archive| archive.finish(progress)).transpose()?;
    }
    if !args.listing.print_json(ui, || json!({"packages": packages, "files": volume.files, "bytes": volume.bytes})) {
        packages.iter().filter(|_| args.dry_run).for_each(|fmri| ui.line(fmri));
        ui.line(format_args!("{} package(s), {} file(s), {}", packages.len(), volume.files, ByteSize(volume.bytes)));
    }
    Ok(Outcome::Done)
}
