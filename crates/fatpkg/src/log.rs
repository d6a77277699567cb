//! The trace that `FATPKG_LOG` switches on.

use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::ui::Ui;

const VARIABLE: &str = "FATPKG_LOG";

/// Sends the libraries' events to standard error, if the user has asked for them.
pub(crate) fn start(ui: &Ui) {
    let Some(setting) = std::env::var_os(VARIABLE).filter(|setting| !setting.is_empty()) else { return };
    let setting = setting.to_string_lossy();
    // A bare level is for fatpkg's own crates: its dependencies would drown them, and may log credentials.
    let filter = match setting.parse::<tracing::Level>() {
        Ok(level) => Ok(Targets::new().with_target("fatpkg", level)),
        Err(_) => setting.parse::<Targets>(),
    };
    match filter {
        Ok(filter) => {
            let lines = tracing_subscriber::fmt::layer().with_writer(std::io::stderr);
            tracing_subscriber::registry().with(lines).with(filter).init();
        }
        Err(error) => ui.warn(format_args!("{VARIABLE}={setting} is ignored: {error}")),
    }
}
