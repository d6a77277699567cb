//! What a depot says of itself, in the form of the files that a repository would have.

use std::collections::BTreeMap;
use std::sync::Arc;

use fatpkg_manifest::Publisher;
use serde_json::{Value, json};

use super::{DESCRIPTION_LIMIT, Depot, locked, once};
use crate::config::Config;
use crate::error::{RepoError, Result};
use crate::{Property, PropertyValue, RepositoryVersion};

impl Depot {
    /// `Null` if there is nothing at `url`.
    fn fetch_json(&self, url: String) -> Result<Value> {
        let mut is_retry = false;
        loop {
            let Some(bytes) = self.fetch_current(url.clone(), None, DESCRIPTION_LIMIT)? else { return Ok(Value::Null) };
            match serde_json::from_slice(&bytes) {
                Ok(value) => return Ok(value),
                Err(error) if is_retry => return Err(RepoError::Damaged { place: url, reason: error.to_string() }),
                // It may have been damaged in transit.
                Err(_) => is_retry = true,
            }
        }
    }

    pub(super) fn publisher_entries(&self) -> Result<Arc<BTreeMap<String, Value>>> {
        if let Some(known) = &*locked(&self.publishers) {
            return Ok(known.clone());
        }
        let p5i = self.fetch_json(self.connection.publishers_url())?;
        let Some(entries) = p5i["publishers"].as_array() else {
            return Err(RepoError::NotADepot {
                url: self.connection.base.clone(),
                why: "its `publisher/0/` lists no publishers",
            });
        };
        let named = entries.iter().filter_map(|entry| Some((entry["name"].as_str()?.to_owned(), entry.clone())));
        Ok(locked(&self.publishers).insert(Arc::new(named.collect())).clone())
    }

    /// A p5i file with just this publisher.
    pub(super) fn publisher_info(&self, publisher: &Publisher) -> Result<Option<Vec<u8>>> {
        let entries = self.publisher_entries()?;
        let Some(entry) = entries.get(publisher.as_str()) else { return Ok(None) };
        Ok(Some(json!({"packages": [], "publishers": [entry], "version": 1}).to_string().into_bytes()))
    }

    pub(super) fn status(&self) -> Result<&Value> {
        once(&self.status, || {
            if self.connection.supports("status", 0)? {
                self.fetch_json(self.connection.status_url())
            } else {
                Ok(Value::Null)
            }
        })
    }

    /// The configuration file that the depot's status implies.
    pub(super) fn config(&self) -> Result<Vec<u8>> {
        let mut config = Config::initial(RepositoryVersion::V4);
        let reported = &self.status()?["repository"]["configuration"];
        let text = |value: &Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
        let mut set = |section: &str, name: &str, value| {
            // What cannot be set, such as another repository version, does not matter through a depot.
            let _ = config.set(&Property { section: section.into(), name: name.into(), value });
        };
        for (section, properties) in reported.as_object().into_iter().flatten() {
            for (name, value) in properties.as_object().into_iter().flatten() {
                match value {
                    Value::Null => {}
                    Value::Array(values) => set(section, name, PropertyValue::List(values.iter().map(text).collect())),
                    other => set(section, name, PropertyValue::Text(text(other))),
                }
            }
        }
        if reported.is_null()
            && let [only] = self.publisher_entries()?.keys().collect::<Vec<_>>()[..]
        {
            set("publisher", "prefix", PropertyValue::Text(only.clone()));
        }
        Ok(config.to_string().into_bytes())
    }
}
