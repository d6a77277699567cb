//! The image that a command is aimed at.

use std::path::{Path, PathBuf};

use fatpkg_image::{Config, Image, ImageError, LockedImage, Operation, WriterWatch};
use fatpkg_repo::Location;

use crate::ui::{Outcome, Ui};

/// Writers that follow each other without a pause must not hold up a reader for ever.
const MAX_REREADS: usize = 20;

pub(crate) struct Target {
    named: Option<PathBuf>,
    program: &'static str,
}

/// Gives an error the exit status that goes with it.
pub(super) fn classify(error: ImageError) -> miette::Report {
    match error {
        ImageError::Locked(_) => Outcome::Locked.error(error),
        ImageError::LicenseNotAccepted(_) => Outcome::LicenseNotAccepted.error(error),
        _ => error.into(),
    }
}

impl Target {
    /// `named` is the value of `-R`.
    pub(crate) fn new(named: Option<PathBuf>, program: &'static str) -> Self {
        Self { named, program }
    }

    pub(super) fn is_named(&self) -> bool {
        self.named.is_some()
    }

    /// The image's root: `-R`, else PKG_IMAGE, else `/`.
    pub(crate) fn path(&self) -> PathBuf {
        let from_environment = || std::env::var_os("PKG_IMAGE").filter(|path| !path.is_empty()).map(PathBuf::from);
        self.named.clone().or_else(from_environment).unwrap_or_else(|| Path::new("/").to_owned())
    }

    pub(crate) fn open(&self) -> miette::Result<Image> {
        let image = Image::open(&self.path())?;
        self.show_warnings(&image);
        Ok(image)
    }

    fn show_warnings(&self, image: &Image) {
        let program = self.program;
        image.on_warning(move |warning| Ui::new(program).warn(warning));
        self.show_recovery(image);
    }

    fn show_recovery(&self, image: &Image) {
        for warning in image.take_warnings() {
            Ui::new(self.program).warn(warning);
        }
    }

    /// Opens the image and looks at its files. A failure, or an answer that is not `is_sound`, may be the doing of a
    /// writer beside it, and is then checked again once that has ended.
    pub(super) fn examine<T>(
        &self,
        ui: &Ui,
        look: impl Fn(&Image) -> Result<T, ImageError>,
        is_sound: impl Fn(&T) -> bool,
    ) -> miette::Result<(Image, T)> {
        let mut rereads = 0;
        loop {
            let (watch, image) = (WriterWatch::start(&self.path())?, self.open()?);
            let answer = look(&image);
            if answer.as_ref().is_ok_and(&is_sound)
                || rereads == MAX_REREADS
                || !watch.wait_if_changed(|| ui.note("Waiting for a change to the image to end."))?
            {
                return Ok((image, answer?));
            }
            rereads += 1;
        }
    }

    pub(super) fn open_with(&self, sources: &[Location]) -> miette::Result<Image> {
        let mut image = self.open()?;
        for source in sources {
            image.add_source(source)?;
        }
        Ok(image)
    }

    pub(super) fn operation(&self, name: &str) -> Operation {
        let words = std::env::args_os().map(|word| {
            let word = word.to_string_lossy();
            shlex::try_quote(&word).map_or_else(|_| word.to_string(), |quoted| quoted.into_owned())
        });
        Operation::new(name, self.program, &words.collect::<Vec<_>>().join(" "))
    }

    /// Does `work` under the image's lock, and notes a failure in its history.
    pub(crate) fn change(
        &self,
        name: &str,
        work: impl FnOnce(&mut LockedImage) -> miette::Result<Outcome>,
    ) -> miette::Result<Outcome> {
        let mut image = Image::lock(&self.path(), self.operation(name)).map_err(classify)?;
        self.show_warnings(&image);
        let result = work(&mut image);
        self.show_recovery(&image);
        if let Err(error) = &result {
            // If the failure cannot be noted either, the first error is still the one to tell.
            _ = image.record_failure(&Ui::in_full(error));
        }
        result.map_err(|error| match error.downcast_ref::<ImageError>() {
            Some(cause) if cause.is_partial_change() => Outcome::Partial.error(error),
            // The account tools' locks are taken in the midst of the work.
            Some(ImageError::Locked(_)) => Outcome::Locked.error(error),
            _ => error,
        })
    }

    /// Edits the publishers, properties or freezes.
    pub(super) fn configure(
        &self,
        name: &str,
        edit: impl FnOnce(&Image, &mut Config) -> miette::Result<Outcome>,
    ) -> miette::Result<Outcome> {
        self.change(name, |image| {
            let mut config = image.config().clone();
            let outcome = edit(image, &mut config)?;
            if config != *image.config() {
                image.configure(config, false)?;
            }
            Ok(outcome)
        })
    }
}
