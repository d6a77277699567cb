//! `fatpkg freeze` and `unfreeze`

use fatpkg_image::{Config, Image};
use fatpkg_manifest::FmriPattern;

use super::history::local;
use super::target::Target;
use crate::listing::{Column, Listing};
use crate::ui::{Outcome, Ui};

#[derive(clap::Args)]
pub(crate) struct Freeze {
    /// Why; it is shown when the freeze is in the way
    #[arg(short = 'c', default_value = "", hide_default_value = true)]
    reason: String,
    #[command(flatten)]
    common: Unfreeze,
}

#[derive(clap::Args)]
pub(crate) struct Unfreeze {
    /// Say what would be done, and change nothing
    #[arg(short = 'n')]
    dry_run: bool,
    #[command(flatten)]
    listing: Listing,
    /// The packages; NAME@VERSION freezes within that version instead of at the installed one
    #[arg(value_name = "PATTERN")]
    patterns: Vec<FmriPattern>,
}

impl Unfreeze {
    fn run(
        &self,
        name: &str,
        target: &Target,
        ui: &Ui,
        edit: impl FnOnce(&Image, &mut Config) -> miette::Result<Outcome>,
    ) -> miette::Result<Outcome> {
        if self.patterns.is_empty() {
            return list(self.listing, &target.open()?, ui);
        } else if !self.dry_run {
            return target.configure(name, edit);
        }
        let image = target.open()?;
        edit(&image, &mut image.config().clone())
    }
}

fn list(listing: Listing, image: &Image, ui: &Ui) -> miette::Result<Outcome> {
    let row = |(name, freeze): (&String, &fatpkg_plan::Freeze)| {
        let reason = if freeze.reason.is_empty() { "None" } else { &freeze.reason };
        vec![
            name.clone(),
            freeze.version.without_build(),
            local(freeze.since, "%d %b %Y %H:%M:%S %Z"),
            reason.to_owned(),
        ]
    };
    let columns = [
        Column("NAME", "name", 18),
        Column("VERSION", "version", 27),
        Column("DATE", "date", 24),
        Column("COMMENT", "comment", 0),
    ];
    listing.print_if_any(ui, &columns, &image.config().frozen.iter().map(row).collect::<Vec<_>>());
    Ok(Outcome::Done)
}

pub(super) fn freeze(Freeze { reason, common }: &Freeze, target: &Target, ui: &Ui) -> miette::Result<Outcome> {
    common.run("freeze", target, ui, |image, config| {
        for (name, freeze) in image.freezes(&common.patterns, reason)? {
            ui.line(format_args!("{name} was frozen at {}", freeze.version.without_build()));
            config.frozen.insert(name, freeze);
        }
        Ok(Outcome::Done)
    })
}

pub(super) fn unfreeze(args: &Unfreeze, target: &Target, ui: &Ui) -> miette::Result<Outcome> {
    args.run("unfreeze", target, ui, |_, config| {
        let names = config.unfreeze(&args.patterns);
        for name in &names {
            ui.line(format_args!("{name} was unfrozen."));
        }
        Ok(if names.is_empty() { Outcome::NothingToDo } else { Outcome::Done })
    })
}
