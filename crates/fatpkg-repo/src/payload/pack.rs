//! Hashing and compressing a file to be published.

use std::cell::RefCell;
use std::fs::File;
use std::io::{self, BufReader, BufWriter, Cursor, Read, Seek, Write};
use std::path::{Path, PathBuf};

use fatpkg_manifest::{Action, attr};
use flate2::write::DeflateEncoder;
use libdeflater::{CompressionLvl, Compressor};

use super::elf::{self, ElfInfo};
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

    /// Writes the compressed form to a new file, and gives its digests.
    pub(crate) fn compress(mut self, to: &Path) -> Result<Digests> {
        let mut out = Digester::new(File::create_new(to).at("write", to)?);
        match &self.whole {
            Some(bytes) => COMPRESSOR.with_borrow_mut(|compressor| {
                let mut packed = vec![0; compressor.gzip_compress_bound(bytes.len())];
                let length = compressor.gzip_compress(bytes, &mut packed).map_err(io::Error::other)?;
                packed[..GZIP_HEADER.len()].copy_from_slice(&GZIP_HEADER);
                out.write_all(&packed[..length])
            }),
            None => self.stream(BufWriter::with_capacity(256 << 10, &mut out)),
        }
        .at("compress", &self.path)?;
        Ok(out.finish().1)
    }

    fn stream(&mut self, mut out: impl Write) -> io::Result<()> {
        self.file.rewind()?;
        out.write_all(&GZIP_HEADER)?;
        let encoder = flate2::CrcWriter::new(DeflateEncoder::new(out, flate2::Compression::new(STREAM_LEVEL)));
        let (encoder, again) = digest_copy(&self.file, encoder)?;
        if again != self.info.plain {
            return Err(io::Error::other("it changed while it was being published"));
        }
        let trailer = [encoder.crc().sum(), again.size as u32].map(u32::to_le_bytes);
        let mut out = encoder.into_inner().finish()?;
        out.write_all(trailer.as_flattened())?;
        out.flush()
    }
}
