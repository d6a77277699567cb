//! The attributes that fatpkg understands: their names, the actions that take them, and their types.
//!
//! Validation, spelling hints and the typed accessors of [`Action`](crate::Action) all read the one table here. An
//! attribute that is not in it is kept, and means nothing.
//!
//! ```
//! use fatpkg_manifest::attr::{self, Preserve};
//! use fatpkg_manifest::Action;
//!
//! let file: Action = "file path=etc/motd mode=0644 preserve=renamenew component=runtime".parse()?;
//! assert_eq!(file.preserve(), Some(Preserve::RenameNew));
//! assert_eq!(file.get(attr::PATH), Some("etc/motd"));
//! assert!(attr::selects(attr::COMPONENT));
//! # Ok::<(), fatpkg_manifest::Problem>(())
//! ```

pub mod setting;

mod names;
mod values;

use std::sync::LazyLock;

pub use names::*;
pub use values::{Mark, Overlay, Preserve, boolean};

use crate::Kind;
use crate::text::near_miss;

/// Begins the name of each variant, as a tag and as a setting.
pub const VARIANT_PREFIX: &str = "variant.";
/// Begins the name of each facet.
pub const FACET_PREFIX: &str = "facet.";

/// What an attribute's values are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Type {
    Text,
    /// See [`boolean`].
    Boolean,
    Number,
    Mode,
    Timestamp,
    Version,
    Preserve,
    Overlay,
}

/// How often an action may have an attribute.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Occurs {
    /// Exactly once.
    Required,
    /// At most once.
    Once,
    /// Any number of times, or as the parser decides for the action's key.
    Many,
}

/// A row of the table.
#[derive(Debug)]
pub(crate) struct Attribute {
    pub(crate) name: &'static str,
    kinds: &'static [Kind],
    pub(crate) value: Type,
    pub(crate) occurs: Occurs,
}

/// The attributes of one type of action, in the table's order.
pub(crate) fn of(kind: Kind) -> &'static [&'static Attribute] {
    static BY_KIND: LazyLock<[Vec<&Attribute>; Kind::ALL.len()]> =
        LazyLock::new(|| Kind::ALL.map(|kind| TABLE.iter().filter(|row| row.kinds.contains(&kind)).collect()));
    &BY_KIND[kind as usize]
}

/// The known attribute of such an action that `name` is a misspelling of.
pub fn misspelling_of(kind: Kind, name: &str) -> Option<String> {
    if let Some((family, rest)) = name.split_once('.') {
        let meant = near_miss(family, ["variant", "facet"])?;
        return (meant != family).then(|| format!("{meant}.{rest}"));
    }
    let known = of(kind).iter().map(|row| row.name);
    if known.clone().any(|known| known == name) { None } else { near_miss(name, known).map(str::to_owned) }
}

/// The ways in which an attribute decides whether its action applies to a target.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SelectionTag {
    /// `variant.NAME`
    Variant,
    /// `facet.NAME`
    Facet,
    /// [`FLAVOR`], and [`NOT_BASELINE`], which restates it for pkg5.
    Flavor,
    /// [`COMPONENT`]
    Component,
}

impl SelectionTag {
    /// How an attribute selects, if it does.
    pub fn of(name: &str) -> Option<Self> {
        match name {
            FLAVOR | NOT_BASELINE => Some(Self::Flavor),
            COMPONENT => Some(Self::Component),
            _ if is_variant(name) => Some(Self::Variant),
            _ if is_facet(name) => Some(Self::Facet),
            _ => None,
        }
    }
}

/// Whether an attribute says who gets its action, rather than what the action delivers.
pub fn selects(name: &str) -> bool {
    SelectionTag::of(name).is_some()
}

/// Whether an attribute tells the builds of a fat package apart: a variant or a flavor.
pub fn selects_build(name: &str) -> bool {
    matches!(SelectionTag::of(name), Some(SelectionTag::Variant | SelectionTag::Flavor))
}

/// Whether an attribute or a setting is named as a variant. [`NOT_BASELINE`] is.
pub fn is_variant(name: &str) -> bool {
    name.starts_with(VARIANT_PREFIX)
}

/// Whether an attribute or a setting is named as a facet.
pub fn is_facet(name: &str) -> bool {
    name.starts_with(FACET_PREFIX)
}

/// Whether an attribute makes a link a mediated one, or ranks it.
pub fn is_mediation(name: &str) -> bool {
    matches!(name, MEDIATOR | MEDIATOR_PRIORITY) || names_mediation(name)
}

/// Whether an attribute tells the links of one mediator apart.
pub fn names_mediation(name: &str) -> bool {
    matches!(name, MEDIATOR_VERSION | MEDIATOR_IMPLEMENTATION)
}

/// Whether an attribute asks for a service to be told of a change, or for a reboot.
pub fn is_actuator(name: &str) -> bool {
    matches!(name, RESTART_FMRI | REFRESH_FMRI | SUSPEND_FMRI | DISABLE_FMRI | REBOOT_NEEDED)
}

/// Whether an attribute only restates the payload's hash, or describes how one repository compressed it.
pub fn restates_payload(name: &str) -> bool {
    matches!(name, CHASH | CSIZE | ELFHASH | CONTENT_HASH)
}

/// Whether publishing works an attribute out from the payload.
pub fn describes_payload(name: &str) -> bool {
    restates_payload(name) || matches!(name, SIZE | ELFARCH | ELFBITS)
}
