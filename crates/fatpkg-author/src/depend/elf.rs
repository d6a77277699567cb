//! The libraries that an ELF file needs, and where its loader would look for them.

use std::collections::BTreeMap;
use std::fs::File;
use std::os::unix::fs::FileExt;

use fatpkg_manifest::Action;
use goblin::container::Ctx;
use goblin::elf::dynamic::{DT_NEEDED, DT_NULL, DT_RPATH, DT_RUNPATH, DT_STRSZ, DT_STRTAB};
use goblin::elf::header::{self, Header};
use goblin::elf::program_header::{PT_DYNAMIC, PT_LOAD};
use goblin::elf::section_header::SHT_DYNAMIC;
use goblin::elf::{Elf, ProgramHeader, SectionHeader};

use super::need::{join, need, search_path, split_path};

const MAX_TABLE_BYTES: u64 = 256 << 20;
const MAX_NAME_BYTES: usize = 64 << 10;
const MAX_LIBRARIES: usize = 4096;
const MAX_DIRECTORIES: usize = 1024;
const MAX_TOKENS: usize = 32;

const DT_FILTER: u64 = 0x7fff_ffff;
const DT_SUNW_FILTER: u64 = 0x6000_000f;
/// Tags that the illumos link editor always writes.
const DT_SUNW_STRPAD: u64 = 0x6000_0019;
const DT_SUNW_LDMACH: u64 = 0x6000_001b;
const DT_POSFLAG_1: u64 = 0x6fff_fdfd;
const DF_P1_DEFERRED: u64 = 4;
const EM_LOONGARCH: u16 = 258;

struct Object {
    header: Header,
    is_64: bool,
    is_illumos: bool,
    libraries: Vec<String>,
    run_path: Vec<String>,
}

fn read_at(file: &File, offset: u64, length: u64) -> Option<Vec<u8>> {
    if length > MAX_TABLE_BYTES || offset.checked_add(length)? > file.metadata().ok()?.len() {
        return None;
    }
    let mut bytes = vec![0; length as usize];
    file.read_exact_at(&mut bytes, offset).ok().map(|()| bytes)
}

/// The tags and values of a dynamic table.
type Entries = Vec<(u64, u64)>;

fn entries(table: &[u8], context: Ctx) -> Entries {
    let word = |bytes: &[u8]| {
        if context.is_little_endian() {
            bytes.iter().rfold(0, |word, byte| word << 8 | u64::from(*byte))
        } else {
            bytes.iter().fold(0, |word, byte| word << 8 | u64::from(*byte))
        }
    };
    let pairs = table.chunks_exact(2 * context.size()).map(|entry| entry.split_at(context.size()));
    pairs.map(|(tag, value)| (word(tag), word(value))).take_while(|(tag, _)| *tag != DT_NULL).collect()
}

/// The dynamic table and its strings. Kernel modules have only sections, and some programs only segments.
fn dynamic(file: &File, header: &Header, context: Ctx) -> Option<(Entries, Vec<u8>)> {
    if header.e_shoff != 0 && header.e_shnum != 0 {
        let count = usize::from(header.e_shnum);
        let table = read_at(file, header.e_shoff, (count * SectionHeader::size(context)) as u64)?;
        let sections = SectionHeader::parse_from(&table, 0, count, context).ok()?;
        let Some(dynamic) = sections.iter().find(|it| it.sh_type == SHT_DYNAMIC) else { return Some((vec![], vec![])) };
        let content = |section: &SectionHeader| read_at(file, section.sh_offset, section.sh_size);
        return Some((entries(&content(dynamic)?, context), content(sections.get(dynamic.sh_link as usize)?)?));
    }
    let count = usize::from(header.e_phnum);
    let table = read_at(file, header.e_phoff, (count * ProgramHeader::size(context)) as u64)?;
    let segments = ProgramHeader::parse(&table, 0, count, context).ok()?;
    let Some(dynamic) = segments.iter().find(|it| it.p_type == PT_DYNAMIC) else { return Some((vec![], vec![])) };
    let entries = entries(&read_at(file, dynamic.p_offset, dynamic.p_filesz)?, context);
    let value = |wanted| entries.iter().find(|(tag, _)| *tag == wanted).map(|(_, value)| *value);
    let offset = segments.iter().filter(|segment| segment.p_type == PT_LOAD).find_map(|segment| {
        let into = value(DT_STRTAB)?.checked_sub(segment.p_vaddr).filter(|into| *into < segment.p_filesz)?;
        segment.p_offset.checked_add(into)
    });
    let strings = read_at(file, offset?, value(DT_STRSZ)?)?;
    Some((entries, strings))
}

