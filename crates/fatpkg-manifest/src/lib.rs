//! IPS manifests: actions, FMRIs and versions, how they are read and printed, and which actions a machine gets.
//!
//! Nothing here does I/O.
//!
//! ```
//! use fatpkg_manifest::{Manifest, Selector, Variants};
//!
//! let text = "link path=bin/sh target=sparc/sh variant.arch=sparc\nlink path=bin/sh target=i86/sh variant.arch=i386";
//! let manifest = Manifest::parse("sh.p5m", text)?;
//! let variants = Variants::from_iter([("arch", "sparc")]);
//! let mine: Vec<_> = Selector::new(&variants).select(&manifest).collect();
//! assert_eq!(mine.len(), 1);
//! assert_eq!(mine[0].target(), Some("sparc/sh"));
//! # Ok::<(), fatpkg_manifest::Problems>(())
//! ```

pub mod attr;

mod action;
mod components;
mod depend;
mod deprecated;
mod flavors;
mod fmri;
pub mod lineage;
mod lines;
mod manifest;
mod parse;
mod path;
mod pattern;
mod print;
mod problem;
mod recency;
mod resolve;
mod select;
mod settings;
mod size;
mod tags;
pub mod text;
mod timestamp;
mod upstream;
mod validate;
mod version;
mod wildcard;

pub use action::{Action, ActionKey, Kind};
pub use components::Components;
pub use depend::{DependKind, Dependency};
pub use deprecated::*;
pub use fmri::{Fmri, Publisher};
pub use lines::{Line, logical_lines};
pub use manifest::Manifest;
pub use path::{ImagePath, Mode};
pub use pattern::FmriPattern;
pub use print::quoted;
pub use problem::{BadValue, Origin, Problem, Problems, with_causes};
pub use recency::Recency;
pub use resolve::{NameMatch, PatternError};
pub use select::{Exclusion, Selector};
pub use settings::{Facets, Variants};
pub use size::ByteSize;
pub use tags::{DataSource, TAG_DESCRIPTIONS, TagAction, TagDescription, TagPattern};
pub use timestamp::Timestamp;
pub use upstream::canover;
pub use version::Version;
pub use wildcard::Wildcard;

/// Serialises a type as its text, and checks it again when it is read.
macro_rules! serde_as_text {
    ($type:ty) => {
        impl serde::Serialize for $type {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
            }
        }
    };
}

serde_as_text!(Action);
serde_as_text!(Fmri);
serde_as_text!(ImagePath);
serde_as_text!(Publisher);
serde_as_text!(Timestamp);
serde_as_text!(Version);
