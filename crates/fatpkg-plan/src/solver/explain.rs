//! Finding the root cause in a failed solve.
//!
//! resolvo gives a graph of everything that took part. Its dead ends are the causes: a dependency that nothing meets,
//! an ineligible candidate, a constraint. The few that say most are reported, each with the shortest chain that leads to it.

use std::collections::VecDeque;

use fatpkg_manifest::{Facets, Fmri};
use resolvo::conflict::{Conflict, ConflictCause, ConflictEdge, ConflictNode};
use resolvo::{Interner, NameId, Requirement, SolvableId, Solver, VersionSetId};
use rustc_hash::{FxHashMap, FxHashSet};

use super::candidates::Ineligible;
use super::groups::is_exactly;
use super::provider::Provider;
use super::spec::VersionSpec;
use crate::{Package, Unsolvable};

const MAX_CAUSES: usize = 3;

/// How much a cause says; the lesser ones are mostly consequences of the greater.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Weight {
    Decisive,
    Pin,
    Constraint,
    /// Two demands that want different versions.
    Clash,
    Publisher,
    Consequence,
    /// Another version of an installed package, which nothing asked for.
    Aside,
}

struct Cause {
    weight: Weight,
    /// Of the causes about one subject, only the first is reported.
    subject: String,
    /// The candidate's place in its slot's order.
    order: u32,
    text: String,
    remedy: String,
}

struct Explainer<'a> {
    provider: &'a Provider<'a>,
    /// For each candidate, who first asked for it and how; `None` is the user or the image.
    reached: FxHashMap<SolvableId, (Option<SolvableId>, Requirement)>,
    /// For some candidates, a package whose dependency they would meet, and what is installed does not.
    pressed: FxHashMap<SolvableId, (SolvableId, Requirement)>,
}

pub(super) fn explain<'a>(conflict: &Conflict, solver: &'a Solver<Provider<'a>>) -> Unsolvable {
    let (provider, graph) = (solver.provider(), conflict.graph(solver));
    let package = |node| match graph.graph[node] {
        ConflictNode::Solvable(id) => Some(id).filter(|id| provider.candidate(*id).is_some()),
        _ => None,
    };
    let mut outgoing: FxHashMap<usize, Vec<_>> = FxHashMap::default();
    for edge in graph.graph.raw_edges() {
        outgoing.entry(edge.source().index()).or_default().push(edge);
    }
    // Breadth first, so that each candidate is reached by its shortest chain.
    let mut explainer = Explainer { provider, reached: FxHashMap::default(), pressed: FxHashMap::default() };
    let mut queue = VecDeque::from([graph.root_node]);
    let (mut has_candidates, mut has_installed, mut demands) = (FxHashSet::default(), FxHashSet::default(), Vec::new());
    while let Some(node) = queue.pop_front() {
        for edge in outgoing.remove(&node.index()).unwrap_or_default() {
            if let (ConflictEdge::Requires(requirement), ConflictNode::Solvable(id)) =
                (edge.weight, graph.graph[edge.target()])
            {
                explainer.reached.entry(id).or_insert((package(node), requirement));
                queue.push_back(edge.target());
                if provider.absent_predicate(provider.solvable_name(id)).is_none() {
                    has_candidates.insert(requirement);
                }
                if provider.candidate(id).is_some_and(|candidate| candidate.is_installed) {
                    has_installed.insert(requirement);
                }
                demands.extend(package(node).map(|by| (id, by, requirement)));
            }
        }
    }
    for (id, by, requirement) in demands.into_iter().filter(|(.., requirement)| !has_installed.contains(requirement)) {
        explainer.pressed.entry(id).or_insert((by, requirement));
    }

    let causes = graph.graph.raw_edges().iter().filter_map(|edge| {
        let (from, to) = (package(edge.source()), package(edge.target()));
        match (edge.weight, graph.graph[edge.target()]) {
            (ConflictEdge::Requires(requirement), _) if !has_candidates.contains(&requirement) => {
                Some(explainer.unmet(from, requirement))
            }
            (_, ConflictNode::Excluded(reason)) => {
                Some(explainer.ruled_out(from?, &provider.display_string(reason).to_string()))
            }
            (ConflictEdge::Conflict(ConflictCause::Constrains(set)), _) => explainer.constrained(from?, set, to?),
            (ConflictEdge::Conflict(ConflictCause::ForbidMultipleInstances), _) => {
                Some(explainer.needed_twice(from?, to?))
            }
            _ => None,
        }
    });
    let reported = most_important(causes.collect());
    let mut remedies: Vec<String> = reported.iter().map(|cause| cause.remedy.clone()).collect();
    remedies.dedup();
    let mut causes: Vec<String> = reported.into_iter().map(|cause| cause.text).collect();
    if causes.is_empty() {
        causes.push("no set of packages meets every dependency".to_owned());
    }
    Unsolvable { causes, remedies, chain: conflict.display_user_friendly(solver).to_string() }
}

