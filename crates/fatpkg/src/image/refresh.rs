//! `fatpkg refresh`, and the refresh that other commands begin with.

use fatpkg_image::{Image, ImageError};
use fatpkg_manifest::Publisher;

use super::Target;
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

fn refresh(image: &Image, publisher: &Publisher, full: bool, ui: &Ui) -> Result<(), ImageError> {
    image
        .refresh(publisher, full)?
        .iter()
        .for_each(|reason| ui.warn(format_args!("an origin of {publisher} failed: {reason}")));
    Ok(())
}

pub(super) fn run(args: &Refresh, target: &Target, ui: &Ui) -> miette::Result<Outcome> {
    target.change("refresh-publishers", |image| {
        let publishers = if args.publishers.is_empty() { enabled(image) } else { args.publishers.clone() };
        if args.full {
            image.clean()?;
        }
        let failures = publishers.iter().filter_map(|publisher| refresh(image, publisher, args.full, ui).err());
        let failed = failures.map(|error| ui.report(&error.into())).count();
        Ok(Outcome::of(publishers.len() - failed, failed))
    })
}

/// A plan made from a stale catalog could call an image up to date that is not, so a failure here ends the command.
pub(super) fn before_planning(image: &Image, ui: &Ui) -> miette::Result<()> {
    let mut publishers = enabled(image).into_iter().filter(|_| image.can_refresh());
    publishers.try_for_each(|publisher| refresh(image, &publisher, false, ui)).map_err(|error| {
        miette::miette!(
            help = "`--no-refresh` goes by the catalogs as they were last read",
            "{}",
            Ui::in_full(&error.into())
        )
    })
}

pub(super) fn before_listing(image: &Image, ui: &Ui) {
    for publisher in enabled(image).iter().filter(|_| image.can_refresh()) {
        if let Err(error) = refresh(image, publisher, false, ui) {
            ui.warn(Ui::in_full(&error.into()));
        }
    }
}
