//! `fatpkg flag`, `clean`, `rebuild-index`, `update-format` and `version`

use fatpkg_manifest::FmriPattern;
use fatpkg_plan::Slot;

use super::illumos::Zones;
use super::target::Target;
use crate::ui::{Outcome, Ui};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("flag").required(true).multiple(true))]
pub(crate) struct Flag {
    /// They were asked for by name, so `autoremove` leaves them
    #[arg(short = 'm', group = "flag")]
    manual: bool,
    /// They were not
    #[arg(short = 'M', group = "flag")]
    automatic: bool,
    /// The installed packages
    #[arg(required = true, value_name = "PATTERN")]
    patterns: Vec<String>,
}

#[derive(clap::Args)]
pub(crate) struct Clean {
    /// Say when it is done
    #[arg(short = 'v')]
    verbose: bool,
}

pub(super) fn flag(args: &Flag, target: &Target) -> miette::Result<Outcome> {
    // As in pkg(1), these faults are failures, and a missing flag is a misuse whatever the patterns are.
    if args.manual && args.automatic {
        miette::bail!("-m and -M contradict each other");
    }
    let patterns = args.patterns.iter().map(|text| text.parse()).collect::<Result<Vec<FmriPattern>, _>>()?;
    target.change("flag", |image| {
        let mut slots: Vec<Slot> = image.installed_slots(&patterns)?.into_iter().cloned().collect();
        for slot in &mut slots {
            slot.manual = args.manual;
        }
        image.set_manual(&slots)?;
        Ok(Outcome::Done)
    })
}

pub(super) fn clean(args: &Clean, target: &Target, ui: &Ui) -> miette::Result<Outcome> {
    target.change("clean", |image| {
        image.clean()?;
        if args.verbose {
            ui.note("The cache is empty.");
        }
        Ok(Outcome::Done)
    })
}

pub(super) fn rebuild_index(target: &Target) -> miette::Result<Outcome> {
    target.change("rebuild-index", |image| Ok(image.reindex().map(|()| Outcome::Done)?))
}

/// An image in a format that is not current would not have opened.
pub(super) fn update_format(zones: &Zones, target: &Target, ui: &Ui) -> miette::Result<Outcome> {
    zones.check()?;
    target.change("update-format", |_| {
        ui.note("The image's format is current.");
        Ok(Outcome::NothingToDo)
    })
}

pub(super) fn version(ui: &Ui) -> miette::Result<Outcome> {
    ui.line(env!("CARGO_PKG_VERSION"));
    Ok(Outcome::Done)
}
