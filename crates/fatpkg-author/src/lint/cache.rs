//! The repositories that a cache directory remembers.

use std::path::{Path, PathBuf};

use fatpkg_manifest::{Problem, text};

use crate::source::read_bytes;

const VERSION: u32 = 1;

/// Why a cache cannot be used.
#[derive(Debug, thiserror::Error, miette::Diagnostic)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages describe the variants")]
pub enum CacheError {
    #[error("cannot read `{}`", file.display())]
    Unreadable { file: PathBuf, source: std::io::Error },

    #[error(transparent)]
    Text(#[from] Problem),

    #[error("`{}` is from a later fatpkg", file.display())]
    UnknownVersion { file: PathBuf },

    #[error("the cache remembers no repository")]
    #[diagnostic(help("name one with -r or -l"))]
    Empty,
}

/// The locations of a run's repositories.
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub struct Cache {
    version: u32,
    /// Those to check against.
    pub reference: Vec<String>,
    /// Those to check.
    pub lint: Vec<String>,
}

impl Cache {
    /// The file in which `directory` keeps it.
    pub fn file(directory: &Path) -> PathBuf {
        directory.join("repositories.json")
    }

    /// What `directory` remembers. A list that is given, and not empty, takes the place of the remembered one.
    pub fn load(directory: &Path, reference: Vec<String>, lint: Vec<String>) -> Result<Self, CacheError> {
        let file = Self::file(directory);
        let mut cache = Self { version: VERSION, reference: Vec::new(), lint: Vec::new() };
        if file.exists() {
            let unreadable = |source| CacheError::Unreadable { file: file.clone(), source };
            let bytes = read_bytes(&file).map_err(unreadable)?;
            let text = text::decode(&file.display().to_string(), &bytes)?;
            cache = serde_json::from_str(&text).map_err(|error| unreadable(std::io::Error::other(error)))?;
            if cache.version != VERSION {
                return Err(CacheError::UnknownVersion { file });
            }
        }
        if !reference.is_empty() {
            cache.reference = reference;
        }
        if !lint.is_empty() {
            cache.lint = lint;
        }
        if cache.reference.is_empty() && cache.lint.is_empty() {
            return Err(CacheError::Empty);
        }
        Ok(cache)
    }

    /// The text of its [`file`](Self::file).
    pub fn to_json(&self) -> String {
        format!("{:#}\n", serde_json::json!(self))
    }
}
