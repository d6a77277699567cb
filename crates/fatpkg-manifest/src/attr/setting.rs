//! The names of the `set` actions that fatpkg understands.

use crate::Kind;
use crate::text::near_miss;

/// The package's name and version.
pub const FMRI: &str = "pkg.fmri";
/// The old name of [`FMRI`].
pub const OLD_FMRI: &str = "fmri";
/// One line about the package.
pub const SUMMARY: &str = "pkg.summary";
/// The old name of [`SUMMARY`].
pub const OLD_SUMMARY: &str = "description";
/// A longer text about the package.
pub const DESCRIPTION: &str = "pkg.description";
/// The version as its authors spell it.
pub const HUMAN_VERSION: &str = "pkg.human-version";
/// The package's categories.
pub const CLASSIFICATION: &str = "info.classification";
/// See [`Mark::Obsolete`](super::Mark::Obsolete).
pub const OBSOLETE: &str = "pkg.obsolete";
/// See [`Mark::Renamed`](super::Mark::Renamed).
pub const RENAMED: &str = "pkg.renamed";
/// See [`Mark::Legacy`](super::Mark::Legacy).
pub const LEGACY: &str = "pkg.legacy";
/// Whether the package is installed only by name.
pub const EXPLICIT_INSTALL: &str = "pkg.depend.explicit-install";
/// Keeps an installed incorporation at its version, unless it or one with a covering hold is named.
pub const INSTALL_HOLD: &str = "pkg.depend.install-hold";
/// Versions that other packages go to when this one is removed.
pub const UPDATE_ON_UNINSTALL: &str = "pkg.additional-update-on-uninstall";
/// Other packages that are removed with this one.
pub const UNINSTALL_ON_UNINSTALL: &str = "pkg.additional-uninstall-on-uninstall";
/// The variant for the architecture. Actions are tagged with the same name.
pub const ARCH: &str = "variant.arch";
/// The variant for the kind of zone.
pub const ZONE: &str = "variant.opensolaris.zone";
/// The old spelling of [`ZONE`] as a tag.
pub const OLD_ZONE: &str = "opensolaris.zone";
/// The variant for the kind of image.
pub const IMAGE_TYPE: &str = "variant.opensolaris.imagetype";
/// The package's flavors.
pub const FLAVORS: &str = "pkg.flavor";
/// The package's components, so that the solver needs only the catalog.
pub const COMPONENTS: &str = "pkg.components";
/// The list that a group or fileset was made from, a line in each value.
pub const LIST: &str = "pkg.collection.list";
/// The full version of a package on a label. Other settings that begin with this and a dot go with it.
pub const LINEAGE: &str = "pkg.lineage";
/// In a manifest to be committed to a shadow: the parent's version that has been merged into it.
pub const MERGES: &str = "pkg.lineage.merges";
/// A binary's source, as `NAME:source=VERSION`.
pub const BUILT_FROM: &str = "pkg.lineage.source";
/// The timestamp of the commit before this one. No two commits of a name follow the same one.
pub const FOLLOWS: &str = "pkg.lineage.follows";
/// When the first and the last build of a fat package on a label were published. A commit whose timestamp is ahead of
/// the clock has the first only.
pub const BUILD_TIMES: &str = "pkg.lineage.built";

/// Whether a setting may have one value only.
pub(crate) fn is_single(name: &str) -> bool {
    matches!(name, FMRI | SUMMARY | DESCRIPTION | OBSOLETE | RENAMED | LEGACY | EXPLICIT_INSTALL)
}

/// The setting that `name` is probably a misspelling of. A package may set any name, so this is only a hint.
pub fn misspelling_of(name: &str) -> Option<String> {
    const TYPED: [&str; 10] =
        [FMRI, SUMMARY, DESCRIPTION, HUMAN_VERSION, OBSOLETE, RENAMED, LEGACY, EXPLICIT_INSTALL, FLAVORS, COMPONENTS];
    let Some(meant) = near_miss(name, TYPED) else {
        return if name.contains('.') { super::misspelling_of(Kind::Set, name) } else { None };
    };
    // A locale, or another part, may follow a known name.
    let is_deliberate = name.strip_prefix(meant).is_some_and(|rest| rest.is_empty() || rest.starts_with([':', '.']));
    if is_deliberate { None } else { Some(meant.to_owned()) }
}

#[cfg(test)]
mod tests {
    use super::misspelling_of;

    #[test]
    fn only_a_near_miss_is_a_misspelling() {
        for (name, meant) in
            [("pkg.obsolte", "pkg.obsolete"), ("pkg.human_version", "pkg.human-version"), ("varient.os", "variant.os")]
        {
            assert_eq!(misspelling_of(name).as_deref(), Some(meant));
        }
        for name in ["pkg.summary", "pkg.summary:C", "pkg.purl", "variant.march", "info.summary", "nam"] {
            assert_eq!(misspelling_of(name), None, "{name}");
        }
    }
}
