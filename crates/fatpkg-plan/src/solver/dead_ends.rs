//! What one run of the solver tells the next about backtracking. `lookahead` decides what is a dead end.

use fatpkg_flavor::Flavor;
use fatpkg_manifest::Fmri;
use rustc_hash::{FxHashMap, FxHashSet};

use super::candidates::Candidate;
use super::context::SlotId;

/// A run stops when it has tried this many candidates of one slot, counting those that constrain other packages.
const MAX_TRIES: usize = 3;

/// By default, it stops no run.
#[derive(Default)]
pub(super) struct DeadEnds {
    is_watching: bool,
    is_stalled: bool,
    tries: FxHashMap<(String, SlotId), usize>,
    /// The slots that have been examined, each with its dead ends.
    examined: FxHashMap<(String, SlotId), FxHashSet<(Fmri, Flavor)>>,
}

impl DeadEnds {
    pub(super) fn watching() -> Self {
        Self { is_watching: true, ..Self::default() }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.examined.values().all(FxHashSet::is_empty)
    }

    pub(super) fn is_stalled(&self) -> bool {
        self.is_stalled
    }

    pub(super) fn count_try(&mut self, name: &str, slot: SlotId) {
        let key = (name.to_owned(), slot);
        if self.is_watching && !self.examined.contains_key(&key) {
            let tries = self.tries.entry(key).or_default();
            *tries += 1;
            self.is_stalled |= *tries >= MAX_TRIES;
        }
    }

    /// The slots that the run went back on. They count as examined from now on, and stop no other run.
    pub(super) fn take_retried(&mut self) -> Vec<(String, SlotId)> {
        let mut slots: Vec<_> = self.tries.drain().filter(|(_, tries)| *tries > 1).map(|(slot, _)| slot).collect();
        slots.sort_by(|a, b| a.0.cmp(&b.0));
        self.examined.extend(slots.iter().map(|slot| (slot.clone(), FxHashSet::default())));
        self.is_stalled = false;
        slots
    }

    pub(super) fn insert(&mut self, slot: &(String, SlotId), candidate: &Candidate) {
        self.examined.entry(slot.clone()).or_default().insert(identity(candidate));
    }

    /// Takes the dead ends out of a slot's candidates.
    pub(super) fn remove_from(&self, candidates: &mut Vec<Candidate>, name: &str, slot: SlotId) {
        if !self.examined.is_empty()
            && let Some(dead) = self.examined.get(&(name.to_owned(), slot))
        {
            candidates.retain(|candidate| !dead.contains(&identity(candidate)));
        }
    }
}

fn identity(candidate: &Candidate) -> (Fmri, Flavor) {
    (candidate.package.fmri().clone(), candidate.flavor.clone())
}
