//! Answering SQL that can only read.

use std::path::Path;

use fatpkg_manifest::canover;
use rusqlite::functions::FunctionFlags;
use rusqlite::hooks::{AuthAction, AuthContext, Authorization};
use rusqlite::types::ValueRef;
use rusqlite::{Connection, ErrorCode, params_from_iter};
use serde_json::Value;

use super::pkgjam;
use crate::db::{BUSY_TIMEOUT, is_writable, uri};
use crate::error::{ImageError, IoContext, Result};
use crate::{Image, LockedImage};

const MAX_ANSWER_BYTES: usize = 512 << 20;
/// What a cell counts for besides its text.
const CELL_BYTES: usize = 64;

/// The tables of `src` that are filled when they are first needed.
const DERIVED: [&str; 4] = ["descriptions", "dependencies", "alternatives", "options"];

/// The rows that a query gave. A blob is given as text.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Answer {
    /// The names of its columns.
    pub columns: Vec<String>,
    /// A null, number or string for each column.
    pub rows: Vec<Vec<Value>>,
}

/// A query that can be called by name.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SavedQuery {
    /// Its name.
    pub name: String,
    /// Its text, in which `?1` is the first argument.
    pub sql: String,
}

/// The queries that every image has, each after a line with `-- name:`.
fn built_in() -> impl Iterator<Item = SavedQuery> {
    let parts = include_str!("queries.sql").split("-- name: ").filter_map(|part| part.split_once('\n'));
    parts.map(|(name, sql)| SavedQuery { name: name.to_owned(), sql: sql.trim().to_owned() })
}

fn authorize(context: AuthContext<'_>) -> Authorization {
    match context.action {
        AuthAction::Select | AuthAction::Read { .. } | AuthAction::Function { .. } | AuthAction::Recursive => {
            Authorization::Allow
        }
        AuthAction::Pragma { pragma_name: "table_info" | "table_list" | "index_list", .. } => Authorization::Allow,
        // SQLite asks this of itself when it first sets up a function that gives a table, such as json_each.
        AuthAction::Update { table_name: "sqlite_master", .. } => Authorization::Ignore,
        _ => Authorization::Deny,
    }
}

/// `views` is SQL that runs before the connection becomes read-only.
fn connect(databases: [(&str, &Path); 3], views: &str) -> rusqlite::Result<Connection> {
    let mut connection = Connection::open_in_memory()?;
    connection.busy_timeout(BUSY_TIMEOUT)?;
    for (name, path) in databases {
        let attach = |mode| connection.execute(&format!("ATTACH ? AS {name}"), [uri(path, mode)?]);
        attach("mode=ro").or_else(|error| if is_writable(path) { Err(error) } else { attach("immutable=1") })?;
    }
    let flags = FunctionFlags::SQLITE_UTF8 | FunctionFlags::SQLITE_DETERMINISTIC;
    connection.create_scalar_function("canover", 1, flags, |call| {
        Ok(match value(call.get_raw(0)) {
            Value::Null => None,
            Value::String(text) => Some(canover(&text)),
            number => Some(canover(&number.to_string())),
        })
    })?;
    connection.execute_batch(views)?;
    // Most pages of a large catalog are read once, and touching fresh memory for each costs more than reading it.
    connection.execute_batch("PRAGMA src.cache_size = 100; PRAGMA query_only = ON")?;
    connection.authorizer(Some(authorize))?;
    Ok(connection)
}

/// A connection for a statement, and the text to run on it: by the tables' own columns, or with pkgjam's too.
fn connect_for(databases: [(&str, &Path); 3], sql: &str) -> rusqlite::Result<(Connection, String)> {
    let width = |(connection, sql): &(Connection, String)| connection.prepare(sql).map(|it| it.column_count());
    let own = (connect(databases, "")?, sql.to_owned());
    let (own_width, is_pkgjam) = (width(&own), pkgjam::is_meant(sql));
    if own_width.is_ok() && !is_pkgjam {
        return Ok(own);
    }
    let viewed = (connect(databases, pkgjam::VIEWS)?, pkgjam::with_views(sql));
    match (own_width, width(&viewed)) {
        // The views would lengthen a `*`.
        (Ok(own_width), Ok(width)) if own_width != width => Ok(own),
        (_, Ok(_)) => Ok(viewed),
        (Ok(_), Err(_)) => Ok(own),
        (Err(_), Err(error)) if is_pkgjam => Err(error),
        (Err(error), Err(_)) => Err(error),
    }
}

fn value(cell: ValueRef<'_>) -> Value {
    match cell {
        ValueRef::Null => Value::Null,
        ValueRef::Integer(number) => number.into(),
        ValueRef::Real(number) => number.into(),
        ValueRef::Text(bytes) | ValueRef::Blob(bytes) => String::from_utf8_lossy(bytes).into(),
    }
}

