//! Getting content back out of a repository, and checking it on the way.

use std::cell::RefCell;
use std::io::{self, Read, Write};

use crate::crypto::digest::{self, Context};
use fatpkg_manifest::{Action, BadValue, Publisher, attr};
use libdeflater::Decompressor;

use super::{Digester, Digests, PayloadHash, WHOLE_LIMIT};
use crate::Repository;
use crate::error::{RepoError, Result};
use crate::layout::Object;

/// Room for a gzip header, with whatever name or comment it has.
const GZIP_OVERHEAD: u64 = 64 << 10;
/// A mirror may have compressed a payload again, and have come out this many times larger than the manifest says.
const WORSE_COMPRESSOR: u64 = 8;
/// The most that one file of a signature's chain may have.
const MAX_CHAIN_BYTES: u64 = 32 << 20;

thread_local! {
    static DECOMPRESSOR: RefCell<Decompressor> = RefCell::default();
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Algorithm {
    Sha1,
    Sha256,
    Sha512,
}

/// The content that a published action calls for, by the strongest hash that the action gives.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Content {
    name: PayloadHash,
    size: Option<u64>,
    packed_size: Option<u64>,
    /// A bound for when `size` is not known.
    max_size: Option<u64>,
    algorithm: Algorithm,
    digest: String,
}

impl TryFrom<&Action> for Content {
    type Error = BadValue;

    fn try_from(action: &Action) -> Result<Self, BadValue> {
        let mut content = Self::from(action.payload().unwrap_or("NOHASH").parse::<PayloadHash>()?);
        (content.size, content.packed_size) = (action.size(), action.compressed_size());
        for (prefix, algorithm) in [("file:sha256:", Algorithm::Sha256), ("file:sha512t_256:", Algorithm::Sha512)] {
            if let Some(digest) = action.values(attr::CONTENT_HASH).find_map(|value| value.strip_prefix(prefix)) {
                (content.algorithm, content.digest) = (algorithm, digest.to_owned());
            }
        }
        Ok(content)
    }
}

impl From<PayloadHash> for Content {
    fn from(name: PayloadHash) -> Self {
        Self {
            size: None,
            packed_size: None,
            max_size: None,
            algorithm: Algorithm::Sha1,
            digest: name.to_string(),
            name,
        }
    }
}

impl Content {
    /// All the content that a published action calls for: its own first, and then a signature's chain.
    pub(crate) fn all_in(action: &Action) -> impl Iterator<Item = Result<Self, BadValue>> {
        let own = action.payload().map(|_| Self::try_from(action));
        let certificate = |hash: PayloadHash| Self::from(hash).with_max_size(MAX_CHAIN_BYTES);
        // The list of hashes starts with the action's own too, of which `own` knows more.
        let chain = PayloadHash::all_in(action).skip(own.iter().len()).map(move |hash| hash.map(certificate));
        own.into_iter().chain(chain)
    }

    pub(super) fn of(name: PayloadHash, plain: &Digests) -> Self {
        Self { size: Some(plain.size), algorithm: Algorithm::Sha512, digest: plain.sha512.clone(), ..name.into() }
    }

    /// The same, but if its size is not known, no more than `max_size` bytes of it are unpacked.
    pub fn with_max_size(self, max_size: u64) -> Self {
        Self { max_size: Some(max_size), ..self }
    }

    /// The same, less what its action says of its compressed size.
    pub(crate) fn however_compressed(self) -> Self {
        Self { packed_size: None, ..self }
    }

    /// The most that its compressed form can have.
    pub(super) fn packed_limit(&self) -> Option<u64> {
        // Deflate spends nine bits on a byte at worst.
        let by_content = self.size.or(self.max_size).map(|size| size.saturating_add(size / 8));
        let by_claim = self.packed_size.map(|size| size.saturating_mul(WORSE_COMPRESSOR));
        let limit = by_content.into_iter().chain(by_claim).min()?.saturating_add(GZIP_OVERHEAD);
        Some(limit.max(self.packed_size.unwrap_or(0)))
    }

    /// Its name in a repository.
    pub fn name(&self) -> &PayloadHash {
        &self.name
    }

    /// Its size, where the action gives one.
    pub fn size(&self) -> Option<u64> {
        self.size
    }

    /// The hash that it must have, in hex.
    pub fn digest(&self) -> &str {
        &self.digest
    }

    /// The hash of what `reader` gives, to compare with [`digest`](Self::digest).
    pub fn digest_of(&self, reader: impl Read) -> io::Result<String> {
        match self.copy_hashing(reader, &mut io::sink()) {
            Ok((_, digest)) => Ok(digest),
            Err(CopyError::Read(error) | CopyError::Write(error)) => Err(error),
        }
    }

    fn hasher(&self) -> Context {
        Context::new(match self.algorithm {
            Algorithm::Sha1 => &digest::SHA1_FOR_LEGACY_USE_ONLY,
            Algorithm::Sha256 => &digest::SHA256,
            Algorithm::Sha512 => &digest::SHA512_256,
        })
    }

