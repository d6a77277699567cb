//! Reducing the dependencies of one combination of variants and flavor to the fewest that say the same.

use std::collections::{BTreeMap, BTreeSet};

use fatpkg_manifest::{Action, DependKind, Fmri, attr};

/// The paths that were searched. Dependencies that were written by hand have none.
pub(super) const PATH_ID: &str = "pkg.debug.depend.path-id";

#[derive(Default)]
pub(super) struct Diagnostics {
    pub(super) warnings: BTreeSet<String>,
    pub(super) errors: BTreeSet<String>,
}

/// `action`, as a dependency on any of `targets`.
pub(super) fn requiring(mut action: Action, targets: &BTreeSet<String>) -> Action {
    action.retain(|name, _| !matches!(name, attr::FMRI | attr::PREDICATE));
    action.set(attr::TYPE, if targets.len() == 1 { "require" } else { "require-any" });
    targets.iter().fold(action, |action, target| action.with(attr::FMRI, target))
}

fn is(action: &Action, kind: DependKind) -> bool {
    action.depend_kind() == Some(kind)
}

fn targets(action: &Action) -> BTreeSet<String> {
    action.values(attr::FMRI).map(str::to_owned).collect()
}

/// The packages that are sure to be installed, by name.
#[derive(Default)]
struct Present(BTreeMap<String, BTreeSet<Fmri>>);

impl Present {
    fn add(&mut self, fmri: Fmri) {
        self.0.entry(fmri.name().to_owned()).or_default().insert(fmri);
    }

    /// A dependency under a facet or in a component may be switched off, and so assures nothing.
    fn add_required(&mut self, action: &Action) {
        if is(action, DependKind::Require)
            && action.selection_tags().next().is_none()
            && let Ok(fmri) = action.key().parse()
        {
            self.add(fmri);
        }
    }

    fn satisfies(&self, target: &str) -> bool {
        let Ok(target) = target.parse::<Fmri>() else { return false };
        self.0.get(target.name()).into_iter().flatten().any(|present| {
            target.version().is_none_or(|least| present.version().is_some_and(|version| version.is_at_least(least)))
        })
    }
}

/// Makes plain requirements of conditional dependencies whose predicate is required, and returns the others in groups:
/// the members of one have the same predicate and the same reason, and any of them would do.
fn collapse(dependencies: &mut Vec<Action>, present: &mut Present) -> Vec<Vec<Action>> {
    let mut groups: BTreeMap<_, Vec<Action>> = BTreeMap::new();
    for action in dependencies.extract_if(.., |action| is(action, DependKind::Conditional)) {
        let reason = action.get(PATH_ID).map_or_else(|| action.to_string(), str::to_owned);
        groups.entry((action.get(attr::PREDICATE).unwrap_or_default().to_owned(), reason)).or_default().push(action);
    }
    loop {
        let ready: Vec<_> = groups.extract_if(.., |(predicate, _), _| present.satisfies(predicate)).collect();
        if ready.is_empty() {
            return groups.into_values().collect();
        }
        for (_, group) in ready {
            let alternatives = group.iter().flat_map(targets).collect();
            for action in group.into_iter().map(|action| requiring(action, &alternatives)) {
                present.add_required(&action);
                dependencies.push(action);
            }
        }
    }
}

pub(super) fn simplify(mut dependencies: Vec<Action>, own: &Fmri, diagnostics: &mut Diagnostics) -> Vec<Action> {
    let (mut present, mut itself) = (Present::default(), Present::default());
    itself.add(own.clone());
    for action in dependencies.iter() {
        present.add_required(action);
    }
    let conditionals = collapse(&mut dependencies, &mut present);
    let is_requirement = |action: &Action| is(action, DependKind::Require) || is(action, DependKind::RequireAny);
    dependencies.retain(|action| !is_requirement(action) || !action.values(attr::FMRI).any(|it| itself.satisfies(it)));

    let choices: BTreeSet<_> =
        dependencies.iter().filter(|action| is(action, DependKind::RequireAny)).map(targets).collect();
    let mut satisfied = BTreeSet::new();
    dependencies.retain(|action| {
        if !is(action, DependKind::RequireAny) {
            return true;
        }
        let (all, path_id) = (targets(action), action.get(PATH_ID));
        if all.iter().any(|target| present.satisfies(target)) {
            satisfied.extend(path_id.map(str::to_owned));
            return false;
        }
        let narrower = choices.iter().find(|other| path_id.is_some() && **other != all && other.is_subset(&all));
        if let Some(other) = narrower {
            let dropped: Vec<&str> = all.difference(other).map(String::as_str).collect();
            diagnostics.warnings.insert(format!(
                "{} is left out of a choice, since it meets only some of the needs",
                dropped.join(", ")
            ));
        }
        narrower.is_none()
    });

    for mut group in conditionals {
        group.retain(|action| {
            let is_satisfied = action.get(PATH_ID).is_some_and(|id| satisfied.contains(id));
            !is_satisfied && !present.satisfies(action.key()) && !itself.satisfies(action.key())
        });
        let alternatives = Vec::from_iter(group.iter().flat_map(targets).collect::<BTreeSet<_>>());
        if let [first, ..] = &group[..]
            && alternatives.len() > 1
        {
            diagnostics.errors.insert(format!(
                "with {}, one of {} is needed for a link, which no dependency can say; deliver the link in one package",
                first.get(attr::PREDICATE).unwrap_or_default(),
                alternatives.join(" or ")
            ));
        }
        dependencies.extend(group);
    }
    dependencies
}
