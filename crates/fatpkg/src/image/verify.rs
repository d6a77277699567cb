//! `fatpkg verify`, `fix` and `revert`

use std::collections::BTreeSet;
use std::sync::Arc;

use fatpkg_image::{Finding, Image, ImageError};
use fatpkg_manifest::{Fmri, FmriPattern, ImagePath, Kind, Timestamp};
use fatpkg_plan::{Plan, Slot};
use fatpkg_repo::Progress;
use serde_json::{Value, json};

use super::change::{Change, Planned, Planning};
use super::parsable;
use super::target::{Target, classify};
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

fn subject(finding: &Finding) -> String {
    format!("{}: {}", finding.claim.action.kind(), finding.claim.action.key())
}

fn status_line(fmri: &Fmri, is_wrong: bool) -> String {
    format!("{:70} {:>7}", fmri.stem(), if is_wrong { "ERROR" } else { "OK" })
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
            ui.line(status_line(fmri, is_wrong));
        }
        for finding in own {
            ui.line(format_args!("\t{}", subject(finding)));
            for error in &finding.errors {
                ui.line(format_args!("\t\tERROR: {error}"));
            }
            if verbose {
                for note in &finding.notes {
                    ui.line(format_args!("\t\t{note}"));
                }
            }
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

fn messages(slots: &[&Slot], findings: &[Finding], unpackaged: &[(String, bool)]) -> Value {
    let message = |level, kind, text: &str| json!({"msg_level": level, "msg_text": text, "msg_time": Timestamp::now(), "msg_type": kind});
    let faulty: BTreeSet<&Fmri> =
        findings.iter().filter(|it| !it.errors.is_empty()).map(|it| &*it.claim.package).collect();
    let mut all = json!({});
    for fmri in slots.iter().map(|slot| &slot.fmri) {
        let is_wrong = faulty.contains(fmri);
        let summary = message(if is_wrong { "error" } else { "info" }, "general", &status_line(fmri, is_wrong));
        all[fmri.to_string()]["messages"] = json!([summary]);
    }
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

/// All that can be wrong with these slots, by package.
fn check(image: &Image, slots: &[&Slot], progress: &dyn Progress) -> Result<Vec<Finding>, ImageError> {
    let mut findings = image.verify(slots, &[], progress)?;
    findings.extend(image.verify_signatures(slots)?);
    findings.sort_by(|a, b| a.claim.package.cmp(&b.claim.package));
    Ok(findings)
}

/// What `verify` is asked about.
struct Scope<'a> {
    slots: Vec<&'a Slot>,
    /// The paths, if only some are to be checked.
    paths: Vec<ImagePath>,
    /// Those of them that none of the named packages delivers.
    unknown: Vec<ImagePath>,
}

fn scope<'a>(args: &Verify, image: &'a Image) -> Result<Scope<'a>, ImageError> {
    let slots = if args.unpackaged_only { Vec::new() } else { image.installed_slots(&args.patterns)? };
    let paths = image.resolve_paths(&slots, &args.paths)?;
    let (slots, unknown) =
        if paths.is_empty() { (slots, Vec::new()) } else { image.slots_to_verify(&slots, &paths)? };
    Ok(Scope { slots, paths, unknown })
}

pub(super) fn verify(args: &Verify, target: &Target, ui: &Ui) -> miette::Result<Outcome> {
    let look = |image: &Image| {
        let (Scope { slots, paths, .. }, progress) =
            (scope(args, image)?, ui.progress(args.quiet || args.parsable.is_some()));
        if paths.is_empty() { check(image, &slots, progress) } else { image.verify(&slots, &paths, progress) }
    };
    let (image, findings) = target.examine(ui, look, |findings| findings.iter().all(|it| it.errors.is_empty()))?;
    let Scope { slots, unknown, .. } = scope(args, &image)?;
    let among = if args.patterns.is_empty() { "the installed packages" } else { "these packages" };
    for path in unknown {
        ui.warn(format_args!("{path} is not found in {among}, and is not checked"));
    }
    let unpackaged = if args.unpackaged || args.unpackaged_only { image.unpackaged()? } else { Vec::new() };
    if args.parsable.is_some() {
        let mut report = parsable::plan(&image, &Plan::default())?;
        report["item-messages"] = messages(&slots, &findings, &unpackaged);
        ui.json(&report);
    } else if !args.quiet {
        print(&slots, &findings, args.verbose, !args.no_header, ui);
        print_unpackaged(&unpackaged, !args.no_header, ui);
    }
    Ok(if findings.iter().any(|finding| !finding.errors.is_empty()) { Outcome::Failed } else { Outcome::Done })
}

