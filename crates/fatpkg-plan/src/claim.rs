//! One package's claim to a path, an account or a licence.

use std::sync::Arc;

use fatpkg_manifest::{Action, Fmri, ImagePath, Kind, attr};

/// An action, and the package that delivers it.
#[derive(Clone, Debug)]
pub struct Claim {
    /// The package.
    pub package: Arc<Fmri>,
    /// The action.
    pub action: Arc<Action>,
}

impl Claim {
    /// The value of an attribute, or nothing.
    pub fn get(&self, name: &str) -> &str {
        self.action.get(name).unwrap_or_default()
    }

    pub(crate) fn agrees_on(&self, other: &Self, names: &[&str]) -> bool {
        names.iter().all(|&name| match name {
            attr::MODE => self.get(name).trim_start_matches('0') == other.get(name).trim_start_matches('0'),
            _ => self.get(name) == other.get(name),
        })
    }

    /// The path that it fills, if it is an action that has one.
    pub fn path(&self) -> Option<ImagePath> {
        if self.action.kind().has_path() { self.action.key().parse().ok() } else { None }
    }

    /// The path that a hard link names.
    pub fn hardlink_target(&self) -> Option<ImagePath> {
        if self.action.kind() == Kind::Hardlink { self.action.target_path() } else { None }
    }
}
