//! pkg5's catalog: `catalog.attrs`, the parts that it lists, and the hourly logs from which clients refresh.

mod addition;
mod changes;
mod edit;
mod entry;
pub(crate) mod follow;
mod json;
mod part;
mod snapshot;

use std::collections::BTreeMap;
use std::time::Duration;

pub(crate) use addition::Addition;
pub(crate) use edit::Edit;
pub use entry::CatalogEntry;
use fatpkg_manifest::{Fmri, FmriPattern, Publisher};
use rayon::prelude::*;
use serde::{Deserialize, Serialize};
pub(crate) use snapshot::Snapshot;

use crate::Repository;
use crate::error::{RepoError, Result};
use crate::layout::Area;
use crate::storage::{Swap, Tag};

const ATTRS: &str = "catalog.attrs";
const BASE: &str = "catalog.base.C";
const DEPENDENCY: &str = "catalog.dependency.C";
const SUMMARY: &str = "catalog.summary.C";

/// `catalog.attrs`. The fields are in the order that its signature needs.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
struct Attrs {
    #[serde(rename = "_FEATURE", default, skip_serializing_if = "Vec::is_empty")]
    features: Vec<String>,
    created: String,
    last_modified: String,
    package_count: usize,
    package_version_count: usize,
    parts: BTreeMap<String, Listed>,
    updates: BTreeMap<String, Listed>,
    version: u32,
}

/// What `catalog.attrs` says of another file.
#[derive(Clone, Debug, Serialize, Deserialize)]
struct Listed {
    #[serde(rename = "last-modified")]
    last_modified: String,
    #[serde(rename = "signature-sha-1", default, skip_serializing_if = "Option::is_none")]
    signature: Option<String>,
}

impl Attrs {
    fn new(time: jiff::Timestamp) -> Self {
        Self { created: spell(time), last_modified: spell(time), version: 1, ..Self::default() }
    }
}

const TIME_FORMAT: &str = "%Y%m%dT%H%M%S%.6fZ";

/// pkg5 writes a whole second with no fraction when it checks a signature, so such a time is moved on a little.
fn spell(time: jiff::Timestamp) -> String {
    let step = jiff::SignedDuration::from_micros((time.subsec_microsecond() == 0).into());
    time.checked_add(step).unwrap_or(time).strftime(TIME_FORMAT).to_string()
}

fn read_time(text: &str) -> Option<jiff::Timestamp> {
    jiff::tz::Offset::UTC.to_timestamp(jiff::civil::DateTime::strptime("%Y%m%dT%H%M%S%.fZ", text).ok()?).ok()
}

/// The files are replaced one after another, so a reader can catch a writer between two of them.
fn patiently<T>(read: impl Fn() -> Result<T>) -> Result<T> {
    let mut pauses = [5, 20, 100, 400].into_iter();
    loop {
        match (read(), pauses.next()) {
            (Err(RepoError::Damaged { .. }), Some(pause)) => std::thread::sleep(Duration::from_millis(pause)),
            (result, _) => return result,
        }
    }
}

/// The size and age of a publisher's catalog.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct CatalogStatus {
    /// How many names it has.
    pub packages: usize,
    /// How many versions.
    pub versions: usize,
    /// When it last changed, as `2024-01-31T23:59:59.000000Z`; empty if there is no catalog.
    pub updated: String,
    /// Changes whenever the catalog does.
    pub revision: String,
}

impl Repository {
    /// How large and how recent a publisher's catalog is.
    pub fn catalog_status(&self, publisher: &Publisher) -> Result<CatalogStatus> {
        Ok(self.attrs(&self.area(publisher))?.map_or_else(CatalogStatus::default, |(attrs, _)| CatalogStatus {
            packages: attrs.package_count,
            versions: attrs.package_version_count,
            updated: read_time(&attrs.last_modified).map(|time| format!("{time:.6}")).unwrap_or_default(),
            revision: format!("{} {}", attrs.created, attrs.last_modified),
        }))
    }

    /// Every package version of a publisher, sorted by name and version.
    pub fn packages(&self, publisher: &Publisher) -> Result<Vec<Fmri>> {
        Ok(self.entries(publisher, &[BASE])?.into_iter().map(|entry| entry.fmri).collect())
    }

    /// [`packages`](Self::packages), with all that the catalog says of each.
    pub fn catalog(&self, publisher: &Publisher) -> Result<Vec<CatalogEntry>> {
        self.entries(publisher, &[BASE, DEPENDENCY, SUMMARY])
    }

    /// [`catalog`](Self::catalog) without the actions.
    pub(crate) fn manifest_hashes(&self, publisher: &Publisher) -> Result<Vec<CatalogEntry>> {
        self.entries(publisher, &[BASE])
    }

