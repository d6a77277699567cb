//! `fatpkg mogrify`, or `pkgmogrify`.

use std::path::{Path, PathBuf};

use fatpkg_author::mogrify::{Ending, Mogrifier};
use miette::{IntoDiagnostic, miette};

use super::replace::replace;
use crate::input::Input;
use crate::ui::{Outcome, Ui};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Make $(NAME) stand for VALUE
    #[arg(short = 'D', value_name = "NAME=VALUE")]
    macros: Vec<String>,
    /// Also look for inputs and included files in this directory
    #[arg(short = 'I', value_name = "DIRECTORY")]
    include_directories: Vec<PathBuf>,
    /// Write the manifest to this file
    #[arg(short = 'O', value_name = "FILE")]
    output: Option<PathBuf>,
    /// Write the lines of print transforms to this file
    #[arg(short = 'P', value_name = "FILE")]
    printed: Option<PathBuf>,
    /// Leave <include> lines as they are
    #[arg(short = 'i')]
    ignore_includes: bool,
    /// Add comments that say what each transform did
    #[arg(short = 'v')]
    verbose: bool,
    /// Manifests and transforms; - is standard input
    #[arg(default_value = "-")]
    files: Vec<PathBuf>,
}

pub(crate) fn run(args: &Args, ui: &Ui) -> miette::Result<Outcome> {
    let mut mogrifier = Mogrifier::default();
    mogrifier.include_directories.clone_from(&args.include_directories);
    (mogrifier.ignore_includes, mogrifier.verbose) = (args.ignore_includes, args.verbose);
    for definition in &args.macros {
        let pair = definition.split_once('=').filter(|(name, _)| !name.is_empty());
        let (name, value) = pair.ok_or_else(|| miette!("`-D {definition}` is not of the form NAME=VALUE"))?;
        mogrifier.define(name, value);
    }
    for path in &args.files {
        if path == Path::new("-") {
            let input = Input::read(path)?;
            mogrifier.read_text(&input.name, &input.text).into_diagnostic()?;
        } else {
            mogrifier.read_file(path).into_diagnostic()?;
        }
    }
    let output = match mogrifier.run().into_diagnostic()? {
        Ending::Finished(output) => output,
        Ending::Stopped { status, message } => {
            if let Some(message) = message {
                ui.note(message);
            }
            return Ok(Outcome::Other(status));
        }
    };
    for warning in output.warnings.iter() {
        ui.warn(warning);
    }
    for (file, text) in [(&args.printed, &output.printed), (&args.output, &output.manifest)] {
        match file {
            Some(path) => replace(path, text)?,
            None => ui.print(text),
        }
    }
    Ok(Outcome::Done)
}
