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
//! assert_eq!(mine[0].get("target"), Some("sparc/sh"));
//! # Ok::<(), fatpkg_manifest::Problems>(())
//! ```

mod action;
mod components;
mod depend;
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
mod select;
mod settings;
mod tags;
pub mod text;
mod timestamp;
mod upstream;
mod validate;
mod version;
mod wildcard;

pub use action::{Action, Essence, Kind};
pub use components::{COMPONENT_TAG, Components};
pub use depend::{DependKind, Dependency};
pub use flavors::{FLAVOR_DECLARATION, FLAVOR_TAG, NOT_BASELINE_TAG};
pub use fmri::{Fmri, Publisher};
pub use lines::{Line, logical_lines};
pub use manifest::Manifest;
pub use path::{ImagePath, Mode};
pub use pattern::FmriPattern;
pub use print::quoted;
pub use problem::{BadValue, Origin, Problem, Problems, with_causes};
pub use select::{Exclusion, Selector};
pub use settings::{Facets, Variants};
pub use tags::{DataSource, TAG, TAG_DESCRIPTIONS, TagAction, TagDescription, TagPattern};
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