pub(super) fn fix(args: &Fix, target: &Target, ui: &Ui) -> miette::Result<Outcome> {
    let output = &args.planning.output;
    let mut repairs = Vec::new();
    if !output.dry_run {
        repairs = Image::repair_records(&target.path(), &target.operation("fix")).map_err(classify)?;
    }
    for repair in &repairs {
        ui.note(repair);
    }
    let idle = if repairs.is_empty() { "Nothing needs fixing." } else { "Nothing else needs fixing." };
    let mut faulty = BTreeSet::new();
    let fixed = Change { name: "fix", planning: &args.planning, sources: None, idle }.run(target, ui, |image| {
        let slots = image.installed_slots(&args.patterns)?;
        let findings = check(image, &slots, ui.progress(output.is_quiet()))?;
        let unpackaged = if args.unpackaged { image.unpackaged()? } else { Vec::new() };
        if !output.is_quiet() {
            print(&slots, &findings, output.verbosity > 0, !args.no_header, ui);
            print_unpackaged(&unpackaged, !args.no_header, ui);
        }
        faulty.extend(findings.iter().filter(|it| !it.errors.is_empty()).map(|it| it.claim.package.clone()));
        let plan = image.plan_fix(&findings)?;
        if plan.is_empty() && !faulty.is_empty() {
            return Err(ImageError::Refused(unfixed(&findings).join("\n")));
        }
        Ok(Planned { plan, messages: output.parsable.is_some().then(|| messages(&slots, &findings, &unpackaged)) })
    });
    let outcome = match fixed {
        Ok(Outcome::NothingToDo) if !repairs.is_empty() => Outcome::Done,
        Err(error) if !repairs.is_empty() => return Err(Outcome::Partial.error(error)),
        other => other?,
    };
    if output.dry_run || faulty.is_empty() {
        return Ok(outcome);
    }
    let left = still_wrong(target, &faulty).map_err(|error| Outcome::Partial.error(error))?;
    for fault in &left {
        ui.complain(fault);
    }
    Ok(if left.is_empty() { outcome } else { Outcome::Partial })
}

/// What `verify` would still say of these packages.
fn still_wrong(target: &Target, packages: &BTreeSet<Arc<Fmri>>) -> miette::Result<Vec<String>> {
    let image = target.open()?;
    let slots: Vec<&Slot> = image.state().slots.iter().filter(|slot| packages.contains(&slot.fmri)).collect();
    Ok(unfixed(&check(&image, &slots, &())?))
}

fn unfixed(findings: &[Finding]) -> Vec<String> {
    let mut sentences = Vec::new();
    for finding in findings {
        for error in &finding.errors {
            sentences.push(format!("cannot fix {} ({}): {error}", finding.claim.package.brief(), subject(finding)));
        }
    }
    if findings.iter().any(|finding| finding.claim.action.kind() == Kind::Signature) {
        sentences.push(
            "a package that is not trusted is left as it is: correct the trust anchors, update or uninstall the \
             package, or lower the property signature-policy, and run `fatpkg fix` again"
                .into(),
        );
    }
    sentences
}

pub(super) fn revert(args: &Revert, target: &Target, ui: &Ui) -> miette::Result<Outcome> {
    let change =
        Change { name: "revert", planning: &args.planning, sources: None, idle: "No files need to be reverted." };
    change.run(target, ui, |image| {
        if args.tagged {
            image.plan_revert_tagged(&args.operands)
        } else {
            image.plan_revert(&args.operands.iter().map(|path| path.parse()).collect::<Result<Vec<_>, _>>()?)
        }
    })
}
