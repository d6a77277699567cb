//! Tools for writing manifests.

mod archive;
mod cases;
pub mod collections;
pub mod depend;
pub mod diff;
pub mod format;
mod generate;
pub mod lint;
pub mod mogrify;
mod payloads;
mod regex;
mod source;
mod spelling;
mod tagging;
mod unpack;

pub use generate::{Generate, SourceError};
pub use payloads::PayloadSearch;
pub use tagging::assign_tags;
pub use unpack::unpack;
