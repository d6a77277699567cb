//! `fatpkg verify`, `fix` and `revert`

use std::collections::BTreeSet;

use fatpkg_image::View;
use fatpkg_image::{Finding, Image, ImageError};
use fatpkg_manifest::{FmriPattern, ImagePath, Timestamp};
use fatpkg_plan::{Plan, Slot};
use serde_json::{Value, json};

use super::change::{Change, Planning};
use super::{Target, parsable};
use crate::ui::{Outcome, Ui};

#[derive(clap::Args)]
pub(crate) struct Verify {
    /// Leave out the header
    #[arg(short = 'H')]
    no_header: bool,
    /// Print nothing, and only give the exit status
    #[arg(short = 'q')]
    quiet: bool,
    /// Also list packages that are in order, and differences that are allowed
    #[arg(short = 'v', conflicts_with = "quiet")]
    verbose: bool,
    /// Check only this path
    #[arg(short = 'p', value_name = "PATH")]
    paths: Vec<ImagePath>,
    /// Print JSON; the only version is 0
    #[arg(long, value_name = "VERSION", value_parser = ["0"])]
    parsable: Option<String>,
    /// Also list what no package delivers
    #[arg(long)]
    unpackaged: bool,
    /// List only that
    #[arg(long, conflicts_with_all = ["unpackaged", "paths"])]
    unpackaged_only: bool,
    /// Only these packages
    #[arg(value_name = "PATTERN")]
    patterns: Vec<FmriPattern>,
}

#[derive(clap::Args)]
pub(crate) struct Fix {
    /// Only these packages
    #[arg(value_name = "PATTERN")]
    patterns: Vec<FmriPattern>,
    /// Leave out the header
    #[arg(short = 'H')]
    no_header: bool,
    /// Also list what no package delivers
    #[arg(long)]
    unpackaged: bool,
    #[command(flatten)]
    planning: Planning,
}

#[derive(clap::Args)]
pub(crate) struct Revert {
    /// The files, by their paths in the image; or with --tagged, the tags
    #[arg(required = true, value_name = "PATH")]
    operands: Vec<String>,
    /// Revert whatever has these values of `revert-tag`
    #[arg(long)]
    tagged: bool,
    #[command(flatten)]
    planning: Planning,
}

/// The installed slots that patterns name; with none, all.
pub(super) fn slots<'a>(image: &'a Image, patterns: &[FmriPattern]) -> Result<Vec<&'a Slot>, ImageError> {
    if patterns.is_empty() {
        return Ok(image.state().slots.iter().collect());
    }
    let inventory = image.inventory(View::Installed, patterns)?;
    if let Some(pattern) = inventory.unmatched.first() {
        return Err(ImageError::Refused(format!("no installed package matches `{pattern}`")));
    }
    let named: BTreeSet<_> = inventory.packages.iter().filter_map(|it| Some(it.slot.as_ref()?.key())).collect();
    Ok(image.state().slots.iter().filter(|slot| named.contains(&slot.key())).collect())
}

fn subject(finding: &Finding) -> String {
    format!("{}: {}", finding.claim.action.kind(), finding.claim.action.key())
}

fn print(slots: &[&Slot], findings: &[Finding], verbose: bool, mut header: bool, ui: &Ui) {
    for fmri in slots.chunk_by(|a, b| a.fmri == b.fmri).map(|same| &same[0].fmri) {
        let own = &findings[findings.partition_point(|it| *it.claim.package < *fmri)..];
        let own = own.iter().take_while(|it| *it.claim.package == *fmri).filter(|it| verbose || !it.errors.is_empty());
        let is_wrong = own.clone().any(|finding| !finding.errors.is_empty());
        if is_wrong || verbose {
            if std::mem::take(&mut header) {
                ui.line(format_args!("{:70} {:>7}", "PACKAGE", "STATUS"));
            }
            ui.line(format_args!("{:70} {:>7}", fmri.stem(), if is_wrong { "ERROR" } else { "OK" }));
        }
        for finding in own {
            ui.line(format_args!("\t{}", subject(finding)));
            finding.errors.iter().for_each(|error| ui.line(format_args!("\t\tERROR: {error}")));
            finding.notes.iter().filter(|_| verbose).for_each(|note| ui.line(format_args!("\t\t{note}")));
        }
    }
}

