//! Finding the root cause in a failed solve.
//!
//! resolvo gives a graph of everything that took part. Its dead ends are the causes: a dependency that nothing meets,
//! a barred candidate, a constraint. The few that say most are told, each with the shortest way that leads to it.

use std::collections::VecDeque;

use resolvo::conflict::{Conflict, ConflictCause, ConflictEdge, ConflictNode};
use resolvo::{Interner, NameId, Requirement, SolvableId, Solver, VersionSetId};
use rustc_hash::FxHashMap;

use super::candidates::Bar;
use super::provider::{Provider, Rule};
use crate::{Goal, Unsolvable};

const MOST_CAUSES: usize = 3;

/// How much a cause says; the lesser ones are mostly consequences of the greater.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Weight {
    Decisive,
    Constraint,
    Publisher,
    Consequence,
}

struct Cause {
    weight: Weight,
    /// Of the causes about one subject, only the first is told.
    subject: String,
    /// The candidate's place in its lane's order.
    order: u32,
    text: String,
    remedy: String,
}

struct Explainer<'a> {
    provider: &'a Provider<'a>,
    /// For each candidate, who first asked for it and how; `None` is the user or the image.
    reached: FxHashMap<SolvableId, (Option<SolvableId>, Requirement)>,
}

pub(super) fn explain<'a>(conflict: &Conflict, solver: &'a Solver<Provider<'a>>) -> Unsolvable {
    let (provider, graph) = (solver.provider(), conflict.graph(solver));
    let package = |node| match graph.graph[node] {
        ConflictNode::Solvable(id) => Some(id).filter(|id| provider.candidate(*id).is_some()),
        _ => None,
    };
    let mut outgoing: FxHashMap<usize, Vec<_>> = FxHashMap::default();
    graph.graph.raw_edges().iter().for_each(|edge| outgoing.entry(edge.source().index()).or_default().push(edge));
    let mut explainer = Explainer { provider, reached: FxHashMap::default() };
    let mut queue = VecDeque::from([graph.root_node]);
    while let Some(node) = queue.pop_front() {
        for edge in outgoing.remove(&node.index()).unwrap_or_default() {
            if let (ConflictEdge::Requires(requirement), ConflictNode::Solvable(id)) =
                (edge.weight, graph.graph[edge.target()])
            {
                explainer.reached.entry(id).or_insert((package(node), requirement));
                queue.push_back(edge.target());
            }
        }
    }

    let causes = graph.graph.raw_edges().iter().filter_map(|edge| {
        let (from, to) = (package(edge.source()), package(edge.target()));
        match (edge.weight, graph.graph[edge.target()]) {
            (ConflictEdge::Requires(requirement), ConflictNode::UnresolvedDependency) => {
                Some(explainer.unmet(from, requirement))
            }
            (_, ConflictNode::Excluded(reason)) => {
                Some(explainer.barred(from?, &provider.display_string(reason).to_string()))
            }
            (ConflictEdge::Conflict(ConflictCause::Constrains(rule)), _) => explainer.constrained(from?, rule, to?),
            (ConflictEdge::Conflict(ConflictCause::ForbidMultipleInstances), _) => Some(explainer.doubled(from?, to?)),
            _ => None,
        }
    });
    let mut causes: Vec<Cause> = causes.collect();
    causes.sort_by(|a, b| (a.weight, a.order, &a.text).cmp(&(b.weight, b.order, &b.text)));
    let mut told: Vec<Cause> = Vec::new();
    for cause in causes {
        let adds =
            told.is_empty() || cause.weight < Weight::Consequence && told.iter().all(|it| it.subject != cause.subject);
        if adds && told.len() < MOST_CAUSES {
            told.push(cause);
        }
    }
    let mut remedies: Vec<String> = told.iter().map(|cause| cause.remedy.clone()).collect();
    remedies.dedup();
    let mut causes: Vec<String> = told.into_iter().map(|cause| cause.text).collect();
    causes.extend(causes.is_empty().then(|| "no set of packages meets every dependency".to_owned()));
    Unsolvable { causes, remedies, chain: conflict.display_user_friendly(solver).to_string() }
}

