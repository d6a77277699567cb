//! From resolvo's solution to the slots that the image will have.
//!
//! The solution may hold an alternative that a later choice made needless, and it holds the obsolete and renamed
//! versions that stand for a package's removal. None of these is installed.

use std::collections::BTreeSet;

use fatpkg_manifest::{Components, DependKind, Dependency};
use resolvo::{Interner, SolvableId};
use rustc_hash::FxHashMap;

use super::candidates::Candidate;
use super::components::Node;
use super::context::SlotRequest;
use super::provider::{Provider, VersionSpec};
use crate::{Goal, PlanError, Settings, Slot, State};

struct Chosen<'a> {
    slot: &'a SlotRequest<'a>,
    candidate: &'a Candidate,
    dependencies: Vec<Dependency>,
    has_component_dependencies: bool,
}

/// Positions in [`Solution::chosen`].
type Positions = BTreeSet<usize>;

struct Solution<'a> {
    provider: &'a Provider<'a>,
    chosen: Vec<Chosen<'a>>,
    by_name: FxHashMap<&'a str, Vec<usize>>,
}

/// `None` if the solution has components whose dependencies it did not count.
pub(super) fn wanted_state<'a>(provider: &'a Provider<'a>, ids: &[SolvableId]) -> Result<Option<State>, PlanError> {
    let solution = Solution::new(provider, ids)?;
    let mut needed = solution.needed();
    let mut manual: Positions = needed.iter().copied().filter(|position| solution.is_manual(*position)).collect();
    solution.drop_renamed(&mut needed, &mut manual);
    needed.retain(|position| !solution.chosen[*position].candidate.obsolete);

    let Some(components) = provider.context.assign_components(&solution.graph(&needed))? else { return Ok(None) };
    let mut slots = Vec::new();
    for (position, components) in needed.iter().zip(components) {
        slots.push(Slot { manual: manual.contains(position), ..solution.slot(*position, components) });
    }
    Ok(Some(State::new(solution.settings(&needed), slots)))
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

    /// Those that would meet a dependency; none if its predicate is not among `needed`.
    fn satisfiers(&self, dependency: &Dependency, needed: &Positions) -> Vec<usize> {
        if let Some(predicate) = &dependency.predicate {
            let spec = VersionSpec::Present(predicate.version().cloned());
            if !self.matching(predicate.name(), &spec).any(|position| needed.contains(&position)) {
                return Vec::new();
            }
        }
        let mut satisfiers = Vec::new();
        for (name, spec) in self.provider.alternatives(dependency) {
            satisfiers.extend(self.matching(name, &spec));
        }
        satisfiers
    }

    /// What is asked for or kept, and all that it needs. A choice is made only once nothing certain is left.
    fn needed(&self) -> Positions {
        let mut needed: Positions = (0..self.chosen.len()).filter(|at| self.chosen[*at].slot.is_required()).collect();
        let mut unexplored: Vec<usize> = needed.iter().copied().collect();
        // Those with several satisfiers, and those whose predicate may yet be needed.
        let mut undecided: Vec<&Dependency> = Vec::new();
        loop {
            while let Some(next) = unexplored.pop() {
                for dependency in &self.chosen[next].dependencies {
                    let satisfiers = self.satisfiers(dependency, &needed);
                    if let [only] = satisfiers[..] {
                        if needed.insert(only) {
                            unexplored.push(only);
                        }
                    } else if !satisfiers.is_empty() || dependency.predicate.is_some() {
                        undecided.push(dependency);
                    }
                }
            }
            undecided.retain(|dependency| !self.satisfiers(dependency, &needed).iter().any(|at| needed.contains(at)));
            let choice = undecided.iter().find_map(|dependency| self.satisfiers(dependency, &needed).first().copied());
            let Some(choice) = choice else { return needed };
            needed.insert(choice);
            unexplored.push(choice);
        }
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
            for dependency in self.dependencies_of(needed) {
                for position in self.satisfiers(dependency, needed) {
                    unused.remove(&position);
                }
            }
            if unused.is_empty() {
                return;
            }
            for renamed in unused {
                if manual.contains(&renamed) {
                    for dependency in &self.chosen[renamed].dependencies {
                        manual.extend(self.satisfiers(dependency, needed));
                    }
                }
                needed.remove(&renamed);
            }
        }
    }

    fn dependencies_of(&self, positions: &Positions) -> impl Iterator<Item = &Dependency> {
        positions.iter().flat_map(|position| &self.chosen[*position].dependencies)
    }

    /// The needed packages, each dependency with the first of them that meets it.
    fn graph(&self, needed: &Positions) -> Vec<Node<'_>> {
        let node_of: FxHashMap<usize, usize> = needed.iter().copied().zip(0..).collect();
        let mut nodes = Vec::new();
        for &position in needed {
            let Chosen { slot, candidate, ref dependencies, has_component_dependencies } = self.chosen[position];
            let mut edges = Vec::new();
            for dependency in dependencies {
                if let Some(node) = self.satisfiers(dependency, needed).iter().find_map(|at| node_of.get(at)) {
                    edges.push((dependency, *node));
                }
            }
            nodes.push(Node { slot, candidate, edges, has_component_dependencies });
        }
        nodes
    }

    fn is_manual(&self, position: usize) -> bool {
        let slot = self.chosen[position].slot;
        let installs = matches!(self.provider.context.request.goal, Goal::Install(_) | Goal::ExactInstall(_));
        (installs && slot.is_named()) || slot.installed.is_some_and(|installed| installed.manual)
    }

    /// The image's new settings. A group's member that is rejected is avoided from now on, so that it stays away.
    fn settings(&self, needed: &Positions) -> Settings {
        let context = self.provider.context;
        let mut settings = context.settings.clone();
        for dependency in self.dependencies_of(needed) {
            if !matches!(dependency.kind, DependKind::Group | DependKind::GroupAny) {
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
        }
        chosen
    }
}
