//! `scope` and `lookahead` must change no answer, and must spare the work that grows with a history.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::sync::Arc;

use fatpkg_manifest::{Fmri, FmriPattern};

use super::{Shortcuts, choose};
use crate::{Goal, Package, Policy, Source, SourceError, State};

#[derive(Default)]
struct Catalog {
    packages: Vec<Arc<Package>>,
    text: String,
    read: Cell<usize>,
}

impl Source for Catalog {
    fn names(&self, pattern: &FmriPattern) -> Result<Vec<String>, SourceError> {
        let found = self.packages.iter().map(|it| it.fmri().name()).find(|name| pattern.matches_name(name));
        Ok(Vec::from_iter(found.map(str::to_owned)))
    }

    fn versions(&self, name: &str) -> Result<Vec<Arc<Package>>, SourceError> {
        self.versions_among(name, &self.fmris(name)?.into_iter().collect())
    }

    fn fmris(&self, name: &str) -> Result<Vec<Fmri>, SourceError> {
        Ok(self.packages.iter().map(|it| it.fmri()).filter(|fmri| fmri.name() == name).cloned().collect())
    }

    fn versions_among(&self, _: &str, wanted: &BTreeSet<Fmri>) -> Result<Vec<Arc<Package>>, SourceError> {
        self.read.set(self.read.get() + wanted.len());
        Ok(self.packages.iter().filter(|it| wanted.contains(it.fmri())).cloned().collect())
    }
}

impl Catalog {
    fn add(&mut self, id: &str, actions: &[String]) {
        self.text += &format!("{id}: {}\n", actions.join("; "));
        self.packages
            .push(Package::new(format!("pkg://test/{id}").parse().unwrap(), actions.join("\n")).unwrap().into());
    }

    fn answer(&self, state: &State, request: &str, shortcuts: Shortcuts) -> Result<State, String> {
        let mut words = request.split(' ');
        let (verb, patterns) = (words.next(), words.map(|word| word.parse().unwrap()).collect());
        let goal = match verb {
            Some("install") => Goal::Install(patterns),
            Some("uninstall") => Goal::Uninstall(patterns),
            _ => Goal::Update(patterns),
        };
        let policy = Policy { publishers: vec![("test".parse().unwrap(), true)], ..Policy::default() };
        choose(state, &goal.into(), &policy, self, shortcuts).map_err(|error| error.to_string())
    }
}

/// A xorshift generator.
struct Random(u64);

impl Random {
    fn below(&mut self, limit: u64) -> u64 {
        self.0 ^= self.0 << 13;
        self.0 ^= self.0 >> 7;
        self.0 ^= self.0 << 17;
        (self.0 >> 16) % limit
    }
}

const PACKAGES: u64 = 8;
const RELEASES: u64 = 7;

fn random_dependency(random: &mut Random, own: u64, release: u64) -> String {
    let mut other = || format!("p{}", (own + 1 + random.below(PACKAGES - 1)) % PACKAGES);
    let (first, second, older) = (other(), other(), 1 + random.below(release));
    match random.below(14) {
        0 => format!("depend type=exclude fmri={first}@{}", 2 + random.below(RELEASES)),
        1 => format!("depend type=optional fmri={first}@{older}"),
        2 => format!("depend type=require-any fmri={first}@{older} fmri={second}"),
        3 => format!("depend type=conditional fmri={first}@{older} predicate={second}"),
        4 => format!("depend type=group fmri={first}"),
        5 => format!("depend type=require fmri={first}@{release}.1"),
        6 => "depend type=require fmri=entire".to_owned(),
        7 => format!("depend type=require fmri=entire@{older}"),
        8 => format!("depend type=group-any fmri={first} fmri={second}"),
        _ => format!("depend type=require fmri={first}@{older}"),
    }
}

