//! The locks that `useradd`, `passwd` and their kin take, inside the image.
//!
//! There are two kinds. `lckpwdf` holds an fcntl lock on `etc/.pwd.lock`. shadow-utils also makes a `NAME.lock` with its
//! process id beside each file, and takes only those under `--prefix`.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::time::{Duration, Instant};

use rustix::fs::{self, AtFlags, FlockOperation, Mode, OFlags};
use rustix::io::Errno;
use rustix::process::{self, Flock, FlockType, Pid};

use crate::error::{ImageError, Result};
use crate::image::RECORDS;
use crate::root::{FileType, Root, is_within, join};

const PWD_LOCK: &str = ".pwd.lock";
/// Each file with its lock, in the order that `useradd` takes them.
const PID_LOCKS: [(&str, &str); 4] =
    [("passwd", "passwd.lock"), ("group", "group.lock"), ("gshadow", "gshadow.lock"), ("shadow", "shadow.lock")];
/// A lock is written here first, so that none is ever seen without its process id.
const DRAFT: &str = ".fatpkg.lock";
/// The sticky bit marks a `.pwd.lock` as fatpkg's own, so that one left by a killed process is removed too.
const OWN_MODE: u32 = 0o1600;
/// As long as `lckpwdf` waits.
const PATIENCE: Duration = Duration::from_secs(15);
const PAUSE: Duration = Duration::from_millis(20);

/// While this lives, no account tool changes the image's account files. Its files are in `etc` until it is dropped, so
/// it must be dropped before `etc` itself is removed. A process must not hold two for one image.
#[derive(Debug, Default)]
#[must_use = "the locks are released when this is dropped"]
pub(crate) struct AccountsLock {
    etc: Option<File>,
    pwd_lock: Option<File>,
    /// The names in `etc` to remove at the end.
    made: Vec<&'static str>,
}

/// Takes the locks, waiting up to 15 seconds, and else fails with [`ImageError::Locked`]. The image's own lock must be
/// held. Where there are no account files, nothing is made.
pub(crate) fn lock(root: &Root) -> Result<AccountsLock> {
    lock_within(root, PATIENCE)
}

/// Whether a name in `etc` is that of one of the locks.
pub(crate) fn is_lock_name(name: &str) -> bool {
    name == PWD_LOCK || is_pid_lock_name(name)
}

/// Whether a name in `etc` is that of a lock which is held for as long as the file exists.
pub(crate) fn is_pid_lock_name(name: &str) -> bool {
    name == DRAFT || PID_LOCKS.iter().any(|(_, lock)| name == *lock)
}

fn lock_within(root: &Root, patience: Duration) -> Result<AccountsLock> {
    let Some(etc) = root.resolve_as("etc", FileType::Dir)? else { return Ok(AccountsLock::default()) };
    if root.resolve(RECORDS)?.is_some_and(|records| is_within(&etc, &records)) {
        return Ok(AccountsLock::default());
    }
    let deadline = Instant::now() + patience;
    loop {
        // Nothing is held between attempts, since the tools do not all take the locks in one order.
        match attempt(root, &etc)? {
            Ok(lock) => return Ok(lock),
            Err(holder) if Instant::now() >= deadline => return Err(ImageError::Locked(holder)),
            Err(_) => std::thread::sleep(PAUSE),
        }
    }
}

/// Gives the locks, or says who has one of them.
fn attempt(root: &Root, etc: &str) -> Result<Result<AccountsLock, String>> {
    let exists = |name: &str| Ok::<_, ImageError>(root.stat(&join(etc, name))?.is_some());
    let mut wanted = Vec::new();
    for (file, name) in PID_LOCKS {
        if exists(file)? || exists(name)? {
            wanted.push(name);
        }
    }
    let mut lock = AccountsLock::default();
    if wanted.is_empty() && !exists(PWD_LOCK)? {
        return Ok(Ok(lock));
    }
    let directory = root.open_file(etc)?;
    lock.etc = Some(directory.try_clone().map_err(|error| root.failed("open", etc, error))?);
    for name in [PWD_LOCK].into_iter().chain(wanted) {
        let path = join(etc, name);
        // No tool can lock anything but a file.
        if root.file_type(&path)?.is_some_and(|found| found != FileType::File) {
            continue;
        }
        let taken =
            if name == PWD_LOCK { lock.take_pwd_lock(&directory) } else { lock.take_pid_lock(&directory, name) };
        match taken {
            Ok(None) => {}
            Ok(Some(holder)) => {
                return Ok(Err(format!("{holder}, which holds `{}`", root.path().join(path).display())));
            }
            Err(error) if is_unwritable(&error) => {}
            Err(error) => return Err(root.failed("lock", &path, error)),
        }
    }
    Ok(Ok(lock))
}

/// Where no lock can be written, neither can a new account file, and a full disk must not stop a removal.
fn is_unwritable(error: &io::Error) -> bool {
    use ErrorKind::{PermissionDenied, QuotaExceeded, ReadOnlyFilesystem, StorageFull};
    matches!(error.kind(), PermissionDenied | QuotaExceeded | ReadOnlyFilesystem | StorageFull)
}

fn open(etc: &File, name: &str, flags: OFlags, mode: u32) -> Result<File, Errno> {
    let flags = flags | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
    fs::openat(etc, name, flags, Mode::from_raw_mode(mode)).map(File::from)
}

fn remove(etc: &File, name: &str) -> Result<(), Errno> {
    match fs::unlinkat(etc, name, AtFlags::empty()) {
        Err(Errno::NOENT) => Ok(()),
        other => other,
    }
}

