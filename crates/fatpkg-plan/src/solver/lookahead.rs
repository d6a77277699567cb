//! Skipping the versions of an incorporation that cannot be had.
//!
//! resolvo learns that a version fails only by encoding all its pins against every version of what they pin. An update
//! that one package holds back would pay that for each release. So a run that has tried a few versions of one slot is
//! stopped, and the others are examined without being encoded. One is a dead end if it needs something that every
//! version of a required package rules out. No solution has a dead end, so the next run loses none by leaving them out.

use std::rc::Rc;

use resolvo::runtime::{AsyncRuntime, NowOrNeverRuntime};
use resolvo::{
    ConditionalRequirement, Dependencies, DependencyProvider, Interner, NameId, Problem, Requirement, SolvableId,
    Solver, UnsolvableOrCancelled, VersionSetId,
};
use rustc_hash::{FxHashMap, FxHashSet};
use tracing::debug;

use super::context::{Context, SlotId};
use super::dead_ends::DeadEnds;
use super::provider::{Provider, SlotName};

/// Bounds the stack. What lies deeper is taken to be possible.
const MAX_DEPTH: usize = 64;

type Outcome = Result<Vec<SolvableId>, UnsolvableOrCancelled>;

/// Runs resolvo to its end, and gives the solver of the last run.
pub(super) fn search<'a>(context: &'a Context<'a>) -> (Solver<Provider<'a>>, Outcome) {
    let mut dead_ends = if context.looks_ahead { DeadEnds::watching() } else { DeadEnds::default() };
    loop {
        let provider = Provider::new(context, dead_ends);
        let problem = Problem::new().requirements(provider.root_requirements());
        let mut solver = Solver::new(provider);
        let outcome = solver.solve(problem);
        debug!(clauses = solver.clause_count(), "ran the solver");
        dead_ends = solver.provider().dead_ends.take();
        // A group's pins can make a candidate eligible that was not.
        let has_groups = !context.groups.borrow().is_empty();
        if dead_ends.is_stalled() && matches!(outcome, Err(UnsolvableOrCancelled::Cancelled(_))) {
            let slots = dead_ends.take_retried();
            if has_groups || find_dead_ends(context, &slots, &mut dead_ends).is_none() {
                dead_ends = DeadEnds::default();
            }
        } else if !dead_ends.is_empty() && (has_groups || outcome.is_err()) {
            // A failure is explained from the real dependencies.
            dead_ends = DeadEnds::default();
        } else {
            return (solver, outcome);
        }
    }
}

/// Adds each slot's candidates up to its first possible one. `None` if a group or an error leaves that in doubt.
fn find_dead_ends<'a>(context: &'a Context<'a>, slots: &[(String, SlotId)], dead_ends: &mut DeadEnds) -> Option<()> {
    let provider = Provider::new(context, DeadEnds::default());
    let mut lookahead = Lookahead::new(&provider)?;
    for slot in slots {
        for &id in lookahead.eligible(provider.pool.intern_package_name(SlotName(slot.0.clone(), slot.1)))?.iter() {
            if lookahead.is_possible(id, 0)? {
                break;
            }
            dead_ends.insert(slot, provider.candidate(id)?);
        }
    }
    if provider.failure.borrow().is_some() { None } else { Some(()) }
}

/// What a candidate demands, whatever else is chosen.
#[derive(Default)]
struct Demands {
    /// Something in each of these has to be chosen too.
    needs: Vec<Vec<VersionSetId>>,
    /// If one of these slots is filled, it is from the set. Sorted by slot.
    limits: Vec<(NameId, VersionSetId)>,
}

/// Its methods give `None` where they meet a group or an error.
struct Lookahead<'p, 'a> {
    provider: &'p Provider<'a>,
    /// The slots that every solution fills, and from which set.
    required: FxHashMap<NameId, VersionSetId>,
    /// For each slot, the required ones whose first candidate limits it.
    limited_by: FxHashMap<NameId, Vec<NameId>>,
    eligible: FxHashMap<NameId, Rc<[SolvableId]>>,
    demands: FxHashMap<SolvableId, Rc<Demands>>,
    verdicts: FxHashMap<SolvableId, bool>,
    /// Neighbouring versions are alike. So these are looked at first: for each required slot the position of the
    /// candidate that last allowed something, and for each slot the one that its last dead end failed on.
    last_allowing: FxHashMap<NameId, usize>,
    last_obstacle: FxHashMap<NameId, NameId>,
}

impl<'p, 'a> Lookahead<'p, 'a> {
    fn new(provider: &'p Provider<'a>) -> Option<Self> {
        let mut lookahead = Self {
            provider,
            required: FxHashMap::default(),
            limited_by: FxHashMap::default(),
            eligible: FxHashMap::default(),
            demands: FxHashMap::default(),
            verdicts: FxHashMap::default(),
            last_allowing: FxHashMap::default(),
            last_obstacle: FxHashMap::default(),
        };
        let mut slots = Vec::new();
        for requirement in provider.root_requirements().into_iter().chain(provider.image_requirements()) {
            if let ConditionalRequirement { condition: None, requirement: Requirement::Single(set) } = requirement {
                let slot = provider.version_set_name(set);
                lookahead.required.entry(slot).or_insert_with(|| {
                    slots.push(slot);
                    set
                });
            }
        }
        for slot in slots {
            let Some(&first) = lookahead.eligible(slot)?.first() else { continue };
            for limits in lookahead.demands(first)?.limits.chunk_by(|a, b| a.0 == b.0) {
                lookahead.limited_by.entry(limits[0].0).or_default().push(slot);
            }
        }
        Some(lookahead)
    }

