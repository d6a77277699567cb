//! Laying one flavor over another.

use std::fmt;

use crate::flavor::{Flags, Flavor, InstructionSets, Sense};

/// A flavor to lay over another. Unlike a [`Flavor`], it tells a bare `is:` (drop every set) from none (keep them).
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Override {
    pub(crate) flavor: Flavor,
    pub(crate) names_is: bool,
    pub(crate) names_target: bool,
}

impl Override {
    /// The flags and sets that it names.
    pub fn flavor(&self) -> &Flavor {
        &self.flavor
    }

    /// This override with a later one laid over it.
    pub fn then(&self, later: &Self) -> Self {
        Self {
            flavor: self.flavor.overridden(later),
            names_is: self.names_is || later.names_is,
            names_target: self.names_target || later.names_target,
        }
    }
}

impl From<Flavor> for Override {
    fn from(flavor: Flavor) -> Self {
        Self { names_is: !flavor.is.is_empty(), names_target: !flavor.target.is_empty(), flavor }
    }
}

impl fmt::Display for Override {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.flavor.write(f, [self.names_is, self.names_target])
    }
}

/// Settles a flag that both the base (first) and the layer (second) mention.
type Settle = fn(Sense, Sense) -> Sense;

impl Flavor {
    /// This flavor with each flag of `layer` replacing its own.
    pub fn overridden(&self, layer: &Override) -> Self {
        self.layered(layer, |_, later| later)
    }

    /// What a system of this flavor wants of a package that is already installed as `installed`.
    pub(crate) fn leaning_to(&self, installed: &Self) -> Self {
        use Sense::{Forbidden, Preferred, PreferredOff, Required};
        self.layered(&installed.clone().into(), |system, installed| match (system, installed) {
            (Required, Preferred) | (Forbidden, PreferredOff) => system,
            (Required | Forbidden, _) => installed,
            (Preferred | PreferredOff, Required | Preferred) => Preferred,
            (Preferred | PreferredOff, PreferredOff | Forbidden) => PreferredOff,
        })
    }

    fn layered(&self, layer: &Override, settle: Settle) -> Self {
        let sets = |base: &InstructionSets, later: &InstructionSets, named: bool| {
            if !named {
                return base.clone();
            }
            let none = Flags::new();
            let layer_set = |name, flags| layer_flags(base.get(name).unwrap_or(&none), flags, settle);
            later.iter().map(|(name, flags)| (name.clone(), layer_set(name, flags))).collect()
        };
        Self {
            uses: layer_flags(&self.uses, &layer.flavor.uses, settle),
            is: sets(&self.is, &layer.flavor.is, layer.names_is),
            target: sets(&self.target, &layer.flavor.target, layer.names_target),
        }
    }
}

fn layer_flags(base: &Flags, later: &Flags, settle: Settle) -> Flags {
    let mut flags = base.clone();
    for (name, &sense) in later {
        flags.entry(name.clone()).and_modify(|earlier| *earlier = settle(*earlier, sense)).or_insert(sense);
    }
    flags
}
