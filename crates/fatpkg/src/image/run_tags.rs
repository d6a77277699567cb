//! `fatpkg run-tags`

use fatpkg_image::TagCall;

use super::target::Target;
use crate::ui::{Outcome, Ui};

#[derive(clap::Args)]
#[command(after_help = "Example:\n  fatpkg -R image run-tags -n    # see what waits\n  fatpkg -R image run-tags")]
pub(crate) struct RunTags {
    /// List the calls that wait, and make none
    #[arg(short = 'n', long)]
    dry_run: bool,
    /// With -n, list their paths too
    #[arg(short = 'v', requires = "dry_run")]
    verbose: bool,
    /// With -n, print JSON
    #[arg(long, requires = "dry_run")]
    json: bool,
    /// Forget the calls instead of making them
    #[arg(long, conflicts_with = "dry_run")]
    discard: bool,
}

/// Says which handlers failed.
pub(super) fn report(failures: &[String], ui: &Ui) -> Outcome {
    for failure in failures.iter() {
        ui.complain(failure);
    }
    if failures.is_empty() { Outcome::Done } else { Outcome::Partial }
}

fn list(calls: &[TagCall], args: &RunTags, ui: &Ui) {
    let paths = |call: &TagCall| call.paths.iter().map(|path| format!("/{path}")).collect::<Vec<_>>();
    if args.json {
        let entry = |it: &TagCall| serde_json::json!({"action": it.action.to_string(), "failed": it.has_failed, "paths": paths(it), "tag": it.tag});
        return ui.json(&calls.iter().map(entry).collect::<Vec<_>>());
    }
    for call in calls {
        ui.line(format_args!("{}: {}{}", call.tag, call.action, if call.has_failed { " (failed before)" } else { "" }));
        if args.verbose {
            for path in paths(call) {
                ui.line(format_args!("  {path}"));
            }
        }
    }
}

pub(super) fn run(args: &RunTags, target: &Target, ui: &Ui) -> miette::Result<Outcome> {
    let calls = target.open()?.queued_tag_calls()?;
    if args.dry_run {
        list(&calls, args, ui);
    }
    if calls.is_empty() {
        ui.note("No calls to tag handlers are waiting.");
        return Ok(Outcome::NothingToDo);
    } else if args.dry_run {
        return Ok(Outcome::Done);
    }
    target.change("run-tags", |image| {
        if args.discard {
            Ok(image.discard_tag_calls().map(|()| Outcome::Done)?)
        } else {
            Ok(report(&image.run_tags()?, ui))
        }
    })
}
