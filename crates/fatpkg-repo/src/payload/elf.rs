//! What a manifest says of an ELF file: its architecture, its word size, and hashes of the sections that matter.

use std::io::{self, Read, Seek, SeekFrom, Write};

use goblin::container::Ctx;
use goblin::elf::section_header::{SHN_XINDEX, SHT_NOBITS};
use goblin::elf::{Elf, SectionHeader, header};

use super::{Digester, Digests};

/// Sections that change from build to build without changing what a program does.
const UNHASHED: [&str; 10] = [
    ".SUNW_signature",
    ".comment",
    ".SUNW_dof",
    ".debug",
    ".plt",
    ".rela.bss",
    ".rela.plt",
    ".line",
    ".note",
    ".compcom",
];

/// The most bytes of section headers, or of their names, that are read.
const MAX_TABLE_BYTES: u64 = 32 << 20;

#[derive(Clone, Debug)]
pub(super) struct ElfInfo {
    pub(super) arch: &'static str,
    pub(super) bits: &'static str,
    /// `None` if the sections cannot be made out.
    pub(super) sections: Option<Digests>,
}

/// The info of `file`, if it is ELF.
pub(super) fn info(mut file: impl Read + Seek, size: u64) -> Option<ElfInfo> {
    let header = Elf::parse_header(&read_at(&mut file, 0, size.min(64))?).ok()?;
    let context = Ctx::new(header.container().ok()?, header.endianness().ok()?);
    let arch = match header.e_machine {
        header::EM_NONE => "none",
        header::EM_SPARC | header::EM_SPARC32PLUS | header::EM_SPARCV9 => "sparc",
        header::EM_386 | header::EM_X86_64 => "i386",
        header::EM_PPC | header::EM_PPC64 => "ppc",
        header::EM_AARCH64 => "aarch64",
        _ => "other",
    };
    let bits = if context.is_big() { "64" } else { "32" };
    Some(ElfInfo { arch, bits, sections: hash_sections(file, size, &header, context) })
}

fn hash_sections(mut file: impl Read + Seek, size: u64, header: &header::Header, context: Ctx) -> Option<Digests> {
    let mut table = |count: u64| {
        let bytes = read_at(&mut file, header.e_shoff, count.checked_mul(SectionHeader::size(context) as u64)?)?;
        SectionHeader::parse_from(&bytes, 0, count as usize, context).ok()
    };
    let mut digester = Digester::new(io::sink());
    if header.e_shoff == 0 {
        return Some(digester.finish().1);
    }
    // Numbers too large for the file's header are kept in section 0.
    let first = table(1)?.pop()?;
    let sections = table(if header.e_shnum == 0 { first.sh_size } else { header.e_shnum.into() })?;
    let names_at = if u32::from(header.e_shstrndx) == SHN_XINDEX { first.sh_link } else { header.e_shstrndx.into() };
    let names = sections.get(names_at as usize).and_then(|names| read_at(&mut file, names.sh_offset, names.sh_size))?;
    for section in sections.iter().skip(1) {
        let name = names.get(section.sh_name..)?;
        if UNHASHED.iter().any(|it| name.strip_prefix(it.as_bytes()).is_some_and(|rest| rest.first() == Some(&0))) {
            continue;
        } else if section.sh_type == SHT_NOBITS {
            digester.write_all(&section.sh_size.to_be_bytes()).ok()?;
            continue;
        }
        // Sections that overlap could otherwise make a small file take very long.
        if digester.size.checked_add(section.sh_size)? > size.saturating_mul(2) {
            return None;
        }
        file.seek(SeekFrom::Start(section.sh_offset)).ok()?;
        let copied = io::copy(&mut file.by_ref().take(section.sh_size), &mut digester).ok()?;
        if copied != section.sh_size {
            return None;
        }
    }
    Some(digester.finish().1)
}

fn read_at(file: &mut (impl Read + Seek), offset: u64, length: u64) -> Option<Vec<u8>> {
    if length > MAX_TABLE_BYTES {
        return None;
    }
    let mut bytes = vec![0; length as usize];
    file.seek(SeekFrom::Start(offset)).ok()?;
    file.read_exact(&mut bytes).ok()?;
    Some(bytes)
}
