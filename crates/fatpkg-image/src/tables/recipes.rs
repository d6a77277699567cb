//! Recipes, as `src` holds them.

use crate::db::{Db, basename};
use crate::error::Result;
use crate::{Image, LockedImage};

/// How to build one version of a package. A condition is an option's name, or `!` and its name.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Recipe {
    /// The package's name.
    pub name: String,
    /// Its version, as its authors spell it.
    pub version: String,
    /// What it is, in a line.
    pub summary: Option<String>,
    /// What it is, at length.
    pub description: Option<String>,
    /// What it needs.
    pub needs: Vec<Need>,
    /// What can be switched on or off.
    pub options: Vec<BuildOption>,
    /// An option, and what it brings when it is on: a condition, or `@` and the name of a set of knobs.
    pub implications: Vec<(String, String)>,
    /// A condition or `@` and a set's name, if any; a variable; and its value.
    pub knobs: Vec<(Option<String>, String, String)>,
    /// A file's name, its SHA-256, and a URL or absolute path where it is.
    pub distfiles: Vec<(String, Option<String>, String)>,
    /// A phase and a command.
    pub scripts: Vec<(String, String)>,
}

/// A recipe's dependency on a range of versions.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Need {
    /// The package.
    pub name: String,
    /// Whether it is needed only for building.
    pub is_for_building: bool,
    /// The first version that will do.
    pub first: Option<String>,
    /// The first that will no longer do.
    pub beyond: Option<String>,
    /// Of the needs with one number, any will do.
    pub choice: Option<u32>,
    /// When it applies.
    pub condition: Option<String>,
}

/// Something that a build can be made with or without.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct BuildOption {
    /// Its name, which is also its flavor flag.
    pub name: String,
    /// Whether it is on unless the site says otherwise.
    pub is_default: bool,
    /// Whether a site-wide choice reaches it.
    pub is_global: bool,
    /// What it does.
    pub description: Option<String>,
}

impl Db {
    /// Adds a recipe's row, in place of any with that name and version.
    pub(super) fn add_recipe(&self, name: &str, version: &str) -> Result<i64> {
        let key = [basename(name), name, version];
        self.run("DELETE FROM packages WHERE basename = ? AND name = ? AND version = ? AND publisher = ''", key)?;
        self.run("INSERT INTO packages (basename, name, version, publisher, actions) VALUES (?, ?, ?, '', '')", key)
    }

    fn write_recipe(&self, recipe: &Recipe) -> Result<()> {
        let id = self.add_recipe(&recipe.name, &recipe.version)?;
        let row = (id, &recipe.version, &recipe.summary, &recipe.description);
        self.run("INSERT INTO descriptions VALUES (?, ?, ?, ?)", row)?;
        for Need { name, is_for_building, first, beyond, choice, condition } in &recipe.needs {
            let row = (id, name, if *is_for_building { "build" } else { "require" }, first, beyond, choice, condition);
            self.run("INSERT INTO dependencies VALUES (?, ?, ?, ?, ?, ?, ?)", row)?;
        }
        for BuildOption { name, is_default, is_global, description } in &recipe.options {
            self.run("INSERT INTO options VALUES (?, ?, ?, ?, ?)", (id, name, is_default, is_global, description))?;
        }
        for (option, implied) in &recipe.implications {
            self.run("INSERT INTO implications VALUES (?, ?, ?)", (id, option, implied))?;
        }
        for (condition, name, value) in &recipe.knobs {
            self.run("INSERT INTO knobs VALUES (?, ?, ?, ?)", (id, condition, name, value))?;
        }
        for (name, hash, url) in &recipe.distfiles {
            self.run("INSERT INTO distfiles VALUES (?, ?, ?, ?)", (id, name, hash, url))?;
        }
        for (phase, text) in &recipe.scripts {
            self.run("INSERT INTO scripts VALUES (?, ?, ?)", (id, phase, text))?;
        }
        Ok(())
    }

    /// A package's rows of one table, in the order that they were written.
    fn rows_of<T>(&self, id: i64, columns: &str, table: &str) -> Result<Vec<T>>
    where
        T: for<'a> TryFrom<&'a rusqlite::Row<'a>, Error = rusqlite::Error>,
    {
        let order = if table == "options" { "name" } else { "rowid" };
        let sql = format!("SELECT {columns} FROM {table} WHERE package_id = ? ORDER BY {order}");
        self.rows(&sql, [id], |row| Ok(row.try_into()?))
    }

    fn read_recipe(&self, id: i64, name: &str, version: String) -> Result<Recipe> {
        let (summary, description) =
            self.rows_of(id, "summary, description", "descriptions")?.pop().unwrap_or_default();
        let need = |(name, is_for_building, first, beyond, choice, condition)| Need {
            name,
            is_for_building,
            first,
            beyond,
            choice,
            condition,
        };
        let option =
            |(name, is_default, is_global, description)| BuildOption { name, is_default, is_global, description };
        let needs = self.rows_of(id, "name, type = 'build', first, beyond, choice, condition", "dependencies")?;
        let options = self.rows_of(id, "name, is_default, is_global, description", "options")?;
        Ok(Recipe {
            name: name.to_owned(),
            version,
            summary,
            description,
            needs: needs.into_iter().map(need).collect(),
            options: options.into_iter().map(option).collect(),
            implications: self.rows_of(id, "option, implies", "implications")?,
            knobs: self.rows_of(id, "condition, name, value", "knobs")?,
            distfiles: self.rows_of(id, "name, sha256, url", "distfiles")?,
            scripts: self.rows_of(id, "phase, command", "scripts")?,
        })
    }
}

impl Image {
    /// Every recipe for a name, newest first.
    pub fn recipes(&self, name: &str) -> Result<Vec<Recipe>> {
        let sql = "SELECT id, version FROM packages WHERE basename = ? AND name = ? AND publisher = ''";
        self.read_src(|db| {
            let mut found: Vec<(i64, String)> = db.rows(sql, [basename(name), name], |row| Ok(row.try_into()?))?;
            found.sort_by_cached_key(|(_, version)| std::cmp::Reverse(fatpkg_manifest::canover(version)));
            found.into_iter().map(|(id, version)| db.read_recipe(id, name, version)).collect()
        })
    }

    /// The names that there are recipes for.
    pub fn recipe_names(&self) -> Result<Vec<String>> {
        self.read_src(|db| db.column("SELECT DISTINCT name FROM packages WHERE publisher = ''", []))
    }
}

impl LockedImage {
    /// Loads recipes into `src`, all or none, each in place of any with its name and version. With `alone`, every
    /// other recipe goes.
    pub fn load_recipes(&self, recipes: &[Recipe], alone: bool) -> Result<()> {
        let db = self.durable_src()?;
        db.transaction(|| {
            if alone {
                db.batch("DELETE FROM packages WHERE publisher = ''")?;
            }
            for recipe in recipes {
                db.write_recipe(recipe)?;
            }
            Ok(())
        })
    }
}
