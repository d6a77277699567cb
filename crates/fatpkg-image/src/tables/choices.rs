//! The site's build options, and the packages that it supplies from outside. They change no file, so each change is
//! one transaction in `site`.

use std::collections::BTreeMap;

use fatpkg_manifest::text::suggestion;
use fatpkg_manifest::{DependKind, Fmri, Version};
use serde::{Deserialize, Serialize};

use crate::error::{ImageError, Result};
use crate::overrides::Options;
use crate::{Image, LockedImage};

/// A package that is there without being installed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Outside {
    /// Its version; with none, it meets any dependency.
    pub version: Option<String>,
    /// The directory that has its `bin`, `include` and `lib`.
    pub location: String,
}

pub(crate) fn check_outside(name: &str, version: Option<&str>, location: &str) -> Result<(), String> {
    Fmri::new(None, name, None).map_err(|error| error.to_string())?;
    match version.filter(|version| Version::from_upstream(version).is_none()) {
        Some(version) => Err(format!("`{version}` is not a version: it does not start with a number")),
        None if !location.starts_with('/') => Err(format!("the location `{location}` is not an absolute path")),
        None => Ok(()),
    }
}

impl Image {
    /// The packages that are supplied from outside, by name.
    pub fn outside(&self) -> Result<BTreeMap<String, Outside>> {
        if let Some(outside) = self.overrides.iter().rev().find_map(|it| it.outside.as_ref()) {
            return Ok(outside.clone());
        }
        let sql = "SELECT name, version, location FROM outside";
        self.site.0.rows(sql, [], |row| Ok((row.get(0)?, Outside { version: row.get(1)?, location: row.get(2)? })))
    }

    /// The site's choices for one package; with none, the site-wide ones.
    pub fn options(&self, package: Option<&str>) -> Result<BTreeMap<String, bool>> {
        Ok(self.all_options()?.remove(package.unwrap_or_default()).unwrap_or_default())
    }

    pub(crate) fn all_options(&self) -> Result<Options> {
        if let Some(options) = self.overrides.iter().rev().find_map(|it| it.options.as_ref()) {
            return Ok(options.clone());
        }
        let sql = "SELECT package, name, value FROM options";
        let rows: Vec<_> = self.site.0.rows(sql, [], |row| Ok(<(String, String, bool)>::try_from(row)?))?;
        let mut options = Options::new();
        for (package, name, value) in rows {
            options.entry(package).or_default().insert(name, value);
        }
        Ok(options)
    }

    /// Gives `site` what committed overrides say of these tables.
    pub(crate) fn write_overridden_tables(&self) -> Result<()> {
        if self.overrides.is_empty() {
            return Ok(());
        }
        let (db, outside, options) = (&self.site.0, self.outside()?, self.all_options()?);
        db.transaction(|| {
            db.batch("DELETE FROM outside; DELETE FROM options")?;
            for (name, Outside { version, location }) in &outside {
                db.run("INSERT INTO outside VALUES (?, ?, ?)", (name, version, location))?;
            }
            for (package, own) in &options {
                for (name, value) in own {
                    db.run("INSERT INTO options VALUES (?, ?, ?)", (package, name, value))?;
                }
            }
            Ok(())
        })
    }

    /// Refuses an option that no recipe for `package` has; with no package, one that is global in no recipe.
    pub fn check_option(&self, package: Option<&str>, name: &str) -> Result<()> {
        let sql = "SELECT DISTINCT o.name FROM options o JOIN packages p ON p.id = o.package_id
            WHERE p.publisher = '' AND iif(?1 IS NULL, o.is_global, p.name = ?1)";
        let known: Vec<String> = self.read_src(|db| db.column(sql, [package]))?;
        let hint = suggestion(name, known.iter().map(String::as_str));
        match package {
            _ if known.iter().any(|each| each == name) => Ok(()),
            Some(package) => Err(ImageError::Refused(format!("no recipe for {package} has an option `{name}`{hint}"))),
            None => Err(ImageError::Refused(format!("no recipe has a global option `{name}`{hint}"))),
        }
    }
}

impl LockedImage {
    /// Sets options for one package or, with none, for the site. A value of `None` takes the choice back.
    pub fn set_options(&self, package: Option<&str>, choices: &[(String, Option<bool>)]) -> Result<()> {
        let (db, chosen) = (&self.site.0, self.options(package)?);
        let set = |(name, value): &(String, Option<bool>)| {
            let package_key = package.unwrap_or_default();
            if let Some(value) = value {
                self.check_option(package, name)?;
                db.run("INSERT OR REPLACE INTO options VALUES (?, ?, ?)", (package_key, name, value))
            } else if chosen.contains_key(name) {
                db.run("DELETE FROM options WHERE package = ? AND name = ?", (package_key, name))
            } else {
                Err(ImageError::Refused(format!("`{name}` is not set for {}", package.unwrap_or("the site"))))
            }
        };
        db.transaction(|| {
            for choice in choices {
                set(choice)?;
            }
            Ok(())
        })
    }

    /// Has dependencies on a package met by what is at `location`.
    pub fn set_outside(&self, name: &str, version: Option<&str>, location: &str) -> Result<()> {
        check_outside(name, version, location).map_err(ImageError::Refused)?;
        let (db, row) = (&self.site.0, (name, version, location));
        db.transaction(|| db.run("INSERT OR REPLACE INTO outside VALUES (?, ?, ?)", row).map(drop))
    }

    /// Takes that back, unless an installed package would be left without it.
    pub fn unset_outside(&self, name: &str) -> Result<()> {
        if !self.outside()?.contains_key(name) {
            return Err(ImageError::Refused(format!("{name} is not supplied from outside")));
        }
        let dependencies = if self.state.slots_of(name).is_empty() { self.dependencies()? } else { Vec::new() };
        let mut required = dependencies.iter().filter(|(_, dependency)| dependency.kind == DependKind::Require);
        if let Some((user, _)) = required.find(|(_, it)| it.targets.iter().any(|target| target.name() == name)) {
            return Err(ImageError::Refused(format!("{} requires {name}; install that first", user.brief())));
        }
        self.site.0.transaction(|| self.site.0.run("DELETE FROM outside WHERE name = ?", [name]).map(drop))
    }
}
