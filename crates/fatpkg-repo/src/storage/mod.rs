//! The one interface between a repository and whatever holds it.
//!
//! It asks no more than object storage can give: whole objects under keys, and a compare-and-swap of one at a time.

mod archive;
mod bucket;
mod depot;
mod directory;
mod fetch;
mod http;
mod network;

use std::io::Read;
use std::path::{Path, PathBuf};

pub(crate) use archive::Archive;
pub use archive::NewArchive;
pub(crate) use bucket::Bucket;
pub(crate) use depot::Depot;
pub(crate) use directory::Directory;
pub(crate) use fetch::fetch_url;
pub(crate) use network::{is_failure_to_read, pause};
use tempfile::TempDir;

use crate::error::{At, Result};
use crate::payload::Digests;

/// Identifies one state of an object.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Tag(pub(crate) String);

/// New content for an object that must still be as it was read; `None` if it was absent.
pub(crate) struct Swap {
    pub(crate) key: String,
    pub(crate) expected: Option<Tag>,
    pub(crate) bytes: Vec<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Hold {
    Shared,
    Exclusive,
    /// Exclusive, or nothing if somebody has it.
    IfIdle,
    /// The kind of lock that pkg5 takes.
    Pkg5,
}

/// Releases a lock when dropped.
pub(crate) type Guard = Box<dyn Send + Sync>;

/// What came of offering a file to be shared.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Sharing {
    /// The key is that very file.
    Shared,
    /// The key already held another.
    Taken,
    Impossible,
}

pub(crate) trait Storage: Send + Sync + std::fmt::Debug {
    /// How to name a key in a message.
    fn describe(&self, key: &str) -> String;

    /// The file that a key is, if it is one on this machine.
    fn local_path(&self, key: &str) -> Option<PathBuf>;

    fn read(&self, key: &str) -> Result<Option<(Vec<u8>, Tag)>>;

    /// The object's bytes and their number.
    fn open(&self, key: &str) -> Result<Option<(Box<dyn Read + Send>, u64)>>;

    fn size(&self, key: &str) -> Result<Option<u64>>;

    /// The names directly below a key, in any order.
    fn list(&self, key: &str) -> Result<Vec<String>>;

    /// A directory for files that are to be [adopted](Self::adopt).
    fn scratch(&self) -> Result<TempDir>;

    /// Makes each file the object at its key unless there is one, and says which it took. No key is ever seen, even
    /// after a crash, with less than a whole file.
    fn adopt(&self, files: &[(PathBuf, String)]) -> Result<Vec<bool>>;

    /// Makes a finished file the object at a key without copying it.
    fn share(&self, file: &Path, key: &str) -> Result<Sharing>;

    /// Writes an object that nobody reads before the next [`flush`](Self::flush).
    fn put(&self, key: &str, bytes: &[u8]) -> Result<()>;

    /// Moves an object, if it is still there, to a key that is free or already holds the same bytes.
    fn rename(&self, from: &str, to: &str) -> Result<()>;

    /// Durably replaces objects, in order. Stops and returns `false` at the first that is not as expected.
    fn swap(&self, swaps: &[Swap]) -> Result<bool>;

    fn remove(&self, key: &str) -> Result<()>;

    /// Removes everything below a key.
    fn remove_tree(&self, key: &str) -> Result<()>;

    /// Makes all that was written durable.
    fn flush(&self) -> Result<()>;

    /// Waits for a lock. `None` only for [`Hold::IfIdle`].
    fn lock(&self, key: &str, hold: Hold) -> Result<Option<Guard>>;

    /// Whether there is an object and what its digests are, if that can be told without reading it.
    fn digests(&self, _key: &str) -> Result<Option<Option<Digests>>> {
        Ok(None)
    }

    /// How many requests to have under way at once, if it is across a network.
    fn connections(&self) -> Option<usize> {
        None
    }

    /// Notes that an object came with the wrong content, and says whether reading it again could give another.
    fn distrust(&self, _key: &str) -> bool {
        false
    }

    /// Itself, if it is a depot, which takes whole packages and commits them on its own.
    fn depot(&self) -> Option<&Depot> {
        None
    }

    /// Itself, if it is in a bucket, within which the service copies objects.
    fn bucket(&self) -> Option<&Bucket> {
        None
    }
}

/// [`Storage::scratch`], for storage that is not a directory.
fn local_scratch() -> Result<TempDir> {
    TempDir::with_prefix("fatpkg-").at("write in", &std::env::temp_dir())
}

/// [`Storage::open`], for an object that is at hand.
fn in_memory(bytes: Vec<u8>) -> (Box<dyn Read + Send>, u64) {
    let size = bytes.len() as u64;
    (Box::new(std::io::Cursor::new(bytes)), size)
}
