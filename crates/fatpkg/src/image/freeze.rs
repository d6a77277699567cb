//! `fatpkg freeze` and `unfreeze`

use fatpkg_image::View;
use fatpkg_image::{Config, Image};
use fatpkg_manifest::{FmriPattern, Timestamp, Version};
use miette::IntoDiagnostic;

use super::history::local;
use super::{Target, avoid};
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

/// The names and versions that a pattern freezes.
fn versions(image: &Image, pattern: &FmriPattern) -> miette::Result<Vec<(String, Version)>> {
    let Some(version) = pattern.version() else {
        let installed = image.inventory(View::Installed, std::slice::from_ref(pattern))?.packages;
        let slots = installed.iter().filter_map(|listed| listed.slot.as_ref());
        let found: Vec<_> =
            slots.filter_map(|it| Some((it.fmri.name().to_owned(), it.fmri.version()?.clone()))).collect();
        miette::ensure!(
            !found.is_empty(),
            help = "give a version, as NAME@VERSION",
            "no installed package matches `{pattern}`"
        );
        return Ok(found);
    };
    let version: Version = version.parse().into_diagnostic()?;
    let text = pattern.to_string();
    let names = avoid::names(image, &text.split('@').next().unwrap_or_default().parse().into_diagnostic()?)?;
    let mut installed = names.iter().flat_map(|name| image.state().slots_of(name)).map(|slot| &slot.fmri);
    if let Some(other) = installed.find(|fmri| fmri.version().is_some_and(|own| !own.is_within(&version))) {
        miette::bail!("{} is installed, so it cannot be frozen at {}", other.brief(), version.short());
    }
    Ok(names.into_iter().map(|name| (name, version.clone())).collect())
}

pub(super) fn freeze(Freeze { reason, common }: &Freeze, target: &Target, ui: &Ui) -> miette::Result<Outcome> {
    common.run("freeze", target, ui, |image, config| {
        let all = common.patterns.iter().map(|pattern| versions(image, pattern)).collect::<miette::Result<Vec<_>>>()?;
        for (name, version) in all.into_iter().flatten() {
            ui.line(format_args!("{name} was frozen at {}", version.without_build()));
            config
                .frozen
                .insert(name, fatpkg_plan::Freeze { version, reason: reason.clone(), since: Timestamp::now() });
        }
        Ok(Outcome::Done)
    })
}

pub(super) fn unfreeze(args: &Unfreeze, target: &Target, ui: &Ui) -> miette::Result<Outcome> {
    args.run("unfreeze", target, ui, |_, config| {
        let thawed = config.frozen.extract_if(.., |name, _| args.patterns.iter().any(|it| it.matches_name(name)));
        match thawed.map(|(name, _)| ui.line(format_args!("{name} was unfrozen."))).count() {
            0 => Ok(Outcome::NothingToDo),
            _ => Ok(Outcome::Done),
        }
    })
}
