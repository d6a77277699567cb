//! One catalog file: for each publisher and package name, a list of entries.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fmt;
use std::marker::PhantomData;

use fatpkg_manifest::{Fmri, Publisher, Version};
use serde::de::{DeserializeSeed, IgnoredAny, MapAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::value::RawValue;

use super::{CatalogEntry, json};

/// Reads one member of an object and skips the rest.
struct Member<'k, T>(&'k str, PhantomData<T>);

impl<'de, T: Deserialize<'de> + Default> Visitor<'de> for Member<'_, T> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<T, A::Error> {
        let mut found = T::default();
        while let Some(key) = map.next_key::<String>()? {
            if key == self.0 { found = map.next_value()? } else { map.next_value::<IgnoredAny>().map(drop)? }
        }
        Ok(found)
    }
}

impl<'de, T: Deserialize<'de> + Default> DeserializeSeed<'de> for Member<'_, T> {
    type Value = T;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<T, D::Error> {
        deserializer.deserialize_map(self)
    }
}

fn member<'a, T: Deserialize<'a> + Default>(bytes: &'a [u8], publisher: &Publisher) -> serde_json::Result<T> {
    Member(publisher.as_str(), PhantomData).deserialize(&mut serde_json::Deserializer::from_slice(bytes))
}

#[derive(Deserialize)]
struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

#[derive(Deserialize)]
struct Written<'a> {
    version: &'a str,
    #[serde(rename = "signature-sha-1")]
    manifest_hash: Option<String>,
    #[serde(default, borrow)]
    actions: Vec<Text<'a>>,
}

/// A publisher's entries, sorted by FMRI.
pub(super) fn entries(bytes: &[u8], publisher: &Publisher) -> Result<Vec<CatalogEntry>, Box<dyn std::error::Error>> {
    let mut entries = Vec::new();
    for (name, versions) in member::<indexmap::IndexMap<String, Vec<Written<'_>>>>(bytes, publisher)? {
        for written in versions {
            let fmri = Fmri::new(Some(publisher.clone()), &name, Some(written.version.parse()?))?;
            let actions = written.actions.iter().flat_map(|action| [&*action.0, "\n"]).collect();
            entries.push(CatalogEntry { fmri, manifest_hash: written.manifest_hash, actions });
        }
    }
    entries.sort_by(|a, b| a.fmri.cmp(&b.fmri));
    Ok(entries)
}

/// What a file says of one version, as text.
pub(super) type Entry<'a> = Cow<'a, RawValue>;

pub(super) fn version_of(entry: &RawValue) -> Option<Version> {
    #[derive(Deserialize)]
    struct Versioned<'a> {
        version: &'a str,
    }
    serde_json::from_str::<Versioned<'_>>(entry.get()).ok()?.version.parse().ok()
}

/// A file being changed. Entries stay text, since few of them change.
#[derive(Default)]
pub(super) struct Part<'a>(BTreeMap<&'a str, Vec<Entry<'a>>>);

/// A publisher's names, in the order of the file.
#[derive(Default)]
struct Names<'a>(Vec<(&'a str, Vec<Entry<'a>>)>);

impl<'de> Visitor<'de> for Names<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some((name, list)) = map.next_entry::<_, Vec<&RawValue>>()? {
            self.0.push((name, list.into_iter().map(Cow::Borrowed).collect()));
        }
        Ok(self)
    }
}

impl<'de> Deserialize<'de> for Names<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self::default())
    }
}

impl<'a> Part<'a> {
    pub(super) fn parse(bytes: &'a [u8], publisher: &Publisher) -> serde_json::Result<Self> {
        Ok(Self(member::<Names<'a>>(bytes, publisher)?.0.into_iter().collect()))
    }

    pub(super) fn list(&self, name: &str) -> &[Entry<'a>] {
        self.0.get(name).map_or(&[], Vec::as_slice)
    }

    /// Takes out the entries of a name for the versions that `are_changed`, and puts `new` ones in.
    pub(super) fn change(&mut self, name: &'a str, are_changed: impl Fn(&Version) -> bool, mut new: Vec<Entry<'a>>) {
        let list = self.0.entry(name).or_default();
        new.extend(list.drain(..).filter(|entry| !version_of(entry).is_some_and(|version| are_changed(&version))));
        new.sort_by_cached_key(|entry| version_of(entry));
        new.shrink_to_fit();
        *list = new;
        if list.is_empty() {
            self.0.remove(name);
        }
    }

    pub(super) fn append(&mut self, name: &'a str, entry: Entry<'a>) {
        self.0.entry(name).or_default().push(entry);
    }

    /// How many names and entries it has.
    pub(super) fn counts(&self) -> (usize, usize) {
        (self.0.len(), self.0.values().map(Vec::len).sum())
    }

    /// The file and its signature.
    pub(super) fn write(&self, publisher: &Publisher, features: &[String]) -> (Vec<u8>, String) {
        #[derive(Serialize)]
        #[serde(untagged)]
        enum Top<'t, 'a> {
            Features(&'t [String]),
            Names(&'t BTreeMap<&'a str, Vec<Entry<'a>>>),
        }
        let mut top = BTreeMap::new();
        if !features.is_empty() {
            top.insert("_FEATURE", Top::Features(features));
        }
        if !self.0.is_empty() {
            top.insert(publisher.as_str(), Top::Names(&self.0));
        }
        json::signed(&top)
    }
}
