//! How well a build suits a system.

use crate::flavor::{Flags, Flavor, Sense};

/// What one flag or instruction set of a build adds to its score.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Term {
    /// As the build spells it: `~ssl`, `is: x86_64` or `is: x86_64(avx2)`.
    pub flag: String,
    /// `None` where it rules the build out.
    pub points: Option<i32>,
}

fn points(system: Option<Sense>, build: Sense) -> Option<i32> {
    // Columns: the build has `f`, `~f`, `~!f`, `!f`.
    let row = match system {
        Some(Sense::Required) => [Some(2), Some(1), None, None],
        Some(Sense::Preferred) => [Some(1), Some(2), Some(-1), None],
        Some(Sense::PreferredOff) => [Some(-2), Some(-1), Some(1), Some(1)],
        Some(Sense::Forbidden) => [None, None, Some(1), Some(2)],
        None => [None, Some(-1), Some(1), Some(0)],
    };
    row[build as usize]
}

fn flag_terms<'a>(system: &'a Flags, build: &'a Flags) -> impl Iterator<Item = Term> + 'a {
    build
        .iter()
        .map(|(name, &sense)| Term { flag: format!("{sense}{name}"), points: points(system.get(name).copied(), sense) })
}

impl Flavor {
    /// The score of `build` on a system of this flavor, or `None` if it cannot run there.
    pub fn score(&self, build: &Self) -> Option<i32> {
        self.terms(build).iter().map(|term| term.points).sum()
    }

    /// The score of `build`, flag by flag.
    pub fn terms(&self, build: &Self) -> Vec<Term> {
        let mut terms: Vec<Term> = flag_terms(&self.uses, &build.uses).collect();
        for (keyword, offered, needed) in [("is:", &self.is, &build.is), ("target:", &self.target, &build.target)] {
            for (set, flags) in needed {
                let system_flags = offered.get(set);
                terms.push(Term { flag: format!("{keyword} {set}"), points: system_flags.map(|_| 1) });
                let inner = system_flags.into_iter().flat_map(|system_flags| flag_terms(system_flags, flags));
                terms.extend(inner.map(|term| Term { flag: format!("{keyword} {set}({})", term.flag), ..term }));
            }
        }
        terms
    }
}
