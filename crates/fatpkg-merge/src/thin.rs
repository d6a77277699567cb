//! Cutting a fat manifest down to what some targets need.

use std::collections::{BTreeMap, BTreeSet};

use fatpkg_flavor::{Flavor, Override, Preference};
use fatpkg_manifest::attr::{self, setting};
use fatpkg_manifest::{Action, Facets, Kind, Manifest, Selector, Variants};

use crate::append::{declared_combinations, has_too_many_combinations, supports};

/// Gives the flavor of a machine with these variants, before any setting of its own.
pub type BaseFlavor = fn(&Variants) -> Flavor;

/// The machines that a thinned package must still serve. Whatever is not named is kept whole.
#[derive(Clone, Debug, Default)]
pub struct Targets {
    variants: BTreeMap<String, BTreeSet<String>>,
    facets: Option<Facets>,
    flavors: Vec<(Override, BaseFlavor)>,
}

impl Targets {
    /// Keeps this value of a variant, beside any others that are named.
    pub fn keep_variant(&mut self, name: &str, value: &str) {
        self.variants.entry(Variants::full_name(name)).or_default().insert(value.to_owned());
    }

    /// Sets a facet. Once any is set, the others have their defaults.
    pub fn set_facet(&mut self, name: &str, value: bool) {
        self.facets.get_or_insert_default().set(name, Some(value));
    }

    /// Keeps the flavor that a machine with this setting would choose, beside those of any others that are named.
    pub fn keep_flavor(&mut self, setting: Override, base: BaseFlavor) {
        self.flavors.push((setting, base));
    }

    /// Whether nothing has been named, so that every package would be kept whole.
    pub fn is_empty(&self) -> bool {
        self.variants.is_empty() && self.facets.is_none() && self.flavors.is_empty()
    }

    /// What the targets need of `fat`, or `None` if it is for none of them.
    pub fn thin(&self, fat: &Manifest) -> Option<Manifest> {
        let mut fat = fat.clone();
        fat.normalize_flavors();
        self.narrow_variants(&mut fat)?;
        let declared = fat.declared_variants();
        let open: Vec<&str> = declared.keys().copied().filter(|name| !self.variants.contains_key(*name)).collect();
        // Flavors are chosen by machine, so each is then spelled out by all the variants that the package declares.
        // Where those are too many to try, all flavors stay.
        let chooses_flavors = !self.flavors.is_empty() && !has_too_many_combinations(&fat, &open);
        let mut machines = self.machines(&fat, if chooses_flavors { &open } else { &[] });
        if chooses_flavors {
            let unsuited: Vec<_> = machines.extract_if(.., |it| self.choices(&fat, it).next().is_none()).collect();
            self.narrow_flavors(&mut fat, &machines);
            for machine in &unsuited {
                refuse(&mut fat, machine, &machines);
            }
        }
        let flavors: Vec<_> = machines.iter().map(|variants| fat.flavors(Selector::partial(variants))).collect();
        let mut targets = Vec::new();
        for (variants, flavors) in machines.iter().zip(&flavors) {
            let target = self.facets.iter().fold(Selector::partial(variants), Selector::facets);
            targets.extend(flavors.iter().map(|flavor| target.flavor(flavor)));
        }
        let offered: BTreeSet<String> = flavors.iter().flatten().map(Flavor::to_string).collect();
        let fixed: BTreeSet<&str> =
            self.variants.keys().map(String::as_str).filter(|it| self.fixes(&fat, it)).collect();
        let is_needed = |it: &&Action| it.declares_variant() || targets.iter().any(|target| target.admits(it));
        let needed = fat.actions.iter().filter(is_needed);
        let narrowed = needed.cloned().map(|mut action| {
            action.retain(|name, value| !fixed.contains(name) && (name != attr::FLAVOR || offered.contains(value)));
            if offered.len() == 1 {
                action.remove_flavor_tags();
            }
            action
        });
        let mut thin: Manifest = narrowed.collect();
        thin.normalize_flavors();
        (!targets.is_empty()).then_some(thin)
    }

    /// Whether only one value of a named variant can install `fat`, so that its tags say nothing. A machine that does
    /// not set the variant is not refused, unless its values are `true` and `false`.
    fn fixes(&self, fat: &Manifest, name: &str) -> bool {
        let is_always_set = name == setting::ARCH || Variants::default().for_new_image().get(name).is_some();
        let kept = &self.variants[name];
        kept.len() == 1
            && fat.setting(name).is_some()
            && (is_always_set || kept.contains("true") || kept.contains("false"))
    }

    /// Drops what is for other values of the named variants, and has the package refuse the machines that had it.
    /// `None` if no machine is left.
    fn narrow_variants(&self, fat: &mut Manifest) -> Option<()> {
        for (name, kept) in &self.variants {
            let is_for_others = |action: &Action| action.values(name).any(|value| !kept.contains(value));
            if fat.setting(name).is_none() && fat.actions.iter().any(is_for_others) {
                declare(fat, Action::setting(name, kept), &Variants::default());
            }
            fat.actions.retain(|action| !is_for_others(action));
        }
        for (name, kept) in &self.variants {
            // Where a declaration has none of the kept values, nothing was built for the targets.
            let mut unbuilt: Vec<Variants> = Vec::new();
            for declaration in fat.actions.iter_mut().filter(|action| action.sets(name)) {
                if !keep_values(declaration, kept) {
                    unbuilt.push(declaration.variant_tags().collect());
                }
            }
            for scope in unbuilt {
                match Vec::from_iter(scope.iter())[..] {
                    [] => return None,
                    [(outer, value)] if is_declared_for_all(fat, outer) => withdraw(fat, outer, value)?,
                    // No machine can meet both this declaration and the one that is there.
                    _ => declare(fat, Action::setting(name, kept), &scope),
                }
            }
        }
        Some(())
    }

