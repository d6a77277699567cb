//! File content: how it is named, described, compressed and checked.

mod claim;
pub(crate) mod copy;
mod elf;
mod pack;
mod unpack;
mod zlib;

use std::fmt;
use std::io::{self, Read, Write};
use std::str::FromStr;

use crate::crypto::digest::{Context, SHA512_256};
pub(crate) use claim::StoredClaim;
use fatpkg_manifest::{Action, BadValue, attr};
pub(crate) use pack::{Compression, ContentInfo, Source};
use serde::{Deserialize, Serialize};
use sha1::{Digest, Sha1};
pub use unpack::Content;

use crate::Repository;
use crate::error::{RepoError, Result};
use crate::layout::Object;
use crate::store::{DigestLookup, Stream};

/// Files up to this size are handled in one piece, which is faster. Larger ones stream, to bound memory.
const WHOLE_LIMIT: u64 = 12 << 20;
/// The most that is downloaded of a payload whose manifest gives no size.
const UNSIZED_LIMIT: u64 = 4 << 30;
pub(crate) const GZIP_HASH: &str = "gzip:sha512t_256:";

/// The SHA-1 of some content, in hex: its name in a repository.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct PayloadHash(String);

impl PayloadHash {
    /// The forty digits.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Every payload that a published action refers to: its own, and a signature's chain of certificates.
    pub(crate) fn all_in(action: &Action) -> impl Iterator<Item = Result<Self, BadValue>> {
        let chain = if action.kind() == fatpkg_manifest::Kind::Signature { action.get(attr::CHAIN) } else { None };
        action.payload().into_iter().chain(chain.unwrap_or_default().split_whitespace()).map(str::parse)
    }
}

impl TryFrom<String> for PayloadHash {
    type Error = BadValue;

    fn try_from(text: String) -> Result<Self, BadValue> {
        if text.len() == 40 && text.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f')) {
            Ok(Self(text))
        } else {
            Err(BadValue::new(&text, "the hash of a payload", "expected 40 hex digits"))
        }
    }
}

impl FromStr for PayloadHash {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        text.to_owned().try_into()
    }
}

impl fmt::Display for PayloadHash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

pub(crate) fn sha1_hex(bytes: &[u8]) -> String {
    hex::encode(Sha1::digest(bytes))
}

/// The size and the two hashes that manifests give for any bytes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Digests {
    pub(crate) size: u64,
    pub(crate) sha1: String,
    pub(crate) sha512: String,
}

impl Digests {
    /// What a published action says of its compressed payload, if it says all of it.
    pub(crate) fn of_stored(action: &Action) -> Option<Self> {
        let sha512 = action.values(attr::CONTENT_HASH).find_map(|value| value.strip_prefix(GZIP_HASH))?;
        Some(Self { size: action.compressed_size()?, sha1: action.get(attr::CHASH)?.into(), sha512: sha512.into() })
    }

    /// Makes `action` describe these as its compressed payload.
    pub(crate) fn describe_stored(&self, action: &mut Action) {
        action.set(attr::CHASH, &self.sha1);
        action.set(attr::CSIZE, &self.size.to_string());
        action.retain(|name, value| name != attr::CONTENT_HASH || !value.starts_with("gzip:"));
        action.add(attr::CONTENT_HASH, &format!("{GZIP_HASH}{}", self.sha512));
    }
}

/// Works out the [`Digests`] of what passes through it.
struct Digester<W> {
    inner: W,
    size: u64,
    sha1: Sha1,
    /// Hashing takes a quarter of publishing's time, and this SHA-512 is twice as fast as the pure Rust one.
    sha512: Context,
}

impl<W> Digester<W> {
    fn new(inner: W) -> Self {
        Self { inner, size: 0, sha1: Sha1::new(), sha512: Context::new(&SHA512_256) }
    }

    fn update(&mut self, bytes: &[u8]) {
        self.size += bytes.len() as u64;
        self.sha1.update(bytes);
        self.sha512.update(bytes);
    }

    fn finish(self) -> (W, Digests) {
        let (sha1, sha512) = (hex::encode(self.sha1.finalize()), hex::encode(self.sha512.finish()));
        (self.inner, Digests { size: self.size, sha1, sha512 })
    }
}

impl<W: Write> Write for Digester<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let written = self.inner.write(bytes)?;
        self.update(&bytes[..written]);
        Ok(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.inner.flush()
    }
}

impl<R: Read> Read for Digester<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.inner.read(buffer)?;
        self.update(&buffer[..count]);
        Ok(count)
    }
}

/// Copies `reader` to `writer`, and gives the digests of what passed.
pub(crate) fn digest_copy<W: Write>(reader: impl Read, writer: W) -> io::Result<(W, Digests)> {
    let mut digester = Digester::new(writer);
    io::copy(&mut io::BufReader::with_capacity(128 << 10, reader), &mut digester)?;
    Ok(digester.finish())
}

impl Repository {
    /// How it compresses new payloads.
    pub(crate) fn compression(&self) -> Result<Compression> {
        let (config, _) = self.config()?;
        Ok(config.get("repository", "compression").unwrap_or_default().parse()?)
    }

    /// The digests of the compressed bytes that are really held for a payload, if there are any.
    pub(crate) fn stored_digests(&self, payload: Object<'_>) -> Result<Option<Digests>> {
        match self.backend.digests(payload)? {
            DigestLookup::Known(digests) => return Ok(Some(digests)),
            DigestLookup::Absent => return Ok(None),
            DigestLookup::Unknown => {}
        }
        let Some((reader, _)) = self.backend.open(payload)? else { return Ok(None) };
        let (_, digests) = digest_copy(reader, io::sink()).map_err(|source| self.unreadable(payload, source))?;
        Ok(Some(digests))
    }

    /// The first attribute of `claim` that is not true of a payload with the digests `stored`.
    pub(crate) fn false_attribute(
        &self,
        payload: Object<'_>,
        claim: &StoredClaim,
        stored: &Digests,
    ) -> Result<Option<&'static str>> {
        let open = || match self.backend.open_within(payload, stored.size).map_err(io::Error::other)? {
            Some((reader, _)) => Ok(reader.take(stored.size)),
            None => Err(io::Error::from(io::ErrorKind::NotFound)),
        };
        claim.false_attribute(stored, open).map_err(|source| self.unreadable(payload, source))
    }

    /// The compressed bytes of a payload that must be there. Every download of one starts here, and has a bound.
    fn open_payload(&self, payload: Object<'_>, content: &Content) -> Result<Stream> {
        let limit = match content.packed_limit() {
            Some(limit) => limit,
            None if self.backend.connections().is_some() => UNSIZED_LIMIT,
            None => u64::MAX,
        };
        let opened = self.backend.open_within(payload, limit)?;
        let (reader, size) = opened.ok_or_else(|| self.damaged(payload, "the payload is missing"))?;
        if size > limit {
            let reason = format!("it has more than the {limit} bytes that the sizes in its manifest allow");
            return Err(self.damaged(payload, reason));
        }
        Ok((reader, size))
    }

    fn unreadable(&self, payload: Object<'_>, source: io::Error) -> RepoError {
        RepoError::Io { verb: "read", place: self.backend.describe(payload), source }
    }
}
