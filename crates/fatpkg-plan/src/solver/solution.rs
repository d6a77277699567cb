//! From resolvo's solution to the slots that the image will have.
//!
//! The solution may hold an alternative that a later choice made needless, and it holds the obsolete and renamed
//! versions that stand for a package's removal. None of these is installed.

use std::collections::BTreeSet;

use fatpkg_flavor::WordSize;
use fatpkg_manifest::{Components, Dependency, Fmri};
use resolvo::{Interner, SolvableId};
use rustc_hash::FxHashMap;

use super::candidates::Candidate;
use super::components::Node;
use super::context::{SlotId, SlotRequest};
use super::members::is_membership;
use super::provider::{Alternative, Provider};
use super::spec::VersionSpec;
use crate::{Goal, PlanError, Settings, Slot, State};

struct Chosen<'a> {
    id: SlotId,
    slot: &'a SlotRequest<'a>,
    candidate: &'a Candidate,
    dependencies: Vec<Dependency>,
    has_component_dependencies: bool,
}

/// A dependency, and the candidate that has it.
type Edge<'a> = (&'a Candidate, &'a Dependency);

impl Chosen<'_> {
    fn edges(&self) -> impl Iterator<Item = Edge<'_>> {
        self.dependencies.iter().map(|dependency| (self.candidate, dependency))
    }
}

/// Positions in [`Solution::chosen`].
type Positions = BTreeSet<usize>;

struct Solution<'a> {
    provider: &'a Provider<'a>,
    chosen: Vec<Chosen<'a>>,
    by_name: FxHashMap<&'a str, Vec<usize>>,
}

/// `None` if the solution went by other groups or components than it has, or leaves a conditional dependency unmet.
pub(super) fn wanted_state<'a>(provider: &'a Provider<'a>, ids: &[SolvableId]) -> Result<Option<State>, PlanError> {
    let solution = Solution::new(provider, ids)?;
    let mut needed = solution.needed(&BTreeSet::new());
    let stays = |name: &str| solution.by_name.get(name).is_some_and(|all| all.iter().any(|at| needed.contains(at)));
    let orphans = provider.context.brought_by_dropped(stays)?;
    if !orphans.is_empty() {
        needed = solution.needed(&orphans);
    }
    if provider.has_conditions() && solution.breaks_condition(&needed) {
        provider.context.conditions_as_choices.set(true);
        return Ok(None);
    }
    if solution.withdraws_groups(&needed) {
        return Ok(None);
    }
    let mut manual: Positions = needed.iter().copied().filter(|position| solution.is_manual(*position)).collect();
    solution.drop_renamed(&mut needed, &mut manual);
    needed.retain(|position| !solution.chosen[*position].candidate.obsolete);

    let Some(components) = provider.context.assign_components(&solution.graph(&needed))? else { return Ok(None) };
    let mut slots = Vec::new();
    for (position, components) in needed.iter().zip(components) {
        slots.push(Slot { manual: manual.contains(position), ..solution.slot(*position, components) });
    }
    Ok(Some(State::new(solution.settings(&needed), joined(slots))))
}

/// Makes one slot of those that have come to hold the same.
fn joined(mut slots: Vec<Slot>) -> Vec<Slot> {
    slots.sort_by(|a, b| a.key().cmp(&b.key()).then(b.manual.cmp(&a.manual)));
    slots.dedup_by(|later, first| {
        let is_same = later.key() == first.key();
        if is_same {
            first.components = first.components.with(&later.components);
        }
        is_same
    });
    slots
}

