//! Finding dependencies in two passes, as `pkgdepend` does.
//!
//! [`Generator`] reads a package's files and says which other files they need. [`Resolver`] turns those into the
//! packages that deliver them. Neither runs anything or asks the host, so a cross build resolves as a native one does.

mod batch;
mod combine;
mod delivered;
mod elf;
mod generate;
mod need;
mod python;
mod resolve;
mod script;
mod smf;

pub use batch::{Batch, BatchError, BuiltPackage, ExternalPatterns};
pub use generate::{Generated, Generator, ReservedToken};
pub use resolve::{Resolved, Resolver};
pub(crate) use smf::{SMF_FMRI, is_service_manifest};
