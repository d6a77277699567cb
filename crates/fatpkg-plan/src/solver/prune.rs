//! From the solver's answer to the slots that the image will have.
//!
//! The answer may hold an alternative that a later choice made needless, and it holds the obsolete and renamed
//! versions that stand for a package's going. None of these is installed.

use std::collections::BTreeSet;

use fatpkg_manifest::{DependKind, Dependency};
use resolvo::{Interner, SolvableId};
use rustc_hash::FxHashMap;

use super::candidates::Candidate;
use super::components::Member;
use super::lanes::Lane;
use super::provider::{Provider, Rule};
use crate::{Goal, PlanError, Slot, State};

struct Chosen<'a> {
    lane: &'a Lane<'a>,
    candidate: &'a Candidate,
    dependencies: Vec<Dependency>,
}

struct Answer<'a> {
    provider: &'a Provider<'a>,
    chosen: Vec<Chosen<'a>>,
    by_name: FxHashMap<&'a str, Vec<usize>>,
}

impl Answer<'_> {
    fn meeting(&self, name: &str, rule: &Rule) -> Vec<usize> {
        self.by_name
            .get(name)
            .into_iter()
            .flatten()
            .copied()
            .filter(|it| rule.admits(self.chosen[*it].candidate))
            .collect()
    }

    /// Those that would meet a dependency; none if its predicate is not among `needed`.
    fn providers(&self, dependency: &Dependency, needed: &BTreeSet<usize>) -> Vec<usize> {
        let applies = dependency.predicate.as_ref().is_none_or(|predicate| {
            self.meeting(predicate.name(), &Rule::Present(predicate.version().cloned()))
                .iter()
                .any(|it| needed.contains(it))
        });
        let ways = self.provider.alternatives(dependency).into_iter().filter(|_| applies);
        ways.flat_map(|(name, rule)| self.meeting(name, &rule)).collect()
    }

    /// What is asked for or kept, and all that it needs. A choice is made only once nothing certain is left.
    fn needed(&self) -> BTreeSet<usize> {
        let is_root = |it: &usize| self.chosen[*it].lane.kept || !self.chosen[*it].lane.patterns.is_empty();
        let mut needed: BTreeSet<usize> = (0..self.chosen.len()).filter(is_root).collect();
        let mut unexplored: Vec<usize> = needed.iter().copied().collect();
        let mut undecided: Vec<&Dependency> = Vec::new();
        loop {
            while let Some(next) = unexplored.pop() {
                for dependency in &self.chosen[next].dependencies {
                    match self.providers(dependency, &needed)[..] {
                        [only] => unexplored.extend(needed.insert(only).then_some(only)),
                        [] if dependency.predicate.is_none() => {}
                        _ => undecided.push(dependency),
                    }
                }
            }
            undecided.retain(|dependency| !self.providers(dependency, &needed).iter().any(|it| needed.contains(it)));
            let choice = undecided.iter().find_map(|dependency| self.providers(dependency, &needed).first().copied());
            let Some(choice) = choice else { return needed };
            needed.insert(choice);
            unexplored.push(choice);
        }
    }

    /// Drops renamed packages that nothing depends on any longer. Returns those that inherit being manual from one.
    fn drop_renamed(&self, needed: &mut BTreeSet<usize>) -> BTreeSet<usize> {
        let target = self.provider.layout.settings.selector();
        let mut manual: BTreeSet<usize> = needed.iter().copied().filter(|it| self.is_manual(*it)).collect();
        loop {
            let mut going: BTreeSet<usize> =
                needed.iter().copied().filter(|it| self.chosen[*it].candidate.package.is_renamed(target)).collect();
            for dependency in needed
                .iter()
                .filter(|_| !going.is_empty())
                .flat_map(|it| &self.chosen[*it].dependencies)
                .collect::<Vec<_>>()
            {
                self.providers(dependency, needed).iter().for_each(|it| _ = going.remove(it));
            }
            if going.is_empty() {
                return manual;
            }
            for renamed in going {
                let successors = self.chosen[renamed].dependencies.iter().flat_map(|it| self.providers(it, needed));
                let heirs: Vec<usize> = successors.filter(|_| manual.contains(&renamed)).collect();
                manual.extend(heirs);
                needed.remove(&renamed);
            }
        }
    }

    /// The needed packages, each dependency with the first of them that meets it.
    fn members(&self, needed: &BTreeSet<usize>) -> Vec<Member<'_>> {
        let places: FxHashMap<usize, usize> = needed.iter().copied().zip(0..).collect();
        let met =
            |dependency| Some((dependency, *self.providers(dependency, needed).iter().find_map(|it| places.get(it))?));
        let chosen = needed.iter().map(|position| &self.chosen[*position]);
        chosen
            .map(|it| Member {
                lane: it.lane,
                candidate: it.candidate,
                needs: it.dependencies.iter().filter_map(met).collect(),
            })
            .collect()
    }

    fn is_manual(&self, position: usize) -> bool {
        let lane = self.chosen[position].lane;
        let installs = matches!(self.provider.layout.request.goal, Goal::Install(_) | Goal::ExactInstall(_));
        installs && !lane.patterns.is_empty() || lane.installed.is_some_and(|slot| slot.manual)
    }
}

pub(super) fn wanted_state<'a>(
    provider: &'a Provider<'a>,
    solution: &[SolvableId],
) -> Result<Option<State>, PlanError> {
    let mut answer = Answer { provider, chosen: Vec::new(), by_name: FxHashMap::default() };
    for (id, candidate) in solution.iter().filter_map(|id| Some((*id, provider.candidate(*id)?))) {
        let (name, lane) = provider.lane(provider.solvable_name(id));
        answer.by_name.entry(name).or_default().push(answer.chosen.len());
        answer.chosen.push(Chosen { lane, candidate, dependencies: provider.dependencies(candidate)? });
    }
    let mut needed = answer.needed();
    let manual = answer.drop_renamed(&mut needed);
    needed.retain(|it| !answer.chosen[*it].candidate.obsolete);

    let layout = provider.layout;
    let Some(components) = layout.settle_components(&answer.members(&needed))? else { return Ok(None) };
    let mut settings = layout.settings.clone();
    let groups = needed.iter().flat_map(|it| &answer.chosen[*it].dependencies);
    let members =
        groups.filter(|it| matches!(it.kind, DependKind::Group | DependKind::GroupAny)).flat_map(|it| &it.targets);
    for name in members.map(|member| member.name()) {
        if layout.lanes_of(name).iter().all(|lane| lane.rejected) {
            settings.avoided.insert(name.to_owned());
        } else if layout.is_exact() {
            settings.avoided.remove(name);
        }
    }
    let slot = |(position, components): (&usize, _)| {
        let Chosen { lane, candidate, .. } = &answer.chosen[*position];
        let before = lane.installed.filter(|_| !layout.is_exact()).map(|slot| &slot.requested);
        let requested =
            lane.patterns.iter().find_map(|pattern| pattern.flavor()).or(before).cloned().unwrap_or_default();
        Slot {
            fmri: candidate.package.fmri().clone(),
            flavor: candidate.flavor.clone(),
            requested,
            manual: manual.contains(position),
            components,
            home: None,
        }
    };
    Ok(Some(State::new(settings, needed.iter().zip(components).map(slot).collect())))
}
