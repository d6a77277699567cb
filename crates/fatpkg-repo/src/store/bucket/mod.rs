//! A repository below a prefix of an S3 bucket, laid out as in a directory.

mod connect;
mod lease;
mod objects;

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use fatpkg_net::{Limits, env_seconds};
use lease::Leases;
use objects::Objects;
use rayon::prelude::*;
use tempfile::TempDir;

use super::{CopySource, DigestLookup, ETag, LockGuard, LockMode, ReadStore, Stream, Swap, VerifyLevel, WriteStore};
use crate::Access;
use crate::error::Result;
use crate::layout::STORE_LOCK;
use crate::location::Place;

/// The largest object that S3 copies in one request.
const COPY_LIMIT: u64 = 5 << 30;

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
    let limits = Limits::from_environment()?;
    let term = env_seconds("FATPKG_LOCK_TERM", 30)?.unwrap_or(Duration::from_secs(u32::MAX.into()));
    let objects = Arc::new(Objects::new(name, prefix, &access.network().with_environment(), &limits)?);
    let leases = Leases::new(&objects, term);
    Ok(Box::new(Bucket { objects, leases, connections: limits.connections, corrupt: Mutex::default() }))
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
        if *name != self.objects.bucket || source.expected.size > COPY_LIMIT {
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
        self.objects.copy(&objects, &source.key, key)
    }

    fn put(&self, key: &str, bytes: &[u8]) -> Result<()> {
        self.objects.write(key, bytes.to_vec())
    }

    fn rename(&self, from: &str, to: &str) -> Result<()> {
        if self.objects.copy(&self.objects, from, to)? { self.objects.delete(from) } else { Ok(()) }
    }

    fn swap(&self, swaps: &[Swap]) -> Result<bool> {
        for swap in swaps {
            fail::fail_point!("repo-step");
            self.leases.check()?;
            if self.objects.write_if(&swap.key, swap.bytes.clone(), swap.expected.as_ref())?.is_none() {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn remove(&self, key: &str) -> Result<()> {
        self.leases.check()?;
        self.objects.delete(key)
    }

    fn remove_tree(&self, key: &str) -> Result<()> {
        self.leases.check()?;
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