/// Each of these gives the holder if the lock is taken.
impl AccountsLock {
    fn take_pwd_lock(&mut self, etc: &File) -> io::Result<Option<String>> {
        let file = open(etc, PWD_LOCK, OFlags::WRONLY | OFlags::CREATE, OWN_MODE)?;
        match fs::fcntl_lock(&file, FlockOperation::NonBlockingLockExclusive) {
            Ok(()) => {}
            Err(Errno::AGAIN | Errno::ACCESS) => {
                let held = process::fcntl_getlk(&file, &Flock::from(FlockType::WriteLock))?;
                return Ok(Some(describe(held.and_then(|it| it.pid))));
            }
            Err(error) => return Err(error.into()),
        }
        if fs::fstat(&file)?.st_mode & 0o7777 == OWN_MODE {
            self.made.push(PWD_LOCK);
        }
        self.pwd_lock = Some(file);
        Ok(None)
    }

    fn take_pid_lock(&mut self, etc: &File, name: &'static str) -> io::Result<Option<String>> {
        match open(etc, name, OFlags::RDONLY, 0) {
            Err(Errno::NOENT) => {}
            opened => match read_pid(opened?)? {
                Some(pid) if is_running(pid) => return Ok(Some(describe(Some(pid)))),
                Some(_) => remove(etc, name)?,
                None => return Ok(Some("a program that left no process id (if none runs, remove the file)".into())),
            },
        }
        remove(etc, DRAFT)?;
        let published = publish_pid(etc, name);
        remove(etc, DRAFT)?;
        match published {
            Ok(()) => self.made.push(name),
            Err(error) if error.kind() == ErrorKind::AlreadyExists => return Ok(Some(describe(None))),
            Err(error) => return Err(error),
        }
        Ok(None)
    }
}

fn publish_pid(etc: &File, name: &str) -> io::Result<()> {
    let mut draft = open(etc, DRAFT, OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL, 0o600)?;
    draft.write_all(format!("{}\0", std::process::id()).as_bytes())?;
    // After a power failure, an empty lock would never be known as stale.
    draft.sync_data()?;
    Ok(fs::linkat(etc, DRAFT, etc, name, AtFlags::empty())?)
}

fn read_pid(file: File) -> io::Result<Option<Pid>> {
    let mut bytes = Vec::new();
    file.take(32).read_to_end(&mut bytes)?;
    let number = String::from_utf8_lossy(&bytes).trim_matches(['\0', '\n', ' ']).parse::<i32>();
    Ok(number.ok().filter(|number| *number > 0).and_then(Pid::from_raw))
}

/// This process's own id is that of an earlier one: in a container, every run may get the same.
fn is_running(pid: Pid) -> bool {
    let status = std::fs::read_to_string(format!("/proc/{}/status", pid.as_raw_nonzero())).unwrap_or_default();
    pid != process::getpid() && process::test_kill_process(pid) != Err(Errno::SRCH) && !status.contains("\nState:\tZ")
}

fn describe(pid: Option<Pid>) -> String {
    let Some(pid) = pid.map(Pid::as_raw_nonzero) else { return "another process".into() };
    match std::fs::read_to_string(format!("/proc/{pid}/comm")) {
        Ok(name) => format!("process {pid} (`{}`)", name.trim_end()),
        Err(_) => format!("process {pid}"),
    }
}

impl Drop for AccountsLock {
    fn drop(&mut self) {
        let Some(etc) = &self.etc else { return };
        for name in self.made.iter().rev() {
            // One that stays is stale, and the next to want it removes it.
            _ = remove(etc, name);
        }
    }
}

#[cfg(test)]
#[allow(clippy::unwrap_used)]
mod tests {
    use super::*;

    fn image(files: &[(&str, &str)]) -> (tempfile::TempDir, Root) {
        let directory = tempfile::tempdir().unwrap();
        std::fs::create_dir(directory.path().join("etc")).unwrap();
        for (name, text) in files {
            std::fs::write(directory.path().join("etc").join(name), text).unwrap();
        }
        let root = Root::open(directory.path()).unwrap();
        (directory, root)
    }

    #[test]
    fn locks_come_and_go_and_stale_ones_with_them() {
        let (_directory, root) = image(&[("passwd", ""), ("group", ""), ("group.lock", "2147483646\0")]);
        let held = lock(&root).unwrap();
        assert_eq!(root.list("etc").unwrap(), [".pwd.lock", "group", "group.lock", "passwd", "passwd.lock"]);
        assert_eq!(root.read("etc/group.lock").unwrap(), format!("{}\0", std::process::id()).as_bytes());
        drop(held);
        assert_eq!(root.list("etc").unwrap(), ["group", "passwd"]);
    }

    #[test]
    fn a_living_holder_is_named_and_its_files_stay() {
        let (_directory, root) = image(&[(".pwd.lock", ""), ("passwd", ""), ("shadow.lock", "1\n")]);
        let error = lock_within(&root, Duration::ZERO).unwrap_err().to_string();
        assert!(error.contains("by process 1") && error.ends_with("etc/shadow.lock`"), "{error}");
        assert_eq!(root.list("etc").unwrap(), [".pwd.lock", "passwd", "shadow.lock"]);
    }

    #[test]
    fn nothing_is_made_without_account_files() {
        let (_directory, root) = image(&[("motd", "")]);
        let _held = lock(&root).unwrap();
        assert_eq!(root.list("etc").unwrap(), ["motd"]);
    }
}
