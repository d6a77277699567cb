//! Files of keys and certificates, however an editor saved them.

use std::io::Read;
use std::path::{Path, PathBuf};

use encoding_rs::{UTF_8, UTF_16BE, UTF_16LE};

/// Large enough for a bundle of every public CA, or a long revocation list.
pub const MAX_FILE_BYTES: u64 = 32 << 20;

/// A file that cannot be read, or does not hold what it should.
#[derive(Debug, thiserror::Error)]
#[error("cannot use `{}`: {reason}", file.display())]
#[non_exhaustive]
pub struct FileError {
    /// The file.
    pub file: PathBuf,
    /// What is wrong with it.
    pub reason: String,
}

impl FileError {
    pub(crate) fn new(file: &Path, reason: impl ToString) -> Self {
        Self { file: file.into(), reason: reason.to_string() }
    }
}

/// The bytes of a PEM or DER file, up to [`MAX_FILE_BYTES`].
pub fn read_file(path: &Path) -> Result<Vec<u8>, FileError> {
    let mut bytes = Vec::new();
    match std::fs::File::open(path).and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)) {
        Ok(size) if size as u64 > MAX_FILE_BYTES => Err(FileError::new(path, "it is larger than 32 MiB")),
        Ok(_) => Ok(bytes),
        Err(error) => Err(FileError::new(path, error)),
    }
}

/// The text of a PEM file, without the stray spaces that editors and mail add. `None` if it is something else.
pub fn text_of(bytes: &[u8]) -> Option<String> {
    // A byte order mark overrides this. Without one, UTF-16 shows in the zero byte that pads ASCII.
    let encoding = match bytes {
        [1..=255, 0, ..] => UTF_16LE,
        [0, 1..=255, ..] => UTF_16BE,
        _ => UTF_8,
    };
    let (text, ..) = encoding.decode(bytes);
    if !text.contains("-----BEGIN ") {
        return None;
    }
    let lines = text.split(['\n', '\r']).map(|line| line.trim().trim_start_matches('\u{feff}'));
    Some(lines.filter(|line| !line.is_empty()).flat_map(|line| [line, "\n"]).collect())
}

/// The PEM text of a file, however it was saved. It is empty if the file holds none.
pub fn read(path: &Path) -> Result<String, FileError> {
    Ok(text_of(&read_file(path)?).unwrap_or_default())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_reads_alike_however_it_was_saved() {
        let saved = " -----BEGIN X----- \r\n\r\nAAAA\r\n";
        let marked = format!("\u{feff}{saved}");
        let little = |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<u8>>();
        let big = |text: &str| text.encode_utf16().flat_map(u16::to_be_bytes).collect::<Vec<u8>>();
        for bytes in [saved.into(), little(saved), big(saved), little(&marked), big(&marked), marked.into()] {
            assert_eq!(text_of(&bytes).as_deref(), Some("-----BEGIN X-----\nAAAA\n"));
        }
        assert_eq!(text_of(&[0x30, 0x82, 1, 0]), None);
    }
}
