//! Reducing the dependencies of one combination of variants and flavor to the fewest that say the same.

use std::collections::{BTreeMap, BTreeSet};

use fatpkg_manifest::{Action, Fmri};

/// The paths that were sought. Dependencies that were written by hand have none.
pub(super) const PATH_ID: &str = "pkg.debug.depend.path-id";

#[derive(Default)]
pub(super) struct Remarks {
    pub(super) warnings: BTreeSet<String>,
    pub(super) errors: BTreeSet<String>,
}

/// `action`, as a dependency on any of `targets`.
pub(super) fn requiring(mut action: Action, targets: &BTreeSet<String>) -> Action {
    action.retain(|name, _| !matches!(name, "fmri" | "predicate"));
    action.set("type", if targets.len() == 1 { "require" } else { "require-any" });
    targets.iter().fold(action, |action, target| action.with("fmri", target))
}

fn is(action: &Action, kind: &str) -> bool {
    action.get("type") == Some(kind)
}

fn targets(action: &Action) -> BTreeSet<String> {
    action.values("fmri").map(str::to_owned).collect()
}

/// The packages that are sure to be installed, by name.
#[derive(Default)]
struct Present(BTreeMap<String, BTreeSet<Fmri>>);

impl Present {
    fn add(&mut self, fmri: Fmri) {
        self.0.entry(fmri.name().to_owned()).or_default().insert(fmri);
    }

    /// A dependency under a facet may be switched off, and so assures nothing.
    fn add_required(&mut self, action: &Action) {
        if is(action, "require") && !action.attributes().any(|(name, _)| name.starts_with("facet.")) {
            action.key().parse().into_iter().for_each(|fmri| self.add(fmri));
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
    for action in dependencies.extract_if(.., |action| is(action, "conditional")) {
        let reason = action.get(PATH_ID).map_or_else(|| action.to_string(), str::to_owned);
        groups.entry((action.get("predicate").unwrap_or_default().to_owned(), reason)).or_default().push(action);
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

pub(super) fn simplify(mut dependencies: Vec<Action>, own: &Fmri, remarks: &mut Remarks) -> Vec<Action> {
    let (mut present, mut itself) = (Present::default(), Present::default());
    itself.add(own.clone());
    dependencies.iter().for_each(|action| present.add_required(action));
    let conditionals = collapse(&mut dependencies, &mut present);
    let is_requirement = |action: &Action| is(action, "require") || is(action, "require-any");
    dependencies.retain(|action| !is_requirement(action) || !action.values("fmri").any(|it| itself.satisfies(it)));

    let choices: BTreeSet<_> = dependencies.iter().filter(|action| is(action, "require-any")).map(targets).collect();
    let mut settled = BTreeSet::new();
    dependencies.retain(|action| {
        if !is(action, "require-any") {
            return true;
        }
        let (all, path_id) = (targets(action), action.get(PATH_ID));
        if all.iter().any(|target| present.satisfies(target)) {
            settled.extend(path_id.map(str::to_owned));
            return false;
        }
        let narrower = choices.iter().find(|other| path_id.is_some() && **other != all && other.is_subset(&all));
        remarks.warnings.extend(narrower.map(|other| {
            let dropped: Vec<&str> = all.difference(other).map(String::as_str).collect();
            format!("{} is left out of a choice, since it meets only some of the needs", dropped.join(", "))
        }));
        narrower.is_none()
    });

    for mut group in conditionals {
        group.retain(|action| {
            let is_settled = action.get(PATH_ID).is_some_and(|id| settled.contains(id));
            !is_settled && !present.satisfies(action.key()) && !itself.satisfies(action.key())
        });
        let alternatives = Vec::from_iter(group.iter().flat_map(targets).collect::<BTreeSet<_>>());
        if let [first, ..] = &group[..]
            && alternatives.len() > 1
        {
            remarks.errors.insert(format!(
                "with {}, one of {} is needed for a link, which no dependency can say; deliver the link in one package",
                first.get("predicate").unwrap_or_default(),
                alternatives.join(" or ")
            ));
        }
        dependencies.extend(group);
    }
    dependencies
}
