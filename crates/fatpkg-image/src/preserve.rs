//! What becomes of a file, by its `preserve` and `overlay` attributes and by whether it was edited.

use fatpkg_manifest::Version;
use fatpkg_plan::Claim;

/// How what is on disk compares with what was delivered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Condition {
    Absent,
    AsDelivered,
    /// A regular file with other content.
    Edited,
    /// Another kind of thing, or a link to somewhere else.
    Replaced,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Treatment {
    /// Nothing is written, and what is there stays as it is.
    Leave,
    /// What is there keeps its content, and gets the new owner and mode.
    Keep,
    /// The same, and the new content goes beside it with this suffix.
    KeepAndInstallBeside(&'static str),
    Install,
    /// The new content is installed, and the old goes beside it with this suffix.
    InstallAndSetAside(&'static str),
}

/// A file's `preserve` value. Programs are never edited, so theirs does not count.
pub(crate) fn preserve(file: &Claim) -> Option<&str> {
    file.action.get("preserve").filter(|value| *value != "false" && file.action.get("elfhash").is_none())
}

/// Whether a file stays when its package goes.
pub(crate) fn outlives_package(file: &Claim) -> bool {
    matches!(preserve(file), Some("abandon" | "install-only"))
}

pub(crate) fn treatment(old: Option<&Claim>, new: &Claim, condition: Condition) -> Treatment {
    use Condition::{Absent, AsDelivered, Edited, Replaced};
    let is_other_package = old.is_some_and(|old| old.package.name() != new.package.name());
    // To a file that overlays another, that other is just something in the way.
    let old = old.filter(|old| !(is_other_package && new.action.is_true("overlay") && old.get("overlay") == "allow"));
    let uncovers =
        is_other_package && old.is_some_and(|old| old.action.is_true("overlay")) && new.get("overlay") == "allow";
    match (preserve(new), old, condition) {
        (Some("abandon"), ..) | (Some("legacy"), None, Absent) => Treatment::Leave,
        (Some("install-only"), None, Absent) => Treatment::Install,
        (Some("install-only"), ..) => Treatment::Leave,
        (Some("legacy"), Some(old), Absent) if preserve(old) == Some("legacy") => Treatment::Leave,
        (_, None, _) | (_, _, Absent) | (None, _, Replaced) => Treatment::Install,
        (Some(_), _, Replaced) => Treatment::Leave,
        (Some("legacy"), Some(old), _) if preserve(old) == Some("legacy") => Treatment::Keep,
        (Some("legacy"), ..) => Treatment::InstallAndSetAside(".legacy"),
        (None, _, Edited) => Treatment::Install,
        (_, Some(old), _) if uncovers || old.action.payload() == new.action.payload() => Treatment::Keep,
        (_, _, AsDelivered) => Treatment::Install,
        (_, Some(old), Edited) if is_downgrade(old, new) => Treatment::InstallAndSetAside(".update"),
        (Some("renameold"), ..) => Treatment::InstallAndSetAside(".old"),
        (Some("renamenew"), ..) => Treatment::KeepAndInstallBeside(".new"),
        (Some(_), ..) => Treatment::Keep,
    }
}

fn is_downgrade(old: &Claim, new: &Claim) -> bool {
    let own = |claim: &Claim| claim.get("preserve-version").parse::<Version>().ok();
    match (own(old), own(new)) {
        (None, None) => old.package.name() == new.package.name() && new.package.version() < old.package.version(),
        (old, new) => new < old,
    }
}
