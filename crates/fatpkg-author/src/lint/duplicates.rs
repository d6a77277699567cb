//! Checks of actions that claim the same path, name or id.
//!
//! Each action is compared with the claims before it, and the references come first. So a clash is reported once, at
//! the later action, and never between two references.

use fatpkg_manifest::{Action, FLAVOR_TAG, Kind};
use rustc_hash::{FxHashMap, FxHashSet};

use super::overlap::{Claim, under};
use super::report::{LINTED, Report};
use super::{Level, Package};

/// The claims to each value of each attribute that must be unique, in order.
pub(super) struct Claims<'a>(FxHashMap<(&'static str, &'a str), Vec<Claim<'a>>>);

fn claimed(action: &Action) -> impl Iterator<Item = (&'static str, &str)> {
    let names: &[&str] = match action.kind() {
        Kind::User => &["username", "uid"],
        Kind::Group => &["groupname", "gid"],
        Kind::Driver => &["name"],
        Kind::Legacy => &["pkg"],
        _ => &["path"],
    };
    names.iter().filter_map(|name| Some((*name, action.get(name)?)))
}

impl<'a> Claims<'a> {
    pub(super) fn new(subjects: &'a [Package], references: &[&'a Package]) -> Self {
        let mut claims: FxHashMap<_, Vec<Claim<'a>>> = FxHashMap::default();
        let mut directories = FxHashSet::default();
        for package in references.iter().copied().chain(subjects) {
            // Thousands of packages have the same `dir path=usr`, and one can stand for all.
            let mut is_news =
                |it| Action::kind(it) != Kind::Dir || directories.insert((it, &package.variants, &package.flavors));
            for action in package.manifest.actions.iter().filter(|action| is_news(action)) {
                claimed(action).for_each(|key| claims.entry(key).or_default().push(Claim { package, action }));
            }
        }
        Self(claims)
    }

    fn to(&self, name: &'static str, value: &'a str) -> &[Claim<'a>] {
        self.0.get(&(name, value)).map_or(&[], Vec::as_slice)
    }
}

/// An action that can be installed beside the one being checked, and under which tags.
type Rival<'a> = (Claim<'a>, Vec<String>);

fn among<'a>(
    report: &Report<'a>,
    action: &'a Action,
    mut claims: impl Iterator<Item = &'a Claim<'a>>,
    is_rival: impl Fn(Claim<'a>) -> bool,
) -> Option<Rival<'a>> {
    let own = Claim { package: report.package, action };
    claims.find_map(|other| is_rival(*other).then(|| Some((*other, own.overlap(*other)?))).flatten())
}

/// The first earlier claim to `action`'s value of `name` that `is_rival` accepts.
fn rival<'a>(
    report: &Report<'a>,
    action: &'a Action,
    name: &'static str,
    is_rival: impl Fn(&Action) -> bool,
) -> Option<Rival<'a>> {
    let earlier = report.world.claims.to(name, action.get(name)?).iter().take_while(|claim| !claim.is(action));
    among(report, action, earlier, |other| is_rival(other.action))
}

/// Reports a clash, which either action may waive.
fn clash<'a>(report: &mut Report<'a>, level: Level, case: &str, action: &Action, (other, tags): Rival<'a>, what: &str) {
    let is_waived = report.is_waived(case, action) || report.is_waived(case, other.action);
    let message = format!("{what} {}{}", other.place(report.package), under(&tags));
    report.add_at(level, case, action.origin(), is_waived, message);
}

fn unique<'a>(report: &mut Report<'a>, action: &'a Action, name: &'static str, is_rival: impl Fn(&Action) -> bool) {
    if let Some(rival) = rival(report, action, name, is_rival) {
        let case = if rival.1.is_empty() { ".1" } else { ".2" };
        let what = format!("{name} {} is also delivered by", action.get(name).unwrap_or_default());
        clash(report, Level::Error, case, action, rival, &what);
    }
}

fn unique_in<'a>(report: &mut Report<'a>, action: &'a Action, kind: Kind, name: &'static str) {
    if action.kind() == kind {
        unique(report, action, name, |_| true);
    }
}

fn is_mediated(action: &Action) -> bool {
    action.kind().is_link() && action.get("mediator").is_some()
}

