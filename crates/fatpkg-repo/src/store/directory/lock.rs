//! Lock files.

use std::io;
use std::os::fd::OwnedFd;
use std::path::Path;

use rustix::fs::{FlockOperation, Mode, OFlags};
use rustix::io::{Errno, retry_on_intr};

use crate::store::LockMode;

/// Opens a lock file, which is made if need be. NFS gives an exclusive lock only on a file that is open for writing.
pub(super) fn open(path: &Path, mode: LockMode) -> io::Result<OwnedFd> {
    let flags = OFlags::NOFOLLOW | OFlags::CLOEXEC;
    match rustix::fs::open(path, flags | OFlags::RDWR | OFlags::CREATE, Mode::from_raw_mode(0o666)) {
        // On a local file system, `flock` takes a file that only another user may write.
        Err(Errno::ACCESS) if mode != LockMode::Pkg5 => {
            rustix::fs::open(path, flags | OFlags::RDONLY, Mode::empty()).map_err(|_| Errno::ACCESS.into())
        }
        opened => Ok(opened?),
    }
}

/// A lock that is held until this is dropped.
pub(super) struct FileLock(OwnedFd);

impl FileLock {
    /// Waits for the lock. `None` only for [`LockMode::TryExclusive`].
    pub(super) fn take(file: OwnedFd, mode: LockMode) -> io::Result<Option<Self>> {
        let lock = || match mode {
            LockMode::Shared => rustix::fs::flock(&file, FlockOperation::LockShared),
            LockMode::Exclusive => rustix::fs::flock(&file, FlockOperation::LockExclusive),
            LockMode::TryExclusive => rustix::fs::flock(&file, FlockOperation::NonBlockingLockExclusive),
            LockMode::Pkg5 => rustix::fs::fcntl_lock(&file, FlockOperation::LockExclusive),
        };
        match retry_on_intr(lock) {
            Ok(()) => Ok(Some(Self(file))),
            Err(Errno::WOULDBLOCK) if mode == LockMode::TryExclusive => Ok(None),
            Err(error) => Err(error.into()),
        }
    }
}

impl Drop for FileLock {
    fn drop(&mut self) {
        // Closing is not enough: a child that was forked meanwhile shares the lock until it runs its program.
        let _ = rustix::fs::flock(&self.0, FlockOperation::Unlock);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lock_ends_though_its_descriptor_was_inherited() {
        let directory = tempfile::tempdir().unwrap();
        let file = || open(&directory.path().join("lock"), LockMode::Exclusive).unwrap();
        let is_free = || FileLock::take(file(), LockMode::TryExclusive).unwrap().is_some();
        let own = file();
        assert!(rustix::fs::fcntl_getfl(&own).unwrap().contains(OFlags::RDWR));
        let _inherited = own.try_clone().unwrap();
        let lock = FileLock::take(own, LockMode::Exclusive).unwrap();
        assert!(!is_free());
        drop(lock);
        assert!(is_free());
    }
}
