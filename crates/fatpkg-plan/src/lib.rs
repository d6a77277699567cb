//! From what an image has and what is wanted of it, to a [`Plan`]. Nothing here writes, or needs an image on disk.
//!
//! [`solve`] decides which packages the image will have; [`Plan::new`] works out which paths that changes.
//!
//! ```
//! use std::sync::Arc;
//!
//! use fatpkg_manifest::FmriPattern;
//! use fatpkg_plan::{Goal, Package, Policy, Source, SourceError, State, solve};
//!
//! struct Catalog(Vec<Arc<Package>>);
//!
//! impl Source for Catalog {
//!     fn names(&self, pattern: &FmriPattern) -> Result<Vec<String>, SourceError> {
//!         Ok(self.0.iter().map(|it| it.fmri().name().to_owned()).filter(|it| pattern.matches_name(it)).collect())
//!     }
//!
//!     fn versions(&self, name: &str) -> Result<Vec<Arc<Package>>, SourceError> {
//!         Ok(self.0.iter().filter(|it| it.fmri().name() == name).cloned().collect())
//!     }
//! }
//!
//! let harbor = Package::new("pkg://example/harbor@2".parse()?, "depend type=require fmri=tide".into())?;
//! let tide = Package::new("pkg://example/tide@1".parse()?, String::new())?;
//! let request = Goal::Install(vec!["harbor".parse()?]).into();
//! let wanted = solve(&State::default(), &request, &Policy::default(), &Catalog(vec![harbor.into(), tide.into()]))?;
//! assert_eq!(wanted.slots.iter().map(|slot| slot.fmri.brief()).collect::<Vec<_>>(), ["harbor@2", "tide@1"]);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod as_text;
mod claim;
mod conflict;
mod error;
mod filter;
mod home;
mod isolation;
mod mediation;
mod plan;
mod request;
mod solver;
mod source;
mod state;
mod tree;

pub use claim::Claim;
pub use error::{PlanError, Unsolvable};
pub use filter::{FilterError, base_flavor, filter};
pub use home::{Binding, Home};
pub use isolation::{LIBRARY, LIBRARY_PATH, exported_path, is_soname};
pub use mediation::{Mediation, MediatorChoice};
pub use plan::{AccountChange, Delivery, PackageChange, PathChange, Plan};
pub use request::{Goal, Request};
pub use solver::solve;
pub use source::{Contents, Package, Source, SourceError};
pub use state::{Freeze, Policy, Settings, Slot, State};
pub use tree::{Node, Tree};
