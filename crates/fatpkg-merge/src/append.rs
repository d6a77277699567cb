//! Taking a fat manifest apart into its builds, so that a late one can be merged with them.

use std::collections::BTreeSet;

use fatpkg_flavor::Flavor;
use fatpkg_manifest::attr::{self, setting};
use fatpkg_manifest::{Action, Kind, Manifest, Selector, Variants};
use rustc_hash::FxHashSet;

use crate::project::untagged;
use crate::{Build, MergeError, Provenance, is_carried, project};

/// More builds than this are not read out of a manifest's declarations.
const MAX_COMBINATIONS: usize = 4096;

impl Build {
    pub(crate) fn flavors(&self) -> Vec<Flavor> {
        self.manifest.flavors(Selector::partial(&self.variants))
    }

    /// Cuts it down to some of its flavors.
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
    fn difference(&self, other: &Self, flavor: &Flavor) -> Option<String> {
        let [own, theirs] = [self, other].map(|build| project(&build.manifest, &build.variants));
        let [own, theirs] = [&own, &theirs].map(|manifest| {
            let selected = Selector::partial(&self.variants).flavor(flavor).select(manifest);
            let actions = selected.filter(|action| is_carried(action) && !action.sets(setting::FLAVORS));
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
pub(crate) fn gained(fat: &Manifest, build: &Build) -> Vec<Action> {
    let (variants, flavors) = (&build.variants, build.flavors());
    let target = Selector::partial(variants);
    let own: FxHashSet<_> = target.select(&build.manifest).map(|action| untagged(action, variants)).collect();
    let is_gained = |action: &Action| {
        is_carried(action)
            && !action.sets(setting::FLAVORS)
            && flavors.iter().any(|flavor| target.flavor(flavor).admits(action))
            && !own.contains(&untagged(action, variants))
    };
    project(fat, variants).actions.into_iter().filter(is_gained).collect()
}

/// The builds that `fat` was merged from. `source` names where it is, for messages.
pub fn split(source: &str, fat: &Manifest, provenance: &[Provenance]) -> Vec<Build> {
    let recover = |recorded: &Provenance| {
        let variants = &recorded.variants;
        let mut build = Build::new(&format!("{source} ({variants})"), variants.clone(), project(fat, variants));
        let flavors: Vec<Flavor> = recorded.flavors.iter().filter_map(|text| text.parse().ok()).collect();
        if flavors != build.flavors() {
            build.keep_flavors(&flavors);
        }
        let originals = || recorded.blended.iter().chain(&recorded.tagged);
        let altered: FxHashSet<_> =
            recorded.gained.iter().chain(originals()).map(|action| untagged(action, variants)).collect();
        let own = build.manifest.actions.iter().filter(|action| !altered.contains(&untagged(action, variants)));
        Build::new(&build.source, variants.clone(), own.chain(originals()).cloned().collect())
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
    let build =
        |variants: Variants| Build::new(&format!("{source} ({variants})"), variants.clone(), project(fat, &variants));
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
    combinations.retain(|variants| supports(manifest, variants));
    combinations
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
        let mut place = None;
        for at in (0..builds.len()).rev() {
            let (going, staying): (Vec<_>, Vec<_>) =
                builds[at].flavors().into_iter().partition(|it| flavors.contains(it));
            if builds[at].variants != late.variants || going.is_empty() {
                continue;
            } else if staying.is_empty() {
                builds.remove(at);
                place = Some(at);
            } else {
                builds[at].keep_flavors(&staying);
            }
        }
        builds.insert(place.unwrap_or(builds.len()), late);
    }
    Ok(is_new)
}
