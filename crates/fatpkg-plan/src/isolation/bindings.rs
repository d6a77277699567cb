//! Which packages' libraries a slot gets, and which of them it keeps when the image becomes another machine.

use std::cmp::Reverse;
use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use fatpkg_flavor::{Flavor, Preference};
use fatpkg_manifest::{DependKind, Fmri};

use crate::{Binding, Package, PlanError, Policy, Slot, Source, State};

fn find_package(source: &dyn Source, fmri: &Fmri) -> Result<Option<Arc<Package>>, PlanError> {
    Ok(source.versions_among(fmri.name(), &[fmri.clone()].into())?.pop())
}

fn binding_to(Slot { fmri, flavor, components, home, .. }: &Slot) -> Option<Binding> {
    let directory = home.as_ref()?.directory.clone();
    Some(Binding { fmri: fmri.clone(), flavor: flavor.clone(), components: components.clone(), directory })
}

/// The dependencies between the slots of one state.
pub(super) struct Graph<'a> {
    state: &'a State,
    system: Flavor,
    /// By the position of the slot, as is the next.
    packages: Vec<Option<Arc<Package>>>,
    /// The positions of the slots that meet its dependencies.
    needs: Vec<Vec<usize>>,
}

impl<'a> Graph<'a> {
    pub(super) fn new(state: &'a State, policy: &Policy, source: &dyn Source) -> Result<Self, PlanError> {
        let meeting = |target: &Fmri| -> Vec<usize> {
            let first = state.slots.partition_point(|it| it.fmri.name() < target.name());
            let is_new_enough =
                |it: &Slot| target.version().zip(it.fmri.version()).is_none_or(|(least, own)| own.is_at_least(least));
            (first..).zip(state.slots_of(target.name())).filter(|(_, it)| is_new_enough(it)).map(|(at, _)| at).collect()
        };
        let (mut packages, mut needs) = (Vec::new(), Vec::new());
        for slot in &state.slots {
            let package = find_package(source, &slot.fmri)?;
            let mut dependencies = match &package {
                Some(package) => package.dependencies(state.settings.selector_for(slot))?,
                None => Vec::new(),
            };
            dependencies.retain(|it| {
                matches!(it.kind, DependKind::Require | DependKind::RequireAny | DependKind::Conditional)
                    && it.predicate.as_ref().is_none_or(|predicate| !meeting(predicate).is_empty())
            });
            needs.push(dependencies.iter().flat_map(|it| &it.targets).flat_map(meeting).collect());
            packages.push(package);
        }
        Ok(Self { state, system: policy.system_flavor(&state.settings), packages, needs })
    }

    /// All that a slot needs, directly or not, and can load: the nearest names first, and of each the newest first.
    pub(super) fn bindings(&self, slot: &Slot) -> Vec<Binding> {
        let slots = &self.state.slots;
        let Ok(start) = slots.binary_search_by(|each| each.key().cmp(&slot.key())) else { return Vec::new() };
        let preference = Preference::new(self.system.clone());
        let set_of = |at: &usize| preference.rank(&slots[*at].flavor);
        let is_loadable = |at: &usize| match (set_of(&start), set_of(at)) {
            (Some(own), Some(other)) => own == other,
            // What has no word size of its own goes with the machine's, if the library has a build for that.
            (None, Some(1..)) => {
                let builds = self.state.slots_of(slots[*at].fmri.name());
                builds.iter().all(|build| preference.rank(&build.flavor) != Some(0))
            }
            _ => true,
        };
        let (mut seen, mut queue, mut found) = (BTreeSet::from([start]), VecDeque::from([start]), Vec::new());
        while let Some(next) = queue.pop_front() {
            for &needed in self.needs[next].iter().filter(|at| is_loadable(at)) {
                if seen.insert(needed) {
                    queue.push_back(needed);
                    found.push(needed);
                }
            }
        }
        let name = |at: &usize| slots[*at].fmri.name();
        found.retain(|at| name(at) != slot.fmri.name());
        let nearest_first = found.clone();
        found.sort_by_cached_key(|at| {
            let lineage = self.packages[*at].as_deref().and_then(Package::lineage);
            (nearest_first.iter().position(|other| name(other) == name(at)), Reverse(slots[*at].fmri.recency(lineage)))
        });
        found.iter().filter_map(|at| binding_to(&slots[*at])).collect()
    }
}

/// A change of an image's variants, facets or flavor.
pub(super) struct Retarget<'a> {
    pub(super) before: Graph<'a>,
    pub(super) after: &'a Graph<'a>,
    pub(super) source: &'a dyn Source,
}

impl Retarget<'_> {
    /// `kept` less what the slot no longer needs, and with `fresh` ones in the place of those for another machine.
    pub(super) fn revise(&self, slot: &Slot, kept: &[Binding], fresh: &[Binding]) -> Result<Vec<Binding>, PlanError> {
        let (earlier, mut revised) = (self.before.bindings(slot), Vec::new());
        for binding in kept {
            let is_namesake = |other: &&Binding| other.fmri.name() == binding.fmri.name();
            let is_dropped = earlier.iter().any(|it| is_namesake(&it)) && !fresh.iter().any(|it| is_namesake(&it));
            let successors: Vec<&Binding> = if is_dropped {
                Vec::new()
            } else if self.still_suits(binding)? {
                vec![binding]
            } else {
                fresh.iter().filter(is_namesake).collect()
            };
            for successor in successors {
                if !revised.contains(successor) {
                    revised.push(successor.clone());
                }
            }
        }
        Ok(revised)
    }

    fn still_suits(&self, binding: &Binding) -> Result<bool, PlanError> {
        let (before, after) = (self.before.state, self.after.state);
        let bound = Slot::new(binding.fmri.clone(), binding.flavor.clone());
        if after.find(&bound).is_some() {
            return Ok(true);
        }
        let has_other_flavor = after.slots_of(bound.fmri.name()).iter().any(|slot| slot.fmri == bound.fmri);
        let [fitted, fits] = [&self.before, self.after].map(|side| side.system.score(&bound.flavor).is_some());
        if before.find(&bound).is_some() && has_other_flavor || fitted && !fits {
            return Ok(false);
        }
        let target = after.settings.selector();
        Ok(match find_package(self.source, &bound.fmri)? {
            Some(package) => {
                target.unsupported(package.settings()).is_none()
                    && package.settings().flavors(target).contains(&bound.flavor)
            }
            None => before.settings.variants == after.settings.variants,
        })
    }
}
