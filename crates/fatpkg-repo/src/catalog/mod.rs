//! pkg5's catalog: `catalog.attrs`, the parts that it lists, and the hourly logs from which clients refresh.

mod addition;
mod changes;
mod edit;
mod entry;
pub(crate) mod follow;
mod json;
mod part;
mod snapshot;
mod view;

use std::collections::{BTreeMap, BTreeSet};

pub(crate) use addition::Addition;
pub(crate) use edit::Edit;
pub use entry::CatalogEntry;
use fatpkg_manifest::{Fmri, FmriPattern, Publisher};
use serde::{Deserialize, Serialize};
pub(crate) use snapshot::Snapshot;

use crate::Repository;
use crate::error::{RepoError, Result};
use crate::labels::may_be_label;
use crate::layout::Object;
use crate::store::{ETag, Swap};

pub(crate) const ATTRS: &str = "catalog.attrs";
pub(crate) const BASE: &str = "catalog.base.C";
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
        Self { created: format_time(time), last_modified: format_time(time), version: 1, ..Self::default() }
    }
}

const TIME_FORMAT: &str = "%Y%m%dT%H%M%S%.6fZ";

/// pkg5 writes a whole second with no fraction when it checks a signature, so such a time is moved on a little.
fn format_time(time: jiff::Timestamp) -> String {
    let step = jiff::SignedDuration::from_micros((time.subsec_microsecond() == 0).into());
    time.checked_add(step).unwrap_or(time).strftime(TIME_FORMAT).to_string()
}

fn read_time(text: &str) -> Option<jiff::Timestamp> {
    jiff::tz::Offset::UTC.to_timestamp(jiff::civil::DateTime::strptime("%Y%m%dT%H%M%S%.fZ", text).ok()?).ok()
}

/// The write that starts an empty catalog under `prefix`, and does nothing where there is one.
pub(crate) fn empty(prefix: &str) -> Result<Swap> {
    let (bytes, _) = json::signed(&Attrs::new(crate::clock::now()?));
    Ok(Swap { key: format!("{prefix}{ATTRS}"), expected: None, bytes })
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
        Ok(self.attrs(publisher)?.map_or_else(CatalogStatus::default, |(attrs, _)| CatalogStatus {
            packages: attrs.package_count,
            versions: attrs.package_version_count,
            updated: read_time(&attrs.last_modified).map(|time| format!("{time:.6}")).unwrap_or_default(),
            revision: format!("{} {}", attrs.created, attrs.last_modified),
        }))
    }

    /// When a publisher's packages last changed. An archive has no history, so its newest package tells.
    pub fn last_change(&self, publisher: &Publisher) -> Result<String> {
        if !self.location().path().is_some_and(std::path::Path::is_file) {
            return Ok(self.catalog_status(publisher)?.updated);
        }
        let newest = self.packages(publisher)?.iter().filter_map(|fmri| fmri.version()?.timestamp()).max();
        let time = newest.and_then(|time| jiff::Timestamp::from_second(time.unix()).ok());
        Ok(time.map(|time| time.to_string()).unwrap_or_default())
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

    /// As much of a catalog as [`CatalogEntry::named_by`] needs for these patterns, and to tell which is newest.
    pub(crate) fn entries_for<'p>(
        &self,
        publisher: &Publisher,
        patterns: impl IntoIterator<Item = &'p FmriPattern>,
    ) -> Result<Vec<CatalogEntry>> {
        if patterns.into_iter().any(|pattern| pattern.lineage().is_some()) {
            return self.catalog(publisher);
        }
        let entries = self.manifest_hashes(publisher)?;
        // Only on a label does the order of a name's versions depend on their settings.
        if may_be_label(publisher) && entries.windows(2).any(|pair| pair[0].fmri.name() == pair[1].fmri.name()) {
            return self.catalog(publisher);
        }
        Ok(entries)
    }

    fn entries(&self, publisher: &Publisher, parts: &[&str]) -> Result<Vec<CatalogEntry>> {
        self.read_catalog(publisher, |view| view.entries(parts))
    }

    fn attrs(&self, publisher: &Publisher) -> Result<Option<(Attrs, ETag)>> {
        let file = Object::Catalog(publisher, ATTRS);
        let Some((bytes, tag)) = self.backend.read(file)? else { return Ok(None) };
        Ok(Some((self.parse_attrs(file, &bytes)?, tag)))
    }

    /// A catalog that has lost `catalog.attrs` must not pass for one that was never started.
    fn check_no_catalog(&self, publisher: &Publisher) -> Result<()> {
        if self.backend.has_lost_catalog(publisher)? {
            return Err(self.damaged(Object::Catalog(publisher, ATTRS), "it is missing"));
        }
        Ok(())
    }

    fn parse_attrs(&self, file: Object<'_>, bytes: &[u8]) -> Result<Attrs> {
        let attrs: Attrs = serde_json::from_slice(bytes).map_err(|error| self.damaged(file, error))?;
        if attrs.version != 1 {
            return Err(RepoError::UnknownFormat {
                place: self.backend.describe(file),
                version: attrs.version.to_string(),
            });
        } else if let Some(name) = attrs.parts.keys().chain(attrs.updates.keys()).find(|name| name.contains('/')) {
            return Err(self.damaged(file, format!("it lists `{name}`, which is not a catalog file")));
        }
        Ok(attrs)
    }

    /// The names of the files that make up a publisher's catalog, if it has one.
    pub(crate) fn catalog_files(&self, publisher: &Publisher) -> Result<Option<BTreeSet<String>>> {
        let Some((attrs, _)) = self.attrs(publisher)? else { return Ok(None) };
        Ok(Some(attrs.parts.into_keys().chain(attrs.updates.into_keys()).chain([ATTRS.into()]).collect()))
    }

    /// A time for the next change: now, unless the clock is behind a catalog that it touches.
    pub(crate) fn next_catalog_time<'a>(&self, publishers: impl Iterator<Item = &'a Publisher>) -> Result<i64> {
        let modified = publishers.filter_map(|it| read_time(&self.attrs(it).ok()??.0.last_modified));
        Ok(modified.map(|time| time.as_microsecond() + 1).fold(crate::clock::now()?.as_microsecond(), i64::max))
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn no_time_is_spelled_as_a_whole_second() {
        let spelled = [0, 2].map(|micros| super::format_time(jiff::Timestamp::from_microsecond(micros).unwrap()));
        assert_eq!(spelled, ["19700101T000000.000001Z", "19700101T000000.000002Z"]);
    }
}