    /// Copies everything, and gives its size and hash.
    fn copy_hashing(&self, mut reader: impl Read, out: &mut dyn Write) -> Result<(u64, String), CopyError> {
        let (mut hasher, mut size) = (self.hasher(), 0);
        let mut buffer = vec![0; self.size.map_or(64 << 10, |size| size.clamp(4 << 10, 256 << 10) as usize)];
        loop {
            let count = reader.read(&mut buffer).map_err(CopyError::Read)?;
            if count == 0 {
                return Ok((size, hex::encode(hasher.finish())));
            }
            hasher.update(&buffer[..count]);
            out.write_all(&buffer[..count]).map_err(CopyError::Write)?;
            size += count as u64;
        }
    }

    fn inflate(
        &self,
        mut packed: impl Read,
        packed_size: u64,
        out: &mut dyn Write,
    ) -> Result<(u64, String), CopyError> {
        let size = match self.size {
            // In one piece is faster, and writes nothing before the hash is known.
            Some(size) if size <= WHOLE_LIMIT && packed_size <= 2 * WHOLE_LIMIT => size,
            size => {
                // One byte past the declared size shows that it is too long, without inflating all of a gzip bomb.
                let most = size.or(self.max_size).unwrap_or(u64::MAX).saturating_add(1);
                return self.copy_hashing(flate2::read::GzDecoder::new(packed).take(most), out);
            }
        };
        let (mut bytes, mut plain) = (vec![0; packed_size as usize], vec![0; size as usize]);
        packed.read_exact(&mut bytes).map_err(CopyError::Read)?;
        let length = DECOMPRESSOR.with_borrow_mut(|decompressor| decompressor.gzip_decompress(&bytes, &mut plain));
        let length =
            length.map_err(|_| CopyError::Read(io::Error::other(format!("it is not gzip data of {size} bytes"))))?;
        let mut hasher = self.hasher();
        hasher.update(&plain[..length]);
        let digest = hex::encode(hasher.finish());
        if digest == self.digest {
            out.write_all(&plain[..length]).map_err(CopyError::Write)?;
        }
        Ok((length as u64, digest))
    }
}

pub(super) fn sha256_of(reader: impl Read) -> io::Result<String> {
    Content { algorithm: Algorithm::Sha256, ..PayloadHash(String::new()).into() }.digest_of(reader)
}

/// Notes whether anything was written, after which there is no starting again.
struct TrackedWriter<'w> {
    inner: &'w mut dyn Write,
    has_written: bool,
}

impl Write for TrackedWriter<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.has_written = true;
        self.inner.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.inner.flush()
    }
}

enum CopyError {
    Read(io::Error),
    Write(io::Error),
}

impl Repository {
    /// Writes `content` to `out`, which `destination` names in messages. It never writes much more than the declared
    /// size. On an error, what was written must be thrown away.
    pub fn unpack(
        &self,
        publisher: &Publisher,
        content: &Content,
        out: &mut dyn Write,
        destination: &str,
    ) -> Result<()> {
        let payload = Object::Payload(publisher, &content.name);
        let mut out = TrackedWriter { inner: out, has_written: false };
        loop {
            let result =
                self.unpack_from(payload, self.open_payload(payload, content)?, content, &mut out, destination);
            if !matches!(result, Err(RepoError::Damaged { .. })) {
                return result;
            }
            // It is marked even if it is too late to start again, so that the caller's next attempt passes the caches.
            let could_differ = self.backend.mark_corrupt(payload);
            if !could_differ || out.has_written {
                return result;
            }
            tracing::debug!(hash = %content.name, "fetching a payload again, since its content was wrong");
        }
    }

    /// Checks that a payload is `content`, and gives the digests of its stored bytes.
    pub(crate) fn check_payload(&self, publisher: &Publisher, content: &Content) -> Result<Digests> {
        let payload = Object::Payload(publisher, &content.name);
        let check = || {
            let (reader, size) = self.open_payload(payload, content)?;
            let mut packed = Digester::new(reader);
            self.unpack_from(payload, (&mut packed, size), content, &mut io::sink(), "")?;
            // Whatever follows the gzip data is stored too.
            io::copy(&mut packed, &mut io::sink()).map_err(|source| self.unreadable(payload, source))?;
            Ok(packed.finish().1)
        };
        match check() {
            Err(RepoError::Damaged { .. }) if self.backend.mark_corrupt(payload) => check(),
            result => result,
        }
    }

    /// [`unpack`](Self::unpack), given the compressed bytes of `payload`.
    pub(super) fn unpack_from(
        &self,
        payload: Object<'_>,
        (packed, packed_size): (impl Read, u64),
        content: &Content,
        out: &mut dyn Write,
        destination: &str,
    ) -> Result<()> {
        match content.inflate(packed, packed_size, out) {
            Ok((size, _)) if content.size.is_some_and(|declared| declared != size) => {
                Err(self.damaged(payload, "its content does not have the size that the manifest gives"))
            }
            Ok((size, _)) if content.size.is_none() && content.max_size.is_some_and(|most| size > most) => {
                Err(self.damaged(payload, format!("its content is larger than the limit of {} bytes", size - 1)))
            }
            Ok((_, digest)) if digest != content.digest => {
                Err(self.damaged(payload, format!("its content has the hash {digest}, not {}", content.digest)))
            }
            Ok(_) => Ok(()),
            Err(CopyError::Read(error)) if fatpkg_net::is_read_failure(&error) => Err(self.unreadable(payload, error)),
            Err(CopyError::Read(error)) => Err(self.damaged(payload, error)),
            Err(CopyError::Write(source)) => {
                Err(RepoError::Io { verb: "write", place: destination.to_owned(), source })
            }
        }
    }
}
