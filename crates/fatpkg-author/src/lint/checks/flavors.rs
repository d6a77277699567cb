//! Checks of a package's flavors, made by trying them on every machine that could tell them apart.

use std::collections::{BTreeMap, BTreeSet};

use fatpkg_flavor::{Flavor, Preference};
use fatpkg_manifest::attr::{self, setting};
use fatpkg_manifest::{Action, Variants};

use crate::cases::flavors_of;
use crate::lint::finding::Level;
use crate::lint::report::Report;

/// A question that needs more machines than this is left open.
const MAX_MACHINES: usize = 20_000;
const MAX_FLAVORS: usize = 64;

/// How a machine can hold a flag: the first three are the strong senses. `None` is not to mention it.
const SENSES: [Option<&str>; 5] = [None, Some(""), Some("!"), Some("~"), Some("~!")];

/// A flavor's instruction sets, such as `is: x86_64`, and its flags with their senses. Use flags are in the set ``.
#[derive(Clone, Default)]
struct Parts {
    sets: BTreeSet<String>,
    flags: BTreeMap<(String, String), String>,
}

impl Parts {
    fn of(flavor: &Flavor) -> Self {
        let mut parts = Self::default();
        for term in flavor.terms(flavor) {
            let (set, flag) = match term.flag.split_once('(') {
                Some((set, flag)) => (set, flag.trim_end_matches(')')),
                None if term.flag.contains(": ") => {
                    parts.sets.insert(term.flag);
                    continue;
                }
                None => ("", term.flag.as_str()),
            };
            let name = flag.trim_start_matches(['~', '!']);
            parts.flags.insert((set.to_owned(), name.to_owned()), flag[..flag.len() - name.len()].to_owned());
        }
        parts
    }

    fn flavor(&self) -> Option<Flavor> {
        let list = |set: &str| {
            let flags = self.flags.iter().filter(|((each, _), _)| each == set);
            flags.map(|((_, name), sense)| format!("{sense}{name}")).collect::<Vec<_>>().join(",")
        };
        let mut text = list("");
        for keyword in ["is: ", "target: "] {
            let named = self.sets.iter().filter_map(|set| Some((set.strip_prefix(keyword)?, list(set))));
            let words =
                named.map(|(name, flags)| if flags.is_empty() { name.into() } else { format!("{name}({flags})") });
            let words: Vec<String> = words.collect();
            if !words.is_empty() {
                text += &format!(" {keyword}{}", words.join(" "));
            }
        }
        text.parse().ok()
    }

    /// This machine, and then those that hold the flags in which `builds` differ in each of the `senses`. The last is
    /// `None` if there are too many to try.
    fn machines(&self, builds: &[Self], senses: &[Option<&str>]) -> impl Iterator<Item = Option<Flavor>> {
        let flags: BTreeSet<_> = builds.iter().flat_map(|build| build.flags.keys()).collect();
        let matters = |flag: &&(String, String)| {
            (flag.0.is_empty() || self.sets.contains(&flag.0))
                && builds.iter().any(|build| build.flags.get(*flag) != builds[0].flags.get(*flag))
        };
        let flags: Vec<_> = flags.into_iter().filter(matters).collect();
        let count = senses.len().saturating_pow(flags.len().try_into().unwrap_or(u32::MAX));
        let numbered = (0..count.min(MAX_MACHINES)).map(move |mut number| {
            let mut machine = self.clone();
            for flag in &flags {
                match senses[number % senses.len()] {
                    Some(sense) => machine.flags.insert((*flag).clone(), sense.to_owned()),
                    None => machine.flags.remove(*flag),
                };
                number /= senses.len();
            }
            machine.flavor()
        });
        [self.flavor()].into_iter().chain(numbered).chain((count > MAX_MACHINES).then_some(None))
    }
}

/// The lists of flavors that a machine chooses from, each with the action that declares it.
fn flavor_lists<'a>(report: &Report<'a>) -> Vec<(Option<&'a Action>, Vec<Flavor>)> {
    let manifest = &report.package.manifest;
    let declarations = manifest.actions.iter().filter(|action| action.sets(setting::FLAVORS));
    let mut flavor_lists: Vec<_> = declarations
        .map(|action| (Some(action), flavors_of(manifest, &action.variant_tags().collect::<Variants>())))
        .collect();
    if flavor_lists.is_empty() {
        flavor_lists.push((None, report.package.flavors.clone()));
    }
    flavor_lists.dedup_by(|a, b| a.1 == b.1);
    flavor_lists.retain(|(_, flavors)| flavors.len() <= MAX_FLAVORS);
    flavor_lists
}

pub(super) fn choosable(report: &mut Report<'_>) {
    for (action, flavors) in flavor_lists(report) {
        let builds: Vec<Parts> = flavors.iter().map(Parts::of).collect();
        for (flavor, parts) in flavors.iter().zip(&builds) {
            let takes_it = |machine: Flavor| Preference::new(machine).choose(&flavors) == Some(flavor);
            if !flavor.is_one_machine() {
                report.error(
                    "",
                    action,
                    format!("[{flavor}] can never be chosen: no machine has all its instruction sets"),
                );
            } else if !parts.machines(&builds, &SENSES).any(|machine| machine.is_none_or(takes_it)) {
                report.error(
                    "",
                    action,
                    format!("[{flavor}] can never be chosen: wherever it fits, another is preferred"),
                );
            }
        }
    }
}

/// Whether some machine that requires or forbids its flags fits both, and each such machine ranks them the same.
fn always_tie(a: &Flavor, b: &Flavor) -> bool {
    let builds = [a, b].map(Parts::of);
    let mut both = builds[0].clone();
    both.sets.extend(builds[1].sets.iter().cloned());
    let mut is_tied = false;
    for machine in both.machines(&builds, &SENSES[..3]).skip(1) {
        let Some(machine) = machine.filter(Flavor::is_one_machine) else { return false };
        let standing = |build| Some((machine.score(build)?, Preference::new(machine.clone()).rank(build)));
        match standing(a).zip(standing(b)) {
            Some((first, second)) if first != second => return false,
            standings => is_tied |= standings.is_some(),
        }
    }
    is_tied
}

pub(super) fn ties(report: &mut Report<'_>) {
    for action in report.package.manifest.actions.iter().filter(|action| action.sets(setting::FLAVORS)) {
        let mut spellings = BTreeMap::new();
        for (text, flavor) in action.values(attr::VALUE).filter_map(|text| Some((text, text.parse::<Flavor>().ok()?))) {
            if let Some(first) = spellings.insert(flavor, text) {
                report.error(".1", action, format!("[{first}] and [{text}] always tie: they are one flavor"));
            }
        }
    }
    for (action, flavors) in flavor_lists(report) {
        for (at, a) in flavors.iter().enumerate() {
            for b in flavors[at + 1..].iter().filter(|b| always_tie(a, b)) {
                report.warning(".2", action, format!("[{a}] and [{b}] always tie where both fit, so spelling decides"));
            }
        }
    }
}

pub(super) fn declared(report: &mut Report<'_>) {
    for problem in report.package.manifest.flavor_problems() {
        let action = report.package.manifest.actions.iter().find(|action| action.origin() == problem.origin.as_ref());
        report.add(Level::Error, "", action, problem.message);
    }
}
