//! How much a depot does.

/// What a depot offers. Each mode offers all that the ones before it do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Mode {
    /// Payloads only.
    Mirror,
    /// Everything that changes nothing.
    ReadOnly,
    /// Publishing too.
    Publishing,
}