fn overlay_role(action: &Action) -> Option<&str> {
    action.get("overlay").filter(|role| action.kind() == Kind::File && matches!(*role, "allow" | "true"))
}

pub(super) fn paths<'a>(report: &mut Report<'a>, action: &'a Action) {
    let has_content = |action: &Action| matches!(action.kind(), Kind::File | Kind::License);
    let competes = |other: &Action| {
        let is_overlay = overlay_role(action).and(overlay_role(other)).is_some();
        !is_overlay && !is_mediated(action) && !is_mediated(other) && (has_content(action) || has_content(other))
    };
    if claimed(action).any(|(name, _)| name == "path") {
        unique(report, action, "path", competes);
    }
}

pub(super) fn drivers<'a>(report: &mut Report<'a>, action: &'a Action) {
    unique_in(report, action, Kind::Driver, "name");
}

pub(super) fn user_names<'a>(report: &mut Report<'a>, action: &'a Action) {
    unique_in(report, action, Kind::User, "username");
}

pub(super) fn user_ids<'a>(report: &mut Report<'a>, action: &'a Action) {
    unique_in(report, action, Kind::User, "uid");
}

pub(super) fn group_names<'a>(report: &mut Report<'a>, action: &'a Action) {
    unique_in(report, action, Kind::Group, "groupname");
}

pub(super) fn group_ids<'a>(report: &mut Report<'a>, action: &'a Action) {
    unique_in(report, action, Kind::Group, "gid");
}

pub(super) fn legacy_names<'a>(report: &mut Report<'a>, action: &'a Action) {
    unique_in(report, action, Kind::Legacy, "pkg");
}

/// The first attribute in which two actions that share an object disagree.
fn disagreement<'a>(a: &'a Action, b: &'a Action) -> Option<&'a str> {
    let free = ["variant", "facet", "mediator", "target", LINTED, FLAVOR_TAG, "component"];
    let mut names = a.attributes().chain(b.attributes()).map(|(name, _)| name);
    names.find(|name| !free.iter().any(|prefix| name.starts_with(prefix)) && !a.values(name).eq(b.values(name)))
}

pub(super) fn shared<'a>(report: &mut Report<'a>, action: &'a Action) {
    let name = match action.kind() {
        Kind::Dir | Kind::Link | Kind::Hardlink => "path",
        Kind::Legacy => "pkg",
        _ => return,
    };
    let disagrees = |other: &Action| other.kind() == action.kind() && disagreement(action, other).is_some();
    if let Some(rival) = rival(report, action, name, disagrees) {
        let name = disagreement(action, rival.0.action).unwrap_or_default();
        let [own, other] = [action, rival.0.action].map(|it| it.get(name).unwrap_or("unset"));
        let what = format!("the {name} of {} {} is {own}, but {other} in", action.kind(), action.key());
        clash(report, Level::Error, "", action, rival, &what);
    }
}

pub(super) fn path_types<'a>(report: &mut Report<'a>, action: &'a Action) {
    let differs = |other: &Action| other.kind() != action.kind() && !is_mediated(action) && !is_mediated(other);
    if let Some(rival) = rival(report, action, "path", differs).filter(|_| action.kind().has_path()) {
        let what = format!("{} is a {}, but a {} in", action.key(), action.kind(), rival.0.action.kind());
        clash(report, Level::Error, "", action, rival, &what);
    }
}

