//! Copying and changing files in a build directory.

use std::fs::Permissions;
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use crate::error::Result;

/// Copies what is in one directory into another, in place of what that has.
pub(crate) fn copy_into(from: &Path, to: &Path, place_file: fn(&Path, &Path) -> io::Result<()>) -> Result<()> {
    for entry in walkdir::WalkDir::new(from).min_depth(1) {
        let entry = entry.map_err(io::Error::from)?;
        let copy = to.join(entry.path().strip_prefix(from).unwrap_or(entry.path()));
        // Nothing is written through a link that an earlier distfile left.
        if copy.symlink_metadata().is_ok_and(|old| !old.is_dir()) {
            fs_err::remove_file(&copy)?;
        }
        if entry.file_type().is_dir() {
            fs_err::create_dir_all(&copy)?;
        } else if entry.file_type().is_symlink() {
            fs_err::os::unix::fs::symlink(fs_err::read_link(entry.path())?, &copy)?;
        } else if entry.file_type().is_file() {
            place_file(entry.path(), &copy)?;
        }
    }
    Ok(())
}

/// Keeps the time, or make would rebuild what the authors generated.
pub(crate) fn copy_file(from: &Path, to: &Path) -> io::Result<()> {
    fs_err::copy(from, to)?;
    std::fs::File::open(to)?.set_modified(fs_err::metadata(from)?.modified()?)
}

/// Gives a file new content, even a read-only one. It keeps its mode and its hard links.
pub(crate) fn overwrite(file: &Path, content: &[u8]) -> io::Result<()> {
    let permissions = fs_err::metadata(file)?.permissions();
    fs_err::set_permissions(file, Permissions::from_mode(0o600))?;
    fs_err::write(file, content)?;
    fs_err::set_permissions(file, permissions)
}
