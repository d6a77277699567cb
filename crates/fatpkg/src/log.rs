//! The trace that `FATPKG_LOG` switches on.

use std::io::{self, Write};

use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::escape;
use crate::ui::Ui;

const VARIABLE: &str = "FATPKG_LOG";

/// Standard error, for whole events. Each stays on one line, whatever text of a package it quotes.
struct EventWriter;

impl Write for EventWriter {
    fn write(&mut self, event: &[u8]) -> io::Result<usize> {
        let line = format!("{}\n", escape::cell(String::from_utf8_lossy(event).trim_end_matches('\n')));
        // There is nowhere to report a failure, and it must not stop the work.
        _ = io::stderr().write_all(line.as_bytes());
        Ok(event.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        io::stderr().flush()
    }
}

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
            let lines = tracing_subscriber::fmt::layer().with_writer(|| EventWriter);
            tracing_subscriber::registry().with(lines).with(filter).init();
        }
        Err(error) => ui.warn(format_args!("{VARIABLE}={setting} is ignored: {error}")),
    }
}