fn most_important(mut causes: Vec<Cause>) -> Vec<Cause> {
    causes.sort_by(|a, b| (a.weight, a.order, &a.text).cmp(&(b.weight, b.order, &b.text)));
    let mut reported: Vec<Cause> = Vec::new();
    for cause in causes {
        // A mere consequence is reported only if there is nothing else.
        if reported.len() == MAX_CAUSES || (cause.weight >= Weight::Consequence && !reported.is_empty()) {
            break;
        }
        // Packages that disagree about another are each reported, since any of them may be the one to change.
        let is_limit = matches!(cause.weight, Weight::Pin | Weight::Constraint | Weight::Clash);
        let is_rival = |earlier: &Cause| is_limit && earlier.remedy != cause.remedy;
        if reported.iter().all(|earlier| earlier.subject != cause.subject || is_rival(earlier)) {
            reported.push(cause);
        }
    }
    reported
}

impl Explainer<'_> {
    fn show(&self, id: SolvableId) -> String {
        self.provider.display_solvable(id).to_string()
    }

    fn name(&self, slot: NameId) -> &str {
        self.provider.slot(slot).0
    }

    /// What would meet a requirement, and its predicate if it is conditional.
    fn parts(&self, requirement: Requirement) -> (Vec<VersionSetId>, Option<Fmri>) {
        let mut sets = match requirement {
            Requirement::Single(set) => vec![set],
            Requirement::Union(union) => self.provider.version_sets_in_union(union).collect(),
        };
        let absent = |set: &VersionSetId| self.provider.absent_predicate(self.provider.version_set_name(*set));
        let predicate = sets.iter().find_map(absent);
        sets.retain(|set| absent(set).is_none());
        (sets, predicate)
    }

    fn version_sets(&self, requirement: Requirement) -> Vec<VersionSetId> {
        self.parts(requirement).0
    }

    /// "a@1 requires b@2", or "b@2 was asked for".
    fn demand(&self, by: Option<SolvableId>, requirement: Requirement) -> String {
        let describe = |set: VersionSetId| {
            let (name, slot) = self.provider.slot(self.provider.version_set_name(set));
            let (spec, needs) = match self.provider.pool.resolve_version_set(set) {
                VersionSpec::With(spec, needs) => (&**spec, needs.to_string()),
                spec => (spec, String::new()),
            };
            match (spec, slot.patterns.last()) {
                (VersionSpec::Requested, Some(pattern)) if !pattern.has_wildcards() => pattern.to_string(),
                (VersionSpec::Present(Some(version)), _) => format!("{name}@{}{needs}", version.short()),
                _ => format!("{name}{needs}"),
            }
        };
        let (version_sets, predicate) = self.parts(requirement);
        let condition = predicate.map(|it| format!(" when {} is installed", it.brief())).unwrap_or_default();
        let mut wanted: Vec<String> = version_sets.iter().copied().map(describe).collect();
        wanted.dedup();
        let is_named =
            version_sets.iter().any(|set| *self.provider.pool.resolve_version_set(*set) == VersionSpec::Requested);
        match by {
            Some(id) => format!("{} requires {}{condition}", self.show(id), wanted.join(" or ")),
            None if is_named => format!("{} was asked for", wanted.join(" or ")),
            None => format!("{} is installed", wanted.join(" or ")),
        }
    }

    /// The demands that lead from the user or the image to this one.
    fn chain(&self, mut by: Option<SolvableId>, requirement: Requirement) -> String {
        let mut steps = vec![self.demand(by, requirement)];
        // The limit on steps ends a circle.
        while let Some(id) = by
            && let Some((Some(earlier), requirement)) = self.reached.get(&id)
            && steps.len() <= self.reached.len()
        {
            steps.push(self.demand(Some(*earlier), *requirement));
            by = Some(*earlier);
        }
        steps.reverse();
        if steps.len() > 4 {
            steps.splice(1..steps.len() - 2, ["…".to_owned()]);
        }
        steps.join(", ")
    }

    /// Whether the user or a package wants a candidate, rather than any version that keeps its name installed.
    fn is_asked_for(&self, id: SolvableId) -> bool {
        self.provider.slot(self.provider.solvable_name(id)).1.is_named() || self.pressed.contains_key(&id)
    }

    fn chain_to(&self, id: SolvableId) -> String {
        let is_named = self.provider.slot(self.provider.solvable_name(id)).1.is_named();
        match (self.reached.get(&id), self.pressed.get(&id)) {
            (Some((None, _)), Some((by, requirement))) if !is_named => self.chain(Some(*by), *requirement),
            (Some((by, requirement)), _) => self.chain(*by, *requirement),
            (None, _) => format!("{} is needed", self.show(id)),
        }
    }

    /// The newest few versions of a name, or `None` if it has none.
    fn available_versions(&self, name: &str) -> Option<String> {
        let context = self.provider.context;
        let versions = context.versions(name).ok().filter(|versions| !versions.is_empty())?;
        let mark = |it: &Package| if it.is_obsolete(context.settings.selector()) { " (obsolete)" } else { "" };
        let mut shown: Vec<String> =
            versions.iter().filter_map(|it| Some(it.fmri().version()?.short() + mark(it))).collect();
        shown.dedup();
        let more = if shown.len() > 4 { " and older" } else { "" };
        Some(shown[..shown.len().min(4)].join(", ") + more)
    }

    /// The cause, if there are versions that would do but for a component or the word size.
    fn unmet_by_flavor(&self, by: SolvableId, requirement: Requirement) -> Option<Cause> {
        let (context, set) = (self.provider.context, *self.version_sets(requirement).first()?);
        let VersionSpec::With(spec, needs) = self.provider.pool.resolve_version_set(set) else { return None };
        let (name, slot) = self.provider.slot(self.provider.version_set_name(set));
        let mut candidates = context.candidates(name, slot).ok()?;
        candidates.sort_by_key(|candidate| candidate.ineligible.is_some());
        let nearest = candidates.iter().find(|candidate| spec.admits(candidate))?;
        let text = match (nearest.lacking(&needs.components).next(), needs.word_size) {
            (Some(component), _) => {
                let lack = context.missing_component(nearest, component);
                format!("{} needs {name}:{component}, but {lack}", self.show(by))
            }
            (None, size) => {
                let nearest = nearest.package.fmri().brief();
                format!("{}, but {nearest} has no {} flavor", self.chain(Some(by), requirement), size?)
            }
        };
        let remedy = format!("publish a build of {name} that has it and fits this image's flavor");
        Some(Cause { weight: Weight::Decisive, subject: name.to_owned(), order: by.into_raw(), text, remedy })
    }

    fn unmet(&self, by: Option<SolvableId>, requirement: Requirement) -> Cause {
        if let Some(cause) = by.and_then(|by| self.unmet_by_flavor(by, requirement)) {
            return cause;
        }
        let names: Vec<&str> =
            self.version_sets(requirement).iter().map(|it| self.name(self.provider.version_set_name(*it))).collect();
        let name = names.first().copied().unwrap_or_default();
        let lack = match names.iter().find_map(|name| Some((name, self.available_versions(name)?))) {
            Some((name, versions)) => format!("the only versions of {name} are {versions}"),
            None => "no publisher of this image offers it".to_owned(),
        };
        Cause {
            weight: Weight::Decisive,
            subject: name.to_owned(),
            order: by.map_or(0, SolvableId::into_raw),
            text: format!("{}, but {lack}", self.chain(by, requirement)),
            remedy: format!("publish a matching version of {name} and run `refresh`, or add a publisher that has one"),
        }
    }

    fn ruled_out(&self, id: SolvableId, reason: &str) -> Cause {
        let (name, slot) = self.provider.slot(self.provider.solvable_name(id));
        let dependent = match self.reached.get(&id) {
            Some((Some(by), _)) => self.name(self.provider.solvable_name(*by)),
            _ => "what needs it",
        };
        let candidate = self.provider.candidate(id);
        let uninstalls = self.provider.context.is_uninstall();
        let (weight, remedy) = match candidate.and_then(|it| it.ineligible.as_ref()) {
            Some(Ineligible::Rejected) if uninstalls => {
                (Weight::Decisive, format!("uninstall {dependent} too, or keep {name}"))
            }
            Some(Ineligible::Rejected) => (Weight::Decisive, format!("reject {dependent} too, or allow {name}")),
            Some(Ineligible::Variant(_)) => (
                Weight::Decisive,
                format!(
                    "build {name} for this image's variants and merge it in, or tag the dependency with the variants that need it"
                ),
            ),
            Some(Ineligible::Flavor(..)) if slot.word_size.is_some() => {
                (Weight::Decisive, format!("publish a build of {name} with the word size of {dependent}"))
            }
            Some(Ineligible::Flavor(..)) => (
                Weight::Decisive,
                format!("ask for a flavor, as in '{name}[FLAVOR]', or change the image's with `change-flavor`"),
            ),
            Some(Ineligible::NoMembers) => {
                (Weight::Decisive, format!("merge in builds for this image's variants, and make {name} again"))
            }
            Some(Ineligible::Frozen(_)) => (Weight::Decisive, format!("`unfreeze {name}` lifts the freeze")),
            Some(Ineligible::Origin(first)) => (Weight::Decisive, format!("update to {} first", first.brief())),
            Some(Ineligible::Publisher(_)) => {
                let stem = candidate.map(|it| it.package.fmri().stem()).unwrap_or_default();
                (Weight::Publisher, format!("name it as {stem}, or change the publishers' order and stickiness"))
            }
            Some(Ineligible::Branch(_) | Ineligible::NotOnLabelPath) => {
                let label = candidate.and_then(|it| it.package.lineage()).map(|it| it.label().to_string());
                (Weight::Publisher, format!("ask for it as {name}={}", label.as_deref().unwrap_or("LABEL")))
            }
            Some(Ineligible::Held) => (Weight::Consequence, format!("name {name} too, so that it may change")),
            Some(Ineligible::Downgrade) => {
                (Weight::Consequence, format!("name the older version, as {name}@VERSION, to go back to it"))
            }
            Some(Ineligible::HeldDowngrade(_)) => {
                (Weight::Decisive, format!("name the older version too, as {name}@VERSION, to go back to it"))
            }
            Some(Ineligible::ExplicitInstall) => (Weight::Decisive, format!("name {name} too, to install it")),
            None => (Weight::Decisive, format!("fix {name} and publish it again")),
        };
        let weight = if weight == Weight::Consequence && !self.is_asked_for(id) { Weight::Aside } else { weight };
        let text = format!("{}, but {} is ruled out: {reason}", self.chain_to(id), self.show(id));
        Cause { weight, subject: name.to_owned(), order: id.into_raw(), text, remedy }
    }

    fn constrained(&self, by: SolvableId, set: VersionSetId, id: SolvableId) -> Option<Cause> {
        let (name, dependent) =
            (self.name(self.provider.solvable_name(id)), self.name(self.provider.solvable_name(by)));
        let (limit, remedy) = match self.provider.pool.resolve_version_set(set) {
            VersionSpec::Within(bound) => {
                let versions = self.provider.context.versions(name).ok()?;
                let exists =
                    versions.iter().any(|it| it.fmri().version().is_some_and(|version| version.is_within(bound)));
                let pin = format!("incorporates {name}@{}", bound.without_build());
                match (exists, self.version_lock(by, name)) {
                    (false, _) => (
                        format!("{pin}, which was never published (there is {})", self.available_versions(name)?),
                        format!("publish {name}@{}, or correct {dependent}", bound.short()),
                    ),
                    (true, Some(facet)) => {
                        (pin, format!("update {dependent} too, or lift its hold with `change-facet {facet}=false`"))
                    }
                    (true, None) => {
                        (pin, format!("update {dependent} too, to a version that allows this, or uninstall it"))
                    }
                }
            }
            VersionSpec::Pinned(pinned) => {
                let versions = self.provider.context.versions(name).ok()?;
                let pin = format!("incorporates {}", pinned.without_build());
                if versions.iter().any(|package| is_exactly(package.fmri(), pinned)) {
                    (pin, format!("update {dependent} too, to a version that allows this, or uninstall it"))
                } else {
                    (
                        format!("{pin}, which no publisher of this image offers"),
                        format!("add the repository that has it, or make {dependent} again"),
                    )
                }
            }
            VersionSpec::AtLeast(minimum) => (
                format!("allows only {name}@{} or later", minimum.short()),
                format!("update {name}, or leave out {dependent}"),
            ),
            VersionSpec::Below(limit) => {
                let from = limit.as_ref().map(|version| format!("@{} and later", version.short())).unwrap_or_default();
                (format!("excludes {name}{from}"), format!("leave out one of them, as with `--reject {dependent}`"))
            }
            _ => return None,
        };
        let text = format!("{}, but {} {limit}", self.chain_to(id), self.show(by));
        let is_pin = matches!(self.provider.pool.resolve_version_set(set), VersionSpec::Pinned(_));
        let weight = if is_pin { Weight::Pin } else { Weight::Constraint };
        Some(Cause { weight, subject: name.to_owned(), order: id.into_raw(), text, remedy })
    }

    /// The facet that switches off an incorporation's hold on `name`.
    fn version_lock(&self, incorporation: SolvableId, name: &str) -> Option<String> {
        let facet = format!("version-lock.{name}");
        let actions = self.provider.candidate(incorporation)?.package.depend_actions().ok()?;
        if actions.any_has(&Facets::full_name(&facet)) { Some(facet) } else { None }
    }

    fn needed_twice(&self, first: SolvableId, second: SolvableId) -> Cause {
        let name = self.name(self.provider.solvable_name(first));
        let (one, other) = (self.chain_to(first), self.chain_to(second));
        let is_clash = one != other && self.is_asked_for(first) && self.is_asked_for(second);
        Cause {
            weight: if is_clash { Weight::Clash } else { Weight::Consequence },
            subject: name.to_owned(),
            order: 0,
            text: format!("two versions of {name} are needed at once: {one}; and {other}"),
            remedy: format!("ask for a version of {name} that satisfies both"),
        }
    }
}
