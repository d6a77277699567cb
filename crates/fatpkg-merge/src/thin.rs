//! Cutting a fat manifest down to what some targets need.

use std::collections::{BTreeMap, BTreeSet};

use fatpkg_flavor::{Flavor, Override, Preference};
use fatpkg_manifest::attr::{self, setting};
use fatpkg_manifest::{Action, Facets, Kind, Manifest, Selector, Variants};

use crate::append::{declared_combinations, supports};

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

    /// What the targets need of `fat`, or `None` if it is for none of them.
    pub fn thin(&self, fat: &Manifest) -> Option<Manifest> {
        let mut fat = fat.clone();
        fat.normalize_flavors();
        let mut machines = self.machines(&fat);
        if !self.flavors.is_empty() {
            machines.retain(|variants| self.choices(&fat, variants).next().is_some());
            self.narrow_flavors(&mut fat, &machines);
        }
        let flavors: Vec<_> = machines.iter().map(|variants| fat.flavors(Selector::partial(variants))).collect();
        let mut targets = Vec::new();
        for (variants, flavors) in machines.iter().zip(&flavors) {
            let target = self.facets.iter().fold(Selector::partial(variants), Selector::facets);
            targets.extend(flavors.iter().map(|flavor| target.flavor(flavor)));
        }
        let offered: BTreeSet<String> = flavors.iter().flatten().map(Flavor::to_string).collect();
        let is_fixed =
            |name: &str| self.variants.get(name).is_some_and(|it| it.len() == 1 && fat.setting(name).is_some());
        let needed = fat.actions.iter().filter(|action| targets.iter().any(|target| target.admits(action)));
        let narrowed = needed.cloned().map(|mut action| {
            action.retain(|name, value| !is_fixed(name) && (name != attr::FLAVOR || offered.contains(value)));
            if offered.len() == 1 {
                action.remove_flavor_tags();
            }
            if let Some(kept) = self.variants.get(action.key()).filter(|_| action.kind() == Kind::Set) {
                keep_values(&mut action, kept);
            }
            action
        });
        let mut thin: Manifest = narrowed.collect();
        thin.normalize_flavors();
        (!targets.is_empty()).then_some(thin)
    }

    /// The combinations of variants that the package is for. Flavors are chosen by machine, so where they are to be,
    /// each is spelled out by all the variants that the package declares.
    fn machines(&self, fat: &Manifest) -> Vec<Variants> {
        let declared = fat.declared_variants().into_keys();
        let open = declared.filter(|it| !self.flavors.is_empty() && !self.variants.contains_key(*it));
        let mut machines = declared_combinations(fat, &Vec::from_iter(open));
        for (name, values) in &self.variants {
            machines = Variants::crossed(&machines, name, values).collect();
        }
        machines.retain(|variants| supports(fat, variants));
        machines
    }

    fn choices<'a>(&'a self, fat: &Manifest, variants: &'a Variants) -> impl Iterator<Item = Flavor> + use<'a> {
        let offered = fat.flavors(Selector::partial(variants));
        self.flavors.iter().flat_map(move |(setting, base)| {
            let system = base(variants).overridden(setting);
            // With no architecture to go by, there is no telling which instruction sets a machine has.
            let needs_arch = |flavor: &Flavor| {
                system.terms(flavor).iter().any(|it| it.flag.starts_with("is:") && it.points.is_none())
            };
            if variants.arch().is_none() && !system.to_string().contains("is:") && offered.iter().any(needs_arch) {
                return offered.clone();
            }
            Vec::from_iter(Preference::new(system).choose(&offered).cloned())
        })
    }

    fn narrow_flavors(&self, fat: &mut Manifest, machines: &[Variants]) {
        let chosen: Vec<Vec<Flavor>> = machines.iter().map(|variants| self.choices(fat, variants).collect()).collect();
        for declaration in fat.actions.iter_mut().filter(|action| action.sets(setting::FLAVORS)) {
            let concerned = machines.iter().zip(&chosen).filter(|(it, _)| Selector::partial(it).admits(declaration));
            let kept = concerned.flat_map(|(_, flavors)| flavors).map(Flavor::to_string).collect();
            keep_values(declaration, &kept);
        }
        // A machine that no flavor suits must find the package refused, not empty.
        for declaration in fat.actions.iter_mut().filter(|it| it.declares_variant()) {
            let kept = machines.iter().filter_map(|it| it.get(declaration.key())).map(str::to_owned).collect();
            keep_values(declaration, &kept);
        }
    }
}

/// Narrows a declaration. One that would be left empty stays as it is, and goes on refusing those machines.
fn keep_values(declaration: &mut Action, kept: &BTreeSet<String>) {
    if declaration.values(attr::VALUE).any(|value| kept.contains(value)) {
        declaration.retain(|name, value| name != attr::VALUE || kept.contains(value));
    }
}
