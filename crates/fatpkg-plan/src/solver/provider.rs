//! Packages and dependencies in resolvo's terms.

use std::any::Any;
use std::cell::RefCell;
use std::fmt::{self, Display};

use fatpkg_manifest::{DependKind, Dependency, Fmri, Problems, Version};
use resolvo::utils::{Pool, VersionSet};
use resolvo::{
    Candidates, Condition, ConditionId, ConditionalRequirement, Dependencies, DependencyProvider, Interner,
    KnownDependencies, NameId, Requirement, SolvableId, SolverCache, StringId, VersionSetId, VersionSetUnionId,
};
use tracing::debug;

use super::candidates::Candidate;
use super::context::{Context, SlotRequest};
use crate::PlanError;
use crate::source::DependActions;

/// A name and the number of one of its slots. The image's placeholder has no name.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct SlotName(pub(super) String, usize);

/// Which candidates of a slot will do.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum VersionSpec {
    Any,
    /// Those that match the patterns that named the slot.
    Requested,
    /// Not obsolete, and at least this version.
    Present(Option<Version>),
    AtLeast(Version),
    Within(Version),
    /// Older than this version, or with none, absent.
    Below(Option<Version>),
}

impl VersionSpec {
    pub(super) fn admits(&self, candidate: &Candidate) -> bool {
        let Some(version) = candidate.package.fmri().version() else { return false };
        let reaches = |minimum: &Option<Version>| minimum.as_ref().is_none_or(|it| version.is_at_least(it));
        match self {
            Self::Any => true,
            Self::Requested => candidate.requested,
            Self::Present(minimum) => !candidate.obsolete && reaches(minimum),
            Self::AtLeast(minimum) => version.is_at_least(minimum),
            Self::Within(bound) => version.is_within(bound),
            Self::Below(limit) => candidate.obsolete || !reaches(limit),
        }
    }
}

impl Display for VersionSpec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Any | Self::Present(None) => f.write_str("(any version)"),
            Self::Requested => f.write_str("(as requested)"),
            Self::Present(Some(version)) | Self::AtLeast(version) => write!(f, ">= {}", version.without_build()),
            Self::Within(version) => write!(f, "= {}", version.without_build()),
            Self::Below(Some(version)) => write!(f, "< {}", version.without_build()),
            Self::Below(None) => f.write_str("(absent)"),
        }
    }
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
}

impl<'a> Provider<'a> {
    pub(super) fn new(context: &'a Context<'a>) -> Self {
        Self { context, pool: Pool::new(), failure: RefCell::default() }
    }

    pub(super) fn candidate(&self, id: SolvableId) -> Option<&Candidate> {
        self.pool.resolve_solvable(id).record.0.as_ref()
    }

    pub(super) fn slot(&self, id: NameId) -> (&str, &SlotRequest<'a>) {
        let SlotName(name, number) = self.pool.resolve_package_name(id);
        (name, &self.context.slots_of(name)[*number])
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
        requirements.push(self.version_set(SlotName::default(), VersionSpec::Any).into());
        requirements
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
                    requirements.push(self.version_set(SlotName(name.clone(), number), spec.clone()).into());
                }
            }
        }
        requirements
    }

    fn version_set(&self, slot: SlotName, spec: VersionSpec) -> VersionSetId {
        self.pool.intern_version_set(self.pool.intern_package_name(slot), spec)
    }

    /// `spec` for each slot of a name.
    fn version_sets(&self, name: &str, spec: &VersionSpec) -> Vec<VersionSetId> {
        let numbers = 0..self.context.slots_of(name).len();
        numbers.map(|number| self.version_set(SlotName(name.to_owned(), number), spec.clone())).collect()
    }

    /// The ways to meet a dependency, the least disturbing first. None means that it asks for nothing.
    pub(super) fn alternatives<'d>(&self, dependency: &'d Dependency) -> Vec<(&'d str, VersionSpec)> {
        if dependency.targets.iter().any(|target| self.is_external(target)) {
            return Vec::new();
        }
        let mut alternatives = Vec::new();
        for target in &dependency.targets {
            match dependency.kind {
                DependKind::Require | DependKind::RequireAny | DependKind::Conditional => {
                    alternatives.push((target.name(), VersionSpec::Present(target.version().cloned())));
                }
                // Any version will do, even an obsolete one.
                DependKind::Group | DependKind::GroupAny if !self.is_waived(target.name()) => {
                    alternatives.push((target.name(), VersionSpec::Any));
                }
                _ => {}
            }
        }
        if alternatives.len() > 1 {
            alternatives.sort_by_cached_key(|(name, _)| {
                let is_required = self.context.slots_of(name).iter().any(SlotRequest::is_required);
                (!is_required, !self.is_available(name))
            });
        }
        alternatives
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

    /// Whether a name has a newest version that is not obsolete.
    fn is_available(&self, name: &str) -> bool {
        // This only orders alternatives. The error comes again when resolvo asks for the name's candidates.
        let Ok(versions) = self.context.versions(name) else { return false };
        versions.first().is_some_and(|newest| !newest.is_obsolete(self.context.settings.selector()))
    }

    fn add_requirements(&self, dependency: &Dependency, requirements: &mut Vec<ConditionalRequirement>) {
        let mut sets = Vec::new();
        for (name, spec) in self.alternatives(dependency) {
            sets.extend(self.version_sets(name, &spec));
        }
        let requirement = match sets.as_slice() {
            [] => return,
            [only] => Requirement::Single(*only),
            [first, rest @ ..] => self.pool.intern_version_set_union(*first, rest.iter().copied()).into(),
        };
        let Some(predicate) = &dependency.predicate else {
            requirements.push(requirement.into());
            return;
        };
        for set in self.version_sets(predicate.name(), &VersionSpec::Present(predicate.version().cloned())) {
            let condition = self.pool.intern_condition(Condition::Requirement(set));
            requirements.push(requirement.with_condition(condition));
        }
    }

    fn add_constraints(&self, dependency: &Dependency, constraints: &mut Vec<VersionSetId>) {
        for target in &dependency.targets {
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
        &self.pool.resolve_solvable(solvable).record
    }

    fn display_merged_solvables(&self, solvables: &[SolvableId]) -> impl Display + '_ {
        solvables.iter().map(|id| self.display_solvable(*id).to_string()).collect::<Vec<_>>().join(" | ")
    }

    fn display_name(&self, name: NameId) -> impl Display + '_ {
        match self.slot(name).0 {
            "" => "the image",
            name => name,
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
        let candidates = match self.context.candidates(package, slot) {
            Ok(candidates) => candidates,
            Err(error) => {
                self.failure.replace(Some(error));
                return None;
            }
        };
        for candidate in candidates {
            let mut excluded = None;
            if let Some(reason) = &candidate.ineligible {
                debug!(package = %candidate.package.fmri(), %reason, "passed over");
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
        let Some(candidate) = self.candidate(solvable) else {
            known.requirements = self.require_slots(&VersionSpec::Any, |slot| slot.kept);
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
        for dependency in &dependencies {
            self.add_requirements(dependency, &mut known.requirements);
            self.add_constraints(dependency, &mut known.constrains);
        }
        Dependencies::Known(known)
    }

    fn should_cancel_with_value(&self) -> Option<Box<dyn Any>> {
        if self.failure.borrow().is_some() { Some(Box::new(())) } else { None }
    }
}
