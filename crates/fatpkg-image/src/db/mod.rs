//! The three databases. Each is in WAL mode, so that readers go on while a writer works.

mod bin;
mod originals;
mod repair;
mod site;
mod src;

use std::path::{Path, PathBuf};
use std::time::Duration;

pub(crate) use bin::{Bin, Pending, slot_key};

pub(crate) use repair::{is_damage, set_aside};
use rusqlite::config::DbConfig;
use rusqlite::{Connection, OpenFlags, Params, Row};
pub(crate) use site::Site;
pub(crate) use src::{Src, basename};

use self::repair::{Damage, Failure, shows_damage};
use crate::error::{AnyError, ImageError, Result};

/// The `user_version` of each database.
pub(crate) const FORMAT: i64 = 1;
pub(crate) const BUSY_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Debug)]
pub(crate) struct Db {
    connection: Connection,
    pub(crate) path: PathBuf,
    /// Whether it is one of an image's own, which `fix` can make again.
    is_record: bool,
    /// Where a copy is written after each transaction.
    copy: Option<PathBuf>,
}

impl Db {
    /// A new database, with no journal until it is [sealed](Self::seal).
    fn create(path: PathBuf, schema: &str) -> Result<Self> {
        let db = Self::connect(&path, "mode=rwc")?;
        db.batch(&format!("PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; PRAGMA user_version = {FORMAT}"))?;
        db.transaction(|| db.batch(schema))?;
        Ok(db)
    }

    /// Turns on the log, whose files must exist for a user who can only read.
    pub(crate) fn seal(&self) -> Result<()> {
        self.batch("PRAGMA journal_mode = WAL")?;
        self.format().map(drop)
    }

    fn open(path: PathBuf) -> Result<Self> {
        let attempt = |mode| {
            let db = Self { is_record: true, ..Self::connect(&path, mode)? };
            Ok((db.format()?, db))
        };
        // On a read-only medium the log's index cannot be made, and nobody can be writing.
        let is_read_only = || {
            let has_log = std::fs::metadata(path.with_extension("db-wal")).is_ok_and(|log| log.len() > 0);
            !has_log && !is_writable(&path)
        };
        let opened =
            attempt("mode=rw").or_else(|error| if is_read_only() { attempt("immutable=1") } else { Err(error) });
        match opened.map_err(|error| Self::fault_in_files(&path).unwrap_or(error))? {
            (originals::FORMAT, db) if path.ends_with(bin::FILE) => Ok(db),
            (FORMAT, db) => Ok(db),
            (0, _) => Err(Self::damaged(&path, "it is empty, or not fatpkg's")),
            (version, _) => Err(ImageError::UnknownFormat { place: path, version }),
        }
    }

    pub(crate) fn connect(path: &Path, mode: &str) -> Result<Self> {
        let connect = || {
            let connection = Connection::open_with_flags(uri(path, mode)?, OpenFlags::default())?;
            connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
            connection.busy_timeout(BUSY_TIMEOUT)?;
            connection.set_prepared_statement_cache_capacity(32);
            Ok::<_, rusqlite::Error>(connection)
        };
        let failed = |error: rusqlite::Error| ImageError::Record {
            place: path.into(),
            source: Failure(error.to_string()).into(),
        };
        Ok(Self { connection: connect().map_err(failed)?, path: path.to_owned(), is_record: false, copy: None })
    }

    pub(crate) fn format(&self) -> Result<i64> {
        Ok(self.one("PRAGMA user_version", [])?.unwrap_or_default())
    }

    pub(crate) fn is_writable(&self) -> bool {
        is_writable(&self.path)
    }

    /// Names this database in whatever error `work` has.
    pub(crate) fn with_context<T>(&self, work: impl FnOnce() -> Result<T, AnyError>) -> Result<T> {
        work().map_err(|error| {
            let source = match error.downcast::<rusqlite::Error>() {
                Ok(error) if self.is_record && shows_damage(&error) => Damage(error.to_string()).into(),
                Ok(error) => Failure(error.to_string()).into(),
                Err(other) => other,
            };
            ImageError::Record { place: self.path.clone(), source }
        })
    }

