//! Files of keys, certificates and revocation lists, in PEM or DER.

use std::io::Read;
use std::path::Path;

use fatpkg_manifest::text;
use rustls::pki_types::pem::PemObject;

use super::Unusable;

/// Large enough for a bundle of every public authority, or a long revocation list.
pub(super) const MAX_FILE_BYTES: u64 = 32 << 20;

pub(super) fn read_file(path: &Path) -> Result<Vec<u8>, Unusable> {
    let mut bytes = Vec::new();
    match std::fs::File::open(path).and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)) {
        Ok(size) if size as u64 > MAX_FILE_BYTES => Err(Unusable::new(path.display(), "it is larger than 32 MiB")),
        Ok(_) => Ok(bytes),
        Err(error) => Err(Unusable::new(path.display(), error)),
    }
}

/// The text of a PEM file, without the stray spaces that editors and mail add. `None` if it is something else.
pub(super) fn text_of(bytes: &[u8]) -> Option<String> {
    let text = text::decode("", bytes).unwrap_or_else(|_| String::from_utf8_lossy(bytes));
    let lines = text.split(['\n', '\r']).map(|line| line.trim().trim_start_matches('\u{feff}'));
    text.contains("-----BEGIN ").then(|| lines.filter(|line| !line.is_empty()).flat_map(|line| [line, "\n"]).collect())
}

/// The PEM text of a file, however it was saved. It is empty if the file holds none.
pub fn read_pem(path: &Path) -> Result<String, Unusable> {
    Ok(text_of(&read_file(path)?).unwrap_or_default())
}

/// Every section of one kind.
pub(super) fn sections<T: PemObject>(file: &str, text: &str) -> Result<Vec<T>, Unusable> {
    let all: Result<_, _> = T::pem_slice_iter(text.as_bytes()).collect();
    all.map_err(|_| Unusable::new(file, "a PEM section is cut short or is not base 64"))
}
