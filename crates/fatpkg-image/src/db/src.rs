//! `src`: the packages that the publishers offer.
//!
//! It is only a copy. Whatever finds it lost or damaged empties it and goes on; where that cannot be done, one in memory
//! stands in for it.

use std::cell::{Cell, OnceCell};
use std::collections::{BTreeMap, BTreeSet};
use std::hash::BuildHasher;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use fatpkg_manifest::{Fmri, Publisher};
use fatpkg_repo::CatalogEntry;
use rustc_hash::{FxBuildHasher, FxHashMap};

use super::repair::{Damage, files_of, salvage_path};
use super::{Db, is_damage, parsed, set_aside};
use crate::error::{AnyError, ImageError, IoContext, Result};
use crate::image::Warnings;

const FILE: &str = "src.db";
const SCHEMA: &str = include_str!("src.sql");
const VERSIONS: &str =
    "SELECT publisher, version, id FROM packages WHERE basename = ? AND name = ? AND publisher != ''";

/// The file, if it could be opened. [`Src::db`] is the database in use.
#[derive(Debug)]
pub(crate) struct Src(pub(crate) Db, Repairs);

#[derive(Debug, Default)]
struct Repairs {
    warnings: Warnings,
    stand_in: OnceCell<Db>,
    /// Set when it has been emptied, until the catalogs are read again.
    is_emptied: Cell<bool>,
}

pub(crate) fn basename(name: &str) -> &str {
    crate::root::split(name).1
}

fn version(fmri: &Fmri) -> String {
    fmri.version().map(ToString::to_string).unwrap_or_default()
}

/// From a row that starts with a publisher and a version.
fn fmri_in(row: &rusqlite::Row<'_>, name: &str) -> Result<Fmri, AnyError> {
    Ok(Fmri::new(Some(parsed(row, 0)?), name, Some(parsed(row, 1)?))?)
}

/// An empty database in memory.
fn stand_in(path: &Path) -> Result<Db> {
    let connection = rusqlite::Connection::open_in_memory();
    let connection = connection.map_err(|error| ImageError::Record { place: path.into(), source: error.into() })?;
    let db = Db { connection, path: path.to_owned(), is_record: false, copy: None };
    db.batch(SCHEMA)?;
    Ok(db)
}

/// Empties the file, or makes it. Says where what it held has been kept.
fn remake(path: &Path, open: Option<&Db>) -> Result<String> {
    // Root must not write where another user may have put a link.
    let directory = path.parent().unwrap_or(path);
    if directory.metadata().io_context("examine", directory)?.uid() != rustix::process::geteuid().as_raw() {
        return Err(ImageError::Refused("the image is another user's".into()));
    }
    for file in files_of(path) {
        if file.symlink_metadata().is_ok_and(|found| !found.is_file()) {
            set_aside(&file)?;
        }
    }
    let mut kept = String::new();
    if path.metadata().is_ok_and(|found| found.len() > 0) {
        let copy = salvage_path(path)?;
        if std::fs::copy(path, &copy).is_ok() {
            kept = format!(" (the old file is `{}`)", copy.display());
        }
    }
    match open {
        Some(db) => db.reset(SCHEMA)?,
        None => {
            if !path.exists()
                && let Ok(bin) = path.with_file_name("bin.db").metadata()
            {
                let file = std::fs::File::options().write(true).create(true).truncate(false).open(path);
                file.and_then(|file| file.set_permissions(bin.permissions())).io_context("create", path)?;
            }
            Db::connect(path, "mode=rwc")?.reset(SCHEMA)?;
        }
    }
    Ok(kept)
}

impl Repairs {
    /// Tells of the fault, and of how [`remake`] went.
    fn report(&self, path: &Path, fault: &ImageError, remade: &Result<String>) {
        let fault = match fault {
            ImageError::Record { source, .. } => {
                source.downcast_ref().map_or(source.to_string(), |Damage(it)| it.clone())
            }
            ImageError::UnknownFormat { version, .. } => format!("it has format version {version}"),
            other => other.to_string(),
        };
        let outcome = match remade {
            Ok(kept) => format!("it has been made again{kept}, and any recipes must be imported again"),
            Err(error) => {
                format!("going on without it, as it cannot be made again: {}", fatpkg_manifest::with_causes(error))
            }
        };
        self.warnings.add(format!("cannot use `{}` ({fault}); {outcome}", path.display()));
        self.is_emptied.set(true);
    }
}

impl Src {
    pub(crate) fn create(directory: &Path) -> Result<Self> {
        Ok(Self(Db::create(directory.join(FILE), SCHEMA)?, Repairs::default()))
    }

