//! Checks of actions that claim the same path, name or id.
//!
//! Each action is compared with the claims before it, and the references come first. So a clash is reported once, at
//! the later action, and never between two references.

use fatpkg_manifest::attr::{self, Overlay};
use fatpkg_manifest::{Action, Kind};

use crate::lint::claims::claimed;
use crate::lint::finding::Level;
use crate::lint::overlap::{Claim, under};
use crate::lint::report::{LINTED, Report};

/// An action that can be installed beside the one being checked, and under which tags.
type Conflict<'a> = (Claim<'a>, Vec<String>);

fn among<'a>(
    report: &Report<'a>,
    action: &'a Action,
    claims: impl Iterator<Item = &'a Claim<'a>>,
    conflicts: impl Fn(Claim<'a>) -> bool,
) -> Option<Conflict<'a>> {
    let own = Claim { package: report.package, action };
    for &other in claims {
        if conflicts(other)
            && let Some(tags) = own.overlap(other)
        {
            return Some((other, tags));
        }
    }
    None
}

/// The first earlier claim to `action`'s value of `name` that `conflicts` accepts.
fn conflict<'a>(
    report: &Report<'a>,
    action: &'a Action,
    name: &'static str,
    conflicts: impl Fn(&Action) -> bool,
) -> Option<Conflict<'a>> {
    let earlier = report.index.claims.to(name, action.get(name)?).iter().take_while(|claim| !claim.is(action));
    among(report, action, earlier, |other| conflicts(other.action))
}

/// Reports a clash, which either action may waive.
fn clash<'a>(
    report: &mut Report<'a>,
    level: Level,
    case: &str,
    action: &Action,
    (other, tags): Conflict<'a>,
    what: &str,
) {
    let is_waived = report.is_waived(case, action) || report.is_waived(case, other.action);
    let message = format!("{what} {}{}", other.place(report.package), under(&tags));
    report.add_at(level, case, action.origin(), is_waived, message);
}

fn unique<'a>(report: &mut Report<'a>, action: &'a Action, name: &'static str, conflicts: impl Fn(&Action) -> bool) {
    if let Some(conflict) = conflict(report, action, name, conflicts) {
        let case = if conflict.1.is_empty() { ".1" } else { ".2" };
        let what = format!("{name} {} is also delivered by", action.get(name).unwrap_or_default());
        clash(report, Level::Error, case, action, conflict, &what);
    }
}

fn unique_in<'a>(report: &mut Report<'a>, action: &'a Action, kind: Kind, name: &'static str) {
    if action.kind() == kind {
        unique(report, action, name, |_| true);
    }
}

fn is_mediated(action: &Action) -> bool {
    action.mediator().is_some()
}

pub(super) fn paths<'a>(report: &mut Report<'a>, action: &'a Action) {
    let has_content = |action: &Action| matches!(action.kind(), Kind::File | Kind::License);
    let competes = |other: &Action| {
        let is_overlay = action.overlay().and(other.overlay()).is_some();
        !is_overlay && !is_mediated(action) && !is_mediated(other) && (has_content(action) || has_content(other))
    };
    if claimed(action).any(|(name, _)| name == attr::PATH) {
        unique(report, action, attr::PATH, competes);
    }
}

pub(super) fn drivers<'a>(report: &mut Report<'a>, action: &'a Action) {
    unique_in(report, action, Kind::Driver, attr::NAME);
}

pub(super) fn user_names<'a>(report: &mut Report<'a>, action: &'a Action) {
    unique_in(report, action, Kind::User, attr::USERNAME);
}

pub(super) fn user_ids<'a>(report: &mut Report<'a>, action: &'a Action) {
    unique_in(report, action, Kind::User, attr::UID);
}

pub(super) fn group_names<'a>(report: &mut Report<'a>, action: &'a Action) {
    unique_in(report, action, Kind::Group, attr::GROUPNAME);
}

