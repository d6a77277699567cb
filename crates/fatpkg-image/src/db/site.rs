//! `site`: the administrator's choices. They are few, so they are read and written whole.

use std::path::Path;

use fatpkg_manifest::Timestamp;
use fatpkg_plan::{Freeze, MediatorChoice, Settings};

use super::{Db, parsed};
use crate::error::Result;
use crate::{Config, Origin, Properties, PublisherConfig};

const FILE: &str = "site.db";
/// Nothing else knows these choices, so they are kept twice.
const COPY: &str = "site.copy";
const TABLES: [&str; 11] = [
    "layout",
    "variants",
    "facets",
    "flavor",
    "mediators",
    "avoided",
    "frozen",
    "publishers",
    "origins",
    "authorities",
    "properties",
];

#[derive(Debug)]
pub(crate) struct Site(pub(crate) Db);

impl Site {
    pub(crate) fn create(directory: &Path) -> Result<Self> {
        let db = Db::create(directory.join(FILE), include_str!("site.sql"))?;
        Ok(Self(Db { copy: Some(directory.join(COPY)), ..db }))
    }

    pub(crate) fn open(directory: &Path) -> Result<Self> {
        Ok(Self(Db { copy: Some(directory.join(COPY)), ..Db::open(directory.join(FILE))? }))
    }

    pub(crate) fn exists(directory: &Path) -> bool {
        directory.join(FILE).exists() || directory.join(COPY).exists()
    }

    pub(crate) fn ensure_copy(&self) {
        self.0.ensure_copy();
    }

    fn open_copy(path: &Path) -> Result<Self> {
        let copy = Self(Db::connect(path, "mode=ro")?);
        copy.0.check_integrity()?;
        copy.read()?;
        Ok(copy)
    }

    pub(crate) fn drop_damaged_copy(&self) {
        let path = self.0.path.with_file_name(COPY);
        if Self::open_copy(&path).is_err() {
            _ = std::fs::remove_file(path);
        }
    }

    /// Puts the copy in the place of the database.
    pub(crate) fn restore(directory: &Path) -> Result<()> {
        Self::open_copy(&directory.join(COPY))?.0.install_at(&directory.join(FILE))
    }

    pub(crate) fn read(&self) -> Result<(Config, Settings)> {
        self.0.batch("BEGIN")?;
        let both = self.config().and_then(|config| Ok((config, self.settings()?)));
        self.0.batch("END").and(both)
    }

    fn settings(&self) -> Result<Settings> {
        let (db, mut settings) = (&self.0, Settings::default());
        settings.variants = db.rows("SELECT * FROM variants", [], |row| Ok(<(String, String)>::try_from(row)?))?;
        settings.facets = db.rows("SELECT * FROM facets", [], |row| Ok(<(String, bool)>::try_from(row)?))?;
        let mut flavors: Vec<_> = db.rows("SELECT setting FROM flavor", [], |row| parsed(row, 0))?;
        settings.flavor = flavors.pop().unwrap_or_default();
        settings.mediators = db.rows("SELECT * FROM mediators", [], |row| {
            Ok((row.get(0)?, MediatorChoice { version: row.get(1)?, implementation: row.get(2)? }))
        })?;
        settings.isolated = db.one::<String>("SELECT name FROM layout", [])?.is_some_and(|name| name == "isolated");
        settings.avoided = db.column("SELECT name FROM avoided", [])?;
        Ok(settings)
    }

