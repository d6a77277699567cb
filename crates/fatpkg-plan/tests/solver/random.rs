//! Small random problems with every type of dependency, judged by trying every set of packages.

use std::fmt;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use crate::scenario::Scenario;

/// Each has the versions 1 and 2, but for the last, which nobody offers.
const NAMES: [&str; 6] = ["a", "b", "c", "d", "e", "x"];
const OFFERED: usize = NAMES.len() - 1;
const KINDS: [&str; 10] = [
    "require",
    "require-any",
    "optional",
    "conditional",
    "incorporate",
    "exclude",
    "group",
    "group-any",
    "origin",
    "parent",
];

/// A name's place in `NAMES`, and a version or 0 for none.
type Target = (usize, u8);
/// The version of each name, or 0 where it is absent.
type Image = [u8; NAMES.len()];

fn show((name, version): Target) -> String {
    if version == 0 { NAMES[name].to_owned() } else { format!("{}@{version}", NAMES[name]) }
}

fn has(image: &Image, (name, version): Target) -> bool {
    image[name] >= version.max(1)
}

#[derive(Clone, Debug)]
struct Depend {
    owner: Target,
    kind: &'static str,
    target: Target,
    /// The predicate, or the second choice.
    other: Target,
}

impl Depend {
    fn action(&self) -> String {
        let more = match self.kind {
            "conditional" => format!(" predicate={}", show(self.other)),
            "require-any" | "group-any" => format!(" fmri={}", show(self.other)),
            _ => String::new(),
        };
        format!("  depend type={} fmri={}{more}", self.kind, show(self.target))
    }

    fn holds(&self, before: &Image, after: &Image, removed: Option<usize>) -> bool {
        let ((owner, own_version), (name, version)) = (self.owner, self.target);
        let has_member = |names: &[usize]| {
            let mut wanted = names.iter().filter(|name| **name < OFFERED && Some(**name) != removed).peekable();
            wanted.peek().is_none() || wanted.any(|name| after[*name] > 0)
        };
        after[owner] != own_version
            || match self.kind {
                "require" => has(after, self.target),
                "require-any" => has(after, self.target) || has(after, self.other),
                "optional" => after[name] == 0 || has(after, self.target),
                "conditional" => !has(after, self.other) || has(after, self.target),
                "incorporate" => after[name] == 0 || version == 0 || after[name] == version,
                "exclude" => !has(after, self.target),
                "group" => has_member(&[name]),
                "group-any" => has_member(&[name, self.other.0]),
                "origin" => {
                    removed.is_some() || before[owner] == own_version || before[name] == 0 || has(before, self.target)
                }
                _ => true,
            }
    }

    fn is_named_in(&self, message: &str) -> bool {
        let (owner, name) = (show(self.owner), NAMES[self.target.0]);
        let says = |words: &str| message.contains(&format!("{owner} {words}"));
        match self.kind {
            kind if self.owner.0 == self.target.0 && says(&format!("is ruled out: its own {kind} ")) => true,
            "require-any" | "group-any" => [name, NAMES[self.other.0]].iter().any(|it| says(&format!("requires {it}"))),
            "optional" => says(&format!("allows only {name}")),
            "incorporate" => says(&format!("incorporates {name}")),
            "exclude" => says(&format!("excludes {name}")),
            "origin" => says(&format!("is ruled out: {} must be installed before it", show(self.target))),
            _ => says(&format!("requires {name}")),
        }
    }
}

#[derive(Clone)]
struct Problem {
    depends: Vec<Depend>,
    /// The names that are installed, at version 1.
    installed: Vec<bool>,
    /// The version of `a` to install, or 0 to uninstall it.
    goal: u8,
}

/// As a case in `cases/` would have it.
impl fmt::Debug for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\n{}\n$ {}", self.setup().join("\n"), self.request())
    }
}

impl Problem {
    fn request(&self) -> String {
        if self.goal == 0 { "uninstall a".to_owned() } else { format!("install a@{}", self.goal) }
    }

    fn before(&self) -> Image {
        std::array::from_fn(|name| u8::from(self.installed.get(name) == Some(&true) || (name == 0 && self.goal == 0)))
    }

