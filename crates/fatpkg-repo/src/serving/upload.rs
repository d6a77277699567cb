//! Taking actions and payloads into a transaction.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::path::{Path, PathBuf};

use fatpkg_manifest::{Action, Kind, Manifest, attr, text};
use flate2::bufread::GzDecoder;
use rayon::prelude::*;
use sha1::{Digest, Sha1};
use sha2::Sha512_256;

use super::transaction::{Result, random_token, scratch_guard};
use super::{Transaction, TransactionError};
use crate::PayloadHash;
use crate::backend::NewAction;
use crate::config::read_list;
use crate::error::At;
use crate::in_flight::Direction;
use crate::payload::{Compression, Source};
use crate::signing::pack_certificate;
use crate::store::LinkOutcome;

/// A payload that was received and checked. Its key spells all this out, so one listing describes every upload.
pub(super) struct Upload {
    pub(super) hash: PayloadHash,
    pub(super) size: u64,
    pub(super) sha512: String,
    pub(super) packed_size: u64,
}

impl Upload {
    pub(super) fn name(&self) -> String {
        format!("{}-{}-{}-{}", self.hash, self.size, self.sha512, self.packed_size)
    }

    pub(super) fn from_name(name: &str) -> Option<Self> {
        let mut parts = name.split('-');
        Some(Self {
            hash: parts.next()?.parse().ok()?,
            size: parts.next()?.parse().ok()?,
            sha512: parts.next()?.to_owned(),
            packed_size: parts.next()?.parse().ok()?,
        })
    }
}

fn cut_off(error: io::Error) -> TransactionError {
    TransactionError::Refused(format!("the upload did not arrive whole: {error}"))
}

fn not_gzip(error: io::Error) -> TransactionError {
    TransactionError::Refused(format!("the upload is not gzip data: {error}"))
}

