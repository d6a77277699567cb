//! Packages and dependencies in resolvo's terms.

use std::any::Any;
use std::cell::RefCell;
use std::fmt::{self, Display};

use fatpkg_manifest::{DependKind, Dependency, Fmri, Version};
use resolvo::utils::{Pool, VersionSet};
use resolvo::{
    Candidates, Condition, ConditionId, ConditionalRequirement, Dependencies, DependencyProvider, Interner,
    KnownDependencies, NameId, Requirement, SolvableId, SolverCache, StringId, VersionSetId, VersionSetUnionId,
};

use super::candidates::Candidate;
use super::lanes::{Lane, Layout};
use crate::PlanError;

/// A name and the number of one of its lanes. The image's stand-in has no name.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct LaneName(pub(super) String, usize);

/// Which candidates of a lane will do.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum Rule {
    Any,
    /// Those that match the patterns that named the lane.
    Requested,
    /// Not obsolete, and at least this version.
    Present(Option<Version>),
    AtLeast(Version),
    Within(Version),
    /// Older than this version, or with none, absent.
    Below(Option<Version>),
}

impl Rule {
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

impl Display for Rule {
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

/// A candidate, or with none the stand-in for the image.
pub(super) struct Choice(pub(super) Option<Candidate>);

impl Display for Choice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Some(candidate) if candidate.flavor.is_empty() => f.write_str(&candidate.package.fmri().brief()),
            Some(candidate) => write!(f, "{}[{}]", candidate.package.fmri().brief(), candidate.flavor),
            None => f.write_str("what is installed"),
        }
    }
}

impl VersionSet for Rule {
    type V = Choice;
}

pub(super) struct Provider<'a> {
    pub(super) layout: &'a Layout<'a>,
    pub(super) pool: Pool<Rule, LaneName>,
    /// resolvo's callbacks cannot fail, so an error waits here and cancels the solve.
    pub(super) failure: RefCell<Option<PlanError>>,
}

impl<'a> Provider<'a> {
    pub(super) fn new(layout: &'a Layout<'a>) -> Self {
        Self { layout, pool: Pool::new(), failure: RefCell::default() }
    }

    pub(super) fn candidate(&self, id: SolvableId) -> Option<&Candidate> {
        self.pool.resolve_solvable(id).record.0.as_ref()
    }

    pub(super) fn lane(&self, id: NameId) -> (&str, &Lane<'a>) {
        let LaneName(name, number) = self.pool.resolve_package_name(id);
        (name, &self.layout.lanes_of(name)[*number])
    }

    pub(super) fn dependencies(&self, candidate: &Candidate) -> Result<Vec<Dependency>, fatpkg_manifest::Problems> {
        let (package, target) = (&candidate.package, self.layout.settings.selector().flavor(&candidate.flavor));
        let assumed = package.mentions(" component=").then(|| self.layout.assumed_components(package.fmri().name()));
        package.dependencies(target.components(&assumed.unwrap_or_default()))
    }

    pub(super) fn root_requirements(&self) -> Vec<ConditionalRequirement> {
        let mut requirements = self.for_lanes(|lane| (!lane.patterns.is_empty()).then_some(Rule::Requested));
        // In a full update incorporations lead, and the packages that they pin follow.
        requirements.extend(self.for_lanes(|lane| {
            let slot = lane.installed.filter(|_| lane.kept && self.layout.updates_all)?;
            let package = self.layout.package_in(slot)?;
            self.layout.is_incorporation(&package, slot).ok()?.then_some(Rule::Any)
        }));
        requirements.push(self.rule(LaneName::default(), Rule::Any).into());
        requirements
    }

