//! Who may use what is made in a repository: at least whoever may use its top directory, whatever the umask.

use std::fs::{self, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{MetadataExt, PermissionsExt, lchown};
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
    /// The top directory's group, if that has more permissions than others and is not this process's own.
    group: Option<u32>,
}

/// The system call cannot tell it without changing it for all threads.
fn umask() -> Option<u32> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    u32::from_str_radix(status.lines().find_map(|line| line.strip_prefix("Umask:"))?.trim(), 8).ok()
}

impl Sharing {
    pub(super) fn of(root: &Path) -> io::Result<Self> {
        let top = root.metadata()?;
        let mode = top.mode();
        // Nothing is made writable by everyone, and a sticky directory does not let its users change each other's files.
        let passed_on = if mode & STICKY == 0 { 0o075 } else { 0o055 };
        let granted = mode & passed_on;
        let needs_group = (granted >> 3) & !granted != 0 && top.gid() != rustix::process::getegid().as_raw();
        Ok(Self { granted, umask: umask().unwrap_or(0o777), group: needs_group.then_some(top.gid()) })
    }

    /// What a file from elsewhere must allow to be linked. Its group may be any.
    pub(super) fn reader_bits(&self) -> u32 {
        if self.bits(Made::File) == 0 { 0 } else { 0o044 }
    }

    fn bits(&self, made: Made) -> u32 {
        match made {
            Made::Directory => self.granted,
            Made::File => self.granted & 0o044,
            Made::Lock => self.granted & 0o066,
        }
    }

    /// Gives something new the group, and the permissions that the umask took from it. With the usual umask and group
    /// it makes no system call.
    pub(super) fn apply(&self, path: &Path, made: Made) -> io::Result<()> {
        let mut bits = self.bits(made);
        if bits & self.umask == 0 && self.group.is_none() {
            return Ok(());
        }
        let info = path.metadata()?;
        if self.group.is_some_and(|group| group != info.gid()) && !is_allowed(lchown(path, None, self.group))? {
            // This user is not in the group, whose members must then read as others. The top directory keeps out the rest.
            bits = (bits | bits >> 3) & 0o055;
        }
        let mode = info.mode() & 0o7777;
        if mode & bits != bits {
            is_allowed(fs::set_permissions(path, Permissions::from_mode(mode | bits)))?;
        }
        Ok(())
    }
}

/// `false` for another user's lock, a group that this user cannot give, or a file system with no modes.
fn is_allowed(change: io::Result<()>) -> io::Result<bool> {
    use ErrorKind::{InvalidInput, PermissionDenied, Unsupported};
    match change {
        Ok(()) => Ok(true),
        Err(error) if matches!(error.kind(), PermissionDenied | Unsupported | InvalidInput) => Ok(false),
        Err(error) => Err(error),
    }
}