pub(super) fn group_ids<'a>(report: &mut Report<'a>, action: &'a Action) {
    unique_in(report, action, Kind::Group, attr::GID);
}

pub(super) fn legacy_names<'a>(report: &mut Report<'a>, action: &'a Action) {
    unique_in(report, action, Kind::Legacy, attr::PKG);
}

/// The first attribute in which two actions that share an object disagree.
fn disagreement<'a>(a: &'a Action, b: &'a Action) -> Option<&'a str> {
    let may_differ = |name: &str| {
        attr::selects(name) || attr::is_mediation(name) || name == attr::TARGET || name.starts_with(LINTED)
    };
    let mut names = a.attributes().chain(b.attributes()).map(|(name, _)| name);
    names.find(|name| !may_differ(name) && !a.values(name).eq(b.values(name)))
}

pub(super) fn shared<'a>(report: &mut Report<'a>, action: &'a Action) {
    let name = match action.kind() {
        Kind::Dir | Kind::Link | Kind::Hardlink => attr::PATH,
        Kind::Legacy => attr::PKG,
        _ => return,
    };
    let disagrees = |other: &Action| other.kind() == action.kind() && disagreement(action, other).is_some();
    if let Some(conflict) = conflict(report, action, name, disagrees) {
        let name = disagreement(action, conflict.0.action).unwrap_or_default();
        let [own, other] = [action, conflict.0.action].map(|it| it.get(name).unwrap_or("unset"));
        let what = format!("the {name} of {} {} is {own}, but {other} in", action.kind(), action.key());
        clash(report, Level::Error, "", action, conflict, &what);
    }
}

pub(super) fn path_types<'a>(report: &mut Report<'a>, action: &'a Action) {
    let differs = |other: &Action| other.kind() != action.kind() && !is_mediated(action) && !is_mediated(other);
    if action.kind().has_path()
        && let Some(conflict) = conflict(report, action, attr::PATH, differs)
    {
        let what = format!("{} is a {}, but a {} in", action.key(), action.kind(), conflict.0.action.kind());
        clash(report, Level::Error, "", action, conflict, &what);
    }
}

pub(super) fn overlays<'a>(report: &mut Report<'a>, action: &'a Action) {
    let (role, path) = (action.overlay(), action.key());
    let all = if action.kind() == Kind::File { report.index.claims.to(attr::PATH, path) } else { &[] };
    if all.len() < 2 {
        return;
    }
    let any_with = |report: &Report<'a>, role| {
        among(report, action, all.iter(), |other| !other.is(action) && other.action.overlay() == Some(role))
    };
    let earlier_with =
        |report: &Report<'a>, role| conflict(report, action, attr::PATH, |other| other.overlay() == role);
    let (allowing, overlaying) = (any_with(report, Overlay::Allow), any_with(report, Overlay::True));
    let mut found = Vec::new();
    match role {
        Some(Overlay::Allow) => {
            if !action.has(attr::PRESERVE) && (allowing.is_some() || overlaying.is_some()) {
                report.error(".1", action, format!("{path} has overlay=allow without `preserve`"));
            }
            let case = if overlaying.is_some() { ".4" } else { ".3" };
            found.push((case, earlier_with(report, role), "also has overlay=allow in"));
        }
        Some(Overlay::True) => {
            let preserved = allowing.as_ref().is_some_and(|(other, _)| other.action.has(attr::PRESERVE));
            let is_contested = among(report, action, all.iter(), |other| !other.is(action)).is_some();
            if !preserved && is_contested {
                report.error(".5", action, format!("{path} has overlay=true, but no preserved file has overlay=allow"));
            }
            found.push((".2", earlier_with(report, role), "also has overlay=true in"));
        }
        None => {}
    }
    let mismatches = |other: &Action| {
        let differs = |name: &&str| !action.values(name).eq(other.values(name));
        role.zip(other.overlay()).is_some_and(|(own, other)| own != other)
            && [attr::MODE, attr::OWNER, attr::GROUP, attr::SYSATTR].iter().any(differs)
    };
    found.push((
        ".6",
        conflict(report, action, attr::PATH, mismatches),
        "has another mode, owner, group or sysattr in",
    ));
    let mixes = |other: &Action| other.overlay().is_some() != role.is_some();
    found.push((".7", conflict(report, action, attr::PATH, mixes), "takes part in an overlay in only one of here and"));
    for (case, conflict, what) in found {
        if let Some(conflict) = conflict {
            clash(report, Level::Error, case, action, conflict, &format!("{path} {what}"));
        }
    }
}

