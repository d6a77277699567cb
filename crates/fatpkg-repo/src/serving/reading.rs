//! Objects as they are stored, to be sent on unchanged.

use std::fs::File;
use std::io::{self, Cursor, ErrorKind, Read};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use fatpkg_manifest::{Action, Fmri, Kind, Publisher};
use rustix::fs::{Mode, OFlags};

use crate::error::{At, Result};
use crate::layout::Object;
use crate::payload::sha1_hex;
use crate::{PayloadHash, Repository};

/// Something that a publisher has. Nothing else in a repository can be asked for.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Item {
    /// A file of the catalog, such as `catalog.attrs`.
    Catalog(String),
    /// The manifest of a package version.
    Manifest(Fmri),
    /// Compressed content.
    Payload(PayloadHash),
}

/// An open object.
#[non_exhaustive]
pub struct Stored {
    /// Its length in bytes.
    pub size: u64,
    /// Differs whenever its bytes do.
    pub tag: String,
    /// Its bytes.
    pub bytes: StoredBytes,
}

/// Where an object's bytes come from.
pub enum StoredBytes {
    /// A file on this machine.
    File(File),
    /// Anything else.
    Stream(Box<dyn Read + Send>),
}

fn is_catalog_file(name: &str) -> bool {
    (name.starts_with("catalog.") || name.starts_with("update."))
        && name.len() <= 64
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-@".contains(&byte))
}

fn open_file(path: &Path) -> io::Result<Option<Stored>> {
    // Opening a pipe must not wait for a writer.
    let opened = rustix::fs::open(path, OFlags::RDONLY | OFlags::NONBLOCK | OFlags::CLOEXEC, Mode::empty());
    let file = match opened.map_err(io::Error::from) {
        Ok(file) => File::from(file),
        Err(error) => {
            let absent = [ErrorKind::NotFound, ErrorKind::NotADirectory, ErrorKind::InvalidFilename];
            return if absent.contains(&error.kind()) { Ok(None) } else { Err(error) };
        }
    };
    let info = file.metadata()?;
    let tag = format!("{:x}-{:x}.{:x}", info.len(), info.mtime(), info.mtime_nsec());
    Ok(info.is_file().then_some(Stored { size: info.len(), tag, bytes: StoredBytes::File(file) }))
}

fn in_memory(bytes: Vec<u8>) -> Stored {
    Stored { size: bytes.len() as u64, tag: sha1_hex(&bytes), bytes: StoredBytes::Stream(Box::new(Cursor::new(bytes))) }
}

impl Repository {
    /// Whether its objects are files on this machine, so that opening one never waits for the network.
    pub fn has_local_files(&self) -> bool {
        self.backend.local_path(Object::Config(self.backend.version())).is_some()
    }

    /// Whether it is a directory or in a bucket. An archive or a depot has no place for a transaction.
    pub fn can_hold_transactions(&self) -> bool {
        self.backend.write_access().is_ok()
    }

    /// Opens an object, if the publisher has it.
    pub fn open_item(&self, publisher: &Publisher, item: &Item) -> Result<Option<Stored>> {
        let object = match item {
            Item::Catalog(name) if is_catalog_file(name) => Object::Catalog(publisher, name),
            Item::Manifest(fmri) if fmri.version().is_some() => Object::Manifest(publisher, fmri),
            Item::Payload(hash) => Object::Payload(publisher, hash),
            _ => return Ok(None),
        };
        // A client asks for a catalog's files one by one, and they must agree however long a commit takes.
        if let Item::Catalog(name) = item
            && let Some(bytes) = self.backend.pending_catalog(self, publisher).remove(name)
        {
            return Ok(Some(in_memory(bytes)));
        }
        if let Some(path) = self.backend.local_path(object) {
            return open_file(&path).at("read", &path);
        }
        let Item::Payload(hash) = item else {
            return Ok(self.backend.read(object)?.map(|(bytes, _)| in_memory(bytes)));
        };
        let Some((reader, size)) = self.backend.open(object)? else { return Ok(None) };
        Ok(Some(Stored { size, tag: format!("{size:x}-{hash}"), bytes: StoredBytes::Stream(reader) }))
    }

    /// The attributes with which a manifest describes a stored payload: `chash`, `pkg.content-hash` and `pkg.csize`.
    pub fn payload_attributes(&self, publisher: &Publisher, hash: &PayloadHash) -> Result<Option<Action>> {
        Ok(self.stored_digests(Object::Payload(publisher, hash))?.map(|digests| {
            let mut action = Action::new(Kind::File);
            digests.describe_stored(&mut action);
            action
        }))
    }
}
