//! Picking one build among several.

use std::cmp::Reverse;
use std::fmt;

use crate::{Flavor, Override};

/// Instruction sets that one machine runs side by side, the preferred one first.
const MULTILIB: [[&str; 2]; 4] = [["x86_64", "x86"], ["ppc64", "ppc"], ["sparc64", "sparc"], ["s390x", "s390"]];

/// One of two instruction sets that a machine runs side by side.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum WordSize {
    /// Such as `x86_64`.
    Bits64,
    /// Such as `x86`.
    Bits32,
}

impl WordSize {
    /// Both, the preferred one first.
    pub const ALL: [Self; 2] = [Self::Bits64, Self::Bits32];
}

impl fmt::Display for WordSize {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Bits64 => "64-bit",
            Self::Bits32 => "32-bit",
        })
    }
}

impl Flavor {
    fn has_word_size(&self, size: WordSize) -> bool {
        MULTILIB.iter().any(|pair| self.is.contains_key(pair[size as usize]))
    }

    /// A build's word size, if its instruction set is one of a pair. With both, it is the larger.
    pub fn word_size(&self) -> Option<WordSize> {
        WordSize::ALL.into_iter().find(|size| self.has_word_size(*size))
    }

    /// Whether a program of this word size can use the build. One that has no word size suits both.
    pub fn suits(&self, size: WordSize) -> bool {
        self.word_size().is_none() || self.has_word_size(size)
    }

    /// What asks a 64-bit system of this flavor for builds of one word size, as `is: x86` does.
    pub fn with_word_size(&self, size: WordSize) -> Option<Override> {
        let set = self.multilib()?[size as usize];
        Some(Self { is: [(set.to_owned(), Default::default())].into(), ..Self::default() }.into())
    }

    fn multilib(&self) -> Option<&'static [&'static str; 2]> {
        MULTILIB.iter().find(|pair| self.is.contains_key(pair[0]))
    }

    /// Whether one machine can be of this flavor: `is:` names at most one set, or a 64- and 32-bit pair.
    pub fn is_one_machine(&self) -> bool {
        self.is.len() < 2 || self.multilib().is_some_and(|pair| self.is.keys().all(|set| pair.contains(&set.as_str())))
    }
}

/// What decides between the flavors of one package.
#[derive(Clone, Debug)]
pub struct Preference {
    system: Flavor,
    affinity: Option<Flavor>,
}

impl Preference {
    /// For a package that is not installed.
    pub fn new(system: Flavor) -> Self {
        Self { system, affinity: None }
    }

    /// Leans towards the flavor that is installed, as far as the system allows.
    pub fn installed(self, installed: &Flavor) -> Self {
        Self { affinity: Some(self.system.leaning_to(installed)), ..self }
    }

    /// Lays what the user asked for over both the system and the affinity.
    pub fn requested(self, request: &Override) -> Self {
        Self { system: self.system.overridden(request), affinity: self.affinity.map(|it| it.overridden(request)) }
    }

    /// The flavor that every choice must be compatible with.
    pub fn system(&self) -> &Flavor {
        &self.system
    }

    /// The best of `builds`, or `None` if none is compatible.
    pub fn choose<'a>(&self, builds: &'a [Flavor]) -> Option<&'a Flavor> {
        let best = |wanted: &Flavor| {
            let allowed = builds.iter().filter(|build| self.system.score(build).is_some());
            let scored = allowed.filter_map(|build| Some((wanted.score(build)?, build)));
            scored.min_by_key(|(score, build)| {
                (self.rank_for(wanted, build).unwrap_or(usize::MAX), Reverse(*score), build.to_string())
            })
        };
        self.affinity.as_ref().and_then(best).or_else(|| best(&self.system)).map(|(_, build)| build)
    }

    /// The place of `build` among the machine's instruction sets (0 for 64-bit, 1 for 32-bit), if it names one.
    pub fn rank(&self, build: &Flavor) -> Option<usize> {
        self.rank_for(self.affinity.as_ref().unwrap_or(&self.system), build)
    }

    /// Whether `build` is one that affinity would keep to.
    pub fn keeps_affinity(&self, build: &Flavor) -> bool {
        self.affinity.as_ref().is_none_or(|wanted| wanted.score(build).is_some())
    }

    fn rank_for(&self, wanted: &Flavor, build: &Flavor) -> Option<usize> {
        wanted.multilib().or(self.system.multilib())?.iter().position(|set| build.is.contains_key(*set))
    }
}

/// The flavor that a client without flavors gets: the one with the fewest required flags, then the first by its text.
pub fn baseline(builds: &[Flavor]) -> Option<&Flavor> {
    builds.iter().min_by_key(|build| (build.required_flags(), build.to_string()))
}
