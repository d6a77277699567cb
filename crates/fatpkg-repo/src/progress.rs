//! How long work reports on itself.

/// What a stage counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unit {
    /// Packages, files or steps.
    Items,
    /// Bytes.
    Bytes,
}

/// Hears how far an operation has come, possibly from several threads. `()` ignores it.
pub trait Progress: Sync {
    /// A stage begins, and ends the one before.
    fn stage(&self, _name: &str, _total: u64, _unit: Unit) {}

    /// This much more of the stage is done.
    fn advance(&self, _amount: u64) {}
}

impl Progress for () {}
