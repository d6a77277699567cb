//! Telling that a database is damaged, and putting another in its place.

use std::fs::{self, File, Permissions};
use std::io::ErrorKind;
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};

use fatpkg_manifest::Timestamp;
use rusqlite::ErrorCode;
use rusqlite::config::DbConfig;

use super::{Db, FORMAT};
use crate::error::{ImageError, IoContext, Result};

/// One of SQLite's errors, which give themselves as their own cause and so would be printed twice.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(super) struct Failure(pub(super) String);

/// An error that only other content in the file would end.
#[derive(Debug, thiserror::Error)]
#[error("{0}; `fatpkg fix` makes it again")]
pub(super) struct Damage(pub(super) String);

/// Whether SQLite failed on the file's content or schema, rather than on a lock, the disk or the data to be written.
pub(super) fn shows_damage(error: &rusqlite::Error) -> bool {
    matches!(
        error.sqlite_error_code(),
        None | Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase | ErrorCode::Unknown)
    )
}

pub(crate) fn is_damage(error: &ImageError) -> bool {
    matches!(error, ImageError::Record { source, .. } if source.is::<Damage>())
}

/// A database's file, its log and the log's index.
pub(super) fn files_of(path: &Path) -> [PathBuf; 3] {
    ["db", "db-wal", "db-shm"].map(|extension| path.with_extension(extension))
}

/// A free name in the `lost+found` beside a record.
pub(super) fn salvage_path(path: &Path) -> Result<PathBuf> {
    let directory = path.with_file_name("lost+found");
    fs::DirBuilder::new().mode(0o700).recursive(true).create(&directory).io_context("create", &directory)?;
    let stem = format!("{}-{}", path.file_name().unwrap_or_default().display(), Timestamp::now());
    let mut free = directory.join(&stem);
    for attempt in 1.. {
        if free.symlink_metadata().is_err() {
            break;
        }
        free = directory.join(format!("{stem}.{attempt}"));
    }
    Ok(free)
}

/// Moves one of the records to `lost+found`, if it is there.
pub(crate) fn set_aside(path: &Path) -> Result<()> {
    match path.symlink_metadata() {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        _ => fs::rename(path, salvage_path(path)?).io_context("move", path),
    }
}

impl Db {
    pub(super) fn damaged(path: &Path, reason: &str) -> ImageError {
        ImageError::Record { place: path.to_owned(), source: Damage(reason.into()).into() }
    }

    /// Why a database cannot be opened, if one of its files is lost or is something else. SQLite does not say.
    pub(super) fn fault_in_files(path: &Path) -> Option<ImageError> {
        for file in files_of(path) {
            if file.symlink_metadata().is_ok() && !file.is_file() {
                return Some(Self::damaged(&file, "it is not a file"));
            }
        }
        matches!(path.try_exists(), Ok(false)).then(|| Self::damaged(path, "it is missing"))
    }

    /// Reads every page, and compares each index with its table.
    pub(crate) fn check_integrity(&self) -> Result<()> {
        match self.one::<String>("PRAGMA integrity_check(1)", [])? {
            Some(answer) if answer != "ok" => Err(Self::damaged(&self.path, "it is damaged")),
            _ => Ok(()),
        }
    }

    /// Empties the file whatever it holds. Other processes may have it open.
    pub(super) fn reset(&self, schema: &str) -> Result<()> {
        let set_reset = |is_on| {
            self.with_context(|| Ok(self.connection.set_db_config(DbConfig::SQLITE_DBCONFIG_RESET_DATABASE, is_on)?))
        };
        self.connection.flush_prepared_statement_cache();
        set_reset(true)?;
        let emptied = self.batch("VACUUM");
        set_reset(false)?;
        emptied?;
        self.seal()?;
        self.transaction(|| self.batch(&format!("{schema}; PRAGMA user_version = {FORMAT}")))
    }

    /// Writes a copy that takes the place of any at `path`, whole and durable.
    pub(super) fn copy_to(&self, path: &Path) -> Result<()> {
        let draft = path.with_extension("new");
        _ = fs::remove_file(&draft);
        let copied = self.with_context(|| Ok(super::uri(&draft, "mode=rwc")?));
        if let Err(error) = copied.and_then(|uri| self.run("VACUUM INTO ?", [uri])) {
            _ = fs::remove_file(&draft);
            return Err(error);
        }
        let permissions = fs::metadata(&self.path).map_or(Permissions::from_mode(0o600), |own| own.permissions());
        fs::set_permissions(&draft, permissions).io_context("write", &draft)?;
        File::open(&draft).and_then(|file| file.sync_all()).io_context("write", &draft)?;
        fs::rename(&draft, path).io_context("write", path)
    }

    /// Makes a copy of this the record at `path`. What was there goes to `lost+found`.
    pub(crate) fn install_at(&self, path: &Path) -> Result<()> {
        for file in files_of(path) {
            set_aside(&file)?;
        }
        self.copy_to(path)?;
        Self::connect(path, "mode=rw")?.seal()
    }
}
