//! Files of keys, certificates and revocation lists, in PEM or DER.

use std::path::Path;

pub(crate) use fatpkg_net::pem::{MAX_FILE_BYTES, text_of};
use rustls::pki_types::pem::PemObject;

/// A file that does not hold the key, certificate or revocation list that it should.
#[derive(Debug, thiserror::Error, miette::Diagnostic)]
#[error("cannot use `{file}`: {reason}")]
pub struct Unusable {
    file: String,
    reason: String,
}

impl Unusable {
    pub(crate) fn new(file: impl ToString, reason: impl ToString) -> Self {
        Self { file: file.to_string(), reason: reason.to_string() }
    }
}

/// The bytes of a PEM or DER file, which may have 32 MiB at most.
pub fn read_file(path: &Path) -> Result<Vec<u8>, Unusable> {
    fatpkg_net::pem::read_file(path).map_err(|error| Unusable::new(path.display(), error.reason))
}

/// The PEM text of a file, however it was saved. It is empty if the file holds none.
pub fn read_pem(path: &Path) -> Result<String, Unusable> {
    fatpkg_net::pem::read(path).map_err(|error| Unusable::new(path.display(), error.reason))
}

/// Every section of one kind.
pub(crate) fn sections<T: PemObject>(file: &str, text: &str) -> Result<Vec<T>, Unusable> {
    let all: Result<_, _> = T::pem_slice_iter(text.as_bytes()).collect();
    all.map_err(|_| Unusable::new(file, "a PEM section is cut short or is not base 64"))
}
