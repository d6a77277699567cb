//! Object stores, which hold bytes under keys and know nothing of what the bytes mean.
//!
//! The traits ask no more than S3 can give: whole objects, and a compare-and-swap of one at a time. Every write to a
//! repository that is not behind a depot goes through [`WriteStore`].

mod archive;
#[cfg(feature = "s3")]
mod bucket;
mod directory;

use std::io::Read;
use std::path::{Path, PathBuf};

pub(crate) use archive::Archive;
pub use archive::NewArchive;
#[cfg(feature = "s3")]
pub(crate) use bucket::open_bucket;
pub(crate) use directory::Directory;
use tempfile::{TempDir, TempPath};

use crate::Location;
use crate::error::{At, RepoError, Result};
use crate::payload::Digests;

/// The most that an object may have if it is read into memory from an archive or across a network.
pub(crate) const DOCUMENT_LIMIT: u64 = 1 << 30;

/// Identifies one state of an object.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct ETag(pub(crate) String);

/// An object's bytes, and their number.
pub(crate) type Stream = (Box<dyn Read + Send>, u64);

/// New content for an object that must still be as it was read; `None` if it was absent.
pub(crate) struct Swap {
    pub(crate) key: String,
    pub(crate) expected: Option<ETag>,
    pub(crate) bytes: Vec<u8>,
}

/// Swaps that have the room that they need.
pub(crate) struct StagedSwaps {
    swaps: Vec<Swap>,
    /// In a directory, the new file of each.
    files: Vec<TempPath>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LockMode {
    Shared,
    Exclusive,
    /// Exclusive, or nothing if somebody has it.
    TryExclusive,
    /// The kind of lock that pkg5 takes.
    Pkg5,
}

/// Releases a lock when dropped.
pub(crate) type LockGuard = Box<dyn Send + Sync>;

/// What came of linking a file into a store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LinkOutcome {
    /// The key is that very file.
    Linked,
    /// The key already held another.
    Exists,
    Unsupported,
}

/// What can be told of an object's digests without reading it.
pub(crate) enum DigestLookup {
    Known(Digests),
    /// There is no such object.
    Absent,
    Unknown,
}

/// How far a payload is checked before it is linked, or copied by the service. Whatever passes through this process is
/// always checked whole.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum VerifyLevel {
    Size,
    Hash,
}

/// An object of another repository, which a store may be able to copy without downloading it.
#[cfg_attr(not(feature = "s3"), expect(dead_code, reason = "only buckets copy on the server"))]
pub(crate) struct CopySource<'a> {
    pub(crate) location: &'a Location,
    pub(crate) key: String,
    pub(crate) expected: &'a Digests,
    pub(crate) verify: VerifyLevel,
}

pub(crate) trait ReadStore: Send + Sync + std::fmt::Debug {
    /// How to name a key in a message. The empty key names the store.
    fn describe(&self, key: &str) -> String;

    fn read(&self, key: &str) -> Result<Option<(Vec<u8>, ETag)>>;

    fn open(&self, key: &str) -> Result<Option<Stream>>;

    fn size(&self, key: &str) -> Result<Option<u64>>;

    /// The names directly below a key, in any order.
    fn list(&self, key: &str) -> Result<Vec<String>>;

    /// The file that a key is, if it is one on this machine.
    fn local_path(&self, _key: &str) -> Option<PathBuf> {
        None
    }

    fn digests(&self, _key: &str) -> Result<DigestLookup> {
        Ok(DigestLookup::Unknown)
    }

    /// How many requests to have under way at once, if it is across a network.
    fn connections(&self) -> Option<usize> {
        None
    }

    /// Notes that an object came with the wrong content, and says whether reading it again could give another.
    fn mark_corrupt(&self, _key: &str) -> bool {
        false
    }

    fn damaged(&self, key: &str, reason: &dyn std::fmt::Display) -> RepoError {
        RepoError::Damaged { place: self.describe(key), reason: reason.to_string() }
    }
}

