//! Following another machine's catalog: bringing an old copy of a part up to date from the logs.

use std::borrow::Cow;
use std::collections::BTreeMap;

use fatpkg_manifest::{Fmri, Publisher, Version};
use serde_json::{Map, Value};

use super::part::{self, Part};
use super::{Attrs, json};

/// Which catalog a copy is from, and how far it goes. Such times sort as text.
#[derive(Debug)]
pub(crate) struct Checkpoint {
    pub(crate) created: String,
    pub(crate) modified: String,
}

/// A `catalog.attrs` that has the signature it gives for itself.
#[derive(Debug)]
pub(crate) struct Summary(Attrs);

impl Summary {
    pub(crate) fn read(bytes: &[u8]) -> Result<Self, String> {
        let value: Value = serde_json::from_slice(bytes).map_err(|error| error.to_string())?;
        if value["_SIGNATURE"]["sha-1"].as_str().is_some_and(|signature| !json::has_signature(bytes, signature)) {
            return Err("it does not have the signature that it gives for itself".into());
        }
        serde_json::from_value(value).map(Self).map_err(|error| error.to_string())
    }

    /// The checkpoint of a present copy of a part, if it is one that has a signature.
    pub(crate) fn checkpoint_of(&self, part: &str) -> Option<Checkpoint> {
        self.0.parts.get(part)?.signature.as_ref()?;
        Some(Checkpoint { created: self.0.created.clone(), modified: self.0.last_modified.clone() })
    }

    pub(crate) fn matches_signature(&self, part: &str, bytes: &[u8]) -> bool {
        let signature = self.0.parts.get(part).and_then(|listed| listed.signature.as_ref());
        signature.is_some_and(|signature| json::has_signature(bytes, signature))
    }

    /// The logs with later changes, unless the catalog has been made anew.
    pub(crate) fn logs_since(&self, checkpoint: &Checkpoint) -> Option<Vec<&str>> {
        let later = self.0.updates.iter().filter(|(_, listed)| listed.last_modified > checkpoint.modified);
        (checkpoint.created == self.0.created).then(|| later.map(|(name, _)| name.as_str()).collect())
    }
}

/// The packages that a base part lists.
pub(crate) fn packages_in(bytes: &[u8], publisher: &Publisher) -> Result<Vec<Fmri>, String> {
    Ok(part::entries(bytes, publisher).map_err(|error| error.to_string())?.into_iter().map(|it| it.fmri).collect())
}

/// The part called `name` as `summary` describes it, if `logs` lead there from `old`.
pub(crate) fn replay(
    summary: &Summary,
    publisher: &Publisher,
    name: &str,
    old: &[u8],
    since: &Checkpoint,
    logs: &[&[u8]],
) -> Option<Vec<u8>> {
    let mut changes: BTreeMap<String, Vec<Value>> = BTreeMap::new();
    for log in logs {
        let mut log: Map<String, Value> = serde_json::from_slice(log).ok()?;
        let Some(packages) = log.remove(publisher.as_str()) else { continue };
        for (package, operations) in serde_json::from_value::<BTreeMap<String, Vec<Value>>>(packages).ok()? {
            changes.entry(package).or_default().extend(operations);
        }
    }
    // A log may have been written again since the summary was.
    let is_due = |time: &str| time > since.modified.as_str() && time <= summary.0.last_modified.as_str();
    for operations in changes.values_mut() {
        operations.retain(|it| it.get(name).is_some() && it["op-time"].as_str().is_some_and(is_due));
        operations.sort_by(|a, b| a["op-time"].as_str().cmp(&b["op-time"].as_str()));
    }
    let mut part = Part::parse(old, publisher).ok()?;
    for (package, operations) in &changes {
        let mut last = BTreeMap::<Version, &Value>::new();
        for operation in operations {
            last.insert(operation["version"].as_str()?.parse().ok()?, operation);
        }
        let entry = |operation: &&Value| {
            let mut entry = operation[name].as_object().cloned().unwrap_or_default();
            entry.insert("version".into(), operation["version"].clone());
            json::raw(&entry).map(Cow::Owned).ok()
        };
        let added = last.values().filter(|operation| operation["op-type"] == "add").map(entry);
        part.change(package, |version| last.contains_key(version), added.collect::<Option<_>>()?);
    }
    let (bytes, signature) = part.write(publisher, &summary.0.features);
    (Some(signature) == summary.0.parts.get(name)?.signature).then_some(bytes)
}