fn refused(error: rusqlite::Error) -> ImageError {
    ImageError::Refused(match error {
        rusqlite::Error::MultipleStatement => "a query is one statement".into(),
        rusqlite::Error::InvalidParameterCount(given, wanted) => {
            format!("the query takes {wanted} {}, not {given}", if wanted == 1 { "argument" } else { "arguments" })
        }
        _ if error.sqlite_error_code() == Some(ErrorCode::AuthorizationForStatementDenied) => {
            "a query can only read; the image's commands change it".into()
        }
        _ => format!("the query failed: {error}"),
    })
}

fn answer(connection: &Connection, sql: &str, arguments: &[String]) -> Result<Answer> {
    let mut statement = connection.prepare(sql).map_err(refused)?;
    let columns: Vec<String> = statement.column_names().map(str::to_owned).collect();
    if columns.is_empty() {
        return Err(ImageError::Refused("a query can only read, and starts with SELECT or WITH".into()));
    }
    let (mut found, mut rows, mut size) = (statement.query(params_from_iter(arguments)).map_err(refused)?, vec![], 0);
    while let Some(row) = found.next().map_err(refused)? {
        let cells: Vec<Value> = (0..columns.len()).filter_map(|at| row.get_ref(at).ok().map(value)).collect();
        size += cells.iter().map(|cell| CELL_BYTES + cell.as_str().map_or(0, str::len)).sum::<usize>();
        if size > MAX_ANSWER_BYTES {
            return Err(ImageError::Refused(format!(
                "the answer is larger than {} MiB, counting {CELL_BYTES} bytes for each cell besides its text",
                MAX_ANSWER_BYTES >> 20
            )));
        }
        rows.push(cells);
    }
    Ok(Answer { columns, rows })
}

impl Image {
    /// Runs one statement that reads `src`, `bin` and `site`. The `arguments` are its `?1`, `?2` and so on.
    pub fn query(&self, sql: &str, arguments: &[String]) -> Result<Answer> {
        self.refill_src();
        let failure = match self.try_query(sql, arguments) {
            Ok(answer) => return Ok(answer),
            Err(failure) => failure,
        };
        // The statement may be right, and `src` damaged.
        self.src.check_integrity()?;
        if self.refill_src() { self.try_query(sql, arguments) } else { Err(failure) }
    }

    fn try_query(&self, sql: &str, arguments: &[String]) -> Result<Answer> {
        let (src, words) = (self.src.db(), sql.to_ascii_lowercase());
        let lacks_tables = DERIVED.iter().any(|table| words.contains(table)) && !src.is_described()?;
        let mut copy = None;
        if self.src.is_stand_in() || lacks_tables && !src.is_writable() {
            let file = tempfile::NamedTempFile::new().io_context("write in", &std::env::temp_dir())?;
            src.copy_described(copy.insert(file).path())?;
        } else if lacks_tables {
            src.describe()?;
        }
        let src_path = copy.as_ref().map_or(src.path.as_path(), |file| file.path());
        let databases = [("src", src_path), ("bin", &self.bin.0.path), ("site", &self.site.0.path)];
        let (connection, sql) = connect_for(databases, sql).map_err(refused)?;
        answer(&connection, &sql, arguments)
    }

    /// The built-in queries, and then the site's own.
    pub fn saved_queries(&self) -> Result<Vec<SavedQuery>> {
        let sql = "SELECT name, sql FROM queries";
        let own: Vec<_> = self.site.0.rows(sql, [], |row| Ok(SavedQuery { name: row.get(0)?, sql: row.get(1)? }))?;
        Ok(built_in().chain(own).collect())
    }
}

impl LockedImage {
    /// Saves a query under a name, in place of any that has it.
    pub fn save_query(&self, name: &str, sql: &str) -> Result<()> {
        if name.is_empty() || !name.chars().all(|c| c.is_alphanumeric() || matches!(c, '-' | '_')) {
            return Err(ImageError::Refused(format!("`{name}` cannot name a query: use letters, digits, `-` and `_`")));
        } else if built_in().any(|query| query.name == name) {
            return Err(ImageError::Refused(format!("`{name}` is the name of a built-in query")));
        }
        let databases = [("src", &self.src.0), ("bin", &self.bin.0), ("site", &self.site.0)];
        connect_for(databases.map(|(name, db)| (name, db.path.as_path())), sql).map_err(refused)?;
        self.site
            .0
            .transaction(|| self.site.0.run("INSERT OR REPLACE INTO queries VALUES (?, ?)", [name, sql]).map(drop))
    }

    /// Removes one of the site's saved queries.
    pub fn forget_query(&self, name: &str) -> Result<()> {
        let db = &self.site.0;
        let gone = db.transaction(|| db.one::<String>("DELETE FROM queries WHERE name = ? RETURNING name", [name]))?;
        gone.map(drop).ok_or_else(|| ImageError::Refused(format!("this site has saved no query `{name}`")))
    }
}