impl<'a> Solution<'a> {
    fn new(provider: &'a Provider<'a>, ids: &[SolvableId]) -> Result<Self, PlanError> {
        let mut solution = Self { provider, chosen: Vec::new(), by_name: FxHashMap::default() };
        for &id in ids {
            let Some(candidate) = provider.candidate(id) else { continue };
            let (name, slot) = provider.slot(provider.solvable_name(id));
            let actions = candidate.package.depend_actions()?;
            solution.by_name.entry(name).or_default().push(solution.chosen.len());
            solution.chosen.push(Chosen {
                id: provider.pool.resolve_package_name(provider.solvable_name(id)).1,
                slot,
                candidate,
                dependencies: provider.dependencies(candidate, &actions)?,
                has_component_dependencies: actions.vary_by_component(),
            });
        }
        Ok(solution)
    }

    fn matching(&self, name: &str, spec: &VersionSpec) -> impl Iterator<Item = usize> {
        let positions = self.by_name.get(name).into_iter().flatten().copied();
        positions.filter(move |position| spec.admits(self.chosen[*position].candidate))
    }

    fn has_predicate(&self, predicate: &Fmri, needed: &Positions) -> bool {
        let spec = VersionSpec::Present(predicate.version().cloned());
        self.matching(predicate.name(), &spec).any(|position| needed.contains(&position))
    }

    fn breaks_condition(&self, needed: &Positions) -> bool {
        self.edges_of(needed).any(|edge @ (dependent, dependency)| {
            dependency.predicate.as_ref().is_some_and(|predicate| self.has_predicate(predicate, needed))
                && self.satisfiers(edge, needed).is_empty()
                && !self.provider.alternatives(dependent, dependency).is_empty()
        })
    }

    /// Those that would meet a dependency; none if its predicate is not among `needed`.
    fn satisfiers(&self, (dependent, dependency): Edge<'_>, needed: &Positions) -> Vec<usize> {
        if dependency.predicate.as_ref().is_some_and(|predicate| !self.has_predicate(predicate, needed)) {
            return Vec::new();
        }
        let mut satisfiers = Vec::new();
        for Alternative { name, slots, spec } in self.provider.alternatives(dependent, dependency) {
            satisfiers.extend(self.matching(name, &spec).filter(|at| slots.contains(&self.chosen[*at].id)));
        }
        satisfiers
    }

