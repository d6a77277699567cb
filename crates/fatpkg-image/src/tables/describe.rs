//! Deriving the tables of `src` that only queries need, and shipping `src` as one file.

use std::collections::BTreeSet;
use std::path::Path;

use fatpkg_manifest::{Action, DependKind, Dependency, Kind, Manifest, Selector, Variants, Version, attr};
use rayon::prelude::*;

use crate::db::{Db, FORMAT, Src, parsed, uri};
use crate::error::{ImageError, IoContext, Result};
use crate::{Image, LockedImage};

/// How many packages are parsed at a time.
const BATCH: i64 = 4096;

/// Every table, with `packages` after those that its trigger clears.
const TABLES: [&str; 10] = [
    "descriptions",
    "dependencies",
    "options",
    "implications",
    "knobs",
    "distfiles",
    "scripts",
    "packages",
    "catalogs",
    "described",
];

/// A dependency's name, type, first version, last plus one, choice and condition.
type Range = (String, String, Option<String>, Option<String>, Option<u32>, Option<String>);

struct Details {
    id: i64,
    description: [Option<String>; 3],
    ranges: BTreeSet<Range>,
    options: BTreeSet<String>,
}

/// The first version that is not within `version`: 1.5 for 1.4.
fn successor(version: &Version) -> Option<String> {
    let text = version.short();
    let (start, last) = text.split_at(text.rfind(['.', '-']).map_or(0, |at| at + 1));
    Some(format!("{start}{}", last.parse::<u128>().ok()?.checked_add(1)?))
}

fn details(id: i64, version: &str, actions: &str) -> Details {
    // A package with a malformed action is still described by its others.
    let (manifest, _) = Manifest::parse_what_it_can("", actions);
    let setting = |name| manifest.setting(name).map(str::to_owned);
    let version =
        setting(attr::setting::HUMAN_VERSION).or_else(|| Some(version.parse::<Version>().ok()?.release().to_owned()));
    let mut ranges = BTreeSet::new();
    let dependencies = manifest.of_kind(Kind::Depend).filter_map(|action: &Action| Dependency::try_from(action).ok());
    for (Dependency { kind, targets, predicate, .. }, number) in dependencies.zip(1..) {
        for target in &targets {
            let beyond = if kind == DependKind::Incorporate { target.version().and_then(successor) } else { None };
            let (first, choice) = (target.version().map(Version::short), (targets.len() > 1).then_some(number));
            let condition = predicate.as_ref().map(|predicate| predicate.brief());
            ranges.insert((target.name().to_owned(), kind.to_string(), first, beyond, choice, condition));
        }
    }
    let flavors = manifest.flavors(Selector::partial(&Variants::default()));
    let flags = flavors.iter().flat_map(|flavor| flavor.terms(flavor)).filter(|term| !term.flag.contains(':'));
    let options = flags.map(|term| term.flag.trim_start_matches(['~', '!']).to_owned()).collect();
    Details {
        id,
        description: [version, setting(attr::setting::SUMMARY), setting(attr::setting::DESCRIPTION)],
        ranges,
        options,
    }
}

impl Db {
    pub(super) fn is_described(&self) -> Result<bool> {
        let sql = "SELECT last_id >= (SELECT ifnull(max(id), 0) FROM packages) FROM described";
        Ok(self.one(sql, [])?.unwrap_or(true))
    }

    /// Describes the published packages that have come since the last time.
    pub(super) fn describe(&self) -> Result<()> {
        self.batch("PRAGMA cache_size = -32000")?;
        self.transaction(|| {
            while !self.is_described()? {
                let sql = "SELECT id, publisher != '', version, actions FROM packages
                    WHERE id > (SELECT last_id FROM described) ORDER BY id LIMIT ?";
                let rows: Vec<(i64, bool, String, String)> = self.rows(sql, [BATCH], |row| Ok(row.try_into()?))?;
                let published = rows.par_iter().filter(|(_, is_published, ..)| *is_published);
                let all: Vec<Details> = published.map(|(id, _, version, text)| details(*id, version, text)).collect();
                for details in all.iter() {
                    self.insert(details)?;
                }
                self.run("UPDATE described SET last_id = ?", [rows.last().map(|row| row.0)])?;
            }
            Ok(())
        })
    }

