//! Images: directories that packages are installed into, with their state in three SQLite databases.
//!
//! An [`Image`] answers questions and makes plans. A [`LockedImage`] also applies them: wholly, or not at all. See
//! `docs/image-format.md`.
//!
//! ```
//! use fatpkg_image::{Image, ImageSpec};
//!
//! let directory = tempfile::tempdir()?;
//! let mut spec = ImageSpec::default();
//! spec.settings.variants.set("arch", "sparc");
//! Image::create(directory.path(), spec)?;
//! assert_eq!(Image::open(directory.path())?.flavor()?.to_string(), "is: sparc sparc64");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

pub mod files;
pub mod fleet;

mod accounts;
mod aliases;
mod apply;
mod avoid;
mod catalog;
mod config;
mod create;
mod db;
mod downloads;
mod drift;
mod effect;
mod error;
mod exclude;
mod freeze;
mod history;
mod image;
mod inventory;
mod libraries;
mod library_links;
mod licenses;
mod lock;
mod machine;
mod notes;
mod originals;
mod origins;
mod overrides;
mod patterns;
mod payload;
mod planning;
mod preserve;
mod properties;
mod refresh;
mod repair;
mod reserved;
mod root;
mod search;
mod signatures;
mod staged;
mod tables;
mod tags;
mod trust;
mod verify;
mod why;
mod writers;

pub use apply::{Applied, EditableChanges, Rollback};
pub use config::{Config, Origin, PublisherConfig, SearchPosition, discover_publishers};
pub use create::ImageSpec;
#[allow(deprecated, reason = "it is a released name")]
pub use drift::Departure;
pub use drift::Drift;
pub use effect::{Effect, EffectKind, Permissions};
pub use error::ImageError;
pub use history::{Event, Operation};
pub use image::Image;
pub use inventory::{Inventory, Listed, View};
pub use libraries::LibraryUse;
pub use licenses::LicensePolicy;
pub use lock::LockedImage;
pub use properties::Properties;
pub use signatures::check_signatures;
pub use staged::StagedPlan;
pub use tables::{Answer, BuildOption, Imported, Need, Outside, Recipe, SavedQuery};
pub use tags::TagCall;
pub use verify::Finding;
pub use why::{ActionAnswer, Candidate, PackageAnswer, PathAnswer};
pub use writers::WriterWatch;