    pub(crate) fn open(directory: &Path, warnings: Warnings) -> Result<Self> {
        let (path, repairs) = (directory.join(FILE), Repairs { warnings, ..Repairs::default() });
        let fault = match Db::open(path.clone()) {
            Ok(db) => return Ok(Self(db, repairs)),
            Err(fault) => fault,
        };
        let remade = if is_damage(&fault) || matches!(fault, ImageError::UnknownFormat { .. }) {
            remake(&path, None)
        } else {
            Err(ImageError::Refused("it is not known to be damaged".into()))
        };
        repairs.report(&path, &fault, &remade);
        if remade.is_ok() {
            return Ok(Self(Db::open(path)?, repairs));
        }
        _ = repairs.stand_in.set(stand_in(&path)?);
        Ok(Self(stand_in(&path)?, repairs))
    }

    pub(crate) fn db(&self) -> &Db {
        self.1.stand_in.get().unwrap_or(&self.0)
    }

    /// The database, for what only it would hold.
    pub(crate) fn durable(&self) -> Result<&Db> {
        self.check_integrity()?;
        if self.is_stand_in() { Err(Db::damaged(&self.0.path, "it is lost or damaged")) } else { Ok(&self.0) }
    }

    pub(crate) fn is_stand_in(&self) -> bool {
        self.1.stand_in.get().is_some()
    }

    /// Whether it has been emptied since this was last asked.
    pub(crate) fn take_emptied(&self) -> bool {
        self.1.is_emptied.take()
    }

    /// Does `work`; and if that meets damage, again on an empty database.
    pub(crate) fn repairing<T>(&self, work: impl Fn(&Db) -> Result<T>) -> Result<T> {
        match work(self.db()) {
            Err(fault) if is_damage(&fault) && !self.is_stand_in() => {
                let remade = remake(&self.0.path, Some(&self.0));
                self.1.report(&self.0.path, &fault, &remade);
                if remade.is_err() {
                    _ = self.1.stand_in.set(stand_in(&self.0.path)?);
                }
                work(self.db())
            }
            other => other,
        }
    }

    /// Looks for damage in every page, and for a schema that is not this one.
    pub(crate) fn check_integrity(&self) -> Result<()> {
        let sql = "SELECT t.name || '.' || c.name FROM sqlite_schema t, pragma_table_info(t.name) c";
        let wanted: Vec<String> = stand_in(&self.0.path)?.column(sql, [])?;
        self.repairing(|db| {
            let columns: Vec<String> = db.column(sql, [])?;
            match wanted.iter().find(|column| !columns.contains(column)) {
                Some(column) => Err(Db::damaged(&db.path, &format!("it has no column {column}"))),
                None => db.check_integrity(),
            }
        })
    }

    pub(crate) fn revision(&self, publisher: &Publisher) -> Result<Option<String>> {
        self.repairing(|db| db.one("SELECT revision FROM catalogs WHERE publisher = ?", [publisher.as_str()]))
    }

    pub(crate) fn updated(&self, publisher: &Publisher) -> Result<Option<String>> {
        self.repairing(|db| db.one("SELECT updated FROM catalogs WHERE publisher = ?", [publisher.as_str()]))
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
        // The actions count too, so that a row that has been damaged is replaced.
        let digest =
            |hash: &Option<String>, actions: &[u8]| hash.as_ref().map(|it| FxBuildHasher.hash_one((it, actions)));
        let load = |db: &Db| {
            let sql = "SELECT name, version, manifest_hash, actions, id FROM packages WHERE publisher = ?";
            let mut stale: FxHashMap<(String, String), (Option<u64>, i64)> = db.rows(sql, [publisher], |row| {
                let actions = row.get_ref(3)?.as_bytes().unwrap_or_default();
                Ok(((row.get(0)?, row.get(1)?), (digest(&row.get(2)?, actions), row.get(4)?)))
            })?;
            let delete = |id: i64| db.run("DELETE FROM packages WHERE id = ?", [id]).map(drop);
            for entry @ CatalogEntry { fmri, manifest_hash, actions, .. } in entries {
                // A first load has nothing to look up, and is spared making the keys.
                let known =
                    if stale.is_empty() { None } else { stale.remove(&(fmri.name().to_owned(), version(fmri))) };
                match known {
                    Some((own, _)) if own.is_some() && own == digest(manifest_hash, actions.as_bytes()) => continue,
                    Some((_, id)) => delete(id)?,
                    None => {}
                }
                insert(db, publisher, entry)?;
            }
            if revision.is_some() {
                for (_, id) in stale.into_values() {
                    delete(id)?;
                }
            }
            let row = (publisher, revision.unwrap_or_default(), updated);
            db.run("INSERT OR REPLACE INTO catalogs VALUES (?, ?, ?)", row).map(drop)
        };
        self.repairing(|db| db.transaction(|| load(db)))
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
        let follow = |db: &Db| {
            // If it has just been emptied, there is nothing for the changes to apply to.
            if db.one::<String>("SELECT revision FROM catalogs WHERE publisher = ?", [publisher])?.is_none() {
                return Ok(false);
            }
            let sql = "SELECT id FROM packages WHERE basename = ? AND name = ? AND publisher = ? AND version = ?";
            let ids =
                changes.keys().map(|fmri| db.one(sql, (basename(fmri.name()), fmri.name(), publisher, version(fmri))));
            let going: Vec<i64> = ids.filter_map(Result::transpose).collect::<Result<_>>()?;
            if changes.values().flatten().count() as i64 - going.len() as i64 != growth {
                return Ok(false);
            }
            for id in going {
                db.run("DELETE FROM packages WHERE id = ?", [id]).map(drop)?;
            }
            for entry in changes.values().flatten() {
                insert(db, publisher, entry)?;
            }
            db.run("INSERT OR REPLACE INTO catalogs VALUES (?, ?, ?)", (publisher, revision, updated)).map(|_| true)
        };
        self.repairing(|db| db.transaction(|| follow(db)))
    }

