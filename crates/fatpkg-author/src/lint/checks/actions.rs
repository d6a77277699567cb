//! Checks of one action on its own.

use fatpkg_manifest::{Action, DependKind, Fmri, Kind, attr};

use crate::cases::undeclared_tags;
use crate::lint::finding::Level;
use crate::lint::report::{LINTED, Report};
use crate::spelling::misspellings;

const WITH_UNDERSCORES: [&str; 6] = [
    attr::ORIGINAL_NAME,
    attr::REFRESH_FMRI,
    attr::RESTART_FMRI,
    attr::SUSPEND_FMRI,
    attr::DISABLE_FMRI,
    attr::CLONE_PERMS,
];

const FORMER_SETTINGS: [(&str, &str); 7] = [
    ("info.defect_tracker.url", "info.defect-tracker.url"),
    ("info.maintainer_url", "info.maintainer-url"),
    ("info.repository_changeset", "info.repository-changeset"),
    ("info.repository_url", "info.repository-url"),
    ("info.source_url", "info.source-url"),
    ("info.upstream_url", "info.upstream-url"),
    ("opensolaris.arc_url", "org.opensolaris.caseid"),
];

const MAX_USER_NAME: usize = 32;

pub(super) fn spelling<'a>(report: &mut Report<'a>, action: &'a Action) {
    for message in misspellings(action) {
        report.warning("", action, message);
    }
}

/// This points at the line; `pkglint.manifest003` is the one that fails the package.
pub(super) fn variant_values<'a>(report: &mut Report<'a>, action: &'a Action) {
    for fault in undeclared_tags(action, &report.package.variants) {
        report.warning("", action, fault);
    }
}

pub(super) fn underscores<'a>(report: &mut Report<'a>, action: &'a Action) {
    let is_exempt = |name: &str| {
        WITH_UNDERSCORES.contains(&name)
            || ["pkg.", "facet.locale.", "facet.version-lock."].iter().any(|prefix| name.starts_with(prefix))
    };
    let mut names: Vec<&str> =
        action.attributes().map(|it| it.0).filter(|it| it.contains('_') && !is_exempt(it)).collect();
    names.dedup();
    for name in names.iter() {
        report.warning(".1", action, format!("the attribute `{name}` has an underscore"));
    }
    let name = action.key();
    match FORMER_SETTINGS.iter().find(|(former, _)| *former == name) {
        _ if action.kind() != Kind::Set || !name.contains('_') => {}
        Some((_, present)) => report.warning(".3", action, format!("`{name}` is now called `{present}`")),
        None => report.warning(".2", action, format!("the setting `{name}` has an underscore")),
    }
}

pub(super) fn mode<'a>(report: &mut Report<'a>, action: &'a Action) {
    let Some(mode) = action.get(attr::MODE) else { return };
    let about = |fault: &str| format!("mode={mode} of {} {fault}", action.key());
    match u32::from_str_radix(mode, 8).map(|bits| bits & 0o7777) {
        Err(_) => report.error(".2", action, about("is not an octal number")),
        Ok(0) => report.error(".2", action, about("allows nothing")),
        Ok(bits) if action.kind() == Kind::Dir && bits & 0o111 == 0 => {
            report.warning(".1", action, about("lets nobody enter the directory"));
        }
        Ok(_) => {}
    }
    match mode.as_bytes().last_chunk() {
        None => report.error(".3", action, about("has fewer than three digits")),
        Some([owner, group, others]) if group > owner || others > group => {
            report.warning(".4", action, about("gives more to a wider class of users than to a narrower"));
        }
        Some(_) => {}
    }
}

pub(super) fn unknown(report: &mut Report<'_>) {
    for origin in &report.package.unknown {
        report.add_at(Level::Error, "", Some(origin), false, "an action of the type `unknown` cannot be installed");
    }
}

pub(super) fn fmris<'a>(report: &mut Report<'a>, action: &'a Action) {
    for target in action.values(attr::FMRI) {
        if let Err(error) = target.parse::<Fmri>() {
            report.error("", action, error);
        }
    }
}

pub(super) fn license_path<'a>(report: &mut Report<'a>, action: &'a Action) {
    if let Some(path) = action.get(attr::PATH)
        && action.kind() == Kind::License
    {
        report.error("", action, format!("a license is not installed at a path, yet this has path={path}"));
    }
}