pub(crate) trait WriteStore: ReadStore {
    /// A directory for files that are to be [added](Self::add_files).
    fn scratch(&self) -> Result<TempDir>;

    /// Makes each file the object at its key unless there is one, and says which it took. No key is ever seen, even
    /// after a crash, with less than a whole file.
    fn add_files(&self, files: &[(PathBuf, String)]) -> Result<Vec<bool>>;

    /// Makes the object at `from`, if it is still there, the one at `to` unless there is one. `from` may remain.
    fn add_object(&self, from: &str, to: &str) -> Result<()> {
        if self.size(to)?.is_some() { Ok(()) } else { self.rename(from, to) }
    }

    /// Writes an object that nobody reads before the next [`flush`](Self::flush).
    fn put(&self, key: &str, bytes: &[u8]) -> Result<()>;

    /// Moves an object, if it is still there, to a key that is free or already holds the same bytes.
    fn rename(&self, from: &str, to: &str) -> Result<()>;

    /// Durably replaces objects, in order. Stops and returns `false` at the first that is not as expected.
    fn swap(&self, swaps: &[Swap]) -> Result<bool>;

    /// Takes the room for swaps, and changes nothing that can be seen.
    fn stage_swaps(&self, swaps: Vec<Swap>) -> Result<StagedSwaps> {
        Ok(StagedSwaps { swaps, files: Vec::new() })
    }

    /// [`swap`](Self::swap), which needs no more room.
    fn swap_staged(&self, staged: &StagedSwaps) -> Result<bool> {
        self.swap(&staged.swaps)
    }

    /// Takes the room for a [`rename`](Self::rename), for as long as the result is kept.
    fn prepare_rename(&self, _from: &str, _to: &str) -> Result<Option<TempPath>> {
        Ok(None)
    }

    /// [`swap`](Self::swap) for a full disk. It needs no room for a second copy, but a crash can leave a mixture.
    fn overwrite(&self, swap: &Swap) -> Result<bool> {
        self.swap(std::slice::from_ref(swap))
    }

    /// The permission bits that a file must have to be linked into the store.
    fn reader_bits(&self) -> Result<u32> {
        Ok(0)
    }

    fn remove(&self, key: &str) -> Result<()>;

    /// Removes everything below a key.
    fn remove_tree(&self, key: &str) -> Result<()>;

    /// Makes all that was written durable.
    fn flush(&self) -> Result<()>;

    /// Waits for a lock. `None` only for [`LockMode::TryExclusive`].
    fn lock(&self, key: &str, mode: LockMode) -> Result<Option<LockGuard>>;

    /// Makes an empty directory, where the store has such things.
    fn create_directory(&self, _key: &str) -> Result<()> {
        Ok(())
    }

    /// Makes a finished file the object at a key without copying it.
    fn link_file(&self, _file: &Path, _key: &str) -> Result<LinkOutcome> {
        Ok(LinkOutcome::Unsupported)
    }

    /// Has the service copy an object, if it can and the object is as expected. Says whether it did.
    fn copy_on_server(&self, _source: &CopySource<'_>, _key: &str) -> Result<bool> {
        Ok(false)
    }
}

#[cfg(not(feature = "s3"))]
pub(crate) fn open_bucket(name: &str, prefix: &str, _: &crate::Access) -> Result<Box<dyn WriteStore>> {
    Err(RepoError::S3Disabled(format!("s3://{name}/{prefix}")))
}

/// A scratch directory for a repository that is not on this machine.
pub(crate) fn local_scratch() -> Result<TempDir> {
    TempDir::with_prefix("fatpkg-").at("write in", &std::env::temp_dir())
}

pub(crate) fn in_memory(bytes: Vec<u8>) -> Stream {
    let size = bytes.len() as u64;
    (Box::new(std::io::Cursor::new(bytes)), size)
}
