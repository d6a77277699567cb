//! Tools for writing manifests: generate, mogrify, fmt, diff, depend and lint.
//!
//! [`Generate`] reads builds through `fatpkg-import`.

mod cases;
pub mod collections;
pub mod depend;
pub mod diff;
pub mod format;
pub mod lint;
pub mod lookup;
pub mod mogrify;
mod regex;
mod source;
mod spelling;
mod tagging;

pub use fatpkg_import::{Importer as Generate, PayloadSearch, SourceError, unpack};
pub use tagging::assign_tags;