    pub(crate) fn batch(&self, sql: &str) -> Result<()> {
        self.with_context(|| Ok(self.connection.execute_batch(sql)?))
    }

    /// Runs a statement, and gives the id of the last row that was inserted.
    pub(crate) fn run(&self, sql: &str, parameters: impl Params) -> Result<i64> {
        self.with_context(|| Ok(self.connection.prepare_cached(sql)?.execute(parameters)?))?;
        Ok(self.connection.last_insert_rowid())
    }

    /// Shows rows to `visit` for as long as it answers `true`.
    pub(crate) fn scan(
        &self,
        sql: &str,
        parameters: impl Params,
        mut visit: impl FnMut(&Row<'_>) -> Result<bool, AnyError>,
    ) -> Result<()> {
        self.with_context(|| {
            let mut statement = self.connection.prepare_cached(sql)?;
            let mut rows = statement.query(parameters)?;
            while let Some(row) = rows.next()? {
                if !visit(row)? {
                    break;
                }
            }
            Ok(())
        })
    }

    pub(crate) fn rows<T, C: FromIterator<T>>(
        &self,
        sql: &str,
        parameters: impl Params,
        mut read: impl FnMut(&Row<'_>) -> Result<T, AnyError>,
    ) -> Result<C> {
        self.with_context(|| self.connection.prepare_cached(sql)?.query_and_then(parameters, &mut read)?.collect())
    }

    /// The first column of every row.
    pub(crate) fn column<T: rusqlite::types::FromSql, C: FromIterator<T>>(
        &self,
        sql: &str,
        parameters: impl Params,
    ) -> Result<C> {
        self.rows(sql, parameters, |row| Ok(row.get(0)?))
    }

    pub(crate) fn one<T: rusqlite::types::FromSql>(&self, sql: &str, parameters: impl Params) -> Result<Option<T>> {
        Ok(self.column::<T, Vec<T>>(sql, parameters)?.pop())
    }

    /// Commits what `work` does, unless it fails.
    pub(crate) fn transaction<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        self.batch("BEGIN IMMEDIATE")?;
        let result = work().and_then(|value| {
            // No copy is better than one with an earlier, perhaps weaker, policy.
            if let Some(copy) = &self.copy {
                _ = std::fs::remove_file(copy);
            }
            self.batch("COMMIT").map(|()| value)
        });
        if !self.connection.is_autocommit() {
            self.batch("ROLLBACK")?;
        }
        // The log is emptied when it can be. If a reader is in the way or the disk is full, a later writer does it.
        _ = self.connection.busy_timeout(Duration::ZERO);
        _ = self.batch("PRAGMA wal_checkpoint(TRUNCATE)");
        _ = self.connection.busy_timeout(BUSY_TIMEOUT);
        self.ensure_copy();
        result
    }

    /// Writes the copy if it has one that is missing. On a full disk that is left to a later operation.
    fn ensure_copy(&self) {
        if let Some(copy) = &self.copy
            && !copy.exists()
        {
            _ = self.copy_to(copy);
        }
    }
}

/// How SQLite is told to open a file in a mode.
pub(crate) fn uri(path: &Path, mode: &str) -> rusqlite::Result<String> {
    let url = std::path::absolute(path).ok().and_then(|path| url::Url::from_file_path(path).ok());
    let mut url = url.ok_or_else(|| rusqlite::Error::InvalidPath(path.to_owned()))?;
    url.set_query(Some(mode));
    Ok(url.into())
}

pub(crate) fn is_writable(path: &Path) -> bool {
    rustix::fs::access(path, rustix::fs::Access::WRITE_OK).is_ok()
}

/// A text column, parsed.
pub(crate) fn parsed<T: std::str::FromStr<Err: Into<AnyError>>>(row: &Row<'_>, column: usize) -> Result<T, AnyError> {
    let unreadable = |error| rusqlite::Error::FromSqlConversionFailure(column, rusqlite::types::Type::Text, error);
    let text = row.get_ref(column)?.as_str().map_err(|error| unreadable(error.into()))?;
    Ok(text.parse().map_err(|error: T::Err| unreadable(error.into()))?)
}
