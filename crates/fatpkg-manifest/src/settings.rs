//! The variants and facets of a machine.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::attr::{FACET_PREFIX, VARIANT_PREFIX, setting};
use crate::{BadValue, Wildcard};

fn qualified(prefix: &str, name: &str) -> String {
    if name.starts_with(prefix) { name.to_owned() } else { format!("{prefix}{name}") }
}

/// Variant values by name. Names are kept with their `variant.` prefix, which is added where it is left out.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Variants(BTreeMap<String, String>);

impl Variants {
    pub(crate) const fn new() -> Self {
        Self(BTreeMap::new())
    }

    /// The variants of a new image for which just these were given. Without an architecture, whoever makes an image on
    /// disk adds the machine's own.
    #[must_use]
    pub fn for_new_image(&self) -> Self {
        let mut variants = Self::from_iter([(setting::ZONE, "global"), (setting::IMAGE_TYPE, "full")]);
        for (name, value) in self.iter() {
            variants.choose(name, value);
        }
        variants
    }

    /// The architecture, if it is set.
    pub fn arch(&self) -> Option<&str> {
        self.get(setting::ARCH)
    }

    /// `name` with the `variant.` prefix.
    pub fn full_name(name: &str) -> String {
        qualified(VARIANT_PREFIX, name)
    }

    /// Refuses a name that no package could have a tag for, or that was meant as a pattern.
    pub fn check_name(name: &str) -> Result<(), BadValue> {
        if name.contains(char::is_whitespace) || name.contains(['*', '?']) {
            return Err(BadValue::new(name, "a variant's name", "it has a blank or a wildcard"));
        }
        Ok(())
    }

    /// Sets a variant.
    pub fn set(&mut self, name: &str, value: &str) {
        self.0.insert(Self::full_name(name), value.to_owned());
    }

    /// Sets a variant to what a user typed for an image: `true` and `false` may be in any case.
    pub fn choose(&mut self, name: &str, value: &str) {
        let boolean = ["true", "false"].into_iter().find(|word| value.eq_ignore_ascii_case(word));
        self.set(name, boolean.unwrap_or(value));
    }

    /// The value that was set for a full name.
    pub fn get(&self, full_name: &str) -> Option<&str> {
        self.0.get(full_name).map(String::as_str)
    }

    /// The value that counts for a full name: one that was never set is `false`.
    pub fn effective(&self, full_name: &str) -> &str {
        self.get(full_name).unwrap_or("false")
    }

    /// Full names and values, sorted by name.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = (&str, &str)> {
        self.0.iter().map(|(name, value)| (name.as_str(), value.as_str()))
    }

    /// Each of `bases` with each of the `values` of one more variant.
    pub fn crossed<'a>(
        bases: &'a [Self],
        name: &'a str,
        values: impl IntoIterator<Item = impl AsRef<str>> + Copy + 'a,
    ) -> impl Iterator<Item = Self> {
        bases.iter().flat_map(move |base| {
            values.into_iter().map(move |value| base.iter().chain([(name, value.as_ref())]).collect())
        })
    }
}

impl<N: AsRef<str>, V: AsRef<str>> FromIterator<(N, V)> for Variants {
    fn from_iter<I: IntoIterator<Item = (N, V)>>(pairs: I) -> Self {
        Self(pairs.into_iter().map(|(name, value)| (Self::full_name(name.as_ref()), value.as_ref().into())).collect())
    }
}

impl std::fmt::Display for Variants {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let pairs = self.iter().map(|(name, value)| format!("{}={value}", name.trim_start_matches(VARIANT_PREFIX)));
        f.pad(&pairs.collect::<Vec<_>>().join(","))
    }
}

/// Facet settings by name or wildcard pattern, kept with their `facet.` prefix.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "BTreeMap<String, bool>", into = "BTreeMap<String, bool>")]
pub struct Facets(BTreeMap<String, (bool, Wildcard)>);

impl Facets {
    /// `name` with the `facet.` prefix.
    pub fn full_name(name: &str) -> String {
        qualified(FACET_PREFIX, name)
    }

    /// Refuses a name or pattern that no package could have a tag for.
    pub fn check_name(name: &str) -> Result<(), BadValue> {
        if name.contains(char::is_whitespace) {
            return Err(BadValue::new(name, "a facet's name", "it has a blank"));
        }
        Ok(())
    }

    /// Sets a facet, or with `None` returns it to its default.
    pub fn set(&mut self, name: &str, value: Option<bool>) {
        let name = Self::full_name(name);
        match value {
            Some(value) => self.0.insert(name.clone(), (value, Wildcard::new(&name))),
            None => self.0.remove(&name),
        };
    }

    /// The setting that decides a full name: an exact one, else the longest pattern that matches.
    pub fn deciding(&self, full_name: &str) -> Option<(&str, bool)> {
        let longest =
            || self.0.iter().rev().filter(|(_, it)| it.1.matches(full_name)).max_by_key(|(name, _)| name.len());
        self.0.get_key_value(full_name).or_else(longest).map(|(name, (value, _))| (name.as_str(), *value))
    }

    /// Whether a facet is on. Unless set, all are but `facet.debug.*` and `facet.optional.*`.
    pub fn effective(&self, full_name: &str) -> bool {
        let default = || !full_name.starts_with("facet.debug.") && !full_name.starts_with("facet.optional.");
        self.deciding(full_name).map_or_else(default, |(_, value)| value)
    }

    /// The settings, sorted by name.
    pub fn iter(&self) -> impl Iterator<Item = (&str, bool)> {
        self.0.iter().map(|(name, (value, _))| (name.as_str(), *value))
    }
}

impl<N: AsRef<str>> FromIterator<(N, bool)> for Facets {
    fn from_iter<I: IntoIterator<Item = (N, bool)>>(pairs: I) -> Self {
        let mut facets = Self::default();
        pairs.into_iter().for_each(|(name, value)| facets.set(name.as_ref(), Some(value)));
        facets
    }
}

impl From<BTreeMap<String, bool>> for Facets {
    fn from(settings: BTreeMap<String, bool>) -> Self {
        settings.into_iter().collect()
    }
}

impl From<Facets> for BTreeMap<String, bool> {
    fn from(facets: Facets) -> Self {
        facets.0.into_iter().map(|(name, (value, _))| (name, value)).collect()
    }
}
