//! What pkg(1) takes before any subcommand, and from the environment.

use fatpkg_image::ImageError;

use crate::ui::Outcome;

/// pkg(1)'s status for an image that lacks one of its `key-files`.
const KEY_FILE_MISSING: u8 = 51;

#[derive(clap::Args)]
pub(crate) struct ClientOptions {
    /// Accepted; FATPKG_LOG traces what fatpkg does
    #[arg(short = 'D', long, value_name = "NAME=VALUE", value_parser = debug_setting)]
    debug: Vec<String>,
    /// Accepted; catalogs always bypass caches, and so does whatever has failed its hash
    #[arg(long)]
    no_network_cache: bool,
}

impl ClientOptions {
    pub(crate) fn is_given(&self) -> bool {
        !self.debug.is_empty() || self.no_network_cache
    }
}

fn debug_setting(text: &str) -> Result<String, &'static str> {
    // To pass over this one would aim the command at the real root.
    if text.starts_with("simulate_live_root") { Err("name the image with -R") } else { Ok(text.to_owned()) }
}

/// Whether a variable is set and not empty.
pub(super) fn is_switched_on(variable: &str) -> bool {
    std::env::var_os(variable).is_some_and(|value| !value.is_empty())
}

/// Gives a command's result the status that pkg(1) would.
pub(super) fn conclude(result: miette::Result<Outcome>) -> miette::Result<Outcome> {
    match result {
        Ok(Outcome::NothingToDo) if is_switched_on("PKG_SUCCESS_ON_NOP") => Ok(Outcome::Done),
        Err(error) if matches!(error.downcast_ref(), Some(ImageError::KeyFileMissing(_))) => {
            Err(Outcome::Other(KEY_FILE_MISSING).error(error))
        }
        other => other,
    }
}
