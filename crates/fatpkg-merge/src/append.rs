//! Taking a fat manifest apart into its builds, so that a late one can be merged with them.

use std::collections::{BTreeMap, BTreeSet};

use fatpkg_flavor::Flavor;
use fatpkg_manifest::attr::{self, setting};
use fatpkg_manifest::{Action, Kind, Manifest, Selector, Variants};
use rustc_hash::FxHashSet;

use crate::by_flavor::flavors_vary;
use crate::index::ActionIndex;
use crate::project::{narrow, untagged};
use crate::{Build, MergeError, Provenance, is_carried, lineage, project};

/// More builds than this are not read out of a manifest's declarations.
const MAX_COMBINATIONS: usize = 4096;

impl Build {
    pub(crate) fn flavors(&self) -> Vec<Flavor> {
        self.manifest.flavors(Selector::partial(&self.variants))
    }

    /// Cuts it down to some of its flavors.
    pub(crate) fn cut_to(&mut self, kept: &[Flavor]) -> Result<(), MergeError> {
        if kept != self.flavors() {
            self.manifest = project(&self.manifest, &self.variants);
            if flavors_vary(&self.manifest) {
                return Err(MergeError::FlavorsVary { from: self.source.clone() });
            }
            self.keep_flavors(kept);
        }
        Ok(())
    }

    fn keep_flavors(&mut self, kept: &[Flavor]) {
        let texts: BTreeSet<String> = kept.iter().map(Flavor::to_string).collect();
        self.manifest.actions.retain_mut(|action| {
            let was_tagged = action.has(attr::FLAVOR);
            action.retain(|name, value| name != attr::FLAVOR || texts.contains(value));
            let tags = action.values(attr::FLAVOR).count();
            if tags == texts.len() {
                action.remove_flavor_tags();
            }
            !action.sets(setting::FLAVORS) && (tags > 0 || !was_tagged)
        });
        if kept.iter().any(|flavor| !flavor.is_empty()) {
            self.manifest.actions.push(Action::setting(setting::FLAVORS, &texts));
        }
        self.manifest.normalize_flavors();
    }

    /// An action of one flavor that just one of the two builds has.
    pub(crate) fn difference(&self, other: &Self, flavor: &Flavor) -> Option<String> {
        let [own, theirs] = [self, other].map(|build| project(&build.manifest, &build.variants));
        let [own, theirs] = [&own, &theirs].map(|manifest| {
            let selected = Selector::partial(&self.variants).flavor(flavor).select(manifest);
            let actions =
                selected.filter(|it| is_carried(it) && !it.sets(setting::FLAVORS) && !lineage::is_placement(it));
            actions.map(|it| ((untagged(it, &self.variants), it.get(attr::BLEND)), it)).collect::<Vec<_>>()
        });
        let only_in = |these: &[(_, &Action)], those: &[(_, &Action)]| {
            let known: FxHashSet<_> = those.iter().map(|(key, _)| key).collect();
            these.iter().find(|(key, _)| !known.contains(key)).map(|(_, action)| action.to_string())
        };
        only_in(&theirs, &own).or_else(|| only_in(&own, &theirs))
    }
}

/// What `build` got from the others' blends in `fat`.
pub(crate) fn gained(fat: &ActionIndex<'_>, build: &Build) -> Vec<Action> {
    let variants = &build.variants;
    let own = Selector::partial(variants).select(&build.manifest);
    let own: FxHashSet<_> = own.map(|action| untagged(action, variants)).collect();
    let is_gained =
        |it: &&Action| is_carried(it) && !it.sets(setting::FLAVORS) && !own.contains(&untagged(it, variants));
    narrow(fat.select(variants, Some(&build.flavors())).filter(is_gained).cloned(), variants).collect()
}

/// The builds that `fat` was merged from. `source` names where it is, for messages.
pub fn split(source: &str, fat: &Manifest, provenance: &[Provenance]) -> Vec<Build> {
    let Some(first) = provenance.first() else { return Vec::new() };
    let (index, newest) = (ActionIndex::new(fat, &first.variants), lineage::published(fat));
    let recover = |recorded: &Provenance| {
        let variants = &recorded.variants;
        let flavors: Vec<Flavor> = recorded.flavors.iter().filter_map(|text| text.parse().ok()).collect();
        let originals = || recorded.blended.iter().chain(&recorded.tagged);
        let altered: FxHashSet<_> =
            recorded.gained.iter().chain(originals()).map(|action| untagged(action, variants)).collect();
        let own = index.select(variants, Some(&flavors)).filter(|it| !altered.contains(&untagged(it, variants)));
        let mut build = Build {
            source: format!("{source} ({variants})"),
            variants: variants.clone(),
            manifest: narrow(own.cloned(), variants).collect(),
            published: recorded.published.or(newest),
        };
        if flavors != build.flavors() {
            build.keep_flavors(&flavors);
        }
        build.manifest.actions.extend(originals().cloned());
        build.manifest.normalize_flavors();
        build
    };
    provenance.iter().map(recover).collect()
}

