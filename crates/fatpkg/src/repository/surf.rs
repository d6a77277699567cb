//! `fatpkg surf`, which is `pkgsurf`.

use fatpkg_manifest::FmriPattern;
use fatpkg_repo::Location;
use fatpkg_repo::copying::SurfOptions;
use serde_json::json;

use super::client::Client;
use super::publish::destination;
use crate::listing::Listing;
use crate::ui::{Outcome, Ui};

#[derive(clap::Args)]
pub(crate) struct Surf {
    /// The repository with the new build, which is changed [default: PKG_REPO]
    #[arg(short = 's', value_name = "REPO")]
    repository: Option<Location>,
    /// The repository with the earlier build
    #[arg(short = 'r', value_name = "REPO")]
    reference: Location,
    /// Only this publisher, or `*` for all
    #[arg(short = 'p', value_name = "PUBLISHER")]
    publishers: Vec<String>,
    /// Count these packages as changed
    #[arg(short = 'c', value_name = "PATTERN")]
    changed: Vec<FmriPattern>,
    /// A difference in the `set` action of this name is no change
    #[arg(short = 'i', value_name = "NAME")]
    ignored: Vec<String>,
    /// ELF files that differ only in their signatures are the same
    #[arg(short = 'u')]
    unsigned: bool,
    /// Show what would change, and change nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
    #[command(flatten)]
    listing: Listing,
    #[command(flatten)]
    client: Client,
}

pub(super) fn run(args: Surf, ui: &Ui) -> miette::Result<Outcome> {
    let repository = args.client.open(&destination(args.repository)?)?;
    let reference = args.client.open(&args.reference)?;
    let mut options = SurfOptions::default();
    (options.publishers, options.changed) = (args.publishers, args.changed);
    (options.ignored_settings, options.unsigned) = (args.ignored, args.unsigned);
    let plan = repository.plan_surf(&reference, &options, ui.progress(false))?;
    let reverted = plan.reverted().to_vec();
    let adjusted: Vec<_> = plan.adjusted().cloned().collect();
    if !args.dry_run {
        repository.apply_surf(plan, ui.progress(false))?;
    }

    let as_json = || {
        let reverted: Vec<_> = reverted.iter().map(|(from, to)| json!({"from": from, "to": to})).collect();
        json!({"reverted": reverted, "adjusted": adjusted})
    };
    if !args.listing.print_json(ui, as_json) {
        for (from, to) in &reverted {
            ui.line(format_args!("revert {from} -> {to}"));
        }
        for fmri in &adjusted {
            ui.line(format_args!("adjust {fmri}"));
        }
    }
    if reverted.is_empty() {
        ui.note("No package can keep its earlier version.");
    }
    Ok(Outcome::Done)
}