pub(super) fn overlays<'a>(report: &mut Report<'a>, action: &'a Action) {
    let (role, path) = (overlay_role(action), action.key());
    let all = if action.kind() == Kind::File { report.world.claims.to("path", path) } else { &[] };
    if all.len() < 2 {
        return;
    }
    let any_with = |report: &Report<'a>, role| {
        among(report, action, all.iter(), |other| !other.is(action) && overlay_role(other.action) == Some(role))
    };
    let earlier_with = |report: &Report<'a>, role| rival(report, action, "path", |other| overlay_role(other) == role);
    let (allowing, overlaying) = (any_with(report, "allow"), any_with(report, "true"));
    let mut found = Vec::new();
    match role {
        Some("allow") => {
            if action.get("preserve").is_none() && (allowing.is_some() || overlaying.is_some()) {
                report.error(".1", action, format!("{path} has overlay=allow without `preserve`"));
            }
            let case = if overlaying.is_some() { ".4" } else { ".3" };
            found.push((case, earlier_with(report, role), "also has overlay=allow in"));
        }
        Some(_) => {
            let preserved = allowing.as_ref().is_some_and(|(other, _)| other.action.get("preserve").is_some());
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
        role.zip(overlay_role(other)).is_some_and(|(own, other)| own != other)
            && ["mode", "owner", "group", "sysattr"].iter().any(differs)
    };
    found.push((".6", rival(report, action, "path", mismatches), "has another mode, owner, group or sysattr in"));
    let mixes = |other: &Action| overlay_role(other).is_some() != role.is_some();
    found.push((".7", rival(report, action, "path", mixes), "takes part in an overlay in only one of here and"));
    for (case, rival, what) in found {
        rival.into_iter().for_each(|rival| clash(report, Level::Error, case, action, rival, &format!("{path} {what}")));
    }
}

pub(super) fn mediators<'a>(report: &mut Report<'a>, action: &'a Action) {
    if !action.kind().has_path() {
        return;
    }
    let (mediator, path) = (action.get("mediator"), action.key());
    let is_link_pair = |other: &Action| action.kind().is_link() && other.kind() == action.kind();
    let other_type =
        |other: &Action| other.kind() != action.kind() && (action.kind().is_link() || other.kind().is_link());
    let is_identical =
        |other: &Action| other.get("mediator") == mediator && other.get("target") == action.get("target");
    let unmediated =
        |other: &Action| is_link_pair(other) && mediator.and(other.get("mediator")).is_none() && !is_identical(other);
    let other_mediator = |other: &Action| mediator.zip(other.get("mediator")).is_some_and(|(own, other)| own != other);
    let found = [
        (".1", rival(report, action, "path", other_type), "cannot be mediated, having another type of action in"),
        (".2", rival(report, action, "path", unmediated), "needs a mediator both here and in"),
        (".3", rival(report, action, "path", other_mediator), "has another mediator in"),
    ];
    for (case, rival, what) in found {
        rival.into_iter().for_each(|rival| clash(report, Level::Error, case, action, rival, &format!("{path} {what}")));
    }
}

pub(super) fn parents<'a>(report: &mut Report<'a>, action: &'a Action) {
    let Some((parent, _)) = action.get("path").and_then(|path| path.rsplit_once('/')) else { return };
    let claims = report.world.claims.to("path", parent).iter();
    if let Some((other, tags)) = among(report, action, claims, |other| other.action.kind() != Kind::Dir) {
        let (kind, place) = (other.action.kind(), other.place(report.package));
        report.error("", action, format!("{} is below {parent}, a {kind} in {place}{}", action.key(), under(&tags)));
    }
}

/// Names the combination under which two tagged actions of one package clash. Without flavors this is a warning, so
/// that a package which pkglint passes, or in which its checks are waived, is not failed.
pub(super) fn collision<'a>(report: &mut Report<'a>, action: &'a Action) {
    let is_tag = |name: &str| name == FLAVOR_TAG || name.starts_with("variant.") || name.starts_with("facet.");
    let collides = |other: Claim<'_>| {
        let [own_essence, essence] = [action, other.action].map(|it| it.essence().ignoring(|name, _| is_tag(name)));
        let are_alternatives = is_mediated(action) && is_mediated(other.action) && {
            let choice = ["mediator-version", "mediator-implementation"];
            choice.iter().any(|name| action.get(name) != other.action.get(name))
        };
        std::ptr::eq(other.package, report.package) && own_essence != essence && !are_alternatives
    };
    let Some((name, value)) = claimed(action).next() else { return };
    let earlier = report.world.claims.to(name, value).iter().take_while(|claim| !claim.is(action));
    let own = earlier.filter(|claim| std::ptr::eq(claim.package, report.package));
    if let Some(rival) = among(report, action, own, collides).filter(|(_, tags)| !tags.is_empty()) {
        let has_flavors = rival.1.iter().any(|tag| tag.starts_with(FLAVOR_TAG));
        let what = format!("{} {value} collides with", action.kind());
        clash(report, if has_flavors { Level::Error } else { Level::Warning }, "", action, rival, &what);
    }
}
