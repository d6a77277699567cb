//! Telling a mistyped attribute from one that fatpkg merely does not know.

use fatpkg_manifest::text::near_miss;
use fatpkg_manifest::{Action, Kind};

fn attributes_of(kind: Kind) -> &'static [&'static str] {
    match kind {
        Kind::File => &[
            "path",
            "mode",
            "owner",
            "group",
            "preserve",
            "overlay",
            "original_name",
            "timestamp",
            "chash",
            "elfarch",
            "elfbits",
            "elfhash",
            "sysattr",
            "revert-tag",
            "release-note",
            "preserve-version",
            "mountpoint",
        ],
        Kind::Dir => &["path", "mode", "owner", "group", "timestamp", "revert-tag", "salvage-from"],
        Kind::Link | Kind::Hardlink => {
            &["path", "target", "mediator", "mediator-version", "mediator-implementation", "mediator-priority"]
        }
        Kind::Depend => &["fmri", "type", "predicate", "root-image", "ignore-check", "needs-component"],
        Kind::Set => &["name", "value"],
        Kind::License => &["license", "chash", "must-accept", "must-display"],
        Kind::User => &[
            "username",
            "password",
            "uid",
            "gid",
            "group",
            "gcos-field",
            "home-dir",
            "login-shell",
            "group-list",
            "ftpuser",
            "lastchg",
            "min",
            "max",
            "warn",
            "inactive",
            "expire",
            "flag",
        ],
        Kind::Group => &["groupname", "gid"],
        Kind::Driver => &["name", "alias", "class", "perms", "clone_perms", "policy", "privs", "devlink"],
        Kind::Legacy | Kind::Signature => &[],
    }
}

const ON_ANY_ACTION: [&str; 8] =
    ["restart_fmri", "refresh_fmri", "disable_fmri", "suspend_fmri", "reboot-needed", "flavor", "component", "tag"];

/// The attribute of such an action that `name` is a slip for.
pub(crate) fn meant_attribute(kind: Kind, name: &str) -> Option<String> {
    if let Some((family, rest)) = name.split_once('.') {
        let meant = near_miss(family, ["variant", "facet"]).filter(|meant| *meant != family)?;
        return Some(format!("{meant}.{rest}"));
    }
    let known = || attributes_of(kind).iter().copied().chain(ON_ANY_ACTION);
    if known().any(|each| each == name) { None } else { near_miss(name, known()).map(str::to_owned) }
}

/// A sentence for each attribute of `action` that looks mistyped.
pub(crate) fn slips(action: &Action) -> impl Iterator<Item = String> {
    action.attributes().filter_map(|(name, _)| Some(slip(name, &meant_attribute(action.kind(), name)?)))
}

pub(crate) fn slip(name: &str, meant: &str) -> String {
    format!("`{name}` is not a known attribute; did you mean `{meant}`?")
}

/// The type of action that `word` is a slip for.
pub(crate) fn meant_kind(word: &str) -> Option<&'static str> {
    near_miss(word, Kind::ALL.map(Kind::name)).filter(|meant| *meant != word)
}
