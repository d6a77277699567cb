//! From what an image has and what is wanted of it, to a [`Plan`]. Nothing here writes, or needs an image on disk.
//!
//! [`solve`] decides which packages the image will have; [`Plan::new`] works out which paths that changes.

mod conflict;
mod error;
mod isolation;
mod mediation;
mod plan;
mod request;
mod solver;
mod source;
mod state;
mod tree;

pub use error::{PlanError, Unsolvable};
pub use isolation::{Binding, Home, LIBRARY, LIBRARY_PATH, is_soname};
pub use mediation::{Mediation, MediatorChoice};
pub use plan::{AccountChange, Delivery, PackageChange, PathChange, Plan};
pub use request::{Goal, Request};
pub use solver::solve;
pub use source::{Contents, Package, Source, SourceError};
pub use state::{Freeze, Policy, Settings, Slot, State};
pub use tree::{Claim, Node, Tree};
