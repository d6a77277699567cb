//! Which key holds what.

use fatpkg_manifest::{Fmri, Publisher};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use crate::PayloadHash;
use crate::config::Config;

/// The characters that pkg5 escapes in file names.
pub(crate) const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

pub(crate) const RECORD: &str = "fatpkg/commit.json";
pub(crate) const SCRATCH: &str = "fatpkg/tmp";
/// StoredPayloads while the record is pending, or the configuration changes.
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
