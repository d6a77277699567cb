//! Taking one build back out of a fat manifest, and the check that a merge lost nothing.

use fatpkg_manifest::attr::{self, setting};
use fatpkg_manifest::{Action, ActionKey, Kind, Manifest, Selector, Variants};
use rustc_hash::{FxHashMap, FxHashSet};

use crate::index::ActionIndex;
use crate::{Build, MergeError, is_carried, names_variant};

/// The actions of `fat` that apply to `variants`, without the tags and declarations of those variants.
/// Other variants, facets and flavors stay as they are.
pub fn project(fat: &Manifest, variants: &Variants) -> Manifest {
    narrow(fat.actions.iter().cloned(), variants).collect()
}

pub(crate) fn narrow(actions: impl IntoIterator<Item = Action>, variants: &Variants) -> impl Iterator<Item = Action> {
    actions.into_iter().filter(|action| Selector::partial(variants).admits(action) && !declares(action, variants)).map(
        |mut action| {
            action.retain(|name, _| !is_tag_of(name, variants));
            action
        },
    )
}

fn declares(action: &Action, variants: &Variants) -> bool {
    action.kind() == Kind::Set && is_tag_of(action.key(), variants)
}

fn is_tag_of(name: &str, variants: &Variants) -> bool {
    attr::is_variant(name) && variants.get(name).is_some()
}

/// An action as one build sees it: without whatever merging `variants` and flavors adds or takes away.
pub(crate) fn untagged<'a>(action: &'a Action, variants: &Variants) -> ActionKey<'a> {
    action.action_key().ignoring(|name, value| match name {
        attr::FLAVOR | attr::NOT_BASELINE => true,
        attr::BLEND => variants.iter().any(|(variant, _)| names_variant(value, variant)),
        _ => is_tag_of(name, variants),
    })
}

fn view<'a>(actions: impl Iterator<Item = &'a Action>, variants: &Variants) -> FxHashMap<ActionKey<'a>, &'a Action> {
    actions
        .filter(|action| is_carried(action) && !declares(action, variants) && !action.sets(setting::FLAVORS))
        .map(|action| (untagged(action, variants), action))
        .collect()
}

/// The actions that any build blends, [`untagged`].
pub(crate) type Blends<'a> = FxHashSet<ActionKey<'a>>;

pub(crate) fn blends(builds: &[Build]) -> Blends<'_> {
    // A blended action may be tagged for another build than the one that has it, so all of them count here.
    let blends = builds.iter().flat_map(|build| {
        let merged_here = |action: &&Action| build.variants.iter().any(|(name, _)| crate::is_blended(action, name));
        build.manifest.actions.iter().filter(merged_here).map(|it| untagged(it, &build.variants))
    });
    blends.collect()
}

/// Checks that each flavor of each build gets its own actions from `fat`, and beyond them only blended ones.
pub(crate) fn check(fat: &ActionIndex<'_>, builds: &[Build], blends: &Blends<'_>) -> Result<(), MergeError> {
    let mut offers = FxHashMap::default();
    for build in builds {
        let fail = |difference| Err(MergeError::NotReversible { from: build.source.clone(), difference });
        let (variants, target) = (&build.variants, Selector::partial(&build.variants));
        let (offered, exclusion) = offers.entry(variants).or_insert_with(|| {
            let declarations = fat.declarations(variants);
            (declarations.flavors(target), target.unsupported(&declarations))
        });
        if let Some(exclusion) = exclusion {
            return fail(exclusion.to_string());
        }
        for flavor in build.manifest.flavors(target) {
            let own = view(target.flavor(&flavor).select(&build.manifest), variants);
            let got = view(fat.select(variants, Some(std::slice::from_ref(&flavor))), variants);
            if offered.binary_search(&flavor).is_err() {
                return fail(format!("it lacks the flavor [{flavor}]"));
            } else if let Some((_, lost)) = own.iter().find(|(key, _)| !got.contains_key(key)) {
                return fail(format!("it lacks `{lost}`"));
            } else if let Some((_, extra)) = got.iter().find(|(it, _)| !own.contains_key(it) && !blends.contains(it)) {
                return fail(format!("it adds `{extra}`"));
            }
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn verdict(fat: &str) -> Result<(), String> {
        let own = Manifest::parse("own", "link path=a target=x").unwrap();
        let build = Build::new("own", Variants::from_iter([("arch", "i386")]), own);
        let fat = Manifest::parse("fat", fat).unwrap();
        check(&ActionIndex::new(&fat, &build.variants), &[build], &Blends::default()).map_err(|it| it.to_string())
    }

    #[test]
    fn the_check_notices_lost_and_stray_actions() {
        assert_eq!(verdict("link path=a target=x variant.arch=i386\nlink path=b target=x variant.arch=sparc"), Ok(()));
        assert!(verdict("link path=a target=x variant.arch=sparc").unwrap_err().contains("it lacks `link path=a"));
        assert!(verdict("link path=a target=x\nlink path=b target=x").unwrap_err().contains("it adds `link path=b"));
        assert!(verdict("link path=a target=x\nset name=pkg.flavor value=ssl").unwrap_err().contains("the flavor []"));
    }
}
