//! What the builds of a fat package share, and whether any of them looks wrong.

use std::collections::BTreeSet;

use fatpkg_manifest::attr::{self, setting};
use fatpkg_manifest::{Action, Kind, Manifest, Selector, Variants};
use rustc_hash::FxHashMap;
use serde::Serialize;

use crate::index::ActionIndex;
use crate::{Build, is_carried};

/// Some actions, and the size of their content.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Tally {
    /// How many.
    pub actions: u64,
    /// As installed.
    pub bytes: u64,
}

/// How much of a fat package its builds have in common. The FMRI and the declarations of merged variants and flavors
/// do not count.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Sharing {
    /// What every build gets.
    pub shared: Tally,
    /// What only some do.
    pub specific: Tally,
    /// The compressed bytes that the builds would take apart, less those that they take together.
    pub saved_bytes: u64,
}

/// A file that suggests a mistake in a build.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[non_exhaustive]
pub struct Warning {
    /// The file's path.
    pub path: String,
    /// What is odd about it.
    pub message: String,
}

fn stored_bytes<'a>(actions: impl Iterator<Item = &'a Action>) -> u64 {
    let payloads: FxHashMap<_, _> =
        actions.filter_map(|it| Some((it.payload()?, it.compressed_size().unwrap_or_default()))).collect();
    payloads.into_values().fold(0, u64::saturating_add)
}

pub(crate) fn sharing(fat: &Manifest, index: &ActionIndex<'_>, builds: &[Build]) -> Sharing {
    // For each action, how many flavors of how many builds get it.
    let (mut takers, mut targets, mut apart) = (vec![0_u32; fat.actions.len()], 0, 0_u64);
    for build in builds {
        let mut own = Vec::new();
        for flavor in build.flavors() {
            own.extend(index.positions(&build.variants, Some(&[flavor])));
            targets += 1;
        }
        for position in &own {
            takers[*position] += 1;
        }
        // Sizes come from the fat manifest throughout, since each source may have had another compressor.
        apart = apart.saturating_add(stored_bytes(own.iter().map(|position| &fat.actions[*position])));
    }
    let is_declaration = |action: &Action| {
        action.sets(setting::FLAVORS)
            || action.kind() == Kind::Set && builds.first().is_some_and(|it| it.variants.get(action.key()).is_some())
    };
    let saved_bytes = apart.saturating_sub(stored_bytes(fat.actions.iter()));
    let mut sharing = Sharing { saved_bytes, ..Sharing::default() };
    for (action, takers) in fat.actions.iter().zip(takers).filter(|(it, _)| is_carried(it) && !is_declaration(it)) {
        let tally = if takers == targets { &mut sharing.shared } else { &mut sharing.specific };
        tally.actions += 1;
        tally.bytes = tally.bytes.saturating_add(action.size().unwrap_or_default());
    }
    sharing
}

/// The `elfarch` of programs for an architecture, if that is one that fatpkg knows.
fn elf_family(arch: &str) -> Option<&'static str> {
    let families: [(&str, &[&str]); 5] = [
        ("i386", &["i386", "i486", "i586", "i686", "x86", "amd64"]),
        ("sparc", &["sparc"]),
        ("aarch64", &["aarch64", "arm64"]),
        ("ppc", &["ppc", "powerpc"]),
        ("other", &["arm", "riscv", "s390", "mips", "loong"]),
    ];
    families.into_iter().find(|(_, names)| names.iter().any(|name| arch.starts_with(name))).map(|(family, _)| family)
}

fn foreign_programs(build: &Build) -> impl Iterator<Item = Warning> {
    let files = Selector::partial(&build.variants).select(&build.manifest).filter(|it| it.kind() == Kind::File);
    // A blended file is meant for the other architectures too.
    files.filter(|file| !file.has(attr::BLEND)).filter_map(|file| {
        let (machine, arch) = (file.get(attr::ELFARCH)?, build.variants.get(setting::ARCH)?);
        let machine_name = match (machine, file.get(attr::ELFBITS)) {
            ("i386", Some("64")) => "x86_64",
            ("other" | "none", _) => "another machine",
            _ => machine,
        };
        let message = || format!("is an ELF file for {machine_name}, in the build for {arch}");
        (elf_family(arch)? != machine).then(|| Warning { path: file.key().to_owned(), message: message() })
    })
}

/// What a path holds, if that should be the same on every architecture.
fn neutral_kind(path: &str) -> Option<&'static str> {
    let is_under = |name: &str| path.split('/').rev().skip(1).any(|directory| directory == name);
    let is_header = [".h", ".hh", ".hpp", ".hxx"].iter().any(|ending| path.ends_with(ending));
    (is_header && is_under("include")).then_some("header").or(is_under("man").then_some("manual page"))
}

fn differing_files(fat: &Manifest) -> Vec<Warning> {
    let files: Vec<&Action> = fat.of_kind(Kind::File).filter(|file| file.get(setting::ARCH).is_some()).collect();
    let mut warnings = Vec::new();
    for same_path in files.chunk_by(|a, b| a.key() == b.key()) {
        let Some(kind) = neutral_kind(same_path[0].key()) else { continue };
        let mut arches = BTreeSet::new();
        let mut by_content = same_path.to_vec();
        by_content.sort_by_key(|file| file.payload());
        for one in same_path {
            let start = by_content.partition_point(|file| file.payload() < one.payload());
            let end = by_content.partition_point(|file| file.payload() <= one.payload());
            let others = by_content[..start].iter().chain(&by_content[end..]).copied();
            let rest: Variants = one.variant_tags().filter(|(name, _)| *name != setting::ARCH).collect();
            let rivals = |other: &&Action| {
                let is_flavored = |action: &Action| action.has(attr::FLAVOR);
                let share_flavor = one.values(attr::FLAVOR).any(|own| other.values(attr::FLAVOR).any(|it| it == own));
                Selector::partial(&rest).admits(other) && (share_flavor || !is_flavored(one) || !is_flavored(other))
            };
            if others.filter(rivals).any(|it| it.get(setting::ARCH) != one.get(setting::ARCH)) {
                arches.extend(one.get(setting::ARCH));
            }
        }
        if !arches.is_empty() {
            let message = format!("is a {kind}, yet differs between {}", Vec::from_iter(arches).join(" and "));
            warnings.push(Warning { path: same_path[0].key().to_owned(), message });
        }
    }
    warnings
}

pub(crate) fn warnings(fat: &Manifest, builds: &[Build]) -> Vec<Warning> {
    Vec::from_iter(BTreeSet::from_iter(builds.iter().flat_map(foreign_programs).chain(differing_files(fat))))
}
