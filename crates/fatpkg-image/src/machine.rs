//! The flavor of this machine, and the layers that an image's files lay over it.

use fatpkg_flavor::{Flavor, Override};
use fatpkg_manifest::{Origin, Problem, Problems, text};
use fatpkg_plan::{Policy, Settings};

use crate::image::DropIns;
use crate::root::Root;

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

/// Lays the defaults and then the distribution's over a policy, each in the order of their files' names. Gives the
/// first fault of each file that is left out.
pub(crate) fn add_layers(root: &Root, settings: &Settings, policy: &mut Policy) -> Problems {
    let (mut problems, mut files) = (Vec::new(), Vec::new());
    for directory in LAYERS {
        let found = DropIns::read(root, directory, |name| !name.starts_with('.'));
        problems.extend(found.faults.into_iter().map(|message| Problem { origin: None, message }));
        for (name, bytes) in found.files {
            let file = root.path().join(directory).join(name).display().to_string();
            match parse_layers(&file, &bytes) {
                Ok(layers) => files.push((file, layers)),
                Err(problem) => problems.push(problem),
            }
        }
    }
    policy.flavor_layers = files.iter().flat_map(|(_, layers)| layers).cloned().collect();
    if policy.system_flavor(settings).is_one_machine() {
        return Problems(problems);
    }
    // Nothing can be planned for such a flavor, so the files that lead to it are faulty too.
    policy.flavor_layers.clear();
    for (file, layers) in files {
        let earlier = policy.flavor_layers.len();
        policy.flavor_layers.extend(layers);
        let flavor = policy.system_flavor(settings);
        if !flavor.is_one_machine() {
            problems
                .push(Problem { origin: None, message: format!("{file}: no one machine has the flavor `{flavor}`") });
            policy.flavor_layers.truncate(earlier);
        }
    }
    Problems(problems)
}

fn parse_layers(file: &str, bytes: &[u8]) -> Result<Vec<Override>, Problem> {
    let mut layers = Vec::new();
    for (number, line) in (1..).zip(text::decode(file, bytes)?.lines()) {
        let origin = || Some(Origin { file: file.into(), line: number, column: 1 });
        let spec = line.split('#').next().unwrap_or_default().trim();
        if !spec.is_empty() {
            layers.push(spec.parse().map_err(|error| Problem { origin: origin(), message: format!("{error}") })?);
        }
    }
    Ok(layers)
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
