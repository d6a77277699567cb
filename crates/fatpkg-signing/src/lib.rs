//! Signing manifests, and deciding whether to trust them.
//!
//! Signatures are pkg5's. One covers every action of a manifest but the other signatures, whatever their variants,
//! facets and flavors, so a fat package is signed once and checked before anything is selected from it.

mod algorithm;
mod certificate;
mod chain;
mod crl;
mod issuance;
mod name;
mod name_constraints;
mod pem;
mod revocation;
mod signer;
mod text;
mod trust;
mod usage;

pub use algorithm::Algorithm;
pub use certificate::Certificate;
pub use pem::{Unusable, read_file, read_pem};
pub use signer::Signer;
pub use trust::{FetchCertificate, MAX_CERTIFICATE_BYTES, Policy, Trust, Untrusted};
