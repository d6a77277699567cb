//! Manifests and payloads that were fetched ahead, each under its hash.
//!
//! Each is checked again when it is read. One that is missing or damaged is fetched as if it had never been here.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Seek;
use std::path::PathBuf;

use fatpkg_manifest::Fmri;
use fatpkg_repo::Content;
use sha1::{Digest, Sha1};

#[derive(Debug)]
pub(crate) struct Downloads {
    pub(crate) directory: PathBuf,
    /// The hash of each package's manifest.
    pub(crate) manifests: BTreeMap<Fmri, String>,
}

/// The name that a manifest is kept under.
pub(crate) fn manifest_name(bytes: &[u8]) -> String {
    hex::encode(Sha1::digest(bytes))
}

impl Downloads {
    pub(crate) fn manifest(&self, fmri: &Fmri) -> Option<Vec<u8>> {
        let name = self.manifests.get(fmri)?;
        std::fs::read(self.directory.join(name)).ok().filter(|bytes| manifest_name(bytes) == *name)
    }

    /// The uncompressed content, ready to be read.
    pub(crate) fn payload(&self, content: &Content) -> Option<File> {
        let mut file = File::open(self.directory.join(content.name().as_str())).ok()?;
        let size = file.metadata().ok()?.len();
        let is_intact =
            content.size().is_none_or(|it| it == size) && content.digest_of(&file).ok()? == content.digest();
        file.rewind().ok()?;
        is_intact.then_some(file)
    }
}