fn read(file: &File) -> Option<Object> {
    let header = Elf::parse_header(&read_at(file, 0, 64).or_else(|| read_at(file, 0, 52))?).ok()?;
    let context = Ctx::new(header.container().ok()?, header.endianness().ok()?);
    let (entries, strings) = dynamic(file, &header, context)?;
    let string = |offset: u64| {
        let rest = strings.get(usize::try_from(offset).ok()?..)?;
        let text = str::from_utf8(&rest[..rest.iter().take(MAX_NAME_BYTES).position(|byte| *byte == 0)?]).ok()?;
        Some(text).filter(|text| !text.contains(['\n', '\r']))
    };
    let value = |wanted| entries.iter().find(|(tag, _)| *tag == wanted).map(|(_, value)| *value);
    let is_illumos = header.e_ident[header::EI_OSABI] == header::ELFOSABI_SOLARIS
        || value(DT_SUNW_STRPAD).or(value(DT_SUNW_LDMACH)).is_some();
    let (mut libraries, mut is_deferred) = (Vec::new(), false);
    for &(tag, value) in &entries {
        if !is_deferred && (matches!(tag, DT_NEEDED | DT_FILTER) || is_illumos && tag == DT_SUNW_FILTER) {
            if libraries.len() == MAX_LIBRARIES {
                return None;
            }
            libraries.push(string(value)?.to_owned());
        }
        is_deferred = tag == DT_POSFLAG_1 && value & DF_P1_DEFERRED != 0;
    }
    let run_path = value(DT_RUNPATH).or(value(DT_RPATH)).map_or(Some(""), string)?;
    let run_path = run_path.split(':').filter(|directory| !directory.is_empty()).map(str::to_owned).collect();
    Some(Object { header, is_64: context.is_big(), is_illumos, libraries, run_path })
}

impl Object {
    /// The names of Debian's directories for this architecture.
    fn multiarch(&self) -> &'static [&'static str] {
        let is_little = self.header.e_ident[header::EI_DATA] == header::ELFDATA2LSB;
        match (self.header.e_machine, self.is_64, is_little) {
            (header::EM_X86_64, true, _) => &["x86_64-linux-gnu"],
            (header::EM_X86_64, false, _) => &["x86_64-linux-gnux32"],
            (header::EM_386, ..) => &["i386-linux-gnu"],
            (header::EM_AARCH64, ..) => &["aarch64-linux-gnu"],
            (header::EM_ARM, ..) => &["arm-linux-gnueabihf", "arm-linux-gnueabi"],
            (header::EM_PPC64, _, true) => &["powerpc64le-linux-gnu"],
            (header::EM_PPC64, ..) => &["powerpc64-linux-gnu"],
            (header::EM_PPC, ..) => &["powerpc-linux-gnu"],
            (header::EM_S390, true, _) => &["s390x-linux-gnu"],
            (header::EM_RISCV, true, _) => &["riscv64-linux-gnu"],
            (header::EM_SPARCV9, ..) => &["sparc64-linux-gnu"],
            (header::EM_MIPS, true, true) => &["mips64el-linux-gnuabi64"],
            (header::EM_MIPS, false, true) => &["mipsel-linux-gnu"],
            (EM_LOONGARCH, ..) => &["loongarch64-linux-gnu"],
            _ => &[],
        }
    }

    /// The system's library directories, below `/` or `/usr`. What is not marked as illumos's may be either's.
    fn library_directories(&self) -> Vec<String> {
        let illumos = if self.is_64 && self.header.e_machine != header::EM_AARCH64 { "lib/64" } else { "lib" };
        let linux = self.multiarch().iter().map(|triplet| format!("lib/{triplet}"));
        let linux = linux.chain([if self.is_64 { "lib64" } else { "lib32" }, "lib"].map(str::to_owned));
        linux.filter(|_| !self.is_illumos).chain([illumos.to_owned()]).collect()
    }

    fn kernel_subdirectory(&self) -> &'static str {
        match self.header.e_machine {
            header::EM_X86_64 => "amd64",
            header::EM_SPARCV9 => "sparcv9",
            header::EM_AARCH64 => "aarch64",
            _ => "",
        }
    }
}

