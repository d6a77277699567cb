//! Signing packages, and deciding whether to trust them.
//!
//! Signatures are pkg5's. One covers every action of a manifest but the other signatures, whatever their variants,
//! facets and flavors, so a fat package is signed once and checked before anything is selected from it.

mod algorithm;
mod certificate;
mod chain;
mod pem;
mod revocation;
mod sign;
mod text;
mod trust;
mod verify;

pub use algorithm::Algorithm;
pub use certificate::Certificate;
pub use pem::read_pem;
pub(crate) use sign::pack_certificate;
pub use sign::{SignOutcome, Signer};
pub use trust::{FetchCertificate, Policy, Trust, Untrusted};

/// A file that does not hold the key, certificate or revocation list that it should.
#[derive(Debug, thiserror::Error, miette::Diagnostic)]
#[error("cannot use `{file}`: {reason}")]
pub struct Unusable {
    file: String,
    reason: String,
}

impl Unusable {
    fn new(file: impl ToString, reason: impl ToString) -> Self {
        Self { file: file.to_string(), reason: reason.to_string() }
    }
}
