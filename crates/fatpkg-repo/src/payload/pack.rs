//! Hashing and compressing a file to be published.

use std::cell::RefCell;
use std::fs::File;
use std::io::{self, BufReader, BufWriter, Cursor, Read, Seek, Write};
use std::path::{Path, PathBuf};
use std::str::FromStr;

use fatpkg_manifest::{Action, BadValue, attr};
use flate2::write::DeflateEncoder;
use libdeflater::{CompressionLvl, Compressor};

use super::elf::{self, ElfInfo};
use super::zlib::ZlibWriter;
use super::{Content, Digester, Digests, PayloadHash, WHOLE_LIMIT, digest_copy};
use crate::error::{At, Result};

/// The header that pkg5 gives every payload: no name, no time, no system.
const GZIP_HEADER: [u8; 10] = [0x1f, 0x8b, 8, 0, 0, 0, 0, 0, 2, 0xff];

/// Levels for whole files and for streams, whose compressors differ. Each comes within a few percent of the size that
/// pkg5 reaches, in a small fraction of its time.
const WHOLE_LEVEL: i32 = 2;
const STREAM_LEVEL: u32 = 4;

thread_local! {
    static COMPRESSOR: RefCell<Compressor> = RefCell::new(Compressor::new(CompressionLvl::new(WHOLE_LEVEL).unwrap_or_default()));
}

/// The values of the property `repository/compression`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Compression {
    Fast,
    /// To the very bytes that pkg5 makes.
    Pkg5,
}

impl Compression {
    pub(crate) const ALL: [Self; 2] = [Self::Fast, Self::Pkg5];
}

impl FromStr for Compression {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        match text {
            "" | "fast" => Ok(Self::Fast),
            "pkg5" => Ok(Self::Pkg5),
            _ => Err(BadValue::new(text, "a value for repository/compression", "expected fast or pkg5")),
        }
    }
}

/// What a manifest says of a file's content.
#[derive(Clone, Debug)]
pub(crate) struct ContentInfo {
    plain: Digests,
    elf: Option<ElfInfo>,
}

impl ContentInfo {
    pub(crate) fn hash(&self) -> PayloadHash {
        PayloadHash(self.plain.sha1.clone())
    }

    /// Its content, by the stronger hash.
    pub(crate) fn content(&self) -> Content {
        Content::of(self.hash(), &self.plain)
    }

    /// Whether `other` is the same content by the stronger hash too.
    pub(crate) fn is_same_content(&self, other: &Self) -> bool {
        self.plain == other.plain
    }

    /// Whether `action` gives this content's size and stronger hash already.
    pub(crate) fn is_described_by(&self, action: &Action) -> bool {
        let hash = format!("file:sha512t_256:{}", self.plain.sha512);
        action.get(attr::SIZE) == Some(&self.plain.size.to_string())
            && action.values(attr::CONTENT_HASH).any(|value| value == hash)
    }

    /// Replaces whatever `action` said of its content.
    pub(crate) fn describe(&self, action: &mut Action) {
        action.retain(|name, _| !matches!(name, attr::ELFARCH | attr::ELFBITS | attr::ELFHASH | attr::CONTENT_HASH));
        action.set_payload(&self.plain.sha1);
        action.set(attr::SIZE, &self.plain.size.to_string());
        if let Some(elf) = &self.elf {
            action.add(attr::ELFARCH, elf.arch);
            action.add(attr::ELFBITS, elf.bits);
            if let Some(sections) = &elf.sections {
                action.add(attr::ELFHASH, &sections.sha1);
                action.add(attr::CONTENT_HASH, &format!("gelf:sha512t_256:{}", sections.sha512));
                action.add(attr::CONTENT_HASH, &format!("gelf.unsigned:sha512t_256:{}", sections.sha512));
            }
        }
        action.add(attr::CONTENT_HASH, &format!("file:sha512t_256:{}", self.plain.sha512));
    }
}

/// A file that has been hashed, and can be compressed if the repository turns out to lack it.
pub(crate) struct Source {
    path: PathBuf,
    file: File,
    /// Its bytes, unless it is too large to hold; then compressing reads it a second time.
    whole: Option<Vec<u8>>,
    pub(crate) info: ContentInfo,
}

impl Source {
    pub(crate) fn read(path: &Path) -> Result<Self> {
        let read = || {
            let mut file = File::open(path)?;
            let size = file.metadata()?.len();
            if size > WHOLE_LIMIT {
                let (_, plain) = digest_copy(&file, io::sink())?;
                let info = ContentInfo { elf: elf::info(BufReader::new(&file), plain.size), plain };
                return Ok::<_, io::Error>(Self { path: path.to_owned(), file, whole: None, info });
            }
            let mut bytes = Vec::with_capacity(size as usize);
            file.read_to_end(&mut bytes)?;
            let mut digester = Digester::new(());
            digester.update(&bytes);
            let info =
                ContentInfo { plain: digester.finish().1, elf: elf::info(Cursor::new(&bytes), bytes.len() as u64) };
            Ok(Self { path: path.to_owned(), file, whole: Some(bytes), info })
        };
        read().at("read", path)
    }

    /// Writes the compressed form to a file, and gives its digests.
    pub(crate) fn compress(&self, to: &Path, compression: Compression) -> Result<Digests> {
        let mut out = Digester::new(File::create(to).at("write", to)?);
        match (&self.whole, compression) {
            (Some(bytes), Compression::Fast) => COMPRESSOR.with_borrow_mut(|compressor| {
                let mut packed = vec![0; compressor.gzip_compress_bound(bytes.len())];
                let length = compressor.gzip_compress(bytes, &mut packed).map_err(io::Error::other)?;
                packed[..GZIP_HEADER.len()].copy_from_slice(&GZIP_HEADER);
                out.write_all(&packed[..length])
            }),
            _ => self.stream(BufWriter::with_capacity(256 << 10, &mut out), compression),
        }
        .at("compress", &self.path)?;
        Ok(out.finish().1)
    }

    /// Compresses to bytes that `is_wanted` accepts, and says whether any compression gives such.
    pub(crate) fn compress_to_match(&self, to: &Path, is_wanted: impl Fn(&Digests) -> Result<bool>) -> Result<bool> {
        for compression in Compression::ALL {
            if is_wanted(&self.compress(to, compression)?)? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn stream(&self, mut out: impl Write, compression: Compression) -> io::Result<()> {
        out.write_all(&GZIP_HEADER)?;
        let crc;
        match compression {
            Compression::Fast => {
                let mut encoder = DeflateEncoder::new(&mut out, flate2::Compression::new(STREAM_LEVEL));
                crc = self.copy_to(&mut encoder)?;
                encoder.finish()?;
            }
            Compression::Pkg5 => {
                let mut encoder = ZlibWriter::new(&mut out)?;
                crc = self.copy_to(&mut encoder)?;
                encoder.finish()?;
            }
        }
        out.write_all([crc, self.info.plain.size as u32].map(u32::to_le_bytes).as_flattened())?;
        out.flush()
    }

    /// Writes the content, and gives its CRC.
    fn copy_to(&self, out: impl Write) -> io::Result<u32> {
        let mut out = flate2::CrcWriter::new(out);
        if let Some(bytes) = &self.whole {
            out.write_all(bytes)?;
        } else {
            (&self.file).rewind()?;
            if digest_copy(&self.file, &mut out)?.1 != self.info.plain {
                return Err(io::Error::other("it changed while it was being published"));
            }
        }
        Ok(out.crc().sum())
    }
}
