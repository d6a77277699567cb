//! Which key holds what.

use fatpkg_manifest::{BadValue, Fmri, Publisher};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use crate::PayloadHash;
use crate::config::Config;

/// The characters that pkg5 escapes in file names.
pub(crate) const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

pub(crate) const RECORD: &str = "fatpkg/commit.json";
pub(crate) const SCRATCH: &str = "fatpkg/tmp";
/// A depot's open transactions.
pub(crate) const TRANSACTIONS: &str = "fatpkg/trans";
/// Begins the name of a file that is not yet in place.
pub(crate) const TEMPORARY: &str = ".fatpkg-";
/// Held while the record is pending, or the configuration changes.
pub(crate) const COMMIT_LOCK: &str = "fatpkg/commit.lock";
/// Shared by whoever adds payloads or counts on them, and held alone by whoever removes them.
pub(crate) const STORE_LOCK: &str = "fatpkg/store.lock";

/// pkg5's repository layouts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum RepositoryVersion {
    /// One publisher, at the top.
    V3,
    /// Any number of publishers, each under `publisher/`.
    V4,
}

pub(crate) fn escape(text: &str) -> String {
    utf8_percent_encode(text, ESCAPED).to_string()
}

pub(crate) fn unescape(name: &str) -> String {
    percent_decode_str(name).decode_utf8_lossy().into_owned()
}

/// Whether a name in a listing is fatpkg's unfinished file, or the file system's own: a mount point has `lost+found`,
/// and NFS renames a removed file that is still open.
pub(crate) fn is_bookkeeping(name: &str) -> bool {
    name.starts_with(TEMPORARY) || name.starts_with(".nfs") || matches!(name, "lost+found" | ".snapshot" | ".zfs")
}

/// The longest file name. It holds in a bucket too, so that any repository can be copied to a directory.
const MAX_NAME_BYTES: usize = 255;

/// `added` is how many more bytes the file's name will have, and `counted` says so.
fn check_name(text: &str, added: usize, expected: &'static str, counted: &str) -> Result<(), BadValue> {
    let length = added + utf8_percent_encode(text, ESCAPED).map(str::len).sum::<usize>();
    if length <= MAX_NAME_BYTES {
        return Ok(());
    }
    let reason = format!("it takes {length} bytes as a file name{counted}, and the limit is {MAX_NAME_BYTES}");
    Err(BadValue::new(text, expected, reason))
}

/// Refuses a publisher that cannot name a directory.
pub(crate) fn check_publisher_fits(publisher: &Publisher) -> Result<(), BadValue> {
    check_name(publisher.as_str(), 0, "a publisher that a repository can hold", "")
}

/// Refuses a package whose manifest could not be stored, once it has a timestamp.
pub(crate) fn check_fits(fmri: &Fmri) -> Result<(), BadValue> {
    if let Some(publisher) = fmri.publisher() {
        check_publisher_fits(publisher)?;
    }
    check_name(fmri.name(), 0, "a package name that a repository can hold", ", where `/` and `+` take three")?;
    let Some(version) = fmri.version() else { return Ok(()) };
    check_name(
        &version.at(None).to_string(),
        "%3AYYYYMMDDTHHMMSSZ".len(),
        "a version that a repository can hold",
        ", with its timestamp",
    )
}

/// Something that a repository holds, wherever its backend keeps it.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Object<'a> {
    /// The repository's properties, in the file that this version has for them.
    Config(RepositoryVersion),
    /// A publisher's properties.
    PublisherInfo(&'a Publisher),
    /// A file of the catalog, by name.
    Catalog(&'a Publisher, &'a str),
    Manifest(&'a Publisher, &'a Fmri),
    /// What a merged manifest forgets about its builds.
    Provenance(&'a Publisher, &'a Fmri),
    Payload(&'a Publisher, &'a PayloadHash),
}

impl Object<'_> {
    /// Its key in an object store.
    pub(crate) fn key(self, version: RepositoryVersion) -> String {
        let area = |publisher| Area::new(version, publisher);
        match self {
            Self::Config(version) => Config::key(version).into(),
            Self::PublisherInfo(publisher) => area(publisher).key("pub.p5i"),
            Self::Catalog(publisher, file) => area(publisher).catalog(file),
            Self::Manifest(publisher, fmri) => area(publisher).manifest(fmri),
            Self::Provenance(publisher, fmri) => area(publisher).provenance(fmri),
            Self::Payload(publisher, hash) => area(publisher).payload(hash),
        }
    }
}

/// One publisher's part of an object store.
#[derive(Clone, Debug)]
pub(crate) struct Area {
    prefix: String,
}

impl Area {
    pub(crate) fn new(version: RepositoryVersion, publisher: &Publisher) -> Self {
        let prefix = if version == RepositoryVersion::V3 { String::new() } else { format!("publisher/{publisher}/") };
        Self { prefix }
    }

    pub(crate) fn key(&self, within: &str) -> String {
        [&self.prefix, within].concat()
    }

    pub(crate) fn catalog(&self, file: &str) -> String {
        format!("{}catalog/{file}", self.prefix)
    }

    pub(crate) fn versions_of(&self, name: &str) -> String {
        format!("{}pkg/{}", self.prefix, escape(name))
    }

    pub(crate) fn manifest(&self, fmri: &Fmri) -> String {
        self.by_version("pkg", fmri)
    }

    pub(crate) fn provenance(&self, fmri: &Fmri) -> String {
        self.by_version("merged", fmri)
    }

    pub(crate) fn payload(&self, hash: &PayloadHash) -> String {
        format!("{}file/{}/{hash}", self.prefix, &hash.as_str()[..2])
    }

    fn by_version(&self, directory: &str, fmri: &Fmri) -> String {
        let version = fmri.version().map(ToString::to_string).unwrap_or_default();
        // This is done for each package of a catalog, so the key is allocated just once.
        let mut key = String::with_capacity(self.prefix.len() + 2 * (fmri.name().len() + version.len()));
        key.extend([self.prefix.as_str(), directory, "/"]);
        key.extend(
            utf8_percent_encode(fmri.name(), ESCAPED).chain(["/"]).chain(utf8_percent_encode(&version, ESCAPED)),
        );
        key
    }
}
