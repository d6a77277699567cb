//! When several claims may share a path.

use fatpkg_manifest::attr::{self, Overlay};
use fatpkg_manifest::{ImagePath, Kind};

use crate::Claim;

pub(crate) const ACCESS: [&str; 3] = [attr::MODE, attr::OWNER, attr::GROUP];

/// The claim that fills `path`, and a sentence if the others do not accept that. `active` are those of `all` that
/// mediation has not set aside.
pub(crate) fn resolve<'a>(
    path: &ImagePath,
    all: &[&Claim],
    active: &[&'a Claim],
) -> (Option<&'a Claim>, Option<String>) {
    if all.len() == 1 {
        return (active.first().copied(), None);
    }
    let winner = active.iter().find(|claim| is_overlay(claim)).or(active.first()).copied();
    let describe = |a: &Claim, b: &Claim, what: &str| {
        let (first, second) = (a.package.brief(), b.package.brief());
        if first == second && a.package != b.package {
            format!("{path}: {} and {} {what}", a.package.without_build(), b.package.without_build())
        } else {
            format!("{path}: {first} and {second} {what}")
        }
    };
    if let Some(other) = all.iter().find(|claim| !claim.agrees_on(all[0], &[attr::MEDIATOR])) {
        return (winner, Some(describe(all[0], other, "deliver it, and not through the same mediator")));
    }
    let Some(winner) = winner else { return (None, None) };
    let mut others = active.iter().copied().filter(|other| !std::ptr::eq(*other, winner) && !is_shared(winner, other));
    let Some(second) = others.next() else { return (Some(winner), None) };
    let third = others.find(|third| !is_shared(second, third));

    let conflict = if let Some(overlay) = [Some(second), third].into_iter().flatten().find(|claim| is_overlay(claim)) {
        Some(describe(winner, overlay, "both overlay it"))
    } else if let Some(reason) = why_not_overlay(winner, second) {
        Some(describe(winner, second, &reason))
    } else {
        // An overlay covers one file only.
        third.map(|third| describe(second, third, "both deliver it"))
    };
    (Some(winner), conflict)
}

fn is_overlay(claim: &Claim) -> bool {
    claim.action.overlay() == Some(Overlay::True)
}

/// Whether both put the very same thing there, in a way that may be shared.
pub(crate) fn is_shared(a: &Claim, b: &Claim) -> bool {
    a.action.kind() == b.action.kind()
        && match a.action.kind() {
            Kind::Dir => a.agrees_on(b, &ACCESS),
            Kind::File => {
                a.package.name() == b.package.name()
                    && a.action.payload() == b.action.payload()
                    && a.agrees_on(b, &ACCESS)
            }
            _ => a.agrees_on(b, &[attr::TARGET]),
        }
}

/// What keeps `winner` from taking a path from `other`.
fn why_not_overlay(winner: &Claim, other: &Claim) -> Option<String> {
    let access = |claim: &Claim| ACCESS.map(|name| claim.get(name)).join(" ");
    let overlays =
        is_overlay(winner) && other.action.overlay() == Some(Overlay::Allow) && !other.get(attr::PRESERVE).is_empty();
    let is_strict = [winner, other].iter().any(|claim| claim.action.denies_overlay_attributes());
    match (winner.action.kind(), other.action.kind()) {
        (a, b) if a != b => Some(format!("deliver it as a {a} and as a {b}")),
        (Kind::File, _) if !overlays => Some("both deliver it".into()),
        (Kind::File, _) if !is_strict || winner.agrees_on(other, &ACCESS) => None,
        (Kind::File | Kind::Dir, _) => Some(format!("give it `{}` and `{}`", access(winner), access(other))),
        _ => Some(format!("link it to `{}` and to `{}`", winner.get(attr::TARGET), other.get(attr::TARGET))),
    }
}
