//! Packages and dependencies in resolvo's terms.

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::fmt::{self, Display};

use fatpkg_flavor::WordSize;
use fatpkg_manifest::{DependKind, Dependency, Fmri, Problems};
use indexmap::IndexSet;
use resolvo::utils::{Pool, VersionSet};
use resolvo::{
    Candidates, Condition, ConditionId, ConditionalRequirement, Dependencies, DependencyProvider, Interner,
    KnownDependencies, NameId, SolvableId, SolverCache, StringId, VersionSetId, VersionSetUnionId,
};
use rustc_hash::FxHashSet;
use tracing::debug;

use super::candidates::Candidate;
use super::context::{Context, SlotId, SlotRequest};
use super::dead_ends::DeadEnds;
use super::members::is_membership;
use super::spec::{FlavorNeeds, VersionSpec};
use crate::PlanError;
use crate::source::DependActions;

/// A name and one of its slots. The image's placeholder has no name.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct SlotName(pub(super) String, pub(super) SlotId);

/// One way to meet a dependency: any of these slots of a name, with a candidate that `spec` admits.
pub(super) struct Alternative<'d> {
    pub(super) name: &'d str,
    pub(super) slots: Vec<SlotId>,
    pub(super) spec: VersionSpec,
}

/// A candidate, or with none the placeholder for the image.
pub(super) struct Solvable(pub(super) Option<Candidate>);

impl Display for Solvable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Some(candidate) if candidate.flavor.is_empty() => f.write_str(&candidate.package.fmri().brief()),
            Some(candidate) => write!(f, "{}[{}]", candidate.package.fmri().brief(), candidate.flavor),
            None => f.write_str("what is installed"),
        }
    }
}

impl VersionSet for VersionSpec {
    type V = Solvable;
}

pub(super) struct Provider<'a> {
    pub(super) context: &'a Context<'a>,
    pub(super) pool: Pool<VersionSpec, SlotName>,
    /// resolvo's callbacks cannot fail, so an error waits here and cancels the solve.
    pub(super) failure: RefCell<Option<PlanError>>,
    /// Whether a group was tried after resolvo had been told something that the group changes.
    pub(super) is_outdated: Cell<bool>,
    /// The predicates of the conditional dependencies that resolvo has been given.
    pub(super) predicates: RefCell<IndexSet<Fmri>>,
    /// The candidates that resolvo has been told are ineligible.
    passed_over: RefCell<FxHashSet<Fmri>>,
    pub(super) dead_ends: RefCell<DeadEnds>,
}

impl<'a> Provider<'a> {
    pub(super) fn new(context: &'a Context<'a>, dead_ends: DeadEnds) -> Self {
        let (failure, is_outdated, passed_over) = Default::default();
        let (predicates, dead_ends) = (RefCell::default(), RefCell::new(dead_ends));
        Self { context, pool: Pool::new(), failure, is_outdated, predicates, passed_over, dead_ends }
    }

    pub(super) fn candidate(&self, id: SolvableId) -> Option<&Candidate> {
        self.pool.resolve_solvable(id).record.0.as_ref()
    }

    pub(super) fn slot(&self, id: NameId) -> (&str, &SlotRequest<'a>) {
        let SlotName(name, slot) = self.pool.resolve_package_name(id);
        (name, self.context.slot(name, *slot))
    }

    /// Those of a candidate's `actions` that count in this run.
    pub(super) fn dependencies(
        &self,
        candidate: &Candidate,
        actions: &DependActions,
    ) -> Result<Vec<Dependency>, Problems> {
        let target = self.context.settings.selector().flavor(&candidate.flavor);
        if !actions.vary_by_component() {
            return actions.select(target);
        }
        actions.select(target.components(&self.context.assumed_components(candidate.package.fmri().name())))
    }

