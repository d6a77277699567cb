//! Who may use what is made in a repository: at least whoever may use its top directory, whatever the umask.

use std::fs::{self, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;

const STICKY: u32 = 0o1000;

#[derive(Clone, Copy, Debug)]
pub(super) enum Made {
    Directory,
    /// Files are replaced and never edited, so they need only be read.
    File,
    Lock,
}

#[derive(Debug)]
pub(super) struct Sharing {
    /// The permissions of group and others to pass on.
    granted: u32,
    umask: u32,
}

/// The system call cannot tell it without changing it for all threads.
fn umask() -> Option<u32> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    u32::from_str_radix(status.lines().find_map(|line| line.strip_prefix("Umask:"))?.trim(), 8).ok()
}

impl Sharing {
    pub(super) fn of(root: &Path) -> io::Result<Self> {
        let mode = root.metadata()?.mode();
        // Nothing is made writable by everyone, and a sticky directory does not let its users change each other's files.
        let passed_on = if mode & STICKY == 0 { 0o075 } else { 0o055 };
        Ok(Self { granted: mode & passed_on, umask: umask().unwrap_or(0o777) })
    }

    pub(super) fn bits(&self, made: Made) -> u32 {
        match made {
            Made::Directory => self.granted,
            Made::File => self.granted & 0o044,
            Made::Lock => self.granted & 0o066,
        }
    }

    /// Gives something new the permissions that the umask took from it. With the usual umask it makes no system call.
    pub(super) fn apply(&self, path: &Path, made: Made) -> io::Result<()> {
        let bits = self.bits(made);
        if bits & self.umask == 0 {
            return Ok(());
        }
        let mode = path.metadata()?.mode() & 0o7777;
        if mode & bits == bits {
            return Ok(());
        }
        match fs::set_permissions(path, Permissions::from_mode(mode | bits)) {
            // It is another user's lock, or the file system has no modes.
            Err(error) if matches!(error.kind(), ErrorKind::PermissionDenied | ErrorKind::Unsupported) => Ok(()),
            other => other,
        }
    }
}
