//! Finding one build's actions in a fat manifest without reading every other build's, which keeps a merge linear in the
//! number of its builds.

use std::collections::BTreeSet;

use fatpkg_flavor::Flavor;
use fatpkg_manifest::attr::{self, setting};
use fatpkg_manifest::{Action, Manifest, Selector, Variants};
use rustc_hash::FxHashMap;

/// The positions of the actions that have the same tags for the merged variants.
#[derive(Default)]
struct Group<'m> {
    unflavored: Vec<usize>,
    by_flavor: FxHashMap<&'m str, Vec<usize>>,
    /// Those that declare a variant or the flavors.
    declarations: Vec<usize>,
}

/// The actions of a manifest whose flavors are in canonical form, by their tags.
pub(crate) struct ActionIndex<'m> {
    actions: &'m [Action],
    groups: FxHashMap<Vec<(&'m str, &'m str)>, Group<'m>>,
    /// Each list of variants that some action is tagged with.
    tag_names: BTreeSet<Vec<&'m str>>,
}

impl<'m> ActionIndex<'m> {
    /// For builds that name the same variants as `like`.
    pub(crate) fn new(fat: &'m Manifest, like: &Variants) -> Self {
        let mut groups: FxHashMap<Vec<(&str, &str)>, Group<'_>> = FxHashMap::default();
        let mut tags = Vec::new();
        for (position, action) in fat.actions.iter().enumerate() {
            tags.clear();
            tags.extend(action.variant_tags().filter(|(name, _)| like.get(name).is_some()));
            let group = match groups.get_mut(&tags) {
                Some(group) => group,
                None => groups.entry(tags.clone()).or_default(),
            };
            if action.declares_variant() || action.sets(setting::FLAVORS) {
                group.declarations.push(position);
            }
            if !action.has(attr::FLAVOR) {
                group.unflavored.push(position);
            }
            for flavor in action.values(attr::FLAVOR) {
                group.by_flavor.entry(flavor).or_default().push(position);
            }
        }
        let tag_names = groups.keys().map(|tags| tags.iter().map(|(name, _)| *name).collect()).collect();
        Self { actions: &fat.actions, groups, tag_names }
    }

    fn groups<'a>(&'a self, variants: &'a Variants) -> impl Iterator<Item = &'a Group<'a>> {
        let groups: &FxHashMap<Vec<(&str, &str)>, Group<'_>> = &self.groups;
        self.tag_names.iter().filter_map(move |names| {
            groups.get(&names.iter().map(|name| (*name, variants.effective(name))).collect::<Vec<_>>())
        })
    }

    /// Where the actions for these variants are, in order: those of any of `flavors`, or with `None` of every flavor.
    pub(crate) fn positions(&self, variants: &Variants, flavors: Option<&[Flavor]>) -> Vec<usize> {
        let texts: Option<Vec<String>> = flavors.map(|flavors| flavors.iter().map(Flavor::to_string).collect());
        let mut positions: Vec<usize> = Vec::new();
        for group in self.groups(variants) {
            positions.extend(&group.unflavored);
            match &texts {
                Some(texts) => positions.extend(texts.iter().filter_map(|it| group.by_flavor.get(&**it)).flatten()),
                None => positions.extend(group.by_flavor.values().flatten()),
            }
        }
        positions.sort();
        positions.dedup();
        positions.retain(|position| Selector::partial(variants).admits(&self.actions[*position]));
        positions
    }

    /// The actions at those [`positions`](Self::positions).
    pub(crate) fn select(
        &self,
        variants: &Variants,
        flavors: Option<&[Flavor]>,
    ) -> impl Iterator<Item = &'m Action> + use<'m> {
        let actions = self.actions;
        self.positions(variants, flavors).into_iter().map(move |position| &actions[position])
    }

    /// What the manifest declares of variants and flavors, for these variants.
    pub(crate) fn declarations(&self, variants: &Variants) -> Manifest {
        let positions = self.groups(variants).flat_map(|group| &group.declarations);
        positions.map(|position| self.actions[*position].clone()).collect()
    }
}