    /// In the order that resolvo is to decide them.
    pub(super) fn root_requirements(&self) -> Vec<ConditionalRequirement> {
        let mut requirements = self.require_slots(&VersionSpec::Requested, |slot| slot.is_named());
        if self.context.updates_all {
            // In a full update incorporations lead, and the packages that they pin follow.
            requirements
                .extend(self.require_slots(&VersionSpec::Any, |slot| slot.kept && self.has_incorporation(slot)));
        }
        requirements.push(self.version_set("", SlotId::Listed(0), &VersionSpec::Any).into());
        requirements
    }

    /// What the placeholder for the image requires.
    pub(super) fn image_requirements(&self) -> Vec<ConditionalRequirement> {
        self.require_slots(&VersionSpec::Any, |slot| slot.kept)
    }

    fn has_incorporation(&self, slot: &SlotRequest<'_>) -> bool {
        // `hold_installed` has read the same packages, and returned any error.
        let Some(installed) = slot.installed else { return false };
        let Ok(Some(package)) = self.context.package_in(installed) else { return false };
        self.context.is_incorporation(&package, installed).unwrap_or(false)
    }

    fn require_slots(
        &self,
        spec: &VersionSpec,
        applies: impl Fn(&SlotRequest<'_>) -> bool,
    ) -> Vec<ConditionalRequirement> {
        let mut requirements = Vec::new();
        for (name, slots) in &self.context.slots {
            for (number, slot) in slots.iter().enumerate() {
                if applies(slot) {
                    requirements.push(self.version_set(name, SlotId::Listed(number), spec).into());
                }
            }
        }
        requirements
    }

    pub(super) fn version_set(&self, name: &str, slot: SlotId, spec: &VersionSpec) -> VersionSetId {
        self.pool.intern_version_set(self.pool.intern_package_name(SlotName(name.to_owned(), slot)), spec.clone())
    }

    /// `spec` for each slot that a name could come to have.
    pub(super) fn version_sets(&self, name: &str, spec: &VersionSpec) -> Vec<VersionSetId> {
        let listed = (0..self.context.slots_of(name).len()).map(SlotId::Listed);
        listed.chain(self.added_slots(name)).map(|slot| self.version_set(name, slot, spec)).collect()
    }

    /// The slots that a name could get beyond its listed ones.
    fn added_slots(&self, name: &str) -> Vec<SlotId> {
        let mut slots = Vec::from_iter(self.context.slots_by_size(name).iter().flat_map(|sizes| sizes.added()));
        if self.context.may_need_slot_for_pin(name) {
            slots.push(SlotId::ForPin);
        }
        slots
    }

    /// The ways to meet a dependency, the least disturbing first. None means that it asks for nothing.
    pub(super) fn alternatives<'d>(&self, dependent: &Candidate, dependency: &'d Dependency) -> Vec<Alternative<'d>> {
        if !dependency.kind.brings_in() || dependency.targets.iter().any(|target| self.is_external(target)) {
            return Vec::new();
        }
        let mut alternatives = Vec::new();
        for target in &dependency.targets {
            let name = target.name();
            let components = self.context.needed_components_of(name, dependency).listed().cloned().unwrap_or_default();
            let mut needs = FlavorNeeds { components, word_size: None };
            if is_membership(dependency) {
                if !self.is_waived(name) && !self.is_unknown_member(dependent, name) {
                    let spec = self.member_spec(dependency, name).with(needs);
                    alternatives.push(Alternative { name, slots: self.member_slots(dependent, name), spec });
                }
                continue;
            }
            let slots = match self.context.needed_word_size(dependent, name) {
                Some((size, slots)) => {
                    needs.word_size = Some(size);
                    slots.of(size).to_vec()
                }
                None => self.ordinary_slots(dependent, name),
            };
            let spec = VersionSpec::Present(target.version().cloned()).with(needs);
            alternatives.push(Alternative { name, slots, spec });
        }
        if alternatives.len() > 1 {
            alternatives.sort_by_cached_key(|Alternative { name, .. }| {
                let is_there = self.context.slots_of(name).iter().any(|slot| slot.is_required() || slot.released);
                (!is_there, !self.is_available(name))
            });
        }
        alternatives
    }

    /// The slots that can meet a dependency which leaves the word size open. A companion serves 32-bit programs only.
    fn ordinary_slots(&self, dependent: &Candidate, name: &str) -> Vec<SlotId> {
        let slots = self.context.slots_of(name);
        let is_32_bit = dependent.flavor.word_size() == Some(WordSize::Bits32);
        (0..slots.len()).filter(|at| is_32_bit || !self.context.is_companion(&slots[*at])).map(SlotId::Listed).collect()
    }

    /// The slots that can hold a group's member: those that its pin binds, or else a new one.
    fn member_slots(&self, group: &Candidate, name: &str) -> Vec<SlotId> {
        let (context, ordinary) = (self.context, self.ordinary_slots(group, name));
        let (fmri, groups) = (group.package.fmri(), context.groups.borrow());
        let tried = groups.get(fmri).filter(|_| !groups.overrides(fmri, name));
        let Some(pin) = tried.as_ref().and_then(|group| group.pins.get(name)) else { return ordinary };
        let mut bound = context.slots_under(pin);
        bound.retain(|slot| ordinary.contains(slot) && !context.slot(name, *slot).rejected);
        if !bound.is_empty() {
            bound
        } else if context.installed_groups.has_member(name) || !context.may_need_slot_for_pin(name) {
            // The group's own branch was removed on purpose.
            ordinary
        } else {
            vec![SlotId::ForPin]
        }
    }

    /// Whether a package that is there without being installed meets a dependency on `target`.
    fn is_external(&self, target: &Fmri) -> bool {
        match (self.context.policy.outside.get(target.name()), target.version()) {
            (None, _) => false,
            (Some(Some(version)), Some(minimum)) => version.is_at_least(minimum),
            (Some(_), _) => true,
        }
    }

    /// Whether a group dependency on `name` is waived.
    fn is_waived(&self, name: &str) -> bool {
        let context = self.context;
        context.is_rejected(name) || (context.settings.avoided.contains(name) && !context.is_exact())
    }

    /// Whether nobody offers a member, which is then passed over. That does not go for one that a `group-` package pins.
    fn is_unknown_member(&self, group: &Candidate, name: &str) -> bool {
        // An error comes again when resolvo asks for the name's candidates.
        self.context.versions(name).is_ok_and(|versions| versions.is_empty())
            && self.context.groups.borrow().get(group.package.fmri()).is_none_or(|it| !it.pins.contains_key(name))
    }

    /// Any version of a member will do. An obsolete one does only if no other member could take its place.
    fn member_spec(&self, dependency: &Dependency, name: &str) -> VersionSpec {
        let mut others = dependency.targets.iter().map(Fmri::name).filter(|other| *other != name);
        let has_substitute = others.any(|other| !self.is_waived(other) && self.is_available(other));
        if has_substitute { VersionSpec::Present(None) } else { VersionSpec::Any }
    }

    /// Whether a name has a version for this image, and the newest is not obsolete.
    fn is_available(&self, name: &str) -> bool {
        // An error comes again when resolvo asks for the name's candidates.
        let Ok(versions) = self.context.versions(name) else { return false };
        let newest = versions.iter().find(|package| self.context.supports(package));
        newest.is_some_and(|newest| !newest.is_obsolete(self.context.settings.selector()))
    }

    fn add_requirements(
        &self,
        dependent: &Candidate,
        dependency: &Dependency,
        requirements: &mut Vec<ConditionalRequirement>,
    ) {
        let mut sets = Vec::new();
        for Alternative { name, slots, spec } in self.alternatives(dependent, dependency) {
            sets.extend(slots.into_iter().map(|slot| self.version_set(name, slot, &spec)));
        }
        match &dependency.predicate {
            Some(predicate) => requirements.extend(self.any_of_while(&sets, predicate)),
            None => requirements.extend(self.any_of(&sets).map(ConditionalRequirement::from)),
        }
    }

    /// The constraints for a group's pin on `name`; `None` if what `dependent` has is an ordinary incorporation.
    fn pin_constraints(&self, dependent: &Candidate, name: &str) -> Option<Vec<VersionSetId>> {
        let (fmri, groups) = (dependent.package.fmri(), self.context.groups.borrow());
        let group = groups.get(fmri)?;
        if group.foreign.contains(name) || groups.overrides(fmri, name) {
            return Some(Vec::new());
        }
        let pin = group.pins.get(name)?;
        let slots = self.context.slots_under(pin).into_iter().chain(self.added_slots(name));
        let spec = VersionSpec::Pinned(pin.fmri.clone());
        Some(slots.map(|slot| self.version_set(name, slot, &spec)).collect())
    }

    fn add_constraints(&self, dependent: &Candidate, dependency: &Dependency, constraints: &mut Vec<VersionSetId>) {
        for target in &dependency.targets {
            if dependency.kind == DependKind::Incorporate
                && let Some(pins) = self.pin_constraints(dependent, target.name())
            {
                constraints.extend(pins);
                continue;
            }
            let spec = match (dependency.kind, target.version().cloned()) {
                (DependKind::Optional, Some(version)) => VersionSpec::AtLeast(version),
                (DependKind::Incorporate, Some(version)) => VersionSpec::Within(version),
                (DependKind::Exclude, version) => VersionSpec::Below(version),
                _ => continue,
            };
            constraints.extend(self.version_sets(target.name(), &spec));
        }
    }
}