    fn setup(&self) -> Vec<String> {
        let mut lines = Vec::new();
        for package in (0..OFFERED).flat_map(|name| [(name, 1), (name, 2)]) {
            lines.push(format!("package {}", show(package)));
            lines.extend(self.depends.iter().filter(|depend| depend.owner == package).map(Depend::action));
        }
        let before = self.before();
        lines
            .extend((0..OFFERED).filter(|name| before[*name] > 0).map(|name| format!("installed {}", show((name, 1)))));
        lines
    }

    /// Whether the request may move all that is installed. An incorporation moves only under rules of its own.
    fn is_modelled(&self) -> bool {
        let before = self.before();
        self.goal == 0 || self.depends.iter().all(|it| it.kind != "incorporate" || before[it.owner.0] != it.owner.1)
    }

    /// The dependencies that an image breaks, as bits.
    fn broken_by(&self, after: &Image) -> u32 {
        let (before, removed) = (self.before(), (self.goal == 0).then_some(0));
        let broken = self.depends.iter().enumerate().filter(|(_, it)| !it.holds(&before, after, removed));
        broken.map(|(bit, _)| 1 << bit).sum()
    }

    /// What each image that meets the request breaks.
    fn breaches(&self) -> Vec<u32> {
        let before = self.before();
        let mut breaches = Vec::new();
        for number in 0..3_u32.pow(OFFERED as u32) {
            let after: Image = std::array::from_fn(|name| (number / 3_u32.pow(name as u32) % 3) as u8);
            let keeps = |name: usize| before[name] == 0 || after[name] == 1 || (after[name] == 2 && self.goal > 0);
            if after[0] == self.goal && (1..OFFERED).all(keeps) {
                breaches.push(self.broken_by(&after));
            }
        }
        breaches
    }
}

fn problems() -> impl Strategy<Value = Problem> {
    let target = || (prop_oneof![9 => 0..OFFERED, 1 => Just(OFFERED)], 0..=2_u8);
    let depend = ((0..OFFERED, 1..=2_u8), prop::sample::select(&KINDS[..]), target(), target())
        .prop_map(|(owner, kind, target, other)| Depend { owner, kind, target, other });
    (prop::collection::vec(depend, 4..30), prop::collection::vec(any::<bool>(), OFFERED), 0..=2_u8)
        .prop_map(|(depends, installed, goal)| Problem { depends, installed, goal })
}

/// `PROPTEST_CASES` and `PROPTEST_RNG_SEED` search further.
fn config() -> Config {
    let given = Config::default();
    let rng_seed = if given.rng_seed == RngSeed::Random { RngSeed::Fixed(1) } else { given.rng_seed };
    Config { cases: given.cases.max(1000), rng_seed, failure_persistence: None, ..given }
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn a_failure_is_real_and_names_a_dependency_that_is_in_the_way(problem in problems()) {
        let setup = problem.setup();
        let answer = Scenario::parse(&Vec::from_iter(setup.iter().map(String::as_str))).answer(&[&problem.request()]);
        let has_failed = answer.starts_with("error: ");
        prop_assert!(!has_failed || answer.contains("help: "), "no cause was found: {}", answer);
        if !has_failed {
            let has_version = |name, version| answer.lines().any(|line| line.starts_with(&show((name, version))));
            let after: Image = std::array::from_fn(|name| (1..=2).find(|it| has_version(name, *it)).unwrap_or(0));
            prop_assert_eq!(problem.broken_by(&after), 0, "{}", answer);
        }
        if problem.is_modelled() {
            let breaches = problem.breaches();
            prop_assert_eq!(has_failed, !breaches.contains(&0), "{}", answer);
            // A dependency is in the way if it is one of a smallest set without which there would be a solution.
            let is_smallest = |set: &&u32| breaches.iter().all(|other| other == *set || other & **set != *other);
            let in_the_way = breaches.iter().filter(is_smallest).fold(0, |all, set| all | set);
            let is_named = |(bit, it): (usize, &Depend)| in_the_way & (1 << bit) != 0 && it.is_named_in(&answer);
            prop_assert!(!has_failed || problem.depends.iter().enumerate().any(is_named), "{}", answer);
        }
    }
}