/// Where to look for the modules that a kernel module at `path` needs, if it is one.
fn kernel_directories(path: &str, tokens: &BTreeMap<String, Vec<String>>) -> Option<Vec<String>> {
    let platforms: Vec<&str> = match path.split('/').collect::<Vec<_>>()[..] {
        ["kernel", _, ..] | ["usr", "kernel", _, ..] => {
            tokens.get("PLATFORM").into_iter().flatten().map(String::as_str).collect()
        }
        ["platform", platform, "kernel", _, ..] => vec![platform],
        _ => return None,
    };
    let own = platforms.into_iter().map(|platform| format!("/platform/{platform}/kernel"));
    Some(own.chain(["/kernel", "/usr/kernel"].map(str::to_owned)).collect())
}

/// Every reading of a directory that has `$TOKEN` or `${TOKEN}` in it.
fn expand(directory: &str, tokens: &BTreeMap<String, Vec<String>>) -> Result<Vec<String>, String> {
    let (mut done, mut open) = (Vec::new(), vec![(directory.to_owned(), 0)]);
    while let Some((path, depth)) = open.pop() {
        let Some((before, rest)) = path.split_once('$') else {
            done.push(path);
            continue;
        };
        let bare = rest.split_at(rest.find(|c: char| !c.is_alphanumeric() && c != '_').unwrap_or(rest.len()));
        let (name, after) = rest.strip_prefix('{').and_then(|inside| inside.split_once('}')).unwrap_or(bare);
        let values = tokens
            .get(name)
            .ok_or_else(|| format!("the run path `{directory}` has the token ${name}; give its values with -D"))?;
        if depth == MAX_TOKENS || done.len() > MAX_DIRECTORIES {
            return Err(format!("the tokens in the run path `{directory}` expand without end"));
        }
        open.extend(values.iter().map(|value| (format!("{before}{value}{after}"), depth + 1)));
    }
    Ok(done)
}

/// What the ELF `file`, to be installed at `path`, needs. A run path that cannot be read adds to `faults`.
pub(super) fn needs(
    file: &File,
    path: &str,
    run_path: &[String],
    tokens: &BTreeMap<String, Vec<String>>,
    faults: &mut Vec<String>,
) -> Result<Vec<Action>, String> {
    let object = read(file).ok_or("it starts as an ELF file does, but its headers are damaged")?;
    let mut tokens = tokens.clone();
    tokens.insert("ORIGIN".into(), vec![format!("/{}", split_path(path).0)]);
    if !object.is_illumos {
        tokens.entry("LIB".into()).or_insert_with(|| object.library_directories());
    }
    let kernel = kernel_directories(path, &tokens);
    let subdirectory = if kernel.is_some() { object.kernel_subdirectory() } else { "" };
    let system = || object.library_directories().into_iter().flat_map(|it| [format!("/{it}"), format!("/usr/{it}")]);
    let usual = object.run_path.iter().cloned().chain(kernel.unwrap_or_else(|| system().collect())).collect();
    let mut directories = Vec::new();
    for directory in search_path(usual, run_path) {
        match expand(&directory, &tokens) {
            Ok(expanded) => directories.extend(expanded),
            Err(fault) => faults.push(fault),
        }
        if directories.len() > MAX_DIRECTORIES {
            return Err(format!("its run path has more than {MAX_DIRECTORIES} directories"));
        }
    }
    let mut needs = Vec::new();
    for library in &object.libraries {
        let (within, name) = split_path(library);
        let places = if within.starts_with(['/', '$']) {
            expand(within, &tokens)?
        } else {
            directories.iter().map(|directory| join(&join(directory, within), subdirectory)).collect()
        };
        needs.push(need("elf", &[name], &places));
    }
    Ok(needs)
}
