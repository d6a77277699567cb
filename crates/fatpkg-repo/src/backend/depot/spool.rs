//! Payloads that wait for their package.
//!
//! A depot takes whole packages only. So payloads stay on this machine, where they look stored, until they are sent in
//! a transaction with their manifest.

use std::collections::HashMap;
use std::fs;
use std::path::PathBuf;
use std::sync::{Mutex, OnceLock};

use fatpkg_manifest::Publisher;
use tempfile::TempDir;

use super::{locked, once};
use crate::PayloadHash;
use crate::backend::NewPayload;
use crate::error::{At, Result};
use crate::store::local_scratch;

#[derive(Debug, Default)]
pub(super) struct Spool {
    directory: OnceLock<TempDir>,
    files: Mutex<HashMap<(Publisher, PayloadHash), PathBuf>>,
}

impl Spool {
    pub(super) fn path_of(&self, publisher: &Publisher, hash: &PayloadHash) -> Option<PathBuf> {
        locked(&self.files).get(&(publisher.clone(), hash.clone())).cloned()
    }

    /// A directory from which files can be linked into the spool.
    pub(super) fn scratch(&self) -> Result<TempDir> {
        let directory = once(&self.directory, local_scratch)?.path();
        TempDir::with_prefix_in("", directory).at("write in", directory)
    }

    /// Takes a payload, unless it is waiting already.
    pub(super) fn add(&self, new: &NewPayload<'_>) -> Result<bool> {
        let (mut files, key) = (locked(&self.files), (new.publisher.clone(), new.hash.clone()));
        if files.contains_key(&key) {
            return Ok(false);
        }
        let path = once(&self.directory, local_scratch)?.path().join(format!("{}-{}", new.publisher, new.hash));
        if fs::hard_link(&new.file, &path).is_err() {
            fs::copy(&new.file, &path).at("write", &path)?;
        }
        files.insert(key, path);
        Ok(true)
    }

    /// Frees the space of a payload that the depot now has.
    pub(super) fn remove(&self, publisher: &Publisher, hash: PayloadHash) {
        if let Some(path) = locked(&self.files).remove(&(publisher.clone(), hash)) {
            // The directory goes as a whole in the end.
            let _ = fs::remove_file(path);
        }
    }
}