impl Interner for Provider<'_> {
    type NameId = NameId;
    type SolvableId = SolvableId;

    fn display_solvable(&self, solvable: SolvableId) -> impl Display + '_ {
        match self.absent_predicate(self.solvable_name(solvable)) {
            Some(predicate) => format!("doing without {}", predicate.brief()),
            None => self.pool.resolve_solvable(solvable).record.to_string(),
        }
    }

    fn display_merged_solvables(&self, solvables: &[SolvableId]) -> impl Display + '_ {
        solvables.iter().map(|id| self.display_solvable(*id).to_string()).collect::<Vec<_>>().join(" | ")
    }

    fn display_name(&self, name: NameId) -> impl Display + '_ {
        match (self.absent_predicate(name), self.slot(name).0) {
            (Some(predicate), _) => format!("the absence of {}", predicate.brief()),
            (None, "") => "the image".to_owned(),
            (None, name) => name.to_owned(),
        }
    }

    fn display_version_set(&self, version_set: VersionSetId) -> impl Display + '_ {
        self.pool.resolve_version_set(version_set)
    }

    fn display_string(&self, string_id: StringId) -> impl Display + '_ {
        self.pool.resolve_string(string_id)
    }

    fn version_set_name(&self, version_set: VersionSetId) -> NameId {
        self.pool.resolve_version_set_package_name(version_set)
    }

    fn solvable_name(&self, solvable: SolvableId) -> NameId {
        self.pool.resolve_solvable(solvable).name
    }

    fn version_sets_in_union(&self, union: VersionSetUnionId) -> impl Iterator<Item = VersionSetId> {
        self.pool.resolve_version_set_union(union)
    }

    fn resolve_condition(&self, condition: ConditionId) -> Condition {
        self.pool.resolve_condition(condition).clone()
    }
}