/// Each release has one or two builds of each package, and pins most of them.
fn random_history(random: &mut Random) -> Catalog {
    let mut catalog = Catalog::default();
    let hold = (random.below(2) == 0).then(|| "set name=pkg.depend.install-hold value=base".to_owned());
    let pinned: Vec<u64> = (0..PACKAGES).filter(|_| random.below(5) > 0).collect();
    for release in 1..=RELEASES {
        for number in 0..PACKAGES {
            for build in 0..=random.below(2) {
                let mut actions =
                    Vec::from_iter((0..random.below(3)).map(|_| random_dependency(random, number, release)));
                if random.below(25) == 0 {
                    actions = vec!["set name=pkg.obsolete value=true".to_owned()];
                }
                catalog.add(&format!("p{number}@{release}.{build}"), &actions);
            }
        }
        let pins = pinned.iter().map(|number| format!("depend type=incorporate fmri=p{number}@{release}"));
        catalog.add(&format!("entire@{release}"), &Vec::from_iter(pins.chain(hold.clone())));
    }
    let (held, limit) = (random.below(PACKAGES), 2 + random.below(3));
    catalog.add(
        "relic@1",
        &[format!("depend type=require fmri=p{held}"), format!("depend type=exclude fmri=p{held}@{limit}")],
    );
    catalog
}

#[test]
fn shortcuts_change_no_answer() {
    let (mut solved, mut held_back) = (0, 0);
    // With 139, resolvo loses a condition. The last three tempt it to downgrade within a pin.
    for seed in (1..=40).chain([139, 229, 423, 694]) {
        let mut random = Random(0x9E37_79B9_7F4A_7C15_u64.wrapping_mul(seed));
        let (catalog, mut state) = (random_history(&mut random), State::default());
        let mut requests = vec![format!("install entire@{}", 1 + random.below(2)), "install relic".to_owned()];
        for _ in 0..8 {
            let number = random.below(PACKAGES);
            requests.push(match random.below(8) {
                0 => "update".to_owned(),
                1 | 2 => format!("uninstall p{number}"),
                3 => format!("install p{number}@{}.0", 1 + random.below(2)),
                _ => format!("install p{number}"),
            });
        }
        for request in &requests {
            let shown = |answer: &Result<State, String>| {
                answer.clone().map(|state| {
                    (Vec::from_iter(state.slots.iter().map(|it| (it.fmri.brief(), it.manual))), state.settings.avoided)
                })
            };
            let whole = catalog.answer(&state, request, Shortcuts::None);
            let pruned = catalog.answer(&state, request, Shortcuts::All);
            let before = shown(&Ok(state.clone()));
            assert_eq!(shown(&pruned), shown(&whole), "seed {seed}: `{request}` on {before:?} of\n{}", catalog.text);
            if let Ok(next) = whole {
                solved += 1;
                held_back += usize::from(request == "update" && next.slots[0].fmri.brief().as_str() < "entire@5");
                state = next;
            }
        }
    }
    assert!(solved > 150 && held_back > 10, "{solved} were solved, and {held_back} updates held back");
}

/// `relic` holds `p0` at the first release.
fn regular_history(releases: u64) -> Catalog {
    let mut catalog = Catalog::default();
    for release in 1..=releases {
        catalog.add(&format!("p0@{release}"), &[]);
        for number in 1..PACKAGES {
            catalog
                .add(&format!("p{number}@{release}"), &[format!("depend type=require fmri=p{}@{release}", number - 1)]);
        }
        let pins = (0..PACKAGES).map(|number| format!("depend type=incorporate fmri=p{number}@{release}"));
        catalog.add(&format!("entire@{release}"), &Vec::from_iter(pins));
    }
    catalog.add("relic@1", &["depend type=exclude fmri=p0@2".to_owned()]);
    catalog
}

#[test]
fn a_small_change_reads_the_history_of_no_other_package() {
    for request in ["install p7", "uninstall p4"] {
        let read = |releases| {
            let catalog = regular_history(releases);
            let state = catalog.answer(&State::default(), "install entire@1 p4", Shortcuts::All).unwrap();
            catalog.read.set(0);
            catalog.answer(&state, request, Shortcuts::All).unwrap();
            catalog.read.get()
        };
        assert!(read(50) - read(10) <= 40, "{request}");
    }
}

#[test]
fn a_held_update_encodes_no_more_than_a_few_releases() {
    let catalog = regular_history(40);
    let state = catalog.answer(&State::default(), "install entire@1 p7 relic", Shortcuts::All).unwrap();
    let (request, policy) = (Goal::Update(Vec::new()).into(), Policy::default());
    let clauses = |looks_ahead| {
        let mut context = super::Context::new(&state, &request, &policy, &catalog).unwrap();
        context.looks_ahead = looks_ahead;
        context.hold_installed().unwrap();
        let (solver, outcome) = super::lookahead::search(&context);
        assert!(outcome.is_ok());
        solver.clause_count()
    };
    assert!(clauses(true) * 4 < clauses(false));
}