pub(super) fn mediators<'a>(report: &mut Report<'a>, action: &'a Action) {
    if !action.kind().has_path() {
        return;
    }
    let (mediator, path) = (action.get(attr::MEDIATOR), action.key());
    let is_link_pair = |other: &Action| action.kind().is_link() && other.kind() == action.kind();
    let other_type =
        |other: &Action| other.kind() != action.kind() && (action.kind().is_link() || other.kind().is_link());
    let is_identical = |other: &Action| other.get(attr::MEDIATOR) == mediator && other.target() == action.target();
    let unmediated = |other: &Action| {
        is_link_pair(other) && mediator.and(other.get(attr::MEDIATOR)).is_none() && !is_identical(other)
    };
    let other_mediator =
        |other: &Action| mediator.zip(other.get(attr::MEDIATOR)).is_some_and(|(own, other)| own != other);
    let found = [
        (
            ".1",
            conflict(report, action, attr::PATH, other_type),
            "cannot be mediated, having another type of action in",
        ),
        (".2", conflict(report, action, attr::PATH, unmediated), "needs a mediator both here and in"),
        (".3", conflict(report, action, attr::PATH, other_mediator), "has another mediator in"),
    ];
    for (case, conflict, what) in found {
        if let Some(conflict) = conflict {
            clash(report, Level::Error, case, action, conflict, &format!("{path} {what}"));
        }
    }
}

pub(super) fn parents<'a>(report: &mut Report<'a>, action: &'a Action) {
    let Some((parent, _)) = action.get(attr::PATH).and_then(|path| path.rsplit_once('/')) else { return };
    let claims = report.index.claims.to(attr::PATH, parent).iter();
    if let Some((other, tags)) = among(report, action, claims, |other| other.action.kind() != Kind::Dir) {
        let (kind, place) = (other.action.kind(), other.place(report.package));
        report.error("", action, format!("{} is below {parent}, a {kind} in {place}{}", action.key(), under(&tags)));
    }
}

/// Names the combination under which two tagged actions of one package clash. Without flavors this is a warning, so
/// that a package which pkglint passes, or in which its checks are waived, is not failed.
pub(super) fn collision<'a>(report: &mut Report<'a>, action: &'a Action) {
    let collides = |other: Claim<'_>| {
        let [own_key, key] = [action, other.action].map(|it| it.action_key().ignoring(|name, _| attr::selects(name)));
        let are_alternatives = is_mediated(action) && is_mediated(other.action) && {
            let choice = [attr::MEDIATOR_VERSION, attr::MEDIATOR_IMPLEMENTATION];
            choice.iter().any(|name| action.get(name) != other.action.get(name))
        };
        std::ptr::eq(other.package, report.package) && own_key != key && !are_alternatives
    };
    let Some((name, value)) = claimed(action).next() else { return };
    let earlier = report.index.claims.to(name, value).iter().take_while(|claim| !claim.is(action));
    let own = earlier.filter(|claim| std::ptr::eq(claim.package, report.package));
    if let Some(conflict) = among(report, action, own, collides)
        && !conflict.1.is_empty()
    {
        let has_flavors = conflict.1.iter().any(|tag| tag.starts_with(attr::FLAVOR));
        let what = format!("{} {value} collides with", action.kind());
        clash(report, if has_flavors { Level::Error } else { Level::Warning }, "", action, conflict, &what);
    }
}
