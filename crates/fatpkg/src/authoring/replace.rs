//! Writing a file so that it is never seen half written.

use std::fs::Permissions;
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::Path;

use miette::{Context, IntoDiagnostic};

/// Creates or replaces the file that `path` leads to, keeping its mode and, where allowed, its owner.
pub(super) fn replace(path: &Path, content: &str) -> miette::Result<()> {
    write(path, content).into_diagnostic().wrap_err_with(|| format!("cannot write `{}`", path.display()))
}

fn write(path: &Path, content: &str) -> io::Result<()> {
    let old = path.metadata().ok();
    let is_descriptor = ["/dev/fd", "/dev/stdout", "/dev/stderr", "/proc"].iter().any(|it| path.starts_with(it));
    if is_descriptor || old.as_ref().map_or(path.is_symlink(), |old| !old.is_file()) {
        return std::fs::write(path, content);
    }
    let path = path.canonicalize().or_else(|_| std::path::absolute(path))?;
    let directory = path.parent().unwrap_or(&path);
    let mut new = tempfile::Builder::new().permissions(Permissions::from_mode(0o666)).tempfile_in(directory)?;
    if let Some(old) = &old {
        _ = fchown(new.as_file(), Some(old.uid()), Some(old.gid()));
        new.as_file().set_permissions(old.permissions())?;
    }
    new.write_all(content.as_bytes())?;
    if old.is_some() {
        new.as_file().sync_data()?;
    }
    new.persist(&path).map(drop).map_err(|failure| failure.error)
}
