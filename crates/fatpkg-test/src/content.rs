//! Sample content, and its stored forms.

use std::io::Write;

use sha1::{Digest, Sha1};

/// Bytes that do not compress.
pub fn noise(size: usize) -> Vec<u8> {
    let next = |state: &u64| Some(state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1));
    std::iter::successors(Some(size as u64), next).flat_map(|it| ((it >> 32) as u32).to_le_bytes()).take(size).collect()
}

/// The SHA-1 that names a payload, in hex.
pub fn hash(content: impl AsRef<[u8]>) -> String {
    hex::encode(Sha1::digest(content))
}

/// Stored, not deflated, so that it differs from what fatpkg would make.
pub fn gzip(content: impl AsRef<[u8]>) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::none());
    encoder.write_all(content.as_ref()).and_then(|()| encoder.finish()).unwrap()
}
