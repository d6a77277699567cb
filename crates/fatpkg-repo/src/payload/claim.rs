//! What an action says of its payload's stored bytes, which pkg5's client checks.

use std::io;

use fatpkg_manifest::{Action, Kind, attr};

use super::{Digests, GZIP_HASH};

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct StoredClaim {
    size: Option<u64>,
    sha1: Option<String>,
    sha512: Option<String>,
    sha256: Option<String>,
}

impl StoredClaim {
    pub(crate) fn of(action: &Action) -> Self {
        // Clients fetch a certificate by the hash of its content alone.
        if action.kind() == Kind::Signature {
            return Self::default();
        }
        let hash =
            |prefix: &str| Some(action.values(attr::CONTENT_HASH).find_map(|it| it.strip_prefix(prefix))?.into());
        Self {
            size: action.compressed_size(),
            sha1: action.get(attr::CHASH).map(str::to_owned),
            sha512: hash(GZIP_HASH),
            sha256: hash("gzip:sha256:"),
        }
    }

    /// The first attribute that is not true of bytes with these digests. Few manifests give a SHA-256, so `open` gives
    /// the bytes again for that.
    pub(crate) fn false_attribute<R: io::Read>(
        &self,
        stored: &Digests,
        open: impl FnOnce() -> io::Result<R>,
    ) -> io::Result<Option<&'static str>> {
        let differs = |claimed: &Option<String>, actual: &str| claimed.as_deref().is_some_and(|it| it != actual);
        if differs(&self.sha1, &stored.sha1) {
            return Ok(Some(attr::CHASH));
        } else if self.size.is_some_and(|size| size != stored.size) {
            return Ok(Some(attr::CSIZE));
        }
        let is_false = differs(&self.sha512, &stored.sha512)
            || self.sha256.is_some() && differs(&self.sha256, &super::unpack::sha256_of(open()?)?);
        Ok(is_false.then_some(attr::CONTENT_HASH))
    }
}