/// Gives `take` all that `reader` has, which may be `limit` bytes at most, and returns how many there were.
fn drain(
    mut reader: impl Read,
    (what, limit): (&'static str, u64),
    unreadable: fn(io::Error) -> TransactionError,
    mut take: impl FnMut(&[u8]) -> Result<()>,
) -> Result<u64> {
    let (mut buffer, mut total) = (vec![0; 64 << 10], 0);
    loop {
        let count = reader.read(&mut buffer).map_err(unreadable)?;
        total += count as u64;
        match count {
            0 => return Ok(total),
            _ if total > limit => return Err(TransactionError::TooLarge { what, limit }),
            _ => take(&buffer[..count])?,
        }
    }
}

impl Transaction<'_> {
    /// Takes a payload that is already compressed, if its content has the hash that names it.
    pub fn add_compressed(&self, hash: &PayloadHash, body: impl Read) -> Result<()> {
        let _session = scratch_guard(self.repository)?;
        let scratch = self.store.scratch()?;
        let file = self.receive(body, scratch.path())?;
        self.keep(file, hash)
    }

    /// Takes a payload that is not compressed, which is how pkg5 sends a signature's chain of certificates.
    pub fn add_content(&self, body: impl Read) -> Result<()> {
        self.compress(body, &mut Action::new(Kind::Signature))
    }

    /// Takes one action, with its content if it has any. A value in pkg5's spelling of a list stands for several.
    pub fn add_action(&self, kind: Kind, attributes: &[(String, String)], body: Option<impl Read>) -> Result<()> {
        let mut action = Action::new(kind);
        for (name, raw) in attributes.iter().filter(|(name, _)| name != "hash") {
            if name.is_empty() || name.contains(|c: char| c.is_whitespace() || "\"'".contains(c)) {
                return Err(TransactionError::Refused(format!("`{name}` cannot name an attribute")));
            }
            for value in read_list(raw).unwrap_or_else(|| vec![raw.clone()]) {
                action.add(name, &value);
            }
        }
        self.check(&Manifest::parse("action", &action.to_string())?)?;
        self.take_content(&mut action, body)?;
        self.record(&format!("{action}\n"))
    }

    /// Takes actions with their plain content: all of them, or none.
    pub(crate) fn add_actions(&self, actions: &[NewAction]) -> Result<()> {
        self.check(&actions.iter().map(|new| new.action.clone()).collect())?;
        let take = |NewAction { action, content }: &NewAction| {
            let body = content.as_ref().map(|file| File::open(file).at("read", file)).transpose()?;
            let mut action = action.clone();
            self.take_content(&mut action, body)?;
            Ok(format!("{action}\n"))
        };
        self.record(&self.repository.with_io_pool(|| actions.par_iter().map(take).collect::<Result<String>>())?)
    }

    fn take_content(&self, action: &mut Action, body: Option<impl Read>) -> Result<()> {
        let kind = action.kind();
        match body {
            // A signature covers its own attributes, so it only gains what its signer counted on.
            Some(body) if kind == Kind::Signature => {
                let mut described = Action::new(kind);
                self.compress(body, &mut described)?;
                action.set_payload(described.payload().unwrap_or_default());
            }
            Some(body) if kind.has_payload() => self.compress(body, action)?,
            None if matches!(kind, Kind::File | Kind::License) => self.compress(io::empty(), action)?,
            _ => {}
        }
        Ok(())
    }

    /// Takes actions whose payloads are sent separately, as a manifest that may be compressed.
    pub fn add_manifest(&self, body: impl Read) -> Result<()> {
        let (limit, mut body) = (self.limits.manifest_bytes, BufReader::new(body));
        let read = if body.fill_buf().map_err(cut_off)?.starts_with(&[0x1f]) {
            Direction::Upload.read_manifest(GzDecoder::new(body), limit).map_err(not_gzip)?
        } else {
            Direction::Upload.read_manifest(body, limit).map_err(cut_off)?
        };
        let (bytes, _turn) = read.ok_or(TransactionError::TooLarge { what: "manifest", limit })?;
        let text = text::decode("manifest", &bytes)?;
        self.check(&Manifest::parse("manifest", &text)?)?;
        // It is kept as it came, so that it keeps its size and its line numbers.
        self.record(&text)
    }

    fn check(&self, manifest: &Manifest) -> Result<()> {
        if self.purpose.append && manifest.actions.iter().any(|action| action.kind() != Kind::Signature) {
            return Err(TransactionError::Refused("only signatures can be added to a published package".into()));
        }
        Ok(fatpkg_manifest::Problems(manifest.actions.iter().flat_map(Action::problems).collect()).or(())?)
    }

    fn record(&self, text: &str) -> Result<()> {
        let name = format!("{:020}-{}-{}", jiff::Timestamp::now().as_nanosecond(), random_token()?, text.len());
        self.store.put(&self.key(&format!("actions/{name}")), text.as_bytes())?;
        self.check_still_open()
    }

    fn receive(&self, body: impl Read, scratch: &Path) -> Result<PathBuf> {
        let path = scratch.join("received");
        let mut file = File::create_new(&path).at("write", &path)?;
        let mut kept_alive = std::time::Instant::now();
        drain(body, ("payload", self.limits.payload_bytes), cut_off, |part| {
            if kept_alive.elapsed() > self.limits.idle / 4 {
                kept_alive = std::time::Instant::now();
                self.keep_alive();
            }
            Ok(file.write_all(part).at("write", &path)?)
        })?;
        Ok(path)
    }

    /// Takes plain content, and has `action` describe it.
    fn compress(&self, body: impl Read, action: &mut Action) -> Result<()> {
        let _session = scratch_guard(self.repository)?;
        let scratch = self.store.scratch()?;
        let plain = self.receive(body, scratch.path())?;
        let source = Source::read(&plain)?;
        let (hash, packed) = (source.info.hash(), scratch.path().join("packed"));
        // An action that is being copied may be signed, so what it truly says stays as it is.
        if source.info.is_described_by(action) {
            action.set_payload(hash.as_str());
        } else {
            source.info.describe(action);
        }
        let compression = self.repository.compression()?;
        if action.kind() == Kind::Signature {
            pack_certificate(&plain, &packed)?;
        } else if let Some(chash) = action.get(attr::CHASH)
            && compression == Compression::Fast
        {
            source.compress_to_match(&packed, |digests| Ok(digests.sha1 == chash))?;
        } else {
            source.compress(&packed, compression)?;
        }
        self.keep(packed, &hash)
    }

    fn keep(&self, file: PathBuf, hash: &PayloadHash) -> Result<()> {
        let mut packed = BufReader::with_capacity(64 << 10, File::open(&file).at("read", &file)?);
        let (mut sha1, mut sha512) = (Sha1::new(), Sha512_256::new());
        let size = drain(GzDecoder::new(&mut packed), ("payload", self.limits.payload_bytes), not_gzip, |part| {
            sha1.update(part);
            sha512.update(part);
            Ok(())
        })?;
        let actual = hex::encode(sha1.finalize());
        if actual != hash.as_str() {
            return Err(TransactionError::Refused(format!("the upload's content has the hash {actual}, not {hash}")));
        } else if !packed.fill_buf().at("read", &file)?.is_empty() {
            return Err(not_gzip(io::Error::other("more follows its end")));
        }
        let packed_size = file.metadata().at("read", &file)?.len();
        let upload = Upload { hash: hash.clone(), size, sha512: hex::encode(sha512.finalize()), packed_size };
        let (store, key) = (self.store, self.key(&format!("file/{}", upload.name())));
        // Linking does not wait for the disk. Closing syncs all uploads at once.
        if store.link_file(&file, &key)? == LinkOutcome::Unsupported {
            store.add_files(&[(file, key)])?;
        }
        self.check_still_open()
    }
}