fn unpackaged_kind(is_dir: bool) -> [&'static str; 2] {
    if is_dir { ["dir", "Unpackaged directory"] } else { ["file", "Unpackaged file"] }
}

fn print_unpackaged(paths: &[(String, bool)], header: bool, ui: &Ui) {
    if header && !paths.is_empty() {
        ui.line("UNPACKAGED CONTENTS");
    }
    for (path, [kind, text]) in paths.iter().map(|(path, is_dir)| (path, unpackaged_kind(*is_dir))) {
        ui.line(format_args!("\t{kind}: {path}\n\t\t{text}"));
    }
}

fn messages(findings: &[Finding], unpackaged: &[(String, bool)]) -> Value {
    let message = |level, kind, text: &str| json!({"msg_level": level, "msg_text": text, "msg_time": Timestamp::now(), "msg_type": kind});
    let mut all = json!({});
    for finding in findings {
        let errors = finding.errors.iter().map(|text| message("error", "general", text));
        let notes = finding.notes.iter().map(|text| message("info", "general", text));
        all[finding.claim.package.to_string()][subject(finding)] = errors.chain(notes).collect();
    }
    for (path, [kind, text]) in unpackaged.iter().map(|(path, is_dir)| (path, unpackaged_kind(*is_dir))) {
        all["unpackaged"][format!("{kind}: {path}")] = json!([message("info", "unpackaged", text)]);
    }
    all
}

pub(super) fn verify(args: &Verify, target: &Target, ui: &Ui) -> miette::Result<Outcome> {
    let image = target.open()?;
    let mut slots = if args.unpackaged_only { Vec::new() } else { slots(&image, &args.patterns)? };
    if !args.paths.is_empty() {
        let owners = image.owners(&args.paths)?;
        slots.retain(|slot| owners.iter().any(|claim| *claim.package == slot.fmri));
        let is_delivered = |path: &&ImagePath| {
            owners
                .iter()
                .any(|claim| claim.path().as_ref() == Some(path) && slots.iter().any(|it| it.fmri == *claim.package))
        };
        if let Some(path) = args.paths.iter().find(|path| !is_delivered(path)) {
            miette::bail!("no such installed package delivers {path}");
        }
    }
    let mut findings = image.verify(&slots, &args.paths, ui.progress(args.quiet || args.parsable.is_some()))?;
    if args.paths.is_empty() {
        findings.extend(image.verify_signatures(&slots)?);
        findings.sort_by(|a, b| a.claim.package.cmp(&b.claim.package));
    }
    let unpackaged = if args.unpackaged || args.unpackaged_only { image.unpackaged()? } else { Vec::new() };
    if args.parsable.is_some() {
        let mut report = parsable::plan(&image, &Plan::default())?;
        report["item-messages"] = messages(&findings, &unpackaged);
        ui.json(&report);
    } else if !args.quiet {
        print(&slots, &findings, args.verbose, !args.no_header, ui);
        print_unpackaged(&unpackaged, !args.no_header, ui);
    }
    Ok(if findings.iter().any(|finding| !finding.errors.is_empty()) { Outcome::Failed } else { Outcome::Done })
}

pub(super) fn fix(args: &Fix, target: &Target, ui: &Ui) -> miette::Result<Outcome> {
    let output = &args.planning.output;
    Change { name: "fix", planning: &args.planning, sources: None, idle: "Nothing needs mending." }.run(
        target,
        ui,
        |image| {
            let slots = slots(image, &args.patterns)?;
            let findings = image.verify(&slots, &[], ui.progress(output.is_quiet()))?;
            if !output.is_quiet() {
                print(&slots, &findings, output.verbosity > 0, !args.no_header, ui);
                print_unpackaged(
                    &args.unpackaged.then(|| image.unpackaged()).transpose()?.unwrap_or_default(),
                    !args.no_header,
                    ui,
                );
            }
            image.plan_fix(&findings)
        },
    )
}

pub(super) fn revert(args: &Revert, target: &Target, ui: &Ui) -> miette::Result<Outcome> {
    let change =
        Change { name: "revert", planning: &args.planning, sources: None, idle: "No files need to be reverted." };
    change.run(target, ui, |image| match args.tagged {
        true => image.plan_revert_tagged(&args.operands),
        false => image.plan_revert(&args.operands.iter().map(|path| path.parse()).collect::<Result<Vec<_>, _>>()?),
    })
}