    fn for_lanes(&self, rule: impl Fn(&Lane<'_>) -> Option<Rule>) -> Vec<ConditionalRequirement> {
        let lanes =
            self.layout.lanes.iter().flat_map(|(name, lanes)| lanes.iter().enumerate().map(move |it| (name, it)));
        lanes
            .filter_map(|(name, (number, lane))| Some(self.rule(LaneName(name.clone(), number), rule(lane)?).into()))
            .collect()
    }

    fn rule(&self, lane: LaneName, rule: Rule) -> VersionSetId {
        self.pool.intern_version_set(self.pool.intern_package_name(lane), rule)
    }

    /// `rule` for each lane of a name.
    fn rules(&self, name: &str, rule: &Rule) -> Vec<VersionSetId> {
        (0..self.layout.lanes_of(name).len())
            .map(|number| self.rule(LaneName(name.to_owned(), number), rule.clone()))
            .collect()
    }

    /// The ways to meet a dependency, the least disturbing first. None means that it asks for nothing.
    pub(super) fn alternatives<'d>(&self, dependency: &'d Dependency) -> Vec<(&'d str, Rule)> {
        let is_outside = |target: &Fmri| {
            let supplied = self.layout.policy.outside.get(target.name());
            supplied.is_some_and(|own| own.as_ref().zip(target.version()).is_none_or(|(own, it)| own.is_at_least(it)))
        };
        if dependency.targets.iter().any(is_outside) {
            return Vec::new();
        }
        let present = |target: &'d Fmri| (target.name(), Rule::Present(target.version().cloned()));
        let mut ways: Vec<_> = match dependency.kind {
            DependKind::Require | DependKind::RequireAny | DependKind::Conditional => {
                dependency.targets.iter().map(present).collect()
            }
            DependKind::Group | DependKind::GroupAny => dependency
                .targets
                .iter()
                .filter(|it| !self.layout.waives(it.name()))
                .map(|it| (it.name(), Rule::Any))
                .collect(),
            _ => Vec::new(),
        };
        if ways.len() > 1 {
            ways.sort_by_cached_key(|(name, _)| {
                let is_coming = self.layout.lanes_of(name).iter().any(|lane| lane.kept || !lane.patterns.is_empty());
                let newest = self.layout.versions(name).ok().and_then(|versions| versions.into_iter().next());
                (!is_coming, newest.is_none_or(|package| package.is_obsolete(self.layout.settings.selector())))
            });
        }
        ways
    }

    fn encode(&self, dependency: &Dependency, known: &mut KnownDependencies) {
        let ways: Vec<_> =
            self.alternatives(dependency).iter().flat_map(|(name, rule)| self.rules(name, rule)).collect();
        let requirement = match ways.as_slice() {
            [] => None,
            [only] => Some(Requirement::Single(*only)),
            [first, rest @ ..] => Some(self.pool.intern_version_set_union(*first, rest.iter().copied()).into()),
        };
        match (requirement, &dependency.predicate) {
            (Some(requirement), Some(predicate)) => {
                let lanes = self.rules(predicate.name(), &Rule::Present(predicate.version().cloned()));
                let conditions = lanes.into_iter().map(|lane| self.pool.intern_condition(Condition::Requirement(lane)));
                known.requirements.extend(conditions.map(|condition| requirement.with_condition(condition)));
            }
            (requirement, _) => known.requirements.extend(requirement.map(ConditionalRequirement::from)),
        }
        for target in &dependency.targets {
            let constraint = match (dependency.kind, target.version().cloned()) {
                (DependKind::Optional, Some(version)) => Rule::AtLeast(version),
                (DependKind::Incorporate, Some(version)) => Rule::Within(version),
                (DependKind::Exclude, version) => Rule::Below(version),
                _ => continue,
            };
            known.constrains.extend(self.rules(target.name(), &constraint));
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
        Some(self.lane(name).0).filter(|name| !name.is_empty()).unwrap_or("the image")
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
        let rule = self.pool.resolve_version_set(version_set);
        candidates
            .iter()
            .copied()
            .filter(|id| self.candidate(*id).is_none_or(|it| rule.admits(it)) != inverse)
            .collect()
    }

    async fn get_candidates(&self, name: NameId) -> Option<Candidates> {
        let mut found = Candidates::default();
        let (package, lane) = self.lane(name);
        if package.is_empty() {
            found.candidates.push(self.pool.intern_solvable(name, Choice(None)));
            return Some(found);
        }
        for candidate in
            self.layout.candidates(package, lane).map_err(|error| self.failure.replace(Some(error))).ok()?
        {
            let reason = candidate.bar.as_ref().map(|bar| self.pool.intern_string(bar.to_string()));
            let id = self.pool.intern_solvable(name, Choice(Some(candidate)));
            found.candidates.push(id);
            found.excluded.extend(reason.map(|reason| (id, reason)));
        }
        Some(found)
    }

    async fn sort_candidates(&self, _: &SolverCache<Self>, solvables: &mut [SolvableId]) {
        // They were numbered best first.
        solvables.sort_by_key(|id| id.into_raw());
    }

    async fn get_dependencies(&self, solvable: SolvableId) -> Dependencies {
        let mut known = KnownDependencies::default();
        match self.candidate(solvable).map(|candidate| self.dependencies(candidate)) {
            None => known.requirements = self.for_lanes(|lane| lane.kept.then_some(Rule::Any)),
            Some(Ok(dependencies)) => dependencies.iter().for_each(|dependency| self.encode(dependency, &mut known)),
            Some(Err(problems)) => {
                return Dependencies::Unknown(self.pool.intern_string(format!("it is malformed: {problems}")));
            }
        }
        Dependencies::Known(known)
    }

    fn should_cancel_with_value(&self) -> Option<Box<dyn Any>> {
        self.failure.borrow().as_ref().map(|_| Box::new(()) as Box<dyn Any>)
    }
}
