//! `fatpkg fmt`, or `pkgfmt`.

use std::path::{Path, PathBuf};

use fatpkg_author::format::{Format, Style};
use miette::IntoDiagnostic;
use similar::TextDiff;

use super::replace::replace;
use crate::input::Input;
use crate::ui::{Outcome, Ui, usage};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Only check that the manifests are formatted, in either style unless one is chosen
    #[arg(short = 'c', group = "mode")]
    check: bool,
    /// Only show how the manifests differ from their formatted form
    #[arg(short = 'd', group = "mode")]
    diff: bool,
    /// Remove pkg.debug* and pkg.depend.* attributes
    #[arg(short = 's', group = "mode")]
    strip: bool,
    /// Put each action on one line
    #[arg(short = 'u', group = "mode")]
    unwrap: bool,
    /// The style [default: PKGFMT_OUTPUT, else v2]
    #[arg(short = 'f', value_name = "v1|v2")]
    style: Option<Style>,
    /// Manifests to format in place; - filters standard input
    #[arg(default_value = "-")]
    files: Vec<PathBuf>,
}

pub(crate) fn run(args: &Args, ui: &Ui) -> miette::Result<Outcome> {
    let mut style = args.style;
    if style.is_none()
        && let Ok(name) = std::env::var("PKGFMT_OUTPUT")
        && !name.is_empty()
    {
        style = Some(name.parse().map_err(|error| usage(format!("PKGFMT_OUTPUT: {error}")))?);
    }
    let mut outcome = Outcome::Done;
    for path in &args.files {
        match format_one(args, style, path, ui) {
            Ok(true) => {}
            Ok(false) => outcome = Outcome::Failed,
            Err(error) => {
                ui.report(&error);
                outcome = Outcome::Failed;
            }
        }
    }
    Ok(outcome)
}

/// Returns whether the manifest is formatted now.
fn format_one(args: &Args, style: Option<Style>, path: &Path, ui: &Ui) -> miette::Result<bool> {
    let Input { name, text } = Input::read(path)?;
    let mut format = Format::default();
    (format.style, format.strip, format.unwrap) = (style.unwrap_or_default(), args.strip, args.unwrap);
    let formatted =
        if args.check && style.is_none() { format.apply_unless_v1(&name, &text) } else { format.apply(&name, &text) };
    let formatted = formatted.into_diagnostic()?;
    for warning in formatted.warnings.iter() {
        ui.warn(warning);
    }
    if args.diff {
        let difference = TextDiff::from_lines(&formatted.text, &text);
        ui.print(difference.unified_diff().header(&format!("{name}\tformatted"), &name));
        return Ok(formatted.text == text);
    } else if args.check && formatted.text != text {
        miette::bail!(help = "-d shows the difference; with neither flag it is fixed", "`{name}` is not formatted");
    } else if path == Path::new("-") {
        ui.print(&formatted.text);
    } else if !args.check && !path.is_file() {
        miette::bail!(help = "give it as standard input", "`{name}` is not a file that can be replaced");
    } else if !args.check && fs_err::read(path).into_diagnostic()? != formatted.text.as_bytes() {
        replace(path, &formatted.text)?;
    }
    Ok(true)
}
