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
    Back,
}

pub(crate) fn treatment(old: Option<&Claim>, new: &Claim, condition: Condition, direction: Direction) -> Treatment {
    use Condition::{Absent, AsDelivered, Edited, Replaced};
    let is_other_package = old.is_some_and(|old| old.package.name() != new.package.name());
    let lies_over = |upper: &Claim, lower: &Claim| {
        is_other_package
            && upper.action.overlay() == Some(Overlay::True)
            && lower.action.overlay() == Some(Overlay::Allow)
    };
    let uncovers = old.is_some_and(|old| lies_over(old, new));
    // To a file that overlays another, that other is just something in the way.
    let old = old.filter(|old| !lies_over(new, old));
    match (new.action.preserve(), old, condition) {
        (Some(Preserve::Abandon), ..) | (Some(Preserve::Legacy), None, Absent) => Treatment::Leave,
        (Some(Preserve::InstallOnly), None, Absent) => Treatment::Install,
        (Some(Preserve::InstallOnly), ..) => Treatment::Leave,
        (Some(Preserve::Legacy), Some(old), Absent) if old.action.preserve() == Some(Preserve::Legacy) => {
            Treatment::Leave
        }
        (_, None, _) | (_, _, Absent) | (None, _, Replaced) => Treatment::Install,
        (Some(_), _, Replaced) => Treatment::Leave,
        (Some(Preserve::Legacy), Some(old), _) if old.action.preserve() == Some(Preserve::Legacy) => Treatment::Keep,
        (Some(Preserve::Legacy), ..) => Treatment::InstallAndSetAside(".legacy"),
        (None, _, Edited) => Treatment::Install,
        (_, Some(old), _) if uncovers || old.action.payload() == new.action.payload() => Treatment::Keep,
        (_, _, AsDelivered) => Treatment::Install,
        (_, _, Edited) if direction == Direction::Back => Treatment::InstallAndSetAside(".update"),
        (Some(Preserve::RenameOld), ..) => Treatment::InstallAndSetAside(".old"),
        (Some(Preserve::RenameNew), ..) => Treatment::KeepAndInstallBeside(".new"),
        (Some(_), ..) => Treatment::Keep,
    }
}

/// By the files' own `preserve-version`, or else by their packages, as the solver orders those.
pub(crate) fn is_downgrade(old: &Claim, new: &Claim, package: impl Fn(&Fmri) -> Result<Package>) -> Result<bool> {
    Ok(match (old.action.preserve_version(), new.action.preserve_version()) {
        (None, None) if old.package.name() != new.package.name() => false,
        (None, None) => package(&new.package)?.is_older_than(&package(&old.package)?),
        (old, new) => new < old,
    })
}