impl Explainer<'_> {
    fn show(&self, id: SolvableId) -> String {
        self.provider.display_solvable(id).to_string()
    }

    fn name(&self, lane: NameId) -> &str {
        self.provider.lane(lane).0
    }

    fn rules(&self, requirement: Requirement) -> Vec<VersionSetId> {
        match requirement {
            Requirement::Single(rule) => vec![rule],
            Requirement::Union(union) => self.provider.version_sets_in_union(union).collect(),
        }
    }

    /// "a@1 requires b@2", or "b@2 was asked for".
    fn demand(&self, by: Option<SolvableId>, requirement: Requirement) -> String {
        let describe = |rule: VersionSetId| {
            let (name, lane) = self.provider.lane(self.provider.version_set_name(rule));
            match (self.provider.pool.resolve_version_set(rule), lane.patterns.last()) {
                (Rule::Requested, Some(pattern)) if !pattern.has_wildcards() => pattern.to_string(),
                (Rule::Present(Some(version)), _) => format!("{name}@{}", version.short()),
                _ => name.to_owned(),
            }
        };
        let rules = self.rules(requirement);
        let mut wanted: Vec<String> = rules.iter().copied().map(describe).collect();
        wanted.dedup();
        let is_named = rules.iter().any(|rule| *self.provider.pool.resolve_version_set(*rule) == Rule::Requested);
        match by {
            Some(id) => format!("{} requires {}", self.show(id), wanted.join(" or ")),
            None if is_named => format!("{} was asked for", wanted.join(" or ")),
            None => format!("{} is installed", wanted.join(" or ")),
        }
    }

    /// The demands that lead from the user or the image to this one.
    fn way(&self, mut by: Option<SolvableId>, requirement: Requirement) -> String {
        let mut steps = vec![self.demand(by, requirement)];
        while let Some((Some(earlier), requirement)) =
            by.and_then(|id| self.reached.get(&id)).filter(|_| steps.len() <= self.reached.len())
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

    fn way_to(&self, id: SolvableId) -> String {
        self.reached
            .get(&id)
            .map_or_else(|| format!("{} is needed", self.show(id)), |(by, requirement)| self.way(*by, *requirement))
    }

    /// The newest few versions of a name, or `None` if it has none.
    fn offered(&self, name: &str) -> Option<String> {
        let layout = self.provider.layout;
        let versions = layout.versions(name).ok().filter(|versions| !versions.is_empty())?;
        let mark = |it: &crate::Package| if it.is_obsolete(layout.settings.selector()) { " (obsolete)" } else { "" };
        let mut shown: Vec<String> =
            versions.iter().filter_map(|it| Some(it.fmri().version()?.short() + mark(it))).collect();
        shown.dedup();
        let more = if shown.len() > 4 { " and older" } else { "" };
        Some(shown[..shown.len().min(4)].join(", ") + more)
    }

    fn unmet(&self, by: Option<SolvableId>, requirement: Requirement) -> Cause {
        let names: Vec<&str> =
            self.rules(requirement).iter().map(|it| self.name(self.provider.version_set_name(*it))).collect();
        let name = names.first().copied().unwrap_or_default();
        let lack = match names.iter().find_map(|name| Some((name, self.offered(name)?))) {
            Some((name, versions)) => format!("the only versions of {name} are {versions}"),
            None => "no publisher of this image offers it".to_owned(),
        };
        Cause {
            weight: Weight::Decisive,
            subject: name.to_owned(),
            order: by.map_or(0, SolvableId::into_raw),
            text: format!("{}, but {lack}", self.way(by, requirement)),
            remedy: format!("publish a fitting version of {name} and run `refresh`, or add a publisher that has one"),
        }
    }

    fn barred(&self, id: SolvableId, reason: &str) -> Cause {
        let name = self.name(self.provider.solvable_name(id));
        let dependent =
            self.reached.get(&id).and_then(|(by, _)| *by).map(|by| self.name(self.provider.solvable_name(by)));
        let candidate = self.provider.candidate(id);
        let uninstalls = matches!(self.provider.layout.request.goal, Goal::Uninstall(_));
        let (weight, remedy) = match candidate.and_then(|it| it.bar.as_ref()) {
            Some(Bar::Rejected) if uninstalls => {
                (Weight::Decisive, format!("uninstall {} too, or keep {name}", dependent.unwrap_or("what needs it")))
            }
            Some(Bar::Rejected) => {
                (Weight::Decisive, format!("reject {} too, or allow {name}", dependent.unwrap_or("what needs it")))
            }
            Some(Bar::Variant(_)) => (
                Weight::Decisive,
                format!(
                    "build {name} for this image's variants and merge it in, or tag the dependency with the variants that need it"
                ),
            ),
            Some(Bar::Flavor(..)) => (
                Weight::Decisive,
                format!("ask for a flavor, as in '{name}[FLAVOR]', or change the image's with `change-flavor`"),
            ),
            Some(Bar::Frozen(_)) => (Weight::Decisive, format!("`unfreeze {name}` lifts the freeze")),
            Some(Bar::Origin(first)) => (Weight::Decisive, format!("update to {} first", first.brief())),
            Some(Bar::Publisher(_)) => {
                let stem = candidate.map(|it| it.package.fmri().stem()).unwrap_or_default();
                (Weight::Publisher, format!("name it as {stem}, or change the publishers' order and stickiness"))
            }
            Some(Bar::Branch(_) | Bar::OffPath) => {
                let label = candidate.and_then(|it| it.package.lineage()).map(|it| it.label().to_string());
                (Weight::Publisher, format!("ask for it as {name}={}", label.as_deref().unwrap_or("LABEL")))
            }
            Some(Bar::Held) => (Weight::Consequence, format!("name {name} too, so that it may change")),
            Some(Bar::Older) => {
                (Weight::Consequence, format!("name the older version, as {name}@VERSION, to go back to it"))
            }
            None => (Weight::Decisive, format!("mend {name} and publish it again")),
        };
        let text = format!("{}, but {} is ruled out: {reason}", self.way_to(id), self.show(id));
        Cause { weight, subject: name.to_owned(), order: id.into_raw(), text, remedy }
    }

    fn constrained(&self, by: SolvableId, rule: VersionSetId, id: SolvableId) -> Option<Cause> {
        let (name, holder) = (self.name(self.provider.solvable_name(id)), self.name(self.provider.solvable_name(by)));
        let (limit, remedy) = match self.provider.pool.resolve_version_set(rule) {
            Rule::Within(bound) => {
                let versions = self.provider.layout.versions(name).ok()?;
                let exists =
                    versions.iter().any(|it| it.fmri().version().is_some_and(|version| version.is_within(bound)));
                let pin = format!("incorporates {name}@{}", bound.without_build());
                match (exists, self.version_lock(by, name)) {
                    (false, _) => (
                        format!("{pin}, which was never published (there is {})", self.offered(name)?),
                        format!("publish {name}@{}, or correct {holder}", bound.short()),
                    ),
                    (true, Some(facet)) => {
                        (pin, format!("update {holder} too, or lift its hold with `change-facet {facet}=false`"))
                    }
                    (true, None) => {
                        (pin, format!("update {holder} too, to a version that allows this, or uninstall it"))
                    }
                }
            }
            Rule::AtLeast(minimum) => (
                format!("allows only {name}@{} or later", minimum.short()),
                format!("update {name}, or leave out {holder}"),
            ),
            Rule::Below(limit) => {
                let from = limit.as_ref().map(|version| format!("@{} and later", version.short())).unwrap_or_default();
                (format!("excludes {name}{from}"), format!("leave out one of them, as with `--reject {holder}`"))
            }
            _ => return None,
        };
        let text = format!("{}, but {} {limit}", self.way_to(id), self.show(by));
        Some(Cause { weight: Weight::Constraint, subject: name.to_owned(), order: id.into_raw(), text, remedy })
    }

    /// The facet that switches off an incorporation's hold on `name`.
    fn version_lock(&self, incorporation: SolvableId, name: &str) -> Option<String> {
        let facet = format!("version-lock.{name}");
        self.provider.candidate(incorporation)?.package.mentions(&format!("facet.{facet}=")).then_some(facet)
    }

    fn doubled(&self, first: SolvableId, second: SolvableId) -> Cause {
        let name = self.name(self.provider.solvable_name(first));
        Cause {
            weight: Weight::Consequence,
            subject: name.to_owned(),
            order: 0,
            text: format!(
                "two versions of {name} are needed at once: {}; and {}",
                self.way_to(first),
                self.way_to(second)
            ),
            remedy: format!("ask for a version of {name} that suits both"),
        }
    }
}
