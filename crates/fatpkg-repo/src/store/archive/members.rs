//! Finding the members of an archive, by its index or else by a pass over its headers. Nothing is ever extracted.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::VERSION_COMMENT;
use crate::error::{At, RepoError, Result};

const BLOCK: u64 = 512;
/// The most that the index may have once it is uncompressed: some four million members.
const INDEX_LIMIT: u64 = 512 << 20;
/// The most that the headers of one member may have.
const HEADER_LIMIT: u64 = 1 << 20;

/// A section of the archive. It has its own position, so that threads can read side by side.
pub(super) struct Section {
    file: Arc<File>,
    position: u64,
    end: u64,
}

impl Read for Section {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let wanted = self.end.saturating_sub(self.position).min(buffer.len() as u64) as usize;
        let count = self.file.read_at(&mut buffer[..wanted], self.position)?;
        self.position += count as u64;
        Ok(count)
    }
}

/// What the headers of a member say.
struct Header {
    name: String,
    kind: tar::EntryType,
    /// The member that a hard link stands for.
    link: Option<String>,
    comment: Option<String>,
    start: u64,
    size: u64,
}

impl Header {
    fn next(&self) -> u64 {
        self.start + self.size.next_multiple_of(BLOCK)
    }
}

fn normalize(name: &[u8]) -> String {
    String::from_utf8_lossy(name).trim_start_matches("./").trim_end_matches('/').to_owned()
}

#[derive(Debug)]
pub(super) struct Members {
    pub(super) path: PathBuf,
    /// Microseconds since 1970.
    pub(super) modified: i64,
    file: Arc<File>,
    length: u64,
    /// Where each member's first header is.
    offsets: BTreeMap<String, u64>,
}

impl Members {
    pub(super) fn open(path: &Path) -> Result<Self> {
        let mut file = File::open(path).at("read", path)?;
        let info = file.metadata().at("read", path)?;
        let modified = info.mtime().saturating_mul(1_000_000).saturating_add(info.mtime_nsec() / 1000);
        let length = file.seek(SeekFrom::End(0)).at("read", path)?;
        let mut members = Self { path: path.into(), modified, file: Arc::new(file), length, offsets: BTreeMap::new() };
        let first = match members.header(0) {
            Ok(Some(first)) => first,
            Err(error @ RepoError::Io { .. }) => return Err(error),
            Err(error) if members.begins_like_tar() => return Err(error),
            _ => return Err(members.bad("it is not an uncompressed tar file")),
        };
        match first.comment.as_deref().and_then(|comment| comment.strip_prefix(VERSION_COMMENT)) {
            Some("0") => members.read_index(&first)?,
            Some(other) => return Err(RepoError::UnknownFormat { place: members.describe(""), version: other.into() }),
            None => members.scan()?,
        }
        if members.below("").iter().all(|name| name != "publisher" && name != "pkg5.repository") {
            return Err(members.bad("it has neither `pkg5.repository` nor `publisher/` at its top"));
        }
        Ok(members)
    }

    fn begins_like_tar(&self) -> bool {
        let mut magic = [0; 5];
        self.file.read_exact_at(&mut magic, 257).is_ok() && magic == *b"ustar"
    }

    pub(super) fn describe(&self, key: &str) -> String {
        if key.is_empty() { self.path.display().to_string() } else { format!("{}({key})", self.path.display()) }
    }

    fn bad(&self, reason: impl Into<String>) -> RepoError {
        RepoError::BadArchive { place: self.describe(""), reason: reason.into() }
    }

    fn section(&self, start: u64, size: u64) -> Section {
        Section { file: self.file.clone(), position: start, end: start.saturating_add(size) }
    }

