//! How an image's packages have drifted from what its groups say.

use std::collections::{BTreeMap, BTreeSet};

use fatpkg_manifest::{DependKind, Fmri};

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
        for (owner, dependency) in &dependencies {
            if dependency.kind.brings_in() {
                brings.entry(owner.name()).or_default().extend(dependency.targets.iter().map(Fmri::name));
            }
            if dependency.kind != DependKind::Group {
                continue;
            }
            unexplored.push(owner.name());
            for target in &dependency.targets {
                let (slots, group) = (self.state.slots_of(target.name()), || (*owner).clone());
                if slots.is_empty() {
                    found.insert(Drift::Removed { member: target.name().into(), group: group() });
                }
                for slot in slots.iter().filter(|slot| !slot.components.is_all()) {
                    let manifest = self.manifest(&slot.fmri)?;
                    let declared = manifest.components(self.state.settings.selector());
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
        let added =
            self.state.slots.iter().filter(|slot| !accounted.is_empty() && !accounted.contains(slot.fmri.name()));
        found.extend(added.map(|slot| Drift::Added(slot.fmri.clone())));
        Ok(found.into_iter().collect())
    }
}
