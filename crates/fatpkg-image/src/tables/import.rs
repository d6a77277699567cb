//! Loading a table from TSV or CSV, as people and spreadsheets save them.

use std::collections::BTreeMap;

use fatpkg_manifest::text::suggestion;
use fatpkg_manifest::with_causes;
use fatpkg_manifest::{Fmri, Version};
use rusqlite::params_from_iter;

use super::choices::check_outside;
use crate::LockedImage;
use crate::db::{Db, basename};
use crate::error::{ImageError, Result};

/// Each table with the columns that a file must have, and those that it may have. In `src`, `package` names a recipe.
const TABLES: [(&str, &[&str], &[&str]); 10] = [
    ("src.packages", &["name", "version"], &[]),
    ("src.descriptions", &["package"], &["summary", "description"]),
    ("src.dependencies", &["package", "name"], &["type", "first", "beyond", "choice", "condition"]),
    ("src.options", &["package", "name"], &["is_default", "is_global", "description"]),
    ("src.implications", &["package", "option", "implies"], &[]),
    ("src.knobs", &["package", "name", "value"], &["condition"]),
    ("src.distfiles", &["package", "name", "url"], &["sha256"]),
    ("src.scripts", &["package", "phase", "command"], &[]),
    ("site.options", &["name", "value"], &["package"]),
    ("site.outside", &["name", "location"], &["version"]),
];

/// The last row that a title may push the header to.
const MAX_TITLE_ROWS: usize = 20;

/// What was taken from a file.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Imported {
    /// How many rows.
    pub rows: usize,
    /// The headings of the columns that the table lacks, which were left out.
    pub ignored: Vec<String>,
}

/// A row's line, and its cells that are not empty, by column.
type Record = (u64, BTreeMap<&'static str, String>);

fn cleaned(cell: &str) -> String {
    let cell = cell.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}'));
    // Spreadsheets keep `1.10` from becoming a number by writing it as a formula.
    let is_wrapped = |inside: &&str| !inside.contains('"');
    let unwrapped =
        ["=\"", "\""].iter().find_map(|start| cell.strip_prefix(start)?.strip_suffix('"').filter(is_wrapped));
    unwrapped.unwrap_or(cell).to_owned()
}

fn split(text: &str, delimiter: u8) -> Vec<(u64, Vec<String>)> {
    let mut builder = csv::ReaderBuilder::new();
    let reader = builder.delimiter(delimiter).has_headers(false).flexible(true).from_reader(text.as_bytes());
    let row = |record: csv::StringRecord| {
        // A record's position is where the last one ended, which is before any blank lines.
        let (line, byte) = record.position().map_or((1, 0), |at| (at.line(), at.byte() as usize));
        let blank_lines = text.as_bytes().iter().skip(byte).take_while(|byte| **byte == b'\n').count();
        (line + blank_lines as u64, record.iter().map(cleaned).collect::<Vec<_>>())
    };
    let is_content = |cells: &[String]| cells.iter().any(|cell| !cell.is_empty()) && !cells[0].starts_with('#');
    reader.into_records().flatten().map(row).filter(|(_, cells)| is_content(cells)).collect()
}

fn heading(cell: &str) -> String {
    cell.to_lowercase().replace([' ', '-', '\u{a0}'], "_")
}

