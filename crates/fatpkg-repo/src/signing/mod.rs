//! Signing a repository's packages, and checking them. The signatures themselves are [`fatpkg_signing`]'s.

mod sign;
mod trust;
mod verify;

pub use fatpkg_signing::{Algorithm, Certificate, Policy, Signer, Untrusted, Unusable, read_pem};
pub use sign::SignOutcome;
pub(crate) use sign::pack_certificate;
pub use trust::{FetchCertificate, Trust};