    fn insert(&self, Details { id, description: [version, summary, text], ranges, options }: &Details) -> Result<()> {
        self.run("INSERT OR REPLACE INTO descriptions VALUES (?, ?, ?, ?)", (id, version, summary, text))?;
        for (name, kind, first, beyond, choice, condition) in ranges {
            let row = (id, name, kind, first, beyond, choice, condition);
            self.run("INSERT INTO dependencies VALUES (?, ?, ?, ?, ?, ?, ?)", row)?;
        }
        let sql = "INSERT OR IGNORE INTO options (package_id, name) VALUES (?, ?)";
        for name in options {
            self.run(sql, (id, name))?;
        }
        Ok(())
    }

    /// Writes a described copy to a path where there is nothing, or an empty file.
    pub(super) fn copy_described(&self, path: &Path) -> Result<()> {
        self.run("VACUUM INTO ?", [self.with_context(|| Ok(uri(path, "mode=rwc")?))?])?;
        let copy = Self::connect(path, "mode=rw")?;
        copy.batch("PRAGMA journal_mode = DELETE")?;
        if copy.is_described()? { Ok(()) } else { copy.describe() }
    }
}

impl Image {
    /// Writes `src`, with every table filled, as one file. It appears whole, in place of any that is there.
    pub fn export_src(&self, path: &Path) -> Result<()> {
        let path = std::path::absolute(path).io_context("write", path)?;
        let records = self.record_path("").canonicalize().io_context("find", self.path())?;
        if path.parent().and_then(|parent| parent.canonicalize().ok()).is_some_and(|it| it.starts_with(records)) {
            return Err(ImageError::Refused(format!("`{}` is among the image's own records", path.display())));
        }
        let directory = tempfile::tempdir_in(path.parent().unwrap_or(&path)).io_context("write", &path)?;
        let draft = directory.path().join("src.db");
        self.ask_src(Src::check_integrity)?;
        self.src.db().copy_described(&draft)?;
        std::fs::File::open(&draft).and_then(|file| file.sync_all()).io_context("write", &path)?;
        std::fs::rename(&draft, &path).io_context("write", &path)
    }
}

impl LockedImage {
    /// Replaces all of `src` with a file that [`Image::export_src`] wrote.
    pub fn import_src(&self, path: &Path) -> Result<()> {
        let (db, shipped) = (self.durable_src()?, Db::connect(path, "immutable=1")?);
        let sql = "SELECT name FROM sqlite_schema WHERE type = 'table'";
        let tables: BTreeSet<String> = shipped.column(sql, [])?;
        if !TABLES.iter().all(|table| tables.contains(*table)) {
            return Err(ImageError::Refused(format!("`{}` is not an exported src database", path.display())));
        } else if shipped.format()? != FORMAT {
            return Err(ImageError::UnknownFormat { place: path.into(), version: shipped.format()? });
        }
        let sql = "SELECT publisher, name, version FROM packages WHERE publisher != ''";
        shipped.scan(sql, [], |row| {
            let (publisher, version) = (parsed(row, 0)?, parsed(row, 2)?);
            Ok(fatpkg_manifest::Fmri::new(Some(publisher), row.get_ref(1)?.as_str()?, Some(version)).map(|_| true)?)
        })?;
        db.run("ATTACH ? AS shipped", [shipped.with_context(|| Ok(uri(path, "immutable=1")?))?])?;
        let result = db.transaction(|| {
            for table in TABLES.iter() {
                db.batch(&format!("DELETE FROM main.{table}"))?;
            }
            for table in TABLES {
                db.batch(&format!("INSERT INTO main.{table} SELECT * FROM shipped.{table}"))?;
            }
            Ok(())
        });
        result.and(db.batch("DETACH shipped"))
    }
}
