//! When several claims may share a path.

use fatpkg_manifest::{ImagePath, Kind};

use crate::Claim;

const ACCESS: [&str; 3] = ["mode", "owner", "group"];

/// The claim that fills `path`, and a sentence if the others do not accept that. `active` are those of `all` that
/// mediation has not set aside.
pub(crate) fn settle<'a>(
    path: &ImagePath,
    all: &[&Claim],
    active: &[&'a Claim],
) -> (Option<&'a Claim>, Option<String>) {
    if all.len() == 1 {
        return (active.first().copied(), None);
    }
    let overlaying = active.iter().find(|claim| claim.action.is_true("overlay"));
    let winner = overlaying.or(active.first()).copied();
    let between =
        |a: &Claim, b: &Claim, what: &str| format!("{path}: {} and {} {what}", a.package.brief(), b.package.brief());
    if let Some(other) = all.iter().find(|claim| !claim.agrees_on(all[0], &["mediator"])) {
        return (winner, Some(between(all[0], other, "deliver it, and not through the same mediator")));
    }
    let dispute = winner.and_then(|winner| {
        let mut others = active.iter().filter(|other| !std::ptr::eq(**other, winner) && !is_shared(winner, other));
        let other = others.next()?;
        let third = others.find(|third| !is_shared(other, third));
        let objection = objection(winner, other).map(|what| between(winner, other, &what));
        let rival = [Some(other), third].into_iter().flatten().find(|claim| claim.action.is_true("overlay"));
        let doubled = rival.map(|rival| between(winner, rival, "both overlay it"));
        doubled.or(objection).or_else(|| third.map(|third| between(other, third, "both deliver it")))
    });
    (winner, dispute)
}

/// Whether both put the very same thing there, in a way that may be shared.
fn is_shared(a: &Claim, b: &Claim) -> bool {
    a.action.kind() == b.action.kind()
        && match a.action.kind() {
            Kind::Dir => a.agrees_on(b, &ACCESS),
            Kind::File => {
                a.package.name() == b.package.name()
                    && a.action.payload() == b.action.payload()
                    && a.agrees_on(b, &ACCESS)
            }
            _ => a.agrees_on(b, &["target"]),
        }
}

/// What keeps `winner` from taking a path from `other`.
fn objection(winner: &Claim, other: &Claim) -> Option<String> {
    let access = |claim: &Claim| ACCESS.map(|name| claim.get(name)).join(" ");
    let overlays =
        winner.action.is_true("overlay") && other.get("overlay") == "allow" && !other.get("preserve").is_empty();
    let is_strict = [winner, other].iter().any(|claim| claim.get("overlay-attributes") == "deny");
    match (winner.action.kind(), other.action.kind()) {
        (a, b) if a != b => Some(format!("deliver it as a {a} and as a {b}")),
        (Kind::File, _) if !overlays => Some("both deliver it".into()),
        (Kind::File, _) if !is_strict || winner.agrees_on(other, &ACCESS) => None,
        (Kind::File | Kind::Dir, _) => Some(format!("give it `{}` and `{}`", access(winner), access(other))),
        _ => Some(format!("link it to `{}` and to `{}`", winner.get("target"), other.get("target"))),
    }
}