    fn config(&self) -> Result<Config> {
        let db = &self.0;
        let mut publishers: Vec<PublisherConfig> = db.rows("SELECT * FROM publishers ORDER BY rank", [], |row| {
            let (enabled, sticky, certificate, key) = (row.get(2)?, row.get(3)?, row.get(4)?, row.get(5)?);
            Ok(PublisherConfig { enabled, sticky, certificate, key, ..PublisherConfig::new(parsed(row, 1)?) })
        })?;
        for publisher in &mut publishers {
            let name = [publisher.name.as_str()];
            publisher.origins = db.rows("SELECT * FROM origins WHERE publisher = ? ORDER BY rowid", name, |row| {
                Ok(Origin {
                    location: parsed(row, 1)?,
                    is_mirror: row.get(2)?,
                    enabled: row.get(3)?,
                    proxy: row.get(4)?,
                })
            })?;
            let sql = "SELECT hash, pem FROM authorities WHERE publisher = ?";
            publisher.authorities = db.rows(sql, name, |row| Ok(<(String, Option<String>)>::try_from(row)?))?;
            publisher.properties = self.properties(name[0])?;
        }
        let frozen = db.rows("SELECT * FROM frozen", [], |row| {
            let since: Timestamp = parsed(row, 3)?;
            Ok((row.get(0)?, Freeze { version: parsed(row, 1)?, reason: row.get(2)?, since }))
        })?;
        let sql = "SELECT detected_arch, detected_flavor FROM flavor WHERE detected_arch IS NOT NULL";
        let mut detected: Vec<_> = db.rows(sql, [], |row| Ok((row.get(0)?, parsed(row, 1)?)))?;
        Ok(Config { publishers, properties: self.properties("")?, frozen, detected: detected.pop() })
    }

    fn properties(&self, publisher: &str) -> Result<Properties> {
        let sql = "SELECT name, value FROM properties WHERE publisher = ? ORDER BY rowid";
        self.0.rows(sql, [publisher], |row| Ok(<(String, String)>::try_from(row)?)).map(Properties::stored)
    }

    pub(crate) fn write(&self, config: &Config, settings: &Settings) -> Result<()> {
        let db = &self.0;
        db.transaction(|| {
            for table in TABLES.iter() {
                db.batch(&format!("DELETE FROM {table}"))?;
            }
            for row in settings.variants.iter() {
                db.run("INSERT INTO variants VALUES (?, ?)", row)?;
            }
            for row in settings.facets.iter() {
                db.run("INSERT INTO facets VALUES (?, ?)", row)?;
            }
            let (arch, detected) = config.detected.as_ref().map(|(arch, flavor)| (arch, flavor.to_string())).unzip();
            db.run("INSERT INTO flavor VALUES (?, ?, ?)", (settings.flavor.to_string(), arch, detected))?;
            for (name, choice) in &settings.mediators {
                db.run("INSERT INTO mediators VALUES (?, ?, ?)", (name, &choice.version, &choice.implementation))?;
            }
            db.run("INSERT INTO layout VALUES (?)", [if settings.isolated { "isolated" } else { "shared" }])?;
            for name in &settings.avoided {
                db.run("INSERT INTO avoided VALUES (?)", [name])?;
            }
            for (name, Freeze { version, reason, since }) in &config.frozen {
                db.run(
                    "INSERT INTO frozen VALUES (?, ?, ?, ?)",
                    (name, version.to_string(), reason, since.to_string()),
                )?;
            }
            for publisher in &config.publishers {
                self.write_publisher(publisher)?;
            }
            self.write_properties("", &config.properties)
        })
    }

    fn write_publisher(&self, publisher: &PublisherConfig) -> Result<()> {
        let (db, name) = (&self.0, publisher.name.as_str());
        let row = (name, publisher.enabled, publisher.sticky, &publisher.certificate, &publisher.key);
        db.run("INSERT INTO publishers VALUES (NULL, ?, ?, ?, ?, ?)", row)?;
        for Origin { location, is_mirror, enabled, proxy } in &publisher.origins {
            db.run(
                "INSERT INTO origins VALUES (?, ?, ?, ?, ?)",
                (name, location.to_string(), is_mirror, enabled, proxy),
            )?;
        }
        for (hash, pem) in &publisher.authorities {
            db.run("INSERT INTO authorities VALUES (?, ?, ?)", (name, hash, pem))?;
        }
        self.write_properties(name, &publisher.properties)
    }

    fn write_properties(&self, publisher: &str, properties: &Properties) -> Result<()> {
        for (name, values) in properties.iter() {
            for value in values {
                self.0.run("INSERT INTO properties VALUES (?, ?, ?)", (publisher, name, value))?;
            }
        }
        Ok(())
    }
}
