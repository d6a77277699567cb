//! `fatpkg refresh`, and the refresh that other commands begin with.

use fatpkg_image::{Image, ImageError};
use fatpkg_manifest::Publisher;

use super::target::Target;
use crate::ui::{Outcome, Ui};

#[derive(clap::Args)]
pub(crate) struct Refresh {
    /// Read the catalogs whole, even if they seem unchanged
    #[arg(long)]
    full: bool,
    /// Say nothing but errors
    #[arg(short = 'q')]
    quiet: bool,
    /// Only these publishers
    publishers: Vec<Publisher>,
}

fn enabled(image: &Image) -> Vec<Publisher> {
    image.config().publishers.iter().filter(|it| it.enabled).map(|it| it.name.clone()).collect()
}

/// Gives the number of origins that failed, where another answered.
fn refresh(image: &Image, publisher: &Publisher, full: bool, ui: &Ui) -> Result<usize, ImageError> {
    let reasons = image.refresh(publisher, full)?;
    for reason in &reasons {
        ui.warn(format_args!("an origin of {publisher} failed: {reason}"));
    }
    Ok(reasons.len())
}

pub(super) fn run(args: &Refresh, target: &Target, ui: &Ui) -> miette::Result<Outcome> {
    target.change("refresh-publishers", |image| {
        let publishers = if args.publishers.is_empty() { enabled(image) } else { args.publishers.clone() };
        if args.full {
            image.clean()?;
        }
        let (mut refreshed, mut failed) = (0, 0);
        for publisher in &publishers {
            match refresh(image, publisher, args.full, ui) {
                Ok(failed_origins) => {
                    refreshed += 1;
                    failed += failed_origins;
                }
                Err(error) => {
                    ui.report(&error.into());
                    failed += 1;
                }
            }
        }
        Ok(Outcome::of(refreshed, failed))
    })
}

/// A plan made from a stale catalog could call an image up to date that is not, so a failure here ends the command.
pub(super) fn before_planning(image: &Image, ui: &Ui) -> miette::Result<()> {
    if !image.can_refresh() {
        return Ok(());
    }
    for publisher in enabled(image) {
        if let Err(error) = refresh(image, &publisher, false, ui) {
            let help = "`--no-refresh` goes by the catalogs as they were last read";
            miette::bail!(help = help, "{}", Ui::in_full(&error.into()));
        }
    }
    Ok(())
}

pub(super) fn before_listing(image: &Image, ui: &Ui) {
    if !image.can_refresh() {
        return;
    }
    for publisher in &enabled(image) {
        if let Err(error) = refresh(image, publisher, false, ui) {
            ui.warn(Ui::in_full(&error.into()));
        }
    }
}