impl DependencyProvider for Provider<'_> {
    async fn filter_candidates(
        &self,
        candidates: &[SolvableId],
        version_set: VersionSetId,
        inverse: bool,
    ) -> Vec<SolvableId> {
        let spec = self.pool.resolve_version_set(version_set);
        candidates
            .iter()
            .copied()
            .filter(|id| self.candidate(*id).is_none_or(|candidate| spec.admits(candidate)) != inverse)
            .collect()
    }

    async fn get_candidates(&self, name: NameId) -> Option<Candidates> {
        let mut found = Candidates::default();
        let (package, slot) = self.slot(name);
        if package.is_empty() {
            found.candidates.push(self.pool.intern_solvable(name, Solvable(None)));
            return Some(found);
        }
        let mut candidates = match self.context.candidates(package, slot) {
            Ok(candidates) => candidates,
            Err(error) => {
                self.failure.replace(Some(error));
                return None;
            }
        };
        self.dead_ends.borrow().remove_from(&mut candidates, package, self.pool.resolve_package_name(name).1);
        for candidate in candidates {
            let mut excluded = None;
            if let Some(reason) = &candidate.ineligible {
                debug!(package = %candidate.package.fmri(), %reason, "passed over");
                self.passed_over.borrow_mut().insert(candidate.package.fmri().clone());
                excluded = Some(self.pool.intern_string(reason.to_string()));
            }
            let id = self.pool.intern_solvable(name, Solvable(Some(candidate)));
            found.candidates.push(id);
            if let Some(reason) = excluded {
                found.excluded.push((id, reason));
            }
        }
        Some(found)
    }

    async fn sort_candidates(&self, _: &SolverCache<Self>, solvables: &mut [SolvableId]) {
        // They were numbered best first.
        solvables.sort_by_key(|id| id.into_raw());
    }

    async fn get_dependencies(&self, solvable: SolvableId) -> Dependencies {
        let mut known = KnownDependencies::default();
        if let Some(predicate) = self.absent_predicate(self.solvable_name(solvable)) {
            known.constrains = self.version_sets(predicate.name(), &VersionSpec::Below(predicate.version().cloned()));
            return Dependencies::Known(known);
        }
        let Some(candidate) = self.candidate(solvable) else {
            known.requirements = self.image_requirements();
            return Dependencies::Known(known);
        };
        debug!(package = %candidate.package.fmri(), flavor = %candidate.flavor, "trying");
        let actions = candidate.package.depend_actions();
        let dependencies = match actions.and_then(|actions| self.dependencies(candidate, &actions)) {
            Ok(dependencies) => dependencies,
            Err(problems) => {
                return Dependencies::Unknown(self.pool.intern_string(format!("it is malformed: {problems}")));
            }
        };
        match self.context.try_group(&candidate.package) {
            Ok(Some(group)) if group.comes_too_late(|fmri| self.passed_over.borrow().contains(fmri)) => {
                self.is_outdated.set(true);
            }
            Ok(_) => {}
            Err(error) => _ = self.failure.replace(Some(error)),
        }
        // resolvo cannot take a constraint that rules out the candidate that has it.
        let rules_out_itself = |set: &VersionSetId| {
            self.version_set_name(*set) == self.solvable_name(solvable)
                && !self.pool.resolve_version_set(*set).admits(candidate)
        };
        for dependency in &dependencies {
            self.add_requirements(candidate, dependency, &mut known.requirements);
            let earlier = known.constrains.len();
            self.add_constraints(candidate, dependency, &mut known.constrains);
            if known.constrains[earlier..].iter().any(rules_out_itself) {
                let reason = format!("its own {} dependency does not allow it", dependency.kind);
                return Dependencies::Unknown(self.pool.intern_string(reason));
            }
        }
        if !known.constrains.is_empty() {
            let SlotName(name, slot) = self.pool.resolve_package_name(self.solvable_name(solvable));
            self.dead_ends.borrow_mut().count_try(name, *slot);
        }
        Dependencies::Known(known)
    }

    fn should_cancel_with_value(&self) -> Option<Box<dyn Any>> {
        let must_restart = self.is_outdated.get() || self.dead_ends.borrow().is_stalled();
        if must_restart || self.failure.borrow().is_some() { Some(Box::new(())) } else { None }
    }
}
