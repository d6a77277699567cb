//! How an image's packages have drifted from what its groups say.

use std::collections::{BTreeMap, BTreeSet};

use fatpkg_manifest::{DependKind, Fmri};
use fatpkg_plan::Slot;

use crate::Image;
use crate::error::Result;

/// One difference between an image and its groups.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Drift {
    /// A member of a group is not installed.
    Removed {
        /// Its name.
        member: String,
        /// The group.
        group: Fmri,
    },
    /// A member of a group lacks a component that the group has.
    Trimmed {
        /// The member.
        member: Fmri,
        /// The component.
        component: String,
        /// The group.
        group: Fmri,
    },
    /// A package is neither in a group nor needed by what is.
    Added(Fmri),
}

/// The former name of [`Drift`].
#[deprecated(note = "renamed to `Drift`")]
pub type Departure = Drift;

/// Whether a package has a pin's publisher and version. A merge may have given it another timestamp.
fn is_release_of(fmri: &Fmri, pin: &Fmri) -> bool {
    (pin.publisher().is_none() || fmri.publisher() == pin.publisher())
        && fmri.version().zip(pin.version()).is_none_or(|(own, pinned)| own.is_within(&pinned.at(None)))
}

impl Image {
    /// The former name of [`drift`](Self::drift).
    #[deprecated(note = "renamed to `drift`")]
    pub fn departures(&self) -> Result<Vec<Drift>> {
        self.drift()
    }

    /// How the packages differ from the installed groups. With no group there is nothing to differ from.
    pub fn drift(&self) -> Result<Vec<Drift>> {
        let (dependencies, mut found) = (self.dependencies()?, BTreeSet::new());
        let mut brings: BTreeMap<&str, Vec<&str>> = BTreeMap::new();
        let mut unexplored = Vec::new();
        let mut pins: BTreeMap<&str, Vec<&Fmri>> = BTreeMap::new();
        for (_, pin) in dependencies.iter().filter(|(owner, it)| owner.is_group() && it.kind == DependKind::Incorporate)
        {
            for target in &pin.targets {
                pins.entry(target.name()).or_default().push(target);
            }
        }
        // Another branch or version of a member may stand beside the one that is pinned, or be left without it.
        let is_as_pinned = |slot: &&Slot| {
            pins.get(slot.fmri.name()).is_none_or(|pins| pins.iter().any(|pin| is_release_of(&slot.fmri, pin)))
        };
        for (owner, dependency) in &dependencies {
            if dependency.kind.brings_in() {
                brings.entry(owner.name()).or_default().extend(dependency.targets.iter().map(Fmri::name));
            }
            if dependency.kind != DependKind::Group {
                continue;
            }
            unexplored.push(owner.name());
            for target in &dependency.targets {
                let (slots, group) =
                    (Vec::from_iter(self.state.slots_of(target.name()).iter().filter(is_as_pinned)), || {
                        (*owner).clone()
                    });
                if slots.is_empty() {
                    found.insert(Drift::Removed { member: target.name().into(), group: group() });
                }
                for slot in slots.iter().filter(|slot| !slot.components.is_all()) {
                    let manifest = self.manifest(&slot.fmri)?;
                    let declared = manifest.components(self.state.settings.selector().flavor(&slot.flavor));
                    let lacking = declared
                        .into_iter()
                        .filter(|it| dependency.components.contains(it) && !slot.components.contains(it));
                    found.extend(lacking.map(|it| Drift::Trimmed {
                        member: slot.fmri.clone(),
                        component: it.into(),
                        group: group(),
                    }));
                }
            }
        }
        let mut accounted = BTreeSet::new();
        while let Some(name) = unexplored.pop() {
            if accounted.insert(name)
                && let Some(brought) = brings.get(name)
            {
                unexplored.extend(brought);
            }
        }
        let is_accounted = |slot: &&Slot| accounted.contains(slot.fmri.name()) && is_as_pinned(slot);
        let added = self.state.slots.iter().filter(|slot| !accounted.is_empty() && !is_accounted(slot));
        found.extend(added.map(|slot| Drift::Added(slot.fmri.clone())));
        Ok(found.into_iter().collect())
    }
}
