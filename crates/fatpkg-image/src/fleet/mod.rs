//! Planning from repositories, with no image on disk.
//!
//! A [`CatalogIndex`] reads the repositories once, and then makes the [`Plan`](fatpkg_plan::Plan) for any [`Profile`].
//!
//! ```no_run
//! use fatpkg_image::fleet::{CatalogIndex, Profile};
//! use fatpkg_repo::Repository;
//!
//! let repository = Repository::open(&"/srv/fat".parse()?)?;
//! let index = CatalogIndex::read(&repository)?;
//! let mut profile = Profile::default();
//! profile.variants.set("arch", "aarch64");
//! profile.install.push("harbor".parse()?);
//! for delivery in index.plan(&profile)?.deliveries {
//!     assert!(index.origin(&delivery.slot.fmri).is_some());
//! }
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod apply;
mod check;
mod describe;
mod file;
mod index;
mod profile;
mod summary;

pub use check::{CheckFailure, CheckReport};
pub use file::Fleet;
pub use index::CatalogIndex;
pub use profile::Profile;
pub use summary::{PlanSummary, PlannedPackage};

/// The old name of [`CatalogIndex`].
#[deprecated(note = "use `CatalogIndex`")]
pub type Offer<'r> = CatalogIndex<'r>;
/// The old name of [`CheckFailure`].
#[deprecated(note = "use `CheckFailure`")]
pub type Fault = CheckFailure;
/// The old name of [`CheckReport`].
#[deprecated(note = "use `CheckReport`")]
pub type Verdict = CheckReport;
/// The old name of [`PlanSummary`].
#[deprecated(note = "use `PlanSummary`")]
pub type Forecast = PlanSummary;
/// The old name of [`PlannedPackage`].
#[deprecated(note = "use `PlannedPackage`")]
pub type Planned = PlannedPackage;
