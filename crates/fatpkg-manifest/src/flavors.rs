//! How a manifest declares flavors, and how it hides all but one of them from pkg5.

use std::collections::{BTreeMap, BTreeSet};

use fatpkg_flavor::{Flavor, baseline};

use crate::attr::{self, setting};
use crate::{Action, Manifest, Problem, Problems, Selector, Variants};

/// The most combinations of variants that are searched for those with no flavors.
const MAX_COMBINATIONS: usize = 4096;

/// The attribute of `action` that holds flavors.
fn flavor_attribute(action: &Action) -> &'static str {
    if action.sets(setting::FLAVORS) { attr::VALUE } else { attr::FLAVOR }
}

fn flavors_named(action: &Action) -> impl Iterator<Item = Flavor> {
    action.values(flavor_attribute(action)).filter_map(|text| text.parse().ok())
}

impl Manifest {
    /// The flavors that the package has for a target, sorted. A package with none has just the empty one.
    pub fn flavors(&self, target: Selector<'_>) -> Vec<Flavor> {
        let declarations = self.flavor_declarations().filter(|action| target.admits(action));
        let declared: BTreeSet<Flavor> = declarations.flat_map(flavors_named).collect();
        if declared.is_empty() { vec![Flavor::default()] } else { declared.into_iter().collect() }
    }

    /// Makes this the build of one flavor. A manifest that lists several must list this one, and is cut down to it.
    pub fn build_as(&mut self, flavor: &Flavor) -> Result<(), Problems> {
        Problems(self.flavor_problems()).or(())?;
        if let Some(first) = self.flavor_declarations().next()
            && !self.flavor_declarations().flat_map(flavors_named).any(|declared| declared == *flavor)
        {
            return Err(first.problem(format!("pkg.flavor does not list this build's flavor, [{flavor}]")).into());
        }
        let selector = Selector::any().flavor(flavor);
        self.actions.retain(|action| !action.sets(setting::FLAVORS) && selector.admits(action));
        self.actions.iter_mut().for_each(Action::remove_flavor_tags);
        self.declare(BTreeSet::from([flavor.clone()]));
        Ok(())
    }

    /// Puts flavors in their published form: spelled canonically, declared, and tagged where outside the baseline.
    pub fn normalize_flavors(&mut self) {
        for action in &mut self.actions {
            let attribute = flavor_attribute(action);
            if action.get(attribute).is_some() {
                let canonical: BTreeSet<String> = flavors_named(action).map(|flavor| flavor.to_string()).collect();
                action.remove(attribute);
                canonical.iter().for_each(|text| action.add(attribute, text));
            }
            action.remove(attr::NOT_BASELINE);
        }
        if self.flavor_declarations().next().is_none() {
            self.declare(self.actions.iter().flat_map(flavors_named).collect());
        }
        let declarations: Manifest = self.flavor_declarations().cloned().collect();
        if !declarations.actions.is_empty() {
            let (unflavored, mut baselines) = (self.combinations_without_flavors(&declarations), BTreeMap::new());
            for action in std::mem::take(&mut self.actions) {
                // Dividing an action among just the combinations that are known would take it from the others.
                let stays_whole = unflavored.is_none() && flavors_named(&action).any(|flavor| flavor.is_empty());
                if action.has(attr::FLAVOR) && !stays_whole {
                    let (tags, unflavored) =
                        (action.variant_tags().collect(), unflavored.as_deref().unwrap_or_default());
                    let scopes =
                        baselines.entry(tags).or_insert_with_key(|tags| declarations.baselines(tags, unflavored));
                    self.actions.extend(Self::tag_outside_baseline(action, scopes));
                } else {
                    self.actions.push(action);
                }
            }
        }
    }

    /// The combinations of variants that the package is for and that none of its flavor `declarations` applies to, so
    /// that they have the empty flavor. `None` if there are too many to tell.
    fn combinations_without_flavors(&self, declarations: &Self) -> Option<Vec<Variants>> {
        if declarations.declares_flavors_for_all() {
            return Some(Vec::new());
        }
        let mut combinations = vec![Variants::default()];
        for (name, values) in self.declared_variants() {
            if declarations.actions.iter().any(|declaration| declaration.has(name)) {
                if combinations.len() * values.len() > MAX_COMBINATIONS {
                    return None;
                }
                combinations = Variants::crossed(&combinations, name, &values).collect();
            }
        }
        combinations.retain(|variants| {
            let target = Selector::partial(variants);
            target.select(declarations).next().is_none() && target.unsupported(self).is_none()
        });
        Some(combinations)
    }

