//! `src`: the packages that the publishers offer.

use std::collections::BTreeMap;
use std::path::Path;

use fatpkg_manifest::{Fmri, Publisher};
use fatpkg_repo::CatalogEntry;
use rustc_hash::FxHashMap;

use super::{Db, parsed};
use crate::error::Result;

const FILE: &str = "src.db";

#[derive(Debug)]
pub(crate) struct Src(pub(crate) Db);

pub(crate) fn basename(name: &str) -> &str {
    crate::root::split(name).1
}

fn version(fmri: &Fmri) -> String {
    fmri.version().map(ToString::to_string).unwrap_or_default()
}

impl Src {
    pub(crate) fn create(directory: &Path) -> Result<Self> {
        Db::create(directory.join(FILE), include_str!("src.sql")).map(Self)
    }

    pub(crate) fn open(directory: &Path) -> Result<Self> {
        Db::open(directory.join(FILE)).map(Self)
    }

    pub(crate) fn revision(&self, publisher: &Publisher) -> Result<Option<String>> {
        self.0.one("SELECT revision FROM catalogs WHERE publisher = ?", [publisher.as_str()])
    }

    pub(crate) fn updated(&self, publisher: &Publisher) -> Result<Option<String>> {
        self.0.one("SELECT updated FROM catalogs WHERE publisher = ?", [publisher.as_str()])
    }

    /// Makes `entries` a publisher's packages. With no revision they are only some of them, and none is removed.
    pub(crate) fn load(
        &self,
        publisher: &Publisher,
        entries: &[CatalogEntry],
        revision: Option<&str>,
        updated: &str,
    ) -> Result<()> {
        let publisher = publisher.as_str();
        self.0.transaction(|| {
            let sql = "SELECT name, version, manifest_hash, id FROM packages WHERE publisher = ?";
            let mut stale: FxHashMap<(String, String), (Option<String>, i64)> =
                self.0.rows(sql, [publisher], |row| Ok(((row.get(0)?, row.get(1)?), (row.get(2)?, row.get(3)?))))?;
            let delete = |id: i64| self.0.run("DELETE FROM packages WHERE id = ?", [id]).map(drop);
            for entry @ CatalogEntry { fmri, manifest_hash, .. } in entries {
                // A first load has nothing to look up, and is spared making the keys.
                let known =
                    if stale.is_empty() { None } else { stale.remove(&(fmri.name().to_owned(), version(fmri))) };
                match known {
                    Some((hash, _)) if hash.is_some() && hash == *manifest_hash => continue,
                    Some((_, id)) => delete(id)?,
                    None => {}
                }
                self.insert(publisher, entry)?;
            }
            if revision.is_some() {
                for (_, id) in stale.into_values() {
                    delete(id)?;
                }
            }
            let row = (publisher, revision.unwrap_or_default(), updated);
            self.0.run("INSERT OR REPLACE INTO catalogs VALUES (?, ?, ?)", row).map(drop)
        })
    }

    fn insert(&self, publisher: &str, CatalogEntry { fmri, manifest_hash, actions, .. }: &CatalogEntry) -> Result<()> {
        let row = (fmri.name(), basename(fmri.name()), publisher, version(fmri), manifest_hash, actions);
        self.0.run("INSERT INTO packages VALUES (NULL, ?, ?, ?, ?, ?, ?)", row).map(drop)
    }

    /// Makes these changes if they add up to `growth` more packages, and says whether they did.
    pub(crate) fn follow(
        &self,
        publisher: &Publisher,
        changes: &BTreeMap<Fmri, Option<CatalogEntry>>,
        growth: i64,
        revision: &str,
        updated: &str,
    ) -> Result<bool> {
        let publisher = publisher.as_str();
        self.0.transaction(|| {
            let sql = "SELECT id FROM packages WHERE basename = ? AND name = ? AND publisher = ? AND version = ?";
            let ids = changes
                .keys()
                .map(|fmri| self.0.one(sql, (basename(fmri.name()), fmri.name(), publisher, version(fmri))));
            let going: Vec<i64> = ids.filter_map(Result::transpose).collect::<Result<_>>()?;
            if changes.values().flatten().count() as i64 - going.len() as i64 != growth {
                return Ok(false);
            }
            for id in going {
                self.0.run("DELETE FROM packages WHERE id = ?", [id]).map(drop)?;
            }
            for entry in changes.values().flatten() {
                self.insert(publisher, entry)?;
            }
            self.0.run("INSERT OR REPLACE INTO catalogs VALUES (?, ?, ?)", (publisher, revision, updated)).map(|_| true)
        })
    }

    /// Drops the packages of every other publisher.
    pub(crate) fn keep_only(&self, publishers: &[&str]) -> Result<()> {
        let loaded: Vec<String> = self.0.column("SELECT publisher FROM catalogs", [])?;
        for publisher in loaded.iter().filter(|it| !publishers.contains(&it.as_str())) {
            self.0.transaction(|| {
                self.0.run("DELETE FROM packages WHERE publisher = ?", [publisher])?;
                self.0.run("DELETE FROM catalogs WHERE publisher = ?", [publisher])
            })?;
        }
        Ok(())
    }

    /// The names that have the same last part as `like`; with none, all.
    pub(crate) fn names(&self, like: Option<&str>) -> Result<Vec<String>> {
        match like {
            Some(name) => self.0.column("SELECT DISTINCT name FROM packages WHERE basename = ?", [basename(name)]),
            None => self.0.column("SELECT name FROM packages GROUP BY basename, name", []),
        }
    }

    /// Each version of a name, with its actions.
    pub(crate) fn versions(&self, name: &str) -> Result<Vec<(Fmri, String)>> {
        let sql =
            "SELECT publisher, version, actions FROM packages WHERE basename = ? AND name = ? AND publisher != ''";
        self.0.rows(sql, [basename(name), name], |row| {
            Ok((Fmri::new(Some(parsed(row, 0)?), name, Some(parsed(row, 1)?))?, row.get(2)?))
        })
    }

    pub(crate) fn manifest_hash(&self, fmri: &Fmri) -> Result<Option<String>> {
        let sql =
            "SELECT manifest_hash FROM packages WHERE basename = ? AND name = ? AND publisher = ? AND version = ?";
        let key = (basename(fmri.name()), fmri.name(), fmri.publisher().map(Publisher::as_str), version(fmri));
        Ok(self.0.one(sql, key)?.flatten())
    }
}