/// The builds of a fat manifest that has no record of them, by the values that it declares for the variants that
/// `like` names. Blended actions pass for each build's own.
pub fn split_as_declared(source: &str, fat: &Manifest, like: &Variants) -> Result<Vec<Build>, MergeError> {
    let names: Vec<&str> = like.iter().map(|(name, _)| name).collect();
    if let Some(name) = names.iter().find(|name| fat.setting(name).is_none()) {
        return Err(MergeError::OtherVariants { from: source.to_owned(), variant: (*name).to_owned() });
    }
    if has_too_many_combinations(fat, &names) {
        return Err(MergeError::TooManyCombinations { from: source.to_owned(), limit: MAX_COMBINATIONS });
    }
    let index = ActionIndex::new(fat, like);
    let build = |variants: Variants| {
        let flavors = index.declarations(&variants).flavors(Selector::partial(&variants));
        let manifest = narrow(index.select(&variants, Some(&flavors)).cloned(), &variants).collect();
        Build::new(&format!("{source} ({variants})"), variants, manifest)
    };
    Ok(declared_combinations(fat, &names).into_iter().map(build).collect())
}

/// The combinations of values that a manifest declares itself to be for, of those of `names` that it declares at all.
pub fn declared_combinations(manifest: &Manifest, names: &[&str]) -> Vec<Variants> {
    let mut combinations = vec![Variants::default()];
    for name in names {
        let declarations = manifest.of_kind(Kind::Set).filter(|action| action.key() == *name);
        let values: indexmap::IndexSet<&str> = declarations.flat_map(|action| action.values(attr::VALUE)).collect();
        if !values.is_empty() {
            combinations = Variants::crossed(&combinations, name, &values).take(MAX_COMBINATIONS).collect();
        }
    }
    let declarations = manifest.actions.iter().filter(|action| action.declares_variant()).cloned().collect();
    combinations.retain(|variants| supports(&declarations, variants));
    combinations
}

/// Whether [`declared_combinations`] would leave some out.
pub(crate) fn has_too_many_combinations(manifest: &Manifest, names: &[&str]) -> bool {
    let declared = manifest.declared_variants();
    names.iter().filter_map(|name| declared.get(name)).map(BTreeSet::len).fold(1, usize::saturating_mul)
        > MAX_COMBINATIONS
}

/// Whether some machine with these variants can have the package. Declarations that depend on others do not count.
pub(crate) fn supports(manifest: &Manifest, variants: &Variants) -> bool {
    let is_decided = |action: &&Action| action.variant_tags().all(|(name, _)| variants.get(name).is_some());
    let declarations = manifest.actions.iter().filter(|it| it.declares_variant()).filter(is_decided);
    Selector::partial(variants).unsupported(&declarations.cloned().collect()).is_none()
}

/// Adds `late` to `builds`, and says whether that changed them. A build for variants and a flavor that are there
/// already must be the same, unless it may `replace` the one that is.
pub fn join(builds: &mut Vec<Build>, late: Build, replace: bool) -> Result<bool, MergeError> {
    if let Some(first) = builds.first() {
        let names = |build: &Build| BTreeSet::from_iter(build.variants.iter().map(|(name, _)| name.to_owned()));
        if let Some(variant) = names(first).symmetric_difference(&names(&late)).next() {
            return Err(MergeError::OtherVariants { from: first.source.clone(), variant: variant.clone() });
        }
    }
    let (flavors, mut is_new) = (late.flavors(), false);
    for flavor in &flavors {
        let held = builds.iter().find(|build| build.variants == late.variants && build.flavors().contains(flavor));
        match held.map(|held| held.difference(&late, flavor)) {
            Some(None) => {}
            Some(Some(action)) if !replace => {
                return Err(MergeError::AlreadyMerged { from: late.source, variants: late.variants, action });
            }
            _ => is_new = true,
        }
    }
    if is_new {
        put(builds, vec![late])?;
    }
    Ok(is_new)
}

/// Adds `late` to `builds`, in place of those for the same variants and flavors.
pub(crate) fn put(builds: &mut Vec<Build>, late: Vec<Build>) -> Result<(), MergeError> {
    let mut successors = BTreeMap::new();
    for (position, build) in late.iter().enumerate() {
        successors.extend(build.flavors().into_iter().map(|flavor| ((build.variants.clone(), flavor), position)));
    }
    let mut late: Vec<Option<Build>> = late.into_iter().map(Some).collect();
    for mut build in std::mem::take(builds) {
        let successor = |flavor: &Flavor| successors.get(&(build.variants.clone(), flavor.clone())).copied();
        let (going, staying): (Vec<_>, Vec<_>) = build.flavors().into_iter().partition(|it| successor(it).is_some());
        if staying.is_empty() {
            builds.extend(going.iter().filter_map(|flavor| late[successor(flavor)?].take()));
        } else {
            build.cut_to(&staying)?;
            builds.push(build);
        }
    }
    builds.extend(late.into_iter().flatten());
    Ok(())
}
