//! The combinations of variants and flavors that a package can be installed under.

use std::collections::{BTreeMap, BTreeSet};

use fatpkg_flavor::Flavor;
use fatpkg_manifest::attr::{self, setting};
use fatpkg_manifest::{Action, Manifest, Selector, Variants};

pub(crate) const MAX_CASES: usize = 4096;

/// The values of each variant, by its full name.
pub(crate) type Declared = BTreeMap<String, BTreeSet<String>>;

pub(crate) fn declared_variants(manifest: &Manifest) -> Declared {
    let declared = manifest.declared_variants().into_iter();
    declared.map(|(name, values)| (name.to_owned(), values.into_iter().map(str::to_owned).collect())).collect()
}

pub(crate) fn flavor_tags(action: &Action) -> Vec<Flavor> {
    action.values(attr::FLAVOR).filter_map(|text| text.parse().ok()).collect()
}

/// A package's flavors under some variants: the declared ones, or else those that its actions name.
pub(crate) fn flavors_of(manifest: &Manifest, variants: &Variants) -> Vec<Flavor> {
    if manifest.setting(setting::FLAVORS).is_none() {
        let named: BTreeSet<Flavor> = manifest.actions.iter().flat_map(flavor_tags).collect();
        if !named.is_empty() {
            return named.into_iter().collect();
        }
    }
    manifest.flavors(Selector::partial(variants))
}

/// Whether one machine can take builds of both flavors.
pub(crate) fn can_coexist(a: &Flavor, b: &Flavor) -> bool {
    let fits_both = |machine: Flavor| machine.score(a).is_some() && machine.score(b).is_some();
    a == b || fits_both(a.overridden(&b.clone().into())) || fits_both(b.overridden(&a.clone().into()))
}

/// One combination.
#[derive(Debug)]
pub(crate) struct Case {
    pub(crate) variants: Variants,
    pub(crate) flavor: Flavor,
    /// The attributes that would confine an action to it.
    tags: Vec<(String, String)>,
}

impl Case {
    pub(crate) fn admits(&self, action: &Action) -> bool {
        Selector::partial(&self.variants).flavor(&self.flavor).admits(action)
    }
}

/// Every combination of some variants' values and a package's flavors.
#[derive(Debug)]
pub(crate) struct Cases(pub(crate) Vec<Case>);

impl Cases {
    pub(crate) fn new(manifest: &Manifest, values: &Declared) -> Result<Self, String> {
        let too_many = || format!("the variants and flavors make more than {MAX_CASES} combinations");
        let mut combinations = vec![Variants::default()];
        for (name, values) in values {
            if combinations.len() * values.len() > MAX_CASES {
                return Err(too_many());
            }
            combinations = Variants::crossed(&combinations, name, values).collect();
        }
        let mut cases = Vec::new();
        for variants in combinations {
            for flavor in flavors_of(manifest, &variants) {
                let tags = variants.iter().map(|(name, value)| (name.to_owned(), value.to_owned()));
                let tags = [(attr::FLAVOR.to_owned(), flavor.to_string())].into_iter().chain(tags).collect();
                cases.push(Case { variants: variants.clone(), flavor, tags });
            }
            if cases.len() > MAX_CASES {
                return Err(too_many());
            }
        }
        Ok(Self(cases))
    }

    /// The numbers of the cases that `action` belongs to.
    pub(crate) fn admitting(&self, action: &Action) -> impl Iterator<Item = (usize, &Case)> {
        self.0.iter().enumerate().filter(|(_, case)| case.admits(action))
    }

    /// Short lists of tags, such that each of the `chosen` cases fits exactly one, and no other case fits any.
    pub(crate) fn tags_for(&self, chosen: &BTreeSet<usize>) -> Vec<Vec<(&str, &str)>> {
        let (mut left, mut lists) = (chosen.clone(), Vec::new());
        while let Some(&first) = left.first() {
            let tags = &self.0[first].tags;
            let fitting = |kept: Vec<usize>| {
                (0..self.0.len()).filter(move |case| kept.iter().all(|at| self.0[*case].tags[*at] == tags[*at]))
            };
            let mut kept: Vec<usize> = (0..tags.len()).collect();
            // Flavors come first in a case's tags, and are the first to go.
            for spare in [0].into_iter().chain((1..tags.len()).rev()) {
                let fewer: Vec<usize> = kept.iter().copied().filter(|at| *at != spare).collect();
                if fitting(fewer.clone()).all(|case| left.contains(&case)) {
                    kept = fewer;
                }
            }
            lists.push(kept.iter().map(|at| (tags[*at].0.as_str(), tags[*at].1.as_str())).collect());
            for case in fitting(kept) {
                left.remove(&case);
            }
        }
        lists
    }

    /// " under a=b or a=c" for some of the cases, and nothing for all.
    pub(crate) fn describe(&self, chosen: &BTreeSet<usize>) -> String {
        let spelled = |(name, value): (&str, &str)| format!("{name}={}", fatpkg_manifest::quoted(value));
        let lists = self.tags_for(chosen).into_iter().map(|tags| tags.into_iter().map(spelled).collect::<Vec<_>>());
        let text = lists.map(|words| words.join(" ")).collect::<Vec<_>>().join(" or ");
        if text.is_empty() { text } else { format!(" under {text}") }
    }
}

/// The values to try for each of `names`. A variant that nobody declares is `false` wherever it is not set.
pub(crate) fn values_to_try<'a>(tags: impl Iterator<Item = (&'a str, &'a str)>, declared: &Declared) -> Declared {
    let mut values = Declared::new();
    for (name, value) in tags {
        if !values.contains_key(name) {
            values.insert(name.to_owned(), declared.get(name).cloned().unwrap_or_else(|| ["false".to_owned()].into()));
        }
        if !declared.contains_key(name)
            && let Some(undeclared) = values.get_mut(name)
        {
            undeclared.insert(value.to_owned());
        }
    }
    values
}

/// A sentence for each variant tag of `action` that `declared` does not allow for. Debug variants need no declaring.
pub(crate) fn undeclared_tags<'a>(action: &'a Action, declared: &'a Declared) -> impl Iterator<Item = String> + 'a {
    use fatpkg_manifest::text::suggestion;
    action.variant_tags().filter_map(|(name, value)| match declared.get(name) {
        None if name.starts_with("variant.debug") => None,
        None => Some(format!("{name} is not declared{}", suggestion(name, declared.keys().map(String::as_str)))),
        Some(values) if values.contains(value) => None,
        Some(values) => {
            let known: Vec<&str> = values.iter().map(String::as_str).collect();
            let hint = suggestion(value, known.iter().copied());
            Some(format!("{name}={value} is not declared: the values are {}{hint}", known.join(", ")))
        }
    })
}
