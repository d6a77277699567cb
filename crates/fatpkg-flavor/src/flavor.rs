//! The flavor value and its canonical text.

use std::collections::BTreeMap;
use std::fmt;

/// How strongly a flag is wanted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Sense {
    /// `flag`
    Required,
    /// `~flag`
    Preferred,
    /// `~!flag`
    PreferredOff,
    /// `!flag`
    Forbidden,
}

impl fmt::Display for Sense {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Required => "",
            Self::Preferred => "~",
            Self::PreferredOff => "~!",
            Self::Forbidden => "!",
        })
    }
}

pub(crate) type Flags = BTreeMap<String, Sense>;
pub(crate) type InstructionSets = BTreeMap<String, Flags>;

/// Use flags and instruction sets, such as `ssl,~!gtk is: x86_64(avx2)`. Two spellings of one flavor are equal.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Flavor {
    pub(crate) uses: Flags,
    pub(crate) is: InstructionSets,
    pub(crate) target: InstructionSets,
}

impl Flavor {
    /// Whether this is the flavor of a build that names none.
    pub fn is_empty(&self) -> bool {
        self.uses.is_empty() && self.is.is_empty() && self.target.is_empty()
    }

    pub(crate) fn required_flags(&self) -> usize {
        let lists = [&self.uses].into_iter().chain(self.is.values()).chain(self.target.values());
        lists.flat_map(Flags::values).filter(|sense| **sense == Sense::Required).count()
    }

    /// Prints the flavor; `keywords` forces `is:` and `target:` even where they have no sets.
    pub(crate) fn write(&self, f: &mut fmt::Formatter<'_>, keywords: [bool; 2]) -> fmt::Result {
        let mut words = Vec::new();
        if !self.uses.is_empty() {
            words.push(flag_list(&self.uses));
        }
        for (keyword, sets, forced) in [("is:", &self.is, keywords[0]), ("target:", &self.target, keywords[1])] {
            if forced || !sets.is_empty() {
                words.push(keyword.to_owned());
            }
            for (name, flags) in sets {
                words.push(if flags.is_empty() { name.clone() } else { format!("{name}({})", flag_list(flags)) });
            }
        }
        f.pad(&words.join(" "))
    }
}

fn flag_list(flags: &Flags) -> String {
    flags.iter().map(|(name, sense)| format!("{sense}{name}")).collect::<Vec<_>>().join(",")
}

impl fmt::Display for Flavor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.write(f, [false; 2])
    }
}