    /// The combinations that the package is for, of the named variants and the `open` ones.
    fn machines(&self, fat: &Manifest, open: &[&str]) -> Vec<Variants> {
        let mut machines = declared_combinations(fat, open);
        for (name, values) in &self.variants {
            machines = Variants::crossed(&machines, name, values).collect();
        }
        machines.retain(|variants| supports(fat, variants));
        machines
    }

    fn choices<'a>(&'a self, fat: &Manifest, variants: &'a Variants) -> impl Iterator<Item = Flavor> + use<'a> {
        let offered = fat.flavors(Selector::partial(variants));
        let components_of = |flavor| {
            fat.components(Selector::partial(variants).flavor(flavor)).into_iter().map(str::to_owned).collect()
        };
        let components: BTreeMap<Flavor, BTreeSet<String>> =
            offered.iter().map(|it| (it.clone(), components_of(it))).collect();
        self.flavors.iter().flat_map(move |(setting, base)| {
            let system = base(variants).overridden(setting);
            // With no architecture to go by, there is no telling which instruction sets a machine has.
            let needs_arch = |flavor: &Flavor| {
                system.terms(flavor).iter().any(|it| it.flag.starts_with("is:") && it.points.is_none())
            };
            if variants.arch().is_none() && !system.to_string().contains("is:") && offered.iter().any(needs_arch) {
                return offered.clone();
            }
            // The solver takes a lesser flavor where the better ones lack a word size or a component.
            let (preference, mut remaining, mut kept) =
                (Preference::new(system), offered.clone(), Vec::<Flavor>::new());
            while let Some(next) = preference.choose(&remaining).cloned() {
                remaining.retain(|flavor| *flavor != next);
                let stands_in = |better: &Flavor| {
                    next.word_size().is_none_or(|size| better.suits(size))
                        && components[&next].is_subset(&components[better])
                };
                if !kept.iter().any(stands_in) {
                    kept.push(next);
                }
            }
            kept
        })
    }

    fn narrow_flavors(&self, fat: &mut Manifest, machines: &[Variants]) {
        let chosen: Vec<Vec<Flavor>> = machines.iter().map(|variants| self.choices(fat, variants).collect()).collect();
        for declaration in fat.actions.iter_mut().filter(|action| action.sets(setting::FLAVORS)) {
            let concerned = machines.iter().zip(&chosen).filter(|(it, _)| Selector::partial(it).admits(declaration));
            let kept = concerned.flat_map(|(_, flavors)| flavors).map(Flavor::to_string).collect();
            keep_values(declaration, &kept);
        }
    }
}

/// Narrows a declaration, and says whether it could. One that would be left empty stays as it is.
fn keep_values(declaration: &mut Action, kept: &BTreeSet<String>) -> bool {
    let has_any = declaration.values(attr::VALUE).any(|value| kept.contains(value));
    if has_any {
        declaration.retain(|name, value| name != attr::VALUE || kept.contains(value));
    }
    has_any
}

fn declare(fat: &mut Manifest, declaration: Action, scope: &Variants) {
    let after_settings = fat.actions.iter().take_while(|action| action.kind() == Kind::Set).count();
    fat.actions.insert(after_settings, scope.iter().fold(declaration, |it, (name, value)| it.with(name, value)));
}

fn is_declaration_for_all(action: &Action, name: &str) -> bool {
    action.sets(name) && action.variant_tags().next().is_none()
}

fn is_declared_for_all(fat: &Manifest, name: &str) -> bool {
    fat.actions.iter().any(|action| is_declaration_for_all(action, name))
}

/// Takes a value out of a variant that is declared for all, with its actions. `None` if it was the last.
fn withdraw(fat: &mut Manifest, name: &str, value: &str) -> Option<()> {
    fat.actions.retain(|action| action.get(name) != Some(value));
    for declaration in fat.actions.iter_mut().filter(|action| is_declaration_for_all(action, name)) {
        declaration.retain(|attribute, own| (attribute, own) != (attr::VALUE, value));
        declaration.get(attr::VALUE)?;
    }
    Some(())
}

/// Has the package refuse a machine that no flavor suits, which would otherwise find it empty. `served` are the others.
fn refuse(fat: &mut Manifest, machine: &Variants, served: &[Variants]) {
    let Some(other) = served.first() else { return };
    for (name, value) in machine.iter() {
        if is_declared_for_all(fat, name) && served.iter().all(|it| it.get(name) != Some(value)) {
            withdraw(fat, name, value);
        }
    }
    if supports(fat, machine)
        && let Some((name, value)) = other.iter().find(|(name, value)| machine.get(name) != Some(value))
    {
        declare(fat, Action::setting(name, [value]), machine);
    }
}
