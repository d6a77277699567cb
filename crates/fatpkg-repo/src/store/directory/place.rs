//! Putting finished files in place, also where that is on another file system than the scratch directory.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD, FallocateFlags, Mode, OFlags, RenameFlags};
use rustix::io::Errno;
use tempfile::TempPath;

use super::sharing::Made;
use super::{Directory, if_present};
use crate::layout::TEMPORARY;
use crate::payload::sha1_hex;

fn parent(path: &Path) -> &Path {
    path.parent().unwrap_or(path)
}

/// Where a copy of the object at `from` waits to become `to`.
pub(super) fn waiting_copy(from: &str, to: &Path) -> PathBuf {
    to.with_file_name(format!("{TEMPORARY}{}", sha1_hex(from.as_bytes())))
}

impl Directory {
    /// Runs `create`, first making the directories above `path` if it turns out that they are missing.
    pub(super) fn creating<T>(&self, path: &Path, create: impl Fn() -> io::Result<T>) -> io::Result<T> {
        self.mark_unsynced(parent(path));
        match create() {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                self.create_directories(parent(path))?;
                create()
            }
            result => result,
        }
    }

    pub(super) fn create_directories(&self, directory: &Path) -> io::Result<()> {
        let mut created = fs::create_dir(directory);
        if let (Err(error), Some(above)) = (&created, directory.parent())
            && error.kind() == ErrorKind::NotFound
        {
            self.create_directories(above)?;
            created = fs::create_dir(directory);
        }
        match created {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(()),
            Err(error) => Err(error),
            Ok(()) => {
                self.mark_unsynced(parent(directory));
                // Whoever finds the directory there takes it to be shared.
                self.share(directory, Made::Directory).inspect_err(|_| _ = fs::remove_dir(directory))
            }
        }
    }

    /// Makes a directory if it is missing, and gives the device that it is on.
    pub(super) fn device_of(&self, directory: &Path) -> io::Result<u64> {
        if let Some(info) = if_present(directory.metadata())? {
            return Ok(info.dev());
        }
        self.create_directories(directory)?;
        Ok(directory.metadata()?.dev())
    }

    /// A synced temporary file in `directory`.
    pub(super) fn write_temporary(&self, directory: &Path, mut content: impl Read) -> io::Result<TempPath> {
        let mut builder = tempfile::Builder::new();
        builder.prefix(TEMPORARY).permissions(fs::Permissions::from_mode(0o666));
        let mut file = builder.tempfile_in(directory)?;
        io::copy(&mut content, file.as_file_mut())?;
        self.share(file.path(), Made::File)?;
        file.as_file().sync_all()?;
        Ok(file.into_temp_path())
    }

    /// A copy of `file` that can be renamed to `path`.
    pub(super) fn copy_beside(&self, file: &Path, path: &Path) -> io::Result<TempPath> {
        self.create_directories(parent(path))?;
        self.write_temporary(parent(path), File::open(file)?)
    }

    /// Puts `file` at `path`, whatever is there. If that takes a copy, `file` is left.
    pub(super) fn replace(&self, file: &Path, path: &Path) -> io::Result<()> {
        match self.creating(path, || fs::rename(file, path)) {
            Err(error) if error.kind() == ErrorKind::CrossesDevices => {
                Ok(self.copy_beside(file, path)?.persist(path)?)
            }
            other => other,
        }
    }

    /// Puts `file` at `path`, or returns `false` if that is taken.
    pub(super) fn add(&self, file: &Path, path: &Path) -> io::Result<bool> {
        match self.add_without_copying(file, path) {
            Err(error) if error.kind() == ErrorKind::CrossesDevices => {
                self.add_without_copying(&self.copy_beside(file, path)?, path)
            }
            other => other,
        }
    }

    fn add_without_copying(&self, file: &Path, path: &Path) -> io::Result<bool> {
        match self.creating(path, || Ok(rustix::fs::renameat_with(CWD, file, CWD, path, RenameFlags::NOREPLACE)?)) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(false),
            // NFS, for one, cannot rename on that condition.
            Err(_) => self.link(file, path),
            Ok(()) => Ok(true),
        }
    }

    /// Links `file` at `path`, or returns `false` if that is taken.
    pub(super) fn link(&self, file: &Path, path: &Path) -> io::Result<bool> {
        match self.creating(path, || Ok(rustix::fs::linkat(CWD, file, CWD, path, AtFlags::SYMLINK_FOLLOW)?)) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(false),
            other => other.map(|()| true),
        }
    }
}

/// Writes over a file, in the blocks that it has. If those are too few and there are no more, it stays as it was.
pub(super) fn overwrite(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let flags = OFlags::WRONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
    let mut file = File::from(rustix::fs::open(path, flags, Mode::empty())?);
    let (info, length) = (file.metadata()?, bytes.len() as u64);
    // Another link may be a backup's.
    if info.nlink() > 1 {
        return Err(Errno::NOSPC.into());
    }
    if length > info.blocks() * 512 {
        rustix::fs::fallocate(&file, FallocateFlags::KEEP_SIZE, 0, length).map_err(|_| Errno::NOSPC)?;
    }
    file.write_all(bytes)?;
    file.set_len(length)?;
    file.sync_all()
}
