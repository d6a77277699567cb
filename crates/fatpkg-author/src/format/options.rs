//! The choices of layout.

use std::str::FromStr;

use fatpkg_manifest::BadValue;

/// The two orders of `pkgfmt`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Style {
    /// Actions by type.
    V1,
    /// Files, directories and links together, by path.
    #[default]
    V2,
}

impl FromStr for Style {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        match text {
            "v1" => Ok(Self::V1),
            "v2" => Ok(Self::V2),
            _ => Err(BadValue::new(text, "a style", "expected v1 or v2")),
        }
    }
}

/// How to lay a manifest out.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Format {
    /// The order of actions and attributes.
    pub style: Style,
    /// Whether each action stays on one line, however long.
    pub unwrap: bool,
    /// Whether `pkg.debug*` and `pkg.depend.*` attributes are left out.
    pub strip: bool,
}
