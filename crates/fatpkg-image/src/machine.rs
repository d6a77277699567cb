//! The flavor of this machine, and the layers that an image's files lay over it.

use fatpkg_flavor::{Flavor, Override};
use fatpkg_manifest::{Origin, Problem, Problems, text};

use crate::error::Result;
use crate::root::{FileType, Root, join};

const LAYERS: [&str; 2] = ["etc/fatpkg/use", "etc/fatpkg/distro/use"];

/// The extensions that compilers target. The kernel lists many more, which no build depends on.
const FEATURES: &str = "3dnow 3dnowext adx aes asimd atomics avx avx2 avx512bw avx512cd avx512dq avx512f avx512vl bf16 \
    bmi1 bmi2 cmov crc32 cx16 cx8 f16c fma fp i8mm mmx mmxext movbe neon nx pclmulqdq pmull popcnt sha1 sha2 sha3 \
    sha512 sha_ni sse sse2 sse3 sse4_1 sse4_2 sse4a ssse3 sve sve2 vfp vfpv3 vfpv4";

/// This machine's architecture and flavor.
pub(crate) fn detect() -> (String, Flavor) {
    let arch = rustix::system::uname().machine().to_string_lossy().into_owned();
    let flavor = flavor_of(&arch, &std::fs::read_to_string("/proc/cpuinfo").unwrap_or_default());
    (arch, flavor)
}

fn flavor_of(arch: &str, cpuinfo: &str) -> Flavor {
    let mut fields = cpuinfo.lines().filter_map(|line| line.split_once(':'));
    let listed = fields.find(|(name, _)| matches!(name.trim(), "flags" | "Features")).map_or("", |(_, list)| list);
    let flags = listed.split_whitespace().map(|flag| if flag == "pni" { "sse3" } else { flag });
    let mut flags: Vec<&str> = flags.filter(|flag| FEATURES.split_whitespace().any(|it| it == *flag)).collect();
    let is_32_bit_x86 = matches!(arch, "i386" | "i486" | "i586" | "i686");
    flags.extend(["i486", "i586", "i686"].into_iter().filter(|level| is_32_bit_x86 && *level <= arch));
    // Preferred rather than required, so that a build made without a feature still fits.
    let flags: Vec<String> = flags.iter().map(|flag| format!("~{flag}")).collect();
    let flags = if flags.is_empty() { String::new() } else { format!("({})", flags.join(",")) };
    format!("is: {}{flags}", if is_32_bit_x86 { "x86" } else { arch }).parse().unwrap_or_default()
}

/// The defaults and then the distribution's, each in the order of their files' names.
pub(crate) fn layers(root: &Root) -> Result<Vec<Override>> {
    let (mut layers, mut problems) = (Vec::new(), Vec::new());
    for directory in LAYERS {
        let Some(directory) = root.resolve_as(directory, FileType::Dir)? else { continue };
        for name in root.list(&directory)?.iter().filter_map(|name| name.to_str()).filter(|it| !it.starts_with('.')) {
            let Some(path) = root.resolve_as(&join(&directory, name), FileType::File)? else { continue };
            let (file, bytes) = (root.path().join(&path).display().to_string(), root.read(&path)?);
            for (number, line) in (1..).zip(text::decode(&file, &bytes)?.lines()) {
                match line.split('#').next().unwrap_or_default().trim().parse() {
                    Ok(layer) => layers.push(layer),
                    Err(error) => {
                        let origin = Some(Origin { file: file.as_str().into(), line: number, column: 1 });
                        problems.push(Problem { origin, message: format!("{error}") });
                    }
                }
            }
        }
    }
    Ok(Problems(problems).or(layers)?)
}

#[cfg(test)]
mod tests {
    use super::flavor_of;

    #[test]
    fn features_are_preferred_flags_of_the_instruction_set() {
        let x86 = flavor_of("x86_64", "model\t: 1\nflags\t\t: fpu sse2 pni avx2 hypervisor\n");
        assert_eq!(x86.to_string(), "is: x86_64(~avx2,~sse2,~sse3)");
        assert_eq!(flavor_of("aarch64", "Features\t: fp asimd evtstrm\n").to_string(), "is: aarch64(~asimd,~fp)");
        assert_eq!(flavor_of("i586", "").to_string(), "is: x86(~i486,~i586)");
        assert_eq!(flavor_of("riscv64", "").to_string(), "is: riscv64");
    }
}
