//! Reading what a build compiled, and changing its run path in place.

use std::ops::Range;

use goblin::elf::dynamic::{DT_RPATH, DT_RUNPATH};
use goblin::elf::{Elf, Header};

const ARCHIVE_MAGIC: &[u8] = b"!<arch>\n";
const MEMBER_HEADER_BYTES: usize = 60;

/// The header of an ELF file, or those of the objects in a static library.
pub(crate) fn headers(content: &[u8]) -> Vec<Header> {
    let Some(mut rest) = content.strip_prefix(ARCHIVE_MAGIC) else {
        return Elf::parse_header(content).into_iter().collect();
    };
    let mut headers = Vec::new();
    while let Some((member, after)) = rest.split_at_checked(MEMBER_HEADER_BYTES)
        && let Ok(size) = String::from_utf8_lossy(&member[48..58]).trim().parse::<usize>()
        && let Some(object) = after.get(..size)
    {
        headers.extend(Elf::parse_header(object));
        rest = after.get(size.next_multiple_of(2)..).unwrap_or_default();
    }
    headers
}

/// What the loader reads of a program or shared library.
#[derive(Default)]
pub(crate) struct Linkage {
    /// The libraries that it needs.
    pub(crate) needed: Vec<String>,
    /// Where in the file its run paths are.
    pub(crate) run_paths: Vec<Range<usize>>,
}

impl Linkage {
    /// It is empty for any other file.
    pub(crate) fn of(content: &[u8]) -> Self {
        let Ok(Elf { dynamic: Some(dynamic), libraries, .. }) = Elf::parse(content) else { return Self::default() };
        let place = |offset: u64| {
            let start = dynamic.info.strtab.checked_add(offset.try_into().ok()?)?;
            Some(start..start + memchr::memchr(0, content.get(start..)?)?)
        };
        let run_paths = dynamic.dyns.iter().filter(|entry| matches!(entry.d_tag, DT_RPATH | DT_RUNPATH));
        Self {
            needed: libraries.into_iter().map(str::to_owned).collect(),
            run_paths: run_paths.filter_map(|entry| place(entry.d_val)).collect(),
        }
    }
}

/// Puts a new run path in the place of an old one. Returns whether there is room.
pub(crate) fn replace_run_path(old: &mut [u8], new: &str) -> bool {
    if new.len() > old.len() {
        return false;
    }
    // The linker lets a symbol such as `lib` share the end of a longer string, so the last part stays where it can.
    let kept = memchr::memrchr(b'/', old).filter(|slash| *slash > new.len()).unwrap_or(old.len());
    old[..kept].fill(0);
    old[..new.len()].copy_from_slice(new.as_bytes());
    true
}