    fn declares_flavors_for_all(&self) -> bool {
        self.flavor_declarations().any(|declaration| declaration.variant_tags().next().is_none())
    }

    /// Each combination of variants within `tags` that has flavors of its own or is `unflavored`, with its baseline.
    fn baselines(&self, tags: &Variants, unflavored: &[Variants]) -> Vec<(Variants, Option<Flavor>)> {
        let declarations = Selector::partial(tags).select(self);
        let mut scopes: BTreeSet<Variants> =
            declarations.map(|it| it.variant_tags().chain(tags.iter()).collect()).collect();
        for variants in unflavored {
            if tags.iter().all(|(name, value)| variants.get(name).is_none_or(|own| own == value)) {
                scopes.insert(variants.iter().chain(tags.iter()).collect());
            }
        }
        let with_baseline = |scope: Variants| {
            let flavor = baseline(&self.flavors(Selector::new(&scope))).cloned();
            (scope, flavor)
        };
        scopes.into_iter().map(with_baseline).collect()
    }

    /// `action`, tagged if need be. Where the baseline differs between variants, it becomes one action for each.
    fn tag_outside_baseline(action: Action, scopes: &[(Variants, Option<Flavor>)]) -> Vec<Action> {
        let is_outside = |(scope, baseline): &(Variants, Option<Flavor>)| {
            baseline.as_ref().is_some_and(|flavor| !Selector::partial(scope).flavor(flavor).admits(&action))
        };
        if scopes.iter().all(is_outside) {
            return vec![action.with(attr::NOT_BASELINE, "true")];
        } else if !scopes.iter().any(is_outside) {
            return vec![action];
        }
        let narrowed = |scope: &(Variants, Option<Flavor>)| {
            let mut copy = action.clone();
            scope.0.iter().for_each(|(name, value)| copy.set(name, value));
            if is_outside(scope) { copy.with(attr::NOT_BASELINE, "true") } else { copy }
        };
        scopes.iter().map(narrowed).collect()
    }

    /// The flavors that are malformed, or named and not declared.
    pub fn flavor_problems(&self) -> Vec<Problem> {
        let declared: BTreeSet<Flavor> = self.flavor_declarations().flat_map(flavors_named).collect();
        let mut problems = Vec::new();
        for action in &self.actions {
            for text in action.values(flavor_attribute(action)) {
                match text.parse::<Flavor>() {
                    Err(error) => problems.push(action.problem(error)),
                    Ok(flavor) if declared.is_empty() || declared.contains(&flavor) => {}
                    // It is the flavor of the machines that no declaration applies to.
                    Ok(flavor) if flavor.is_empty() && !self.declares_flavors_for_all() => {}
                    Ok(_) => {
                        let listed = declared.iter().map(|flavor| format!("[{flavor}]")).collect::<Vec<_>>().join(", ");
                        problems.push(
                            action.problem(format!("the flavor [{text}] is not declared; pkg.flavor lists {listed}")),
                        );
                    }
                }
            }
        }
        problems
    }

    fn flavor_declarations(&self) -> impl Iterator<Item = &Action> {
        self.actions.iter().filter(|action| action.sets(setting::FLAVORS))
    }

    fn declare(&mut self, flavors: BTreeSet<Flavor>) {
        if flavors.iter().any(|flavor| !flavor.is_empty()) {
            let texts: BTreeSet<String> = flavors.iter().map(Flavor::to_string).collect();
            self.add_setting(Action::setting(setting::FLAVORS, texts));
        }
    }
}

impl Action {
    /// Makes it belong to every flavor.
    pub fn remove_flavor_tags(&mut self) {
        self.retain(|name, _| name != attr::FLAVOR && name != attr::NOT_BASELINE);
    }
}
