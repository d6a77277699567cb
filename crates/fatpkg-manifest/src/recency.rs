//! Which version of a package is the newest.

use crate::lineage::Lineage;
use crate::{Fmri, Timestamp, Version};

/// Orders the versions of one name, oldest first: by their numbers, but on a label by their commits. What is on a label
/// comes after what is not.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Recency<'a> {
    committed: Option<Timestamp>,
    fmri: &'a Fmri,
}

impl Fmri {
    /// Its place among its name's versions, given its place in the version tree if it has one.
    pub fn recency(&self, lineage: Option<&Lineage>) -> Recency<'_> {
        let committed = if lineage.is_some() { self.version().and_then(Version::timestamp) } else { None };
        Recency { committed, fmri: self }
    }
}
