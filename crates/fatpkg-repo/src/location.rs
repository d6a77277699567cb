//! Where a repository is.

use std::ffi::OsString;
use std::fmt;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::str::FromStr;

use fatpkg_manifest::BadValue;
use percent_encoding::{AsciiSet, percent_decode_str, percent_encode};

use crate::layout::ESCAPED;

/// A repository's place: a path or a `file:` URI. It prints as an absolute URI.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Location(PathBuf);

impl Location {
    /// The directory, for a repository on this machine.
    pub fn path(&self) -> Option<&Path> {
        Some(&self.0)
    }

    pub(crate) fn directory(&self) -> &Path {
        &self.0
    }
}

impl From<&Path> for Location {
    fn from(path: &Path) -> Self {
        Self(std::path::absolute(path).unwrap_or_else(|_| path.to_owned()).components().collect())
    }
}

impl FromStr for Location {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        let bad = |reason| Err(BadValue::new(text, "a repository location", reason));
        let Some(rest) = text.strip_prefix("file:") else {
            return match text {
                "" => bad("it is empty"),
                _ if text.contains("://") => bad("expected a path or a file: URI"),
                _ => Ok(Path::new(text).into()),
            };
        };
        let path = rest.strip_prefix("//").map_or(rest, |rest| rest.strip_prefix("localhost").unwrap_or(rest));
        if !path.starts_with('/') {
            return bad("a file: URI has an absolute path, as in file:///srv/repo");
        }
        Ok(Path::new(&OsString::from_vec(percent_decode_str(path).collect())).into())
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const IN_PATH: &AsciiSet = &ESCAPED.remove(b'/');
        f.pad(&format!("file://{}/", percent_encode(self.0.as_os_str().as_bytes(), IN_PATH)))
    }
}