    /// What is asked for or kept, and all that it needs. A choice is made only once nothing certain is left.
    /// `orphans` are names that are not kept after all, unless they were asked for.
    fn needed(&self, orphans: &BTreeSet<String>) -> Positions {
        let is_root = |Chosen { slot, candidate, .. }: &Chosen<'_>| {
            let is_asked_for = slot.is_named() || slot.installed.is_some_and(|installed| installed.manual);
            slot.is_required() && (is_asked_for || !orphans.contains(candidate.package.fmri().name()))
        };
        let mut needed: Positions = (0..self.chosen.len()).filter(|at| is_root(&self.chosen[*at])).collect();
        let mut unexplored: Vec<usize> = needed.iter().copied().collect();
        // Those with several satisfiers, and those whose predicate may yet be needed.
        let mut undecided: Vec<Edge<'_>> = Vec::new();
        loop {
            while let Some(next) = unexplored.pop() {
                for edge @ (_, dependency) in self.chosen[next].edges() {
                    let satisfiers = self.satisfiers(edge, &needed);
                    if let [only] = satisfiers[..] {
                        if needed.insert(only) {
                            unexplored.push(only);
                        }
                    } else if !satisfiers.is_empty() || dependency.predicate.is_some() {
                        undecided.push(edge);
                    }
                }
            }
            undecided.retain(|edge| !self.satisfiers(*edge, &needed).iter().any(|at| needed.contains(at)));
            let choice = undecided.iter().find_map(|edge| self.satisfiers(*edge, &needed).first().copied());
            let Some(choice) = choice else { return needed };
            needed.insert(choice);
            unexplored.push(choice);
        }
    }

    /// Whether it relies on the pins of a group that it does not have, which then count no longer.
    fn withdraws_groups(&self, needed: &Positions) -> bool {
        let candidates = || needed.iter().map(|position| self.chosen[*position].candidate);
        let groups = candidates().map(|it| it.package.fmri()).filter(|fmri| fmri.is_group()).collect();
        let pinned: Vec<_> = candidates().filter(|it| it.only_if_pinned).map(|it| it.package.fmri()).collect();
        self.provider.context.groups.borrow_mut().withdraw_unchosen(&groups, &pinned)
    }

    /// Drops renamed packages that nothing depends on any longer. The successors of a manual one become manual.
    fn drop_renamed(&self, needed: &mut Positions, manual: &mut Positions) {
        let target = self.provider.context.settings.selector();
        // Each round drops one link of a chain of renames.
        loop {
            let mut unused = needed.clone();
            unused.retain(|position| self.chosen[*position].candidate.package.is_renamed(target));
            if unused.is_empty() {
                return;
            }
            for edge in self.edges_of(needed) {
                for position in self.satisfiers(edge, needed) {
                    unused.remove(&position);
                }
            }
            if unused.is_empty() {
                return;
            }
            for renamed in unused {
                if manual.contains(&renamed) {
                    for edge in self.chosen[renamed].edges() {
                        manual.extend(self.satisfiers(edge, needed));
                    }
                }
                needed.remove(&renamed);
            }
        }
    }

    fn edges_of(&self, positions: &Positions) -> impl Iterator<Item = Edge<'_>> {
        positions.iter().flat_map(|position| self.chosen[*position].edges())
    }

    /// The needed packages, each dependency with the first of them that meets it.
    fn graph(&self, needed: &Positions) -> Vec<Node<'_>> {
        let node_of: FxHashMap<usize, usize> = needed.iter().copied().zip(0..).collect();
        let mut nodes = Vec::new();
        for &position in needed {
            let Chosen { slot, candidate, ref dependencies, has_component_dependencies, .. } = self.chosen[position];
            let mut edges = Vec::new();
            for dependency in dependencies {
                if let Some(node) =
                    self.satisfiers((candidate, dependency), needed).iter().find_map(|at| node_of.get(at))
                {
                    edges.push((dependency, *node));
                }
            }
            nodes.push(Node { slot, candidate, edges, has_component_dependencies });
        }
        nodes
    }

    fn is_manual(&self, position: usize) -> bool {
        let (slot, context) = (self.chosen[position].slot, self.provider.context);
        let installs = matches!(context.request.goal, Goal::Install(_) | Goal::ExactInstall(_));
        let is_asked_for = slot.is_named()
            && !slot.is_actuated
            && (installs || context.request.keep_existing)
            && !context.is_companion(slot);
        is_asked_for || slot.installed.is_some_and(|installed| installed.manual)
    }

    /// The image's new settings. A group's member that is rejected is avoided from now on, so that it stays away.
    fn settings(&self, needed: &Positions) -> Settings {
        let context = self.provider.context;
        let mut settings = context.settings.clone();
        for (_, dependency) in self.edges_of(needed) {
            if !is_membership(dependency) {
                continue;
            }
            for member in &dependency.targets {
                if context.is_rejected(member.name()) {
                    settings.avoided.insert(member.name().to_owned());
                } else if context.is_exact() {
                    settings.avoided.remove(member.name());
                }
            }
        }
        settings
    }

    fn slot(&self, position: usize, components: Components) -> Slot {
        let Chosen { slot, candidate, .. } = self.chosen[position];
        let mut chosen = Slot::new(candidate.package.fmri().clone(), candidate.flavor.clone());
        chosen.components = components;
        if let Some(spec) = slot.patterns.iter().find_map(|pattern| pattern.flavor()) {
            chosen.requested = spec.clone();
        } else if let Some(installed) = self.provider.context.inherited(slot) {
            chosen.requested = installed.requested.clone();
        } else if slot.word_size == Some(WordSize::Bits32) {
            chosen.requested = self.provider.context.system.with_word_size(WordSize::Bits32).unwrap_or_default();
        }
        chosen
    }
}
