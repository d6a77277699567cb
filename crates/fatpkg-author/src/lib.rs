//! Tools for writing manifests.

mod archive;
mod generate;
mod payloads;

pub use generate::{Generate, SourceError};
pub use payloads::PayloadSearch;