    /// As much of a catalog as [`CatalogEntry::named_by`] needs for these patterns.
    pub(crate) fn entries_for<'p>(
        &self,
        publisher: &Publisher,
        patterns: impl IntoIterator<Item = &'p FmriPattern>,
    ) -> Result<Vec<CatalogEntry>> {
        match patterns.into_iter().any(|pattern| pattern.lineage().is_some()) {
            true => self.catalog(publisher),
            false => self.manifest_hashes(publisher),
        }
    }

    fn entries(&self, publisher: &Publisher, parts: &[&str]) -> Result<Vec<CatalogEntry>> {
        let area = self.area(publisher);
        patiently(|| self.read_entries(&area, parts))
    }

    fn read_entries(&self, area: &Area, parts: &[&str]) -> Result<Vec<CatalogEntry>> {
        let Some((attrs, _)) = self.attrs(area)? else { return self.check_no_catalog(area).map(|()| Vec::new()) };
        let read = |name: &&str| {
            let (key, Some(listed)) = (area.catalog(name), attrs.parts.get(*name)) else { return Ok(Vec::new()) };
            let (bytes, _) = self.storage.read(&key)?.ok_or_else(|| self.damaged(&key, "it is missing"))?;
            if listed.signature.as_ref().is_some_and(|expected| !json::has_signature(&bytes, expected)) {
                return Err(self.damaged(&key, "it does not have the signature that catalog.attrs gives for it"));
            }
            part::entries(&bytes, &area.publisher).map_err(|error| self.damaged(&key, error))
        };
        let mut lists = parts.par_iter().map(read).collect::<Result<Vec<_>>>()?.into_iter();
        let mut entries = lists.next().unwrap_or_default();
        for list in lists {
            let mut details = list.into_iter().peekable();
            for entry in &mut entries {
                while let Some(detail) = details.next_if(|detail| detail.fmri <= entry.fmri) {
                    if detail.fmri == entry.fmri {
                        entry.actions += &detail.actions;
                    }
                }
            }
        }
        Ok(entries)
    }

    fn attrs(&self, area: &Area) -> Result<Option<(Attrs, Tag)>> {
        let key = area.catalog(ATTRS);
        let Some((bytes, tag)) = self.storage.read(&key)? else { return Ok(None) };
        Ok(Some((self.parse_attrs(&key, &bytes)?, tag)))
    }

    /// A catalog that has lost `catalog.attrs` must not pass for one that was never started.
    fn check_no_catalog(&self, area: &Area) -> Result<()> {
        match self.storage.depot().is_none() && self.storage.size(&area.catalog(BASE))?.is_some() {
            true => Err(self.damaged(&area.catalog(ATTRS), "it is missing")),
            false => Ok(()),
        }
    }

    fn parse_attrs(&self, key: &str, bytes: &[u8]) -> Result<Attrs> {
        let attrs: Attrs = serde_json::from_slice(bytes).map_err(|error| self.damaged(key, error))?;
        if attrs.version != 1 {
            return Err(RepoError::UnknownFormat {
                place: self.storage.describe(key),
                version: attrs.version.to_string(),
            });
        } else if let Some(name) = attrs.parts.keys().chain(attrs.updates.keys()).find(|name| name.contains('/')) {
            return Err(self.damaged(key, format!("it lists `{name}`, which is not a catalog file")));
        }
        Ok(attrs)
    }

    /// Writes an empty catalog under `prefix`, unless there is one.
    pub(crate) fn start_catalog(&self, prefix: &str) -> Result<()> {
        let (bytes, _) = json::signed(&Attrs::new(crate::clock::now()?));
        self.storage.swap(&[Swap { key: format!("{prefix}{ATTRS}"), expected: None, bytes }]).map(drop)
    }

    /// A time for the next change: now, unless the clock is behind a catalog that it touches.
    pub(crate) fn next_catalog_time<'a>(&self, publishers: impl Iterator<Item = &'a Publisher>) -> Result<i64> {
        let modified = publishers.filter_map(|it| read_time(&self.attrs(&self.area(it)).ok()??.0.last_modified));
        Ok(modified.map(|time| time.as_microsecond() + 1).fold(crate::clock::now()?.as_microsecond(), i64::max))
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn no_time_is_spelled_as_a_whole_second() {
        let spelled = [0, 2].map(|micros| super::spell(jiff::Timestamp::from_microsecond(micros).unwrap()));
        assert_eq!(spelled, ["19700101T000000.000001Z", "19700101T000000.000002Z"]);
    }
}