    /// Drops the packages of every other publisher.
    pub(crate) fn keep_only(&self, publishers: &[&str]) -> Result<()> {
        self.repairing(|db| {
            let loaded: Vec<String> = db.column("SELECT publisher FROM catalogs", [])?;
            for publisher in loaded.iter().filter(|it| !publishers.contains(&it.as_str())) {
                db.transaction(|| {
                    db.run("DELETE FROM packages WHERE publisher = ?", [publisher])?;
                    db.run("DELETE FROM catalogs WHERE publisher = ?", [publisher])
                })?;
            }
            Ok(())
        })
    }

    /// The names that have the same last part as `like`; with none, all.
    pub(crate) fn names(&self, like: Option<&str>) -> Result<Vec<String>> {
        self.repairing(|db| match like {
            Some(name) => db.column("SELECT DISTINCT name FROM packages WHERE basename = ?", [basename(name)]),
            None => db.column("SELECT name FROM packages GROUP BY basename, name", []),
        })
    }

    /// Each version of a name, with its actions.
    pub(crate) fn versions(&self, name: &str) -> Result<Vec<(Fmri, String)>> {
        let sql =
            "SELECT publisher, version, actions FROM packages WHERE basename = ? AND name = ? AND publisher != ''";
        self.repairing(|db| db.rows(sql, [basename(name), name], |row| Ok((fmri_in(row, name)?, row.get(2)?))))
    }

    /// Each version of a name.
    pub(crate) fn fmris(&self, name: &str) -> Result<Vec<Fmri>> {
        self.repairing(|db| db.rows(VERSIONS, [basename(name), name], |row| fmri_in(row, name)))
    }

    /// Those of [`versions`](Self::versions) that are wanted. The actions of the others are not read.
    pub(crate) fn versions_among(&self, name: &str, wanted: &BTreeSet<Fmri>) -> Result<Vec<(Fmri, String)>> {
        self.repairing(|db| {
            let rows: Vec<(Fmri, i64)> =
                db.rows(VERSIONS, [basename(name), name], |row| Ok((fmri_in(row, name)?, row.get(2)?)))?;
            let mut versions = Vec::new();
            for (fmri, id) in rows.into_iter().filter(|(fmri, _)| wanted.contains(fmri)) {
                if let Some(actions) = db.one("SELECT actions FROM packages WHERE id = ?", [id])? {
                    versions.push((fmri, actions));
                }
            }
            Ok(versions)
        })
    }

    pub(crate) fn manifest_hash(&self, fmri: &Fmri) -> Result<Option<String>> {
        let sql =
            "SELECT manifest_hash FROM packages WHERE basename = ? AND name = ? AND publisher = ? AND version = ?";
        let key = (basename(fmri.name()), fmri.name(), fmri.publisher().map(Publisher::as_str), version(fmri));
        Ok(self.repairing(|db| db.one(sql, key.clone()))?.flatten())
    }
}

fn insert(db: &Db, publisher: &str, CatalogEntry { fmri, manifest_hash, actions, .. }: &CatalogEntry) -> Result<()> {
    let row = (fmri.name(), basename(fmri.name()), publisher, version(fmri), manifest_hash, actions);
    db.run("INSERT INTO packages VALUES (NULL, ?, ?, ?, ?, ?, ?)", row).map(drop)
}
