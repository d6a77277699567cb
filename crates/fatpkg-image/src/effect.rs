//! What an operation does to things on disk that are not simply its packages' own.

use std::fmt;

/// What becomes of something that the administrator or the host has a stake in.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub struct Effect {
    /// Its path from the root, with the links on the way resolved.
    pub path: String,
    /// What happens to it.
    pub kind: EffectKind,
}

/// What happens to something on disk.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum EffectKind {
    /// It is edited or unpackaged, and moves to `lost+found`.
    Displaced,
    /// It is just what a package delivers. The package takes the path over, and gives it back when it goes.
    Adopted,
    /// It keeps its content, which is not the package's or outlives it.
    Kept,
    /// The same, and the package's content goes to this path beside it.
    KeptBeside(String),
    /// Its content moves to this path.
    Renamed(String),
    /// What was there earlier comes back.
    Restored,
    /// A rollback takes it away, since the operation made it.
    Removed,
    /// It is an account file, and some of its lines change.
    Edited,
    /// Its mode or owner changes.
    PermissionsChanged {
        /// What it has.
        from: Permissions,
        /// What it gets.
        to: Permissions,
    },
}

/// A mode and an owner. They are shown as in `0755 0:2`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub struct Permissions {
    /// The permission bits.
    pub mode: u32,
    /// The owner's id.
    pub uid: u32,
    /// The group's id.
    pub gid: u32,
}

impl Permissions {
    pub(crate) fn new(mode: u32, (uid, gid): (u32, u32)) -> Self {
        Self { mode, uid, gid }
    }
}

impl fmt::Display for Permissions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:04o} {}:{}", self.mode, self.uid, self.gid)
    }
}
