//! A repository below a prefix of an S3 bucket, laid out as in a directory.

mod connect;
mod lease;
mod objects;

use std::collections::HashSet;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use lease::Leases;
use objects::Objects;
use rayon::prelude::*;
use tempfile::TempDir;

use super::{Guard, Hold, Sharing, Storage, Swap, Tag};
use crate::Access;
use crate::access::{Limits, seconds};
use crate::error::Result;
use crate::layout::STORE_LOCK;
use crate::payload::Digests;
use crate::payload::transfer::Scrutiny;

/// The largest object that S3 copies in one request.
const COPY_LIMIT: u64 = 5 << 30;

#[derive(Debug)]
pub(crate) struct Bucket {
    objects: Arc<Objects>,
    leases: Leases,
    connections: usize,
    /// Keys whose content was wrong once.
    distrusted: Mutex<HashSet<String>>,
}

impl Bucket {
    /// Makes no request yet.
    pub(crate) fn new(name: &str, prefix: &str, access: &Access) -> Result<Self> {
        let limits = Limits::from_environment()?;
        let term = seconds("FATPKG_LOCK_TERM", 30)?.unwrap_or(Duration::from_secs(u32::MAX.into()));
        let objects = Arc::new(Objects::new(name, prefix, &access.completed(), &limits)?);
        let leases = Leases::new(&objects, term);
        Ok(Self { objects, leases, connections: limits.connections, distrusted: Mutex::default() })
    }

    /// Has the service copy a payload, if it is in this bucket and as `described`. Says whether it did.
    pub(crate) fn copy_from(
        &self,
        source: &Self,
        from: &str,
        to: &str,
        described: &Digests,
        scrutiny: Scrutiny,
    ) -> Result<bool> {
        let is_as_described = |(size, digests): (u64, Option<Digests>)| match digests {
            Some(digests) => digests == *described,
            None => size == described.size && scrutiny == Scrutiny::Size,
        };
        Ok(source.objects.bucket == self.objects.bucket
            && described.size <= COPY_LIMIT
            && source.objects.head(from)?.is_some_and(is_as_described)
            && self.objects.copy(&source.objects, from, to)?)
    }
}

impl Storage for Bucket {
    fn describe(&self, key: &str) -> String {
        self.objects.describe(key)
    }

    fn local_path(&self, _: &str) -> Option<PathBuf> {
        None
    }

    fn read(&self, key: &str) -> Result<Option<(Vec<u8>, Tag)>> {
        self.objects.read(key)
    }

    fn open(&self, key: &str) -> Result<Option<(Box<dyn Read + Send>, u64)>> {
        Ok(self.objects.open(key)?.map(|(reader, size)| (Box::new(reader) as Box<dyn Read + Send>, size)))
    }

    fn size(&self, key: &str) -> Result<Option<u64>> {
        Ok(self.objects.head(key)?.map(|(size, _)| size))
    }

    fn list(&self, key: &str) -> Result<Vec<String>> {
        self.objects.names_below(key)
    }

    fn scratch(&self) -> Result<TempDir> {
        super::local_scratch()
    }

    fn adopt(&self, files: &[(PathBuf, String)]) -> Result<Vec<bool>> {
        files.par_iter().with_max_len(1).map(|(file, key)| self.objects.upload(file, key)).collect()
    }

    fn share(&self, _: &Path, _: &str) -> Result<Sharing> {
        Ok(Sharing::Impossible)
    }

    fn digests(&self, key: &str) -> Result<Option<Option<Digests>>> {
        Ok(self.objects.head(key)?.map_or(Some(None), |(_, digests)| digests.map(Some)))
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
        self.leases.check().and_then(|()| self.objects.delete(key))
    }

    fn remove_tree(&self, key: &str) -> Result<()> {
        self.leases.check().and_then(|()| self.objects.delete_below(key))
    }

    /// A write that has been answered is durable.
    fn flush(&self) -> Result<()> {
        Ok(())
    }

    fn lock(&self, key: &str, hold: Hold) -> Result<Option<Guard>> {
        Ok(match hold {
            // Finding out would cost every publication several requests.
            Hold::IfIdle => None,
            Hold::Pkg5 => Some(Box::new(())),
            Hold::Shared => Some(Box::new(self.leases.shared(key)?)),
            Hold::Exclusive => Some(Box::new(self.leases.exclusive(key, key == STORE_LOCK)?)),
        })
    }

    fn connections(&self) -> Option<usize> {
        Some(self.connections)
    }

    fn distrust(&self, key: &str) -> bool {
        self.distrusted.lock().unwrap_or_else(PoisonError::into_inner).insert(key.to_owned())
    }

    fn bucket(&self) -> Option<&Bucket> {
        Some(self)
    }
}