    fn contains(&self, set: VersionSetId, id: SolvableId) -> bool {
        self.provider.candidate(id).is_none_or(|it| self.provider.pool.resolve_version_set(set).admits(it))
    }

    /// Best first.
    fn eligible(&mut self, slot: NameId) -> Option<Rc<[SolvableId]>> {
        if let Some(known) = self.eligible.get(&slot) {
            return Some(Rc::clone(known));
        }
        let mut found = NowOrNeverRuntime.block_on(self.provider.get_candidates(slot))?;
        let excluded: FxHashSet<SolvableId> = found.excluded.iter().map(|(id, _)| *id).collect();
        let required = self.required.get(&slot);
        found.candidates.retain(|id| !excluded.contains(id) && required.is_none_or(|set| self.contains(*set, *id)));
        Some(Rc::clone(self.eligible.entry(slot).or_insert(found.candidates.into())))
    }

    fn demands(&mut self, id: SolvableId) -> Option<Rc<Demands>> {
        if let Some(known) = self.demands.get(&id) {
            return Some(Rc::clone(known));
        }
        let provider = self.provider;
        if provider.candidate(id).is_some_and(|candidate| candidate.package.fmri().is_group()) {
            return None;
        }
        let mut demands = Demands::default();
        if let Dependencies::Known(known) = NowOrNeverRuntime.block_on(provider.get_dependencies(id)) {
            for requirement in known.requirements.iter().filter(|it| it.condition.is_none()) {
                match requirement.requirement {
                    Requirement::Single(set) => {
                        demands.needs.push(vec![set]);
                        demands.limits.push((provider.version_set_name(set), set));
                    }
                    Requirement::Union(union) => demands.needs.push(provider.version_sets_in_union(union).collect()),
                }
            }
            for set in known.constrains {
                let slot = provider.version_set_name(set);
                demands.limits.push((slot, set));
                if self.required.contains_key(&slot) {
                    demands.needs.push(vec![set]);
                }
            }
            demands.limits.sort_by_key(|(slot, _)| slot.into_raw());
        }
        Some(Rc::clone(self.demands.entry(id).or_insert(Rc::new(demands))))
    }

    /// `false` is certain, and `true` is not.
    fn is_possible(&mut self, id: SolvableId, depth: usize) -> Option<bool> {
        if let Some(&verdict) = self.verdicts.get(&id) {
            return Some(verdict);
        }
        if depth == MAX_DEPTH {
            return Some(true);
        }
        // This ends a circle of dependencies.
        self.verdicts.insert(id, true);
        let verdict = self.is_allowed(id)? && self.can_meet_needs(id, depth)?;
        self.verdicts.insert(id, verdict);
        Some(verdict)
    }

    /// Whether each required slot has a candidate that allows this one.
    fn is_allowed(&mut self, id: SolvableId) -> Option<bool> {
        let slot = self.provider.solvable_name(id);
        'slots: for other in self.limited_by.get(&slot).cloned().unwrap_or_default() {
            let candidates = self.eligible(other)?;
            let start = self.last_allowing.get(&other).copied().unwrap_or_default();
            // The oldest asks for the least.
            let positions =
                [start, candidates.len() - 1].into_iter().chain(start + 1..candidates.len()).chain(0..start);
            for position in positions {
                let demands = self.demands(candidates[position])?;
                let first = demands.limits.partition_point(|(limited, _)| limited.into_raw() < slot.into_raw());
                let mut limits = demands.limits[first..].iter().take_while(|(limited, _)| *limited == slot);
                if limits.all(|(_, set)| self.contains(*set, id)) {
                    self.last_allowing.insert(other, position);
                    continue 'slots;
                }
            }
            return Some(false);
        }
        Some(true)
    }

    fn can_meet_needs(&mut self, id: SolvableId, depth: usize) -> Option<bool> {
        let (provider, demands) = (self.provider, self.demands(id)?);
        let slot = provider.solvable_name(id);
        let subject = |need: &[VersionSetId]| provider.version_set_name(need[0]);
        let obstacle = self.last_obstacle.get(&slot).copied();
        let suspects = demands.needs.iter().filter(|need| Some(subject(need)) == obstacle);
        for need in suspects.chain(&demands.needs) {
            if !self.can_meet(need, depth)? {
                self.last_obstacle.insert(slot, subject(need));
                return Some(false);
            }
        }
        Some(true)
    }

    fn can_meet(&mut self, need: &[VersionSetId], depth: usize) -> Option<bool> {
        for &set in need {
            // The oldest that will do is the least likely to be held back.
            for &id in self.eligible(self.provider.version_set_name(set))?.iter().rev() {
                if self.contains(set, id) && self.is_possible(id, depth + 1)? {
                    return Some(true);
                }
            }
        }
        Some(false)
    }
}
