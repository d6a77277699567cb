//! The machine that an image is for, as toolchains and ELF files name it.

use goblin::elf::header::{self, Header};

/// An architecture that can be built for.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Machine {
    /// The values of `variant.arch` that mean it.
    names: &'static [&'static str],
    pub(crate) triple: &'static str,
    /// What its programs are, and then any 32-bit kinds that it also runs.
    formats: &'static [Format],
}

/// An ELF file's machine, class and byte order.
type Format = (u16, u8, u8);

const fn little(machine: u16, class: u8) -> Format {
    (machine, class, header::ELFDATA2LSB)
}

const fn big(machine: u16, class: u8) -> Format {
    (machine, class, header::ELFDATA2MSB)
}

const MACHINES: [Machine; 11] = {
    use header::{ELFCLASS32 as B32, ELFCLASS64 as B64, *};
    [
        // IPS's `i386` is the whole family, whose programs are 64-bit by default.
        Machine {
            names: &["x86_64", "amd64", "i386"],
            triple: "x86_64-linux-gnu",
            formats: &[little(EM_X86_64, B64), little(EM_386, B32)],
        },
        Machine {
            names: &["i686", "i586", "i486", "x86", "386"],
            triple: "i686-linux-gnu",
            formats: &[little(EM_386, B32)],
        },
        Machine { names: &["aarch64", "arm64"], triple: "aarch64-linux-gnu", formats: &[little(EM_AARCH64, B64)] },
        Machine {
            names: &["arm", "armhf", "armv7l", "armv7hl", "armv7", "arm/v7"],
            triple: "arm-linux-gnueabihf",
            formats: &[little(EM_ARM, B32)],
        },
        Machine { names: &["armel"], triple: "arm-linux-gnueabi", formats: &[little(EM_ARM, B32)] },
        Machine { names: &["riscv64"], triple: "riscv64-linux-gnu", formats: &[little(EM_RISCV, B64)] },
        Machine {
            names: &["ppc64le", "ppc64el", "powerpc64le"],
            triple: "powerpc64le-linux-gnu",
            formats: &[little(EM_PPC64, B64)],
        },
        Machine {
            names: &["ppc64", "powerpc64"],
            triple: "powerpc64-linux-gnu",
            formats: &[big(EM_PPC64, B64), big(EM_PPC, B32)],
        },
        Machine { names: &["s390x"], triple: "s390x-linux-gnu", formats: &[big(EM_S390, B64), big(EM_S390, B32)] },
        Machine {
            names: &["loongarch64", "loong64"],
            triple: "loongarch64-linux-gnu",
            formats: &[little(EM_LOONGARCH, B64)],
        },
        Machine {
            names: &["sparc64", "sparc"],
            triple: "sparc64-linux-gnu",
            formats: &[big(EM_SPARCV9, B64), big(EM_SPARC32PLUS, B32), big(EM_SPARC, B32)],
        },
    ]
};

fn format_of(header: &Header) -> Format {
    (header.e_machine, header.e_ident[header::EI_CLASS], header.e_ident[header::EI_DATA])
}

impl Machine {
    fn named(arch: &str) -> Option<&'static Self> {
        let arch = arch.strip_prefix("linux/").unwrap_or(arch);
        MACHINES.iter().find(|machine| machine.names.contains(&arch))
    }

    /// The one that builds run on.
    pub(crate) fn of_builder() -> Option<&'static Self> {
        match std::env::consts::ARCH {
            "powerpc64" if cfg!(target_endian = "little") => Self::named("ppc64le"),
            arch => Self::named(arch),
        }
    }

    /// The one that an ELF file is for. Code for BPF, a GPU or a microcontroller is for none.
    pub(crate) fn of_file(header: &Header) -> Option<&'static Self> {
        let format = format_of(header);
        let own = MACHINES.iter().find(|machine| machine.formats[0] == format);
        own.or_else(|| MACHINES.iter().find(|machine| machine.runs(header)))
    }

    pub(crate) fn runs(&self, header: &Header) -> bool {
        self.formats.contains(&format_of(header))
    }

    pub(crate) fn name(&self) -> &'static str {
        self.names[0]
    }

    /// Its directory below `lib` on a multiarch system.
    fn multiarch(&self) -> String {
        self.triple.replace("i686", "i386")
    }
}

/// What a build is for.
#[derive(Clone, Debug)]
pub(crate) struct Target {
    /// The image's `variant.arch`.
    pub(crate) arch: String,
    /// `None` for an architecture of the site's own naming.
    pub(crate) machine: Option<&'static Machine>,
}

impl Target {
    pub(crate) fn new(arch: &str) -> Self {
        Self { arch: arch.to_owned(), machine: Machine::named(arch) }
    }

    pub(crate) fn is_cross(&self) -> bool {
        self.machine.is_some() && self.machine != Machine::of_builder()
    }

    /// Where libraries lie below a prefix.
    pub(crate) fn library_directories(&self) -> Vec<String> {
        let mut directories = vec!["lib".to_owned()];
        if let Some(machine) = self.machine.or_else(Machine::of_builder) {
            directories.push(format!("lib/{}", machine.multiarch()));
            if machine.formats[0].1 == header::ELFCLASS64 {
                directories.push("lib64".to_owned());
            }
        }
        directories
    }
}
