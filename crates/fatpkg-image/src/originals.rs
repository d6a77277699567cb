//! The record of what was in an image before any package claimed its path.

use std::collections::BTreeMap;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::root::Attrs;

/// What it takes to make a path as it was. With neither field, the thing is still in place, and only has to stay.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Original {
    /// Where it waits while a package has its path.
    pub(crate) kept_at: Option<String>,
    /// A directory's own mode and owner, while a package says otherwise.
    pub(crate) attrs: Option<Attrs>,
}

impl Original {
    /// Whether its path says all, as it did for every original in format 1.
    pub(crate) fn is_plain(&self) -> bool {
        *self == Self::default()
    }
}

/// By real path.
#[derive(Clone, Debug, Default)]
pub(crate) struct Originals(pub(crate) BTreeMap<String, Original>);

impl Originals {
    pub(crate) fn are_plain(&self) -> bool {
        self.0.values().all(Original::is_plain)
    }
}

impl Serialize for Originals {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if self.are_plain() { serializer.collect_seq(self.0.keys()) } else { self.0.serialize(serializer) }
    }
}

impl<'de> Deserialize<'de> for Originals {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        #[serde(untagged)]
        enum Stored {
            Whole(BTreeMap<String, Original>),
            Plain(Vec<String>),
        }
        Ok(Self(match Stored::deserialize(deserializer)? {
            Stored::Whole(originals) => originals,
            Stored::Plain(paths) => paths.into_iter().map(|path| (path, Original::default())).collect(),
        }))
    }
}