/// The rows below the header, whichever delimiter gives one, and the unknown headings. An error has its line.
fn records(
    text: &str,
    required: &[&'static str],
    optional: &[&'static str],
) -> Result<(Vec<Record>, Vec<String>), (u64, String)> {
    let known = || required.iter().chain(optional).copied();
    let is_header = |cells: &[String]| required.iter().all(|name| cells.iter().any(|cell| heading(cell) == *name));
    let readings = [b'\t', b',', b';', b'|'].into_iter().map(|delimiter| split(text, delimiter));
    let mut headed =
        readings.filter_map(|rows| Some((rows.iter().take(MAX_TITLE_ROWS).position(|it| is_header(&it.1))?, rows)));
    let Some((at, rows)) = headed.next() else {
        let mut message = format!("there is no header row that has the columns {}", required.join(", "));
        if text.lines().count() > MAX_TITLE_ROWS {
            message += &format!(" among the first {MAX_TITLE_ROWS} rows");
        }
        return Err((1, message));
    };
    let (line, header) = &rows[at];
    let (mut columns, mut ignored) = (Vec::new(), Vec::new());
    for name in header.iter().map(|cell| heading(cell)) {
        let column = known().find(|known| *known == name);
        if column.is_none() && !name.is_empty() {
            let (list, hint) = (known().collect::<Vec<_>>().join(", "), suggestion(&name, known()));
            if !hint.is_empty() {
                return Err((*line, format!("`{name}` is not a column: expected {list}{hint}")));
            }
            ignored.push(name);
        } else if column.is_some() && columns.contains(&column) {
            return Err((*line, format!("there are two columns `{name}`")));
        }
        columns.push(column);
    }
    let record = |(line, cells): &(u64, Vec<String>)| {
        let mut record = BTreeMap::new();
        for (at, cell) in cells.iter().enumerate().filter(|(_, cell)| !cell.is_empty()) {
            if header.get(at).is_none_or(String::is_empty) {
                return Err((*line, format!("`{cell}` is under no heading; quote a value that holds the delimiter")));
            }
            record.extend(columns[at].map(|column| (column, cell.clone())));
        }
        match required.iter().find(|name| !record.contains_key(*name)) {
            _ if cells.iter().any(|cell| cell.contains('\n')) && !record.contains_key("description") => {
                Err((*line, "a value has a line break; is a quote left open?".to_owned()))
            }
            Some(name) => Err((*line, format!("`{name}` is empty"))),
            None => Ok((*line, record)),
        }
    };
    Ok((rows[at + 1..].iter().filter(|(_, cells)| cells != header).map(record).collect::<Result<_, _>>()?, ignored))
}

fn truth(text: &str) -> Result<&'static str, String> {
    match text.to_lowercase().as_str() {
        "1" | "true" | "yes" | "y" | "on" => Ok("1"),
        "0" | "false" | "no" | "n" | "off" => Ok("0"),
        _ => Err(format!("`{text}` is not yes or no")),
    }
}

/// Checks a cell, and spells it as the table does.
fn checked(table: &str, column: &str, cell: &mut String) -> Result<(), String> {
    let one_of = |words: &[&str]| match words.iter().find(|word| cell.eq_ignore_ascii_case(word)) {
        Some(word) => Ok((*word).to_owned()),
        None => Err(format!("the {column} is {}, not `{cell}`", words.join(" or "))),
    };
    match (table, column) {
        (_, "is_default" | "is_global") | ("site.options", "value") => *cell = truth(cell)?.to_owned(),
        (_, "type") => *cell = one_of(&["require", "build"])?,
        (_, "phase") => *cell = one_of(&["configure", "build", "install"])?,
        (_, "choice") => drop(cell.parse::<u32>().map_err(|_| format!("the choice `{cell}` is not a number"))?),
        (_, "version" | "first" | "beyond") => {
            let is_plain =
                cell.chars().all(|c| c.is_ascii_alphanumeric() || "._+-".contains(c)) && !cell.ends_with('.');
            if !is_plain || Version::from_upstream(cell).is_none() {
                return Err(format!("`{cell}` is not a version; in a spreadsheet, format the column as text"));
            }
        }
        ("src.packages" | "src.dependencies", "name") => {
            drop(Fmri::new(None, cell, None).map_err(|it| it.to_string())?)
        }
        _ => {}
    }
    Ok(())
}

impl Db {
    /// The id of the recipe `NAME@VERSION`, or of the only one for `NAME`.
    fn recipe_id(&self, package: &str) -> Result<i64> {
        let (name, version) = package.split_once('@').map_or((package, None), |(name, version)| (name, Some(version)));
        let sql = "SELECT id FROM packages
            WHERE basename = ? AND name = ? AND publisher = '' AND version = ifnull(?, version)";
        match self.column::<i64, Vec<_>>(sql, (basename(name), name, version))?[..] {
            [id] => Ok(id),
            [] => Err(ImageError::Refused(format!("there is no recipe `{package}`; import src.packages first"))),
            _ => Err(ImageError::Refused(format!("`{package}` has several recipes; write {package}@VERSION"))),
        }
    }
}

impl LockedImage {
    /// Adds the rows of decoded TSV or CSV text to a table such as `src.knobs`, all or none. With
    /// `alone`, its other rows go, but for those of published packages.
    pub fn import_table(&self, table: &str, file: &str, text: &str, alone: bool) -> Result<Imported> {
        let Some((_, required, optional)) = TABLES.into_iter().find(|(name, ..)| *name == table) else {
            let names = TABLES.map(|(name, ..)| name);
            let hint = suggestion(table, names);
            return Err(ImageError::Refused(format!(
                "`{table}` cannot be imported: expected {}{hint}",
                names.join(", ")
            )));
        };
        let at = |line, fault| ImageError::Refused(format!("{file}:{line}: {fault}"));
        let (records, ignored) = records(text, required, optional).map_err(|(line, fault)| at(line, fault))?;
        let (schema, name) = table.split_once('.').unwrap_or_default();
        let (db, rows) = (if schema == "src" { self.durable_src()? } else { &self.site.0 }, records.len());
        let own = match (schema, name) {
            ("src", "packages") => "publisher = ''",
            ("src", _) => "package_id IN (SELECT id FROM packages WHERE publisher = '')",
            _ => "true",
        };
        db.transaction(|| {
            if alone {
                db.batch(&format!("DELETE FROM {name} WHERE {own}"))?;
            }
            for (line, record) in records {
                self.import_row(db, table, record).map_err(|error| at(line, with_causes(&error)))?;
            }
            Ok(())
        })?;
        Ok(Imported { rows, ignored })
    }

    fn import_row(&self, db: &Db, table: &str, mut row: BTreeMap<&str, String>) -> Result<()> {
        for (column, cell) in &mut row {
            checked(table, column, cell).map_err(ImageError::Refused)?;
        }
        let cell = |column| row.get(column).map(String::as_str);
        let [name, version, location] = ["name", "version", "location"].map(|it| cell(it).unwrap_or_default());
        match table {
            "src.packages" if db.recipe_id(&format!("{name}@{version}")).is_ok() => return Ok(()),
            "src.packages" => return db.add_recipe(name, version).map(drop),
            "site.outside" => check_outside(name, cell("version"), location).map_err(ImageError::Refused)?,
            "site.options" => self.check_option(cell("package"), name)?,
            _ => {
                let id = db.recipe_id(&row.remove("package").unwrap_or_default())?;
                row.insert("package_id", id.to_string());
            }
        }
        let (name, columns) = (table.split_once('.').unwrap_or_default().1, Vec::from_iter(row.keys().copied()));
        let sql =
            format!("INSERT OR REPLACE INTO {name} ({}) VALUES (?{})", columns.join(", "), ", ?".repeat(row.len() - 1));
        db.run(&sql, params_from_iter(row.values())).map(drop)
    }
}