    /// `None` at the mark that ends the archive.
    fn header(&self, offset: u64) -> Result<Option<Header>> {
        let read = || {
            let mut archive = tar::Archive::new(self.section(offset, HEADER_LIMIT));
            let Some(mut entry) = archive.entries()?.next().transpose()? else { return Ok(None) };
            let comment = entry.pax_extensions()?.into_iter().flatten().flatten().find(|it| it.key() == Ok("comment"));
            Ok::<_, io::Error>(Some(Header {
                comment: comment.map(|it| String::from_utf8_lossy(it.value_bytes()).into_owned()),
                name: normalize(&entry.path_bytes()),
                kind: entry.header().entry_type(),
                link: entry.link_name_bytes().map(|name| normalize(&name)),
                start: offset + entry.raw_file_position(),
                size: entry.size(),
            }))
        };
        let cut_short = || self.bad("it is cut short");
        if offset.saturating_add(BLOCK) > self.length {
            return Err(cut_short());
        }
        match read() {
            Ok(Some(header)) if header.start.saturating_add(header.size) > self.length => Err(cut_short()),
            Ok(header) => Ok(header),
            Err(error) if error.raw_os_error().is_some() => Err(error).at("read", &self.path),
            // Whole archives are made of blocks, and end with two empty ones.
            Err(_) if !self.length.is_multiple_of(BLOCK) || offset + 3 * BLOCK > self.length => Err(cut_short()),
            Err(_) => Err(self.bad(format!("the header at byte {offset} is damaged"))),
        }
    }

    fn scan(&mut self) -> Result<()> {
        let mut offset = 0;
        while let Some(header) = self.header(offset)? {
            let next = header.next();
            self.offsets.insert(header.name, std::mem::replace(&mut offset, next));
        }
        Ok(())
    }

    /// Each line has a name, an offset from the end of the index, the space taken, a size and a type, each with a NUL.
    fn read_index(&mut self, index: &Header) -> Result<()> {
        let mut text = Vec::new();
        let mut reader = flate2::read::GzDecoder::new(self.section(index.start, index.size)).take(INDEX_LIMIT + 1);
        if reader.read_to_end(&mut text).map_err(|error| self.bad(format!("its index is damaged ({error})")))? as u64
            > INDEX_LIMIT
        {
            return Err(self.bad(format!("its index is larger than the limit of {} MiB", INDEX_LIMIT >> 20)));
        }
        for (number, line) in String::from_utf8_lossy(&text).split_terminator("\0\n").enumerate() {
            let mut fields = line.split('\0');
            let name = normalize(fields.next().unwrap_or_default().as_bytes());
            let mut next_number = || fields.next()?.parse::<u64>().ok();
            let (Some(offset), Some(space)) = (next_number(), next_number()) else {
                return Err(self.bad(format!("line {} of its index is damaged", number + 1)));
            };
            let offset = offset.saturating_add(index.next());
            if offset.saturating_add(space) > self.length {
                return Err(self.bad("it is cut short"));
            }
            self.offsets.insert(name, offset);
        }
        Ok(())
    }

    pub(super) fn has(&self, name: &str) -> bool {
        self.offsets.contains_key(name)
    }

    /// The names directly below a directory, which need not be a member itself.
    pub(super) fn below(&self, directory: &str) -> Vec<String> {
        let prefix = if directory.is_empty() { String::new() } else { format!("{directory}/") };
        let within = self.offsets.range(prefix.clone()..).map_while(|(name, _)| name.strip_prefix(&prefix));
        let names: std::collections::BTreeSet<_> = within.filter_map(|rest| rest.split('/').next()).collect();
        names.into_iter().filter(|name| !name.is_empty()).map(str::to_owned).collect()
    }

    pub(super) fn member(&self, name: &str) -> Result<Option<(Section, u64)>> {
        let find = |name: &str| {
            let Some(offset) = self.offsets.get(name) else { return Ok(None) };
            let header = self.header(*offset)?.filter(|header| header.name == name);
            header.map(Some).ok_or_else(|| self.bad(format!("`{name}` is not where its index says")))
        };
        let header = match find(name)? {
            Some(Header { kind: tar::EntryType::Link, link: Some(target), .. }) => find(&target)?,
            other => other,
        };
        match header {
            Some(header) if header.kind.is_file() => Ok(Some((self.section(header.start, header.size), header.size))),
            Some(_) => Err(self.bad(format!("`{name}` is not a file"))),
            None => Ok(None),
        }
    }
}
