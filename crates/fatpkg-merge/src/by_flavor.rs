//! Merging builds that differ in flavor only.

use std::collections::{BTreeMap, BTreeSet};

use fatpkg_manifest::attr::{self, setting};
use fatpkg_manifest::{Action, ActionKey, Manifest, Selector};
use indexmap::IndexMap;

use crate::by_variant::check_support;
use crate::{Build, MergeError, is_carried, project};

/// Whether the flavors depend on a variant.
pub(crate) fn flavors_vary(manifest: &Manifest) -> bool {
    manifest.actions.iter().any(|action| action.sets(setting::FLAVORS) && action.variant_tags().next().is_some())
}

/// One build that has the flavors of all of `builds`, which share their variants and are at least one.
pub(crate) fn merge(builds: &[&Build]) -> Result<Build, MergeError> {
    let variants = &builds[0].variants;
    if let [only] = builds {
        let manifest = only.manifest.actions.iter().filter(|action| is_carried(action)).cloned().collect();
        return Ok(only.with_manifest(manifest));
    }

    builds.iter().try_for_each(|build| check_support(build))?;
    let narrowed: Vec<Manifest> = builds.iter().map(|build| project(&build.manifest, variants)).collect();
    let any = Selector::partial(variants);
    let mut owners: BTreeMap<String, &str> = BTreeMap::new();
    let mut found: IndexMap<ActionKey<'_>, (&Action, BTreeSet<String>)> = IndexMap::new();
    for (build, manifest) in builds.iter().zip(&narrowed) {
        if flavors_vary(manifest) {
            return Err(MergeError::FlavorsVary { from: build.source.clone() });
        }
        for flavor in manifest.flavors(any) {
            let text = flavor.to_string();
            if let Some(first) = owners.insert(text.clone(), &build.source) {
                return Err(MergeError::SameFlavor { first: first.into(), second: build.source.clone(), flavor: text });
            }
            for action in any.flavor(&flavor).select(manifest) {
                if is_carried(action) && !action.sets(setting::FLAVORS) {
                    let key =
                        action.action_key().ignoring(|name, _| name == attr::FLAVOR || name == attr::NOT_BASELINE);
                    found.entry(key).or_insert((action, BTreeSet::new())).1.insert(text.clone());
                }
            }
        }
    }

    let tagged = found.into_values().map(|(action, flavors)| {
        let mut action = action.clone();
        action.remove_flavor_tags();
        if flavors.len() < owners.len() {
            flavors.iter().for_each(|flavor| action.add(attr::FLAVOR, flavor));
        }
        action
    });
    let mut manifest: Manifest = tagged.chain([Action::setting(setting::FLAVORS, owners.keys())]).collect();
    manifest.normalize_flavors();
    Ok(builds[0].with_manifest(manifest))
}