pub(super) fn waivers<'a>(report: &mut Report<'a>, action: &'a Action) {
    let waivers = action.attributes().filter(|(name, _)| name.starts_with(LINTED));
    let waivers: Vec<String> = waivers.map(|(name, value)| format!("{name}={value}")).collect();
    if !waivers.is_empty() {
        let message = format!("{} {} has {}", action.kind(), action.key(), waivers.join(" "));
        report.add_unwaived(Level::Info, "", Some(action), message);
    }
}

pub(super) fn publishable<'a>(report: &mut Report<'a>, action: &'a Action) {
    if report.index.config.checks_publication {
        let faults: Vec<String> = action.problems().into_iter().map(|problem| problem.message).collect();
        if !faults.is_empty() {
            report.error("", action, format!("{} cannot be published: {}", action.key(), faults.join("; ")));
        }
    }
}

pub(super) fn user_name<'a>(report: &mut Report<'a>, action: &'a Action) {
    let name = action.key();
    if action.kind() != Kind::User {
        return;
    } else if name.is_empty() {
        return report.error(".4", action, "the user name is empty");
    } else if name.chars().count() > MAX_USER_NAME {
        report.error(".1", action, format!("the user name `{name}` is longer than {MAX_USER_NAME} characters"));
    }
    let starts_well = name.starts_with(|c: char| c.is_ascii_lowercase());
    if !starts_well {
        report.warning(".2", action, format!("the user name `{name}` does not start with a small letter"));
    }
    if !starts_well || !name.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c)) {
        report.warning(".3", action, format!("the user name `{name}` is not of the form [a-z][a-zA-Z0-9._-]*"));
    }
}

pub(super) fn incorporation<'a>(report: &mut Report<'a>, action: &'a Action) {
    let is_incorporation = action.depend_kind() == Some(DependKind::Incorporate);
    if is_incorporation && action.key().parse::<Fmri>().is_ok_and(|fmri| fmri.version().is_none()) {
        report.error("", action, format!("{} is incorporated without a version", action.key()));
    }
}

pub(super) fn facet_values<'a>(report: &mut Report<'a>, action: &'a Action) {
    // Like pkglint, this also takes in names that only look like a facet's.
    for (name, value) in action.attributes().filter(|(name, _)| name.starts_with("facet")) {
        if attr::boolean(value).is_none() && !value.eq_ignore_ascii_case("all") {
            report.warning("", action, format!("{name} is `{value}`, not true, false or all"));
        }
    }
}

pub(super) fn actuator<'a>(report: &mut Report<'a>, action: &'a Action) {
    let Some(effect) = action.get(attr::NAME).and_then(|name| name.strip_prefix("pkg.additional-")) else { return };
    let wants_version = match effect {
        "update-on-uninstall" => true,
        "uninstall-on-uninstall" => false,
        _ => {
            let known = "pkg.additional-update-on-uninstall and pkg.additional-uninstall-on-uninstall";
            return report.warning(
                "",
                action,
                format!("pkg.additional-{effect} is not an actuator; there are {known}"),
            );
        }
    };
    for target in action.values(attr::VALUE) {
        match target.parse::<Fmri>().map(|fmri| fmri.version().is_some()) {
            Err(error) => report.error("", action, error),
            Ok(false) if wants_version => report.warning("", action, format!("{target} needs a version to update to")),
            Ok(true) if !wants_version => report.warning("", action, format!("{target} is removed at any version")),
            Ok(_) => {}
        }
    }
}

pub(super) fn word_size<'a>(report: &mut Report<'a>, action: &'a Action) {
    let Some(bits) = action.get(attr::ELFBITS).filter(|bits| action.kind() == Kind::File && *bits != "64") else {
        return;
    };
    if !action.key().trim_end_matches(|c: char| c.is_ascii_digit() || c == '.').ends_with(".so") {
        let message = format!("{} is a {bits}-bit program", action.key());
        match report.parameter(".report_errors", action)[..] {
            [value] if attr::boolean(value) == Some(true) => report.error(".2", action, message),
            _ => report.warning(".1", action, message),
        }
    }
}
