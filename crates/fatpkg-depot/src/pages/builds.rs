//! The builds inside a fat package: each combination of variants and flavor, and how much of it is its own.

use std::collections::BTreeMap;

use fatpkg_flavor::Flavor;
use fatpkg_manifest::{Action, Kind, Manifest, Selector, Variants, attr};

use crate::describe::total;

/// Combinations multiply, so the table stops here.
pub(super) const MAX_BUILDS: usize = 64;

pub(super) struct Build {
    pub(super) variants: Variants,
    pub(super) flavor: Flavor,
    pub(super) files: usize,
    /// The bytes of the actions that every build has.
    pub(super) shared: u64,
    /// The bytes of its other actions.
    pub(super) specific: u64,
}

/// The values of each variant that the package declares or tags actions with.
pub(super) fn variant_values(manifest: &Manifest) -> BTreeMap<&str, Vec<&str>> {
    let mut declared = manifest.declared_variants();
    declared.remove(attr::NOT_BASELINE);
    let mut all = declared.clone();
    for (name, value) in
        manifest.actions.iter().flat_map(Action::variant_tags).filter(|it| !declared.contains_key(it.0))
    {
        let values = all.entry(name).or_default();
        values.insert(value);
        // A machine that does not set a variant has it false.
        if value == "true" {
            values.insert("false");
        }
    }
    all.into_iter().map(|(name, values)| (name, values.into_iter().collect())).collect()
}

/// The builds, and whether there are more than are listed.
pub(super) fn of(manifest: &Manifest) -> (Vec<Build>, bool) {
    let mut combinations = vec![Variants::default()];
    for (name, values) in variant_values(manifest) {
        combinations = Variants::crossed(&combinations, name, &values).take(MAX_BUILDS + 1).collect();
    }
    let mut is_cut = combinations.len() > MAX_BUILDS;
    combinations.retain(|variants| Selector::new(variants).unsupported(manifest).is_none());
    let flavored =
        |variants| manifest.flavors(Selector::new(variants)).into_iter().map(move |flavor| (variants, flavor));
    let mut targets: Vec<_> = combinations.iter().flat_map(flavored).take(MAX_BUILDS + 1).collect();
    is_cut |= targets.len() > MAX_BUILDS;
    targets.truncate(MAX_BUILDS);

    let selectors: Vec<_> = targets.iter().map(|(variants, flavor)| Selector::new(variants).flavor(flavor)).collect();
    let content = manifest.actions.iter().filter(|action| matches!(action.kind(), Kind::File | Kind::License));
    let (common, other): (Vec<_>, Vec<_>) = content.partition(|action| selectors.iter().all(|it| it.admits(action)));
    let builds = targets.iter().zip(&selectors).map(|((variants, flavor), selector)| {
        let own: Vec<_> = other.iter().copied().filter(|action| selector.admits(action)).collect();
        Build {
            variants: (*variants).clone(),
            flavor: flavor.clone(),
            files: common.iter().chain(&own).filter(|action| action.kind() == Kind::File).count(),
            shared: total(common.iter().copied(), attr::SIZE),
            specific: total(own, attr::SIZE),
        }
    });
    (builds.collect(), is_cut)
}
