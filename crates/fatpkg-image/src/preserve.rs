//! What becomes of a file, by its `preserve` and `overlay` attributes and by whether it was edited.

use fatpkg_manifest::attr::{self, Overlay, Preserve};
use fatpkg_manifest::{Fmri, Kind};
use fatpkg_plan::{Claim, Package};
use sha1::{Digest, Sha1};

use crate::error::Result;
use crate::root::{MAX_NAME_BYTES, join, split};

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
    /// Nothing is written. What is there stays as it is, except that an `install-only` file gets the new owner and mode.
    Leave,
    /// What is there keeps its content, and gets the new owner and mode.
    Keep,
    /// What is there stays as it is, and the new content goes beside it with this suffix.
    KeepAndInstallBeside(&'static str),
    Install,
    /// The new content is installed, and the old goes beside it with this suffix.
    InstallAndSetAside(&'static str),
}

/// Whether a symbolic link is the user's to change or remove.
pub(crate) fn is_editable_link(link: &Claim) -> bool {
    link.action.kind() == Kind::Link && link.action.is_true(attr::PRESERVE)
}

/// Whether a file stays when its package goes.
pub(crate) fn outlives_package(file: &Claim) -> bool {
    matches!(file.action.preserve(), Some(Preserve::Abandon | Preserve::InstallOnly))
}

/// The path of a file such as `motd.new`. A name that leaves no room for the suffix is cut short, and gets part of its
/// hash so that it is no other file's.
pub(crate) fn companion_path(path: &str, suffix: &str) -> String {
    let (directory, name) = split(path);
    if name.len() + suffix.len() <= MAX_NAME_BYTES {
        return format!("{path}{suffix}");
    }
    let ending = format!("~{}{suffix}", hex::encode(&Sha1::digest(name)[..4]));
    join(directory, &format!("{}{ending}", &name[..name.floor_char_boundary(MAX_NAME_BYTES - ending.len())]))
}

/// Whether a file's new content is a step back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Direction {
    Forward,
    /// Its package goes back, but by its `preserve-version` it reads the newer one's files.
    BackCompatible,
    Back,
}

/// Whether one package's file overlays another's.
pub(crate) fn lies_over(upper: &Claim, lower: &Claim) -> bool {
    upper.package.name() != lower.package.name()
        && upper.action.overlay() == Some(Overlay::True)
        && lower.action.overlay() == Some(Overlay::Allow)
}

pub(crate) fn treatment(old: Option<&Claim>, new: &Claim, condition: Condition, direction: Direction) -> Treatment {
    use Condition::{Absent, AsDelivered, Edited, Replaced};
    let uncovers = old.is_some_and(|old| lies_over(old, new));
    // To a file that overlays another, that other is just something in the way.
    let old = old.filter(|old| !lies_over(new, old));
    let is_legacy = |file: &Claim| file.action.preserve() == Some(Preserve::Legacy);
    let has_same_content = |old: &Claim| old.action.payload() == new.action.payload();
    match (new.action.preserve(), old, condition) {
        (Some(Preserve::Abandon), ..) | (Some(Preserve::Legacy), None, Absent) => Treatment::Leave,
        (Some(Preserve::InstallOnly), None, Absent) => Treatment::Install,
        (Some(Preserve::InstallOnly), ..) => Treatment::Leave,
        (_, None, _) | (_, _, Absent) | (None, _, Replaced | Edited) => Treatment::Install,
        (Some(_), _, Replaced) => Treatment::Leave,
        (Some(Preserve::Legacy), Some(old), _) if !is_legacy(old) => Treatment::InstallAndSetAside(".legacy"),
        (Some(Preserve::Legacy), _, Edited) => Treatment::Keep,
        _ if uncovers => Treatment::Keep,
        (_, Some(old), AsDelivered) if has_same_content(old) => Treatment::Keep,
        (_, _, AsDelivered) => Treatment::Install,
        (_, Some(old), _) if has_same_content(old) && has_same_access(old, new) => Treatment::Keep,
        (_, Some(old), _) if direction == Direction::Back && !has_same_content(old) => {
            Treatment::InstallAndSetAside(".update")
        }
        (_, Some(old), _) if direction == Direction::BackCompatible && !has_same_content(old) => Treatment::Keep,
        (Some(Preserve::RenameOld), ..) => Treatment::InstallAndSetAside(".old"),
        (Some(Preserve::RenameNew), ..) => Treatment::KeepAndInstallBeside(".new"),
        (Some(_), ..) => Treatment::Keep,
    }
}

/// Whether two actions give a file one mode, owner and group.
pub(crate) fn has_same_access(a: &Claim, b: &Claim) -> bool {
    a.action.mode().ok() == b.action.mode().ok() && [attr::OWNER, attr::GROUP].iter().all(|it| a.get(it) == b.get(it))
}

/// Whether a file is written where there is nothing yet. Some values of `preserve` say no.
pub(crate) fn is_installed(file: &Claim) -> bool {
    treatment(None, file, Condition::Absent, Direction::Forward) == Treatment::Install
}

/// By the files' packages, as the solver orders those, and in a downgrade by their own `preserve-version`.
pub(crate) fn direction(old: &Claim, new: &Claim, package: impl Fn(&Fmri) -> Result<Package>) -> Result<Direction> {
    if old.package.name() != new.package.name() || !package(&new.package)?.is_older_than(&package(&old.package)?) {
        return Ok(Direction::Forward);
    }
    Ok(match (old.action.preserve_version(), new.action.preserve_version()) {
        (None, None) => Direction::Back,
        (old, new) if new < old => Direction::Back,
        _ => Direction::BackCompatible,
    })
}
