//! One catalog file: for each publisher and package name, a list of entries.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fmt;
use std::marker::PhantomData;

use fatpkg_manifest::{Fmri, Publisher};
use serde::de::{DeserializeSeed, IgnoredAny, MapAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::Value;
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

/// A file being changed. Only the names that change are ever parsed.
#[derive(Default)]
pub(super) struct Part<'a>(BTreeMap<Cow<'a, str>, Cow<'a, RawValue>>);

impl<'a> Part<'a> {
    pub(super) fn parse(bytes: &'a [u8], publisher: &Publisher) -> serde_json::Result<Self> {
        let names: indexmap::IndexMap<&str, &RawValue> = member(bytes, publisher)?;
        Ok(Self(names.into_iter().map(|(name, list)| (name.into(), Cow::Borrowed(list))).collect()))
    }

    pub(super) fn list(&self, name: &str) -> serde_json::Result<Vec<Value>> {
        self.0.get(name).map_or(Ok(Vec::new()), |list| serde_json::from_str(list.get()))
    }

    pub(super) fn set_list(&mut self, name: &'a str, list: &[Value]) -> serde_json::Result<()> {
        if list.is_empty() {
            self.0.remove(name);
        } else {
            self.0.insert(name.into(), Cow::Owned(serde_json::from_slice(&json::spell(&list))?));
        }
        Ok(())
    }

    /// How many names and entries it has.
    pub(super) fn counts(&self) -> serde_json::Result<(usize, usize)> {
        let lengths =
            self.0.values().map(|list| serde_json::from_str::<Vec<IgnoredAny>>(list.get()).map(|it| it.len()));
        Ok((self.0.len(), lengths.sum::<serde_json::Result<usize>>()?))
    }

    /// The file and its signature.
    pub(super) fn write(&self, publisher: &Publisher, features: &[String]) -> (Vec<u8>, String) {
        #[derive(Serialize)]
        #[serde(untagged)]
        enum Top<'t, 'a> {
            Features(&'t [String]),
            Names(&'t BTreeMap<Cow<'a, str>, Cow<'a, RawValue>>),
        }
        let mut top = BTreeMap::new();
        top.extend((!features.is_empty()).then_some(("_FEATURE", Top::Features(features))));
        top.extend((!self.0.is_empty()).then_some((publisher.as_str(), Top::Names(&self.0))));
        json::signed(&top)
    }
}
