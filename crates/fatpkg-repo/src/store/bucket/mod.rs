//! A repository below a prefix of an S3 bucket, laid out as in a directory.

mod conditional;
mod connect;
mod lease;
mod objects;
mod payloads;
mod transport;

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use fatpkg_net::{Client, env_seconds};
use lease::Leases;
use objects::Objects;
use payloads::Original;
use rayon::prelude::*;
use tempfile::TempDir;

use super::{CopySource, DigestLookup, ETag, LockGuard, LockMode, ReadStore, Stream, Swap, VerifyLevel, WriteStore};
use crate::Access;
use crate::error::Result;
use crate::layout::{SCRATCH, STORE_LOCK, TRANSACTIONS};
use crate::location::Place;

#[derive(Debug)]
struct Bucket {
    objects: Arc<Objects>,
    leases: Leases,
    connections: usize,
    /// Keys whose content was wrong once.
    corrupt: Mutex<HashSet<String>>,
}

/// Makes no request yet.
pub(crate) fn open_bucket(name: &str, prefix: &str, access: &Access) -> Result<Box<dyn WriteStore>> {
    let client = Client::new(&access.network())?;
    let connections = client.connections();
    let term = env_seconds("FATPKG_LOCK_TERM", 30)?.unwrap_or(Duration::from_secs(u32::MAX.into()));
    let objects = Arc::new(Objects::new(name, prefix, client)?);
    let leases = Leases::new(&objects, term);
    Ok(Box::new(Bucket { objects, leases, connections, corrupt: Mutex::default() }))
}

impl Bucket {
    /// No lock guards a depot's transactions, and one whose `close` lost its lease must still be able to end.
    fn check_may_remove(&self, key: &str) -> Result<()> {
        if key.starts_with(TRANSACTIONS) {
            Ok(())
        } else if key.starts_with(SCRATCH) {
            self.leases.check_store_lock()
        } else {
            self.leases.check()
        }
    }
}

impl ReadStore for Bucket {
    fn describe(&self, key: &str) -> String {
        self.objects.describe(key)
    }

    fn read(&self, key: &str) -> Result<Option<(Vec<u8>, ETag)>> {
        self.objects.read(key)
    }

    fn open(&self, key: &str) -> Result<Option<Stream>> {
        Ok(self.objects.open(key)?.map(|(reader, size)| (Box::new(reader) as _, size)))
    }

    fn size(&self, key: &str) -> Result<Option<u64>> {
        Ok(self.objects.head(key)?.map(|(size, _)| size))
    }

    fn list(&self, key: &str) -> Result<Vec<String>> {
        self.objects.names_below(key)
    }

    fn digests(&self, key: &str) -> Result<DigestLookup> {
        Ok(match self.objects.head(key)? {
            Some((_, Some(digests))) => DigestLookup::Known(digests),
            Some((_, None)) => DigestLookup::Unknown,
            None => DigestLookup::Absent,
        })
    }

    fn connections(&self) -> Option<usize> {
        Some(self.connections)
    }

    fn mark_corrupt(&self, key: &str) -> bool {
        self.corrupt.lock().unwrap_or_else(PoisonError::into_inner).insert(key.to_owned())
    }
}

impl WriteStore for Bucket {
    fn scratch(&self) -> Result<TempDir> {
        super::local_scratch()
    }

    fn add_files(&self, files: &[(PathBuf, String)]) -> Result<Vec<bool>> {
        files.par_iter().with_max_len(1).map(|(file, key)| self.objects.upload(file, key)).collect()
    }

    fn copy_on_server(&self, source: &CopySource<'_>, key: &str) -> Result<bool> {
        let Place::Bucket { name, prefix } = &source.location.0 else { return Ok(false) };
        if *name != self.objects.bucket {
            return Ok(false);
        }
        let objects = self.objects.with_prefix(prefix);
        let is_as_expected = match objects.head(&source.key)? {
            Some((_, Some(digests))) => digests == *source.expected,
            Some((size, None)) => size == source.expected.size && source.verify == VerifyLevel::Size,
            None => false,
        };
        if !is_as_expected {
            return Ok(false);
        }
        let (size, digests) = (source.expected.size, Some(source.expected));
        self.objects.copy_if_absent(&Original { objects: &objects, key: &source.key, size, digests }, key)
    }

    fn add_object(&self, from: &str, to: &str) -> Result<()> {
        if self.objects.head(to)?.is_none()
            && let Some((size, digests)) = self.objects.head(from)?
        {
            let original = Original { objects: &self.objects, key: from, size, digests: digests.as_ref() };
            self.objects.copy_if_absent(&original, to)?;
        }
        Ok(())
    }

    fn put(&self, key: &str, bytes: &[u8]) -> Result<()> {
        self.objects.write(key, bytes.to_vec())
    }

    fn rename(&self, from: &str, to: &str) -> Result<()> {
        self.objects.rename(from, to)
    }

    fn swap(&self, swaps: &[Swap]) -> Result<bool> {
        for swap in swaps {
            fail::fail_point!("repo-step");
            self.leases.check_store_lock()?;
            if self.objects.write_if(&swap.key, swap.bytes.clone(), swap.expected.as_ref())?.is_none() {
                // A writer that took over may have finished this very commit, so it must not be tried again.
                self.leases.check()?;
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn remove(&self, key: &str) -> Result<()> {
        self.check_may_remove(key)?;
        self.objects.delete(key)
    }

    fn remove_tree(&self, key: &str) -> Result<()> {
        self.check_may_remove(key)?;
        self.objects.delete_below(key)
    }

    /// A write that has been answered is durable.
    fn flush(&self) -> Result<()> {
        Ok(())
    }

    fn lock(&self, key: &str, mode: LockMode) -> Result<Option<LockGuard>> {
        Ok(match mode {
            // Finding out would cost every publication several requests.
            LockMode::TryExclusive => None,
            LockMode::Pkg5 => Some(Box::new(())),
            LockMode::Shared => Some(Box::new(self.leases.shared(key)?)),
            LockMode::Exclusive => Some(Box::new(self.leases.exclusive(key, key == STORE_LOCK)?)),
        })
    }
}
