//! Telling whether a file or link is still what an operation put there.

use std::io::{ErrorKind, Read};
use std::os::unix::ffi::OsStrExt;

use serde::{Deserialize, Serialize};
use sha1::{Digest as _, Sha1};

use crate::error::Result;
use crate::root::{FileType, Root, Stat};

/// A file's size and time.
pub(super) type Stamp = (u64, (i64, i64));

pub(super) fn stamp_of(found: &Stat) -> Stamp {
    (found.size, found.modified)
}

/// The SHA-1 of a file's content, which for a payload is its name; or that of a link's target, marked as such.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Digest(String);

impl Digest {
    pub(super) fn of_payload(name: &str) -> Self {
        Self(name.to_owned())
    }

    pub(super) fn of_bytes(bytes: &[u8]) -> Self {
        Self(hex::encode(Sha1::digest(bytes)))
    }

    pub(super) fn of_link(target: &[u8]) -> Self {
        Self(format!("link:{}", Self::of_bytes(target).0))
    }

    /// That of what is at a path, if it is a link, or a file that this user can read.
    pub(super) fn read(root: &Root, path: &str, found: &Stat) -> Result<Option<Self>> {
        let mut file = match found.file_type {
            FileType::Link => return Ok(Some(Self::of_link(root.read_link(path)?.as_bytes()))),
            FileType::File => match root.open_file(path) {
                Err(error) if error.io_kind() == Some(ErrorKind::PermissionDenied) => return Ok(None),
                opened => opened?,
            },
            FileType::Dir | FileType::Other => return Ok(None),
        };
        let (mut hasher, mut buffer) = (Sha1::new(), vec![0; found.size.clamp(4 << 10, 256 << 10) as usize]);
        loop {
            match file.read(&mut buffer).map_err(|error| root.failed("read", path, error))? {
                0 => return Ok(Some(Self(hex::encode(hasher.finalize())))),
                count => hasher.update(&buffer[..count]),
            }
        }
    }
}

/// What a journal knows of something that its operation put in place.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Placed<'a> {
    pub(super) digest: Option<&'a Digest>,
    /// It counts only where there is no digest to compare, since an edit can leave it as it was.
    pub(super) stamp: Option<Stamp>,
}

impl Placed<'_> {
    pub(super) fn is_at(&self, root: &Root, path: &str, found: &Stat) -> Result<bool> {
        if !matches!(found.file_type, FileType::File | FileType::Link) {
            return Ok(false);
        }
        if let Some(digest) = self.digest
            && let Some(now) = Digest::read(root, path, found)?
        {
            return Ok(now == *digest);
        }
        Ok(self.stamp.is_none_or(|stamp| stamp == stamp_of(found)))
    }
}
