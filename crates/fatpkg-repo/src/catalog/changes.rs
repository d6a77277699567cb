//! What has changed in a catalog, read from its logs at a cost that follows the change.

use std::collections::BTreeMap;

use fatpkg_manifest::{Fmri, Publisher};
use serde_json::Value;

use super::{BASE, CatalogEntry, CatalogStatus, DEPENDENCY, SUMMARY, json};
use crate::Repository;
use crate::layout::Object;

/// Past this many logs, the whole catalog is likely to be read sooner.
const MAX_LOGS: usize = 24;

impl Repository {
    /// Each package that has come (with its entry) or gone (with none) from an `earlier` revision of a catalog to
    /// `now`. It gives `None` where the logs cannot tell, and [`catalog`](Self::catalog) must be read instead.
    pub fn catalog_changes(
        &self,
        publisher: &Publisher,
        earlier: &str,
        now: &CatalogStatus,
    ) -> Option<BTreeMap<Fmri, Option<CatalogEntry>>> {
        let ((created, since), (same, until)) = (earlier.split_once(' ')?, now.revision.split_once(' ')?);
        let (attrs, _) = self.attrs(publisher).ok()??;
        let logs: Vec<_> = attrs
            .updates
            .iter()
            .filter(|(name, log)| name.ends_with(".C") && log.last_modified.as_str() > since)
            .collect();
        if created != same || created != attrs.created || !(1..=MAX_LOGS).contains(&logs.len()) {
            return None;
        }
        let mut operations = Vec::new();
        for (name, listed) in logs {
            let (bytes, _) = self.backend.read(Object::Catalog(publisher, name)).ok()??;
            if !json::has_signature(&bytes, listed.signature.as_ref()?) {
                return None;
            }
            let log: BTreeMap<String, Value> = serde_json::from_slice(&bytes).ok()?;
            for (package, list) in log.get(publisher.as_str())?.as_object()? {
                for operation in list.as_array()? {
                    let time = operation["op-time"].as_str()?;
                    if time > since && time <= until {
                        operations.push((time.to_owned(), change(publisher, package, operation)?));
                    }
                }
            }
        }
        operations.sort_by(|a, b| a.0.cmp(&b.0));
        let mut changes = BTreeMap::new();
        changes.extend(operations.into_iter().map(|(_, change)| change));
        Some(changes)
    }
}

fn change(publisher: &Publisher, name: &str, operation: &Value) -> Option<(Fmri, Option<CatalogEntry>)> {
    let fmri = Fmri::new(Some(publisher.clone()), name, Some(operation["version"].as_str()?.parse().ok()?)).ok()?;
    let lines = [DEPENDENCY, SUMMARY].into_iter().filter_map(|part| operation[part]["actions"].as_array()).flatten();
    let actions = lines.map(|action| Some(format!("{}\n", action.as_str()?))).collect::<Option<_>>()?;
    let manifest_hash = operation[BASE]["signature-sha-1"].as_str().map(str::to_owned);
    match operation["op-type"].as_str()? {
        "add" => Some((fmri.clone(), Some(CatalogEntry { fmri, manifest_hash, actions }))),
        "remove" => Some((fmri, None)),
        _ => None,
    }
}
