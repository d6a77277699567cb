//! The handle through which the paths that packages deliver are reached.
//!
//! Paths here are *real*: relative to the root, with no symbolic link before their last part. The kernel is never
//! asked to follow a link, so nothing can lead outside. [`Root::resolve`] follows links as a chroot would.

mod moves;
mod watch;

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Read};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use rustc_hash::FxHashMap;
use rustix::fs::{self, AtFlags, Gid, Mode, OFlags, Timespec, Timestamps, Uid};
use rustix::io::Errno;
use serde::{Deserialize, Serialize};
pub(crate) use watch::Observations;

use crate::error::{ImageError, IoContext, Result};

pub(crate) const MAX_LINKS: usize = 40;
/// The longest name that a file system takes.
pub(crate) const MAX_NAME_BYTES: usize = 255;
const MAX_OPEN_DIRECTORIES: usize = 128;
const OVERLAYFS_MAGIC: fs::FsWord = 0x794c_7630;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum FileType {
    Dir,
    File,
    Link,
    Other,
}

/// Permissions, and where they are to be set, owner and time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Attrs {
    pub(crate) mode: u32,
    pub(crate) owner: Option<(u32, u32)>,
    pub(crate) modified: Option<(i64, i64)>,
}

impl Attrs {
    /// These, with what `later` sets in their place.
    pub(crate) fn overridden_by(self, later: Self) -> Self {
        Self { mode: later.mode, owner: later.owner.or(self.owner), modified: later.modified.or(self.modified) }
    }

    pub(crate) fn set_on(self, file: &File) -> io::Result<()> {
        // A change of owner clears the set-id bits, so it comes first.
        if let Some((user, group)) = self.owner {
            fs::fchown(file, Some(Uid::from_raw(user)), Some(Gid::from_raw(group)))?;
        }
        fs::fchmod(file, Mode::from_raw_mode(self.mode))?;
        if let Some(time) = self.modified.map(|(tv_sec, tv_nsec)| Timespec { tv_sec, tv_nsec }) {
            fs::futimens(file, &Timestamps { last_access: time, last_modification: time })?;
        }
        Ok(())
    }
}

/// What is at a path.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Stat {
    pub(crate) file_type: FileType,
    pub(crate) mode: u32,
    pub(crate) owner: (u32, u32),
    pub(crate) size: u64,
    pub(crate) modified: (i64, i64),
    pub(crate) inode: (u64, u64),
    /// Its status time, which every change sets and nobody can set back.
    pub(crate) changed: (i64, i64),
    pub(crate) links: u64,
}

impl Stat {
    /// What it would take to make it so again.
    pub(crate) fn attrs(&self) -> Attrs {
        let modified = (self.file_type == FileType::File).then_some(self.modified);
        Attrs { mode: self.mode, owner: is_superuser().then_some(self.owner), modified }
    }

    /// Whether the type, size and time are the same. A move keeps those, and so can a careful edit.
    pub(crate) fn looks_like(&self, other: &Self) -> bool {
        (self.file_type, self.size, self.modified) == (other.file_type, other.size, other.modified)
    }

    /// Whether nothing at all has been done to it.
    pub(crate) fn is_untouched(&self, now: &Self) -> bool {
        self.looks_like(now) && (self.inode, self.changed) == (now.inode, now.changed)
    }
}

pub(crate) fn is_superuser() -> bool {
    static IS_SUPERUSER: std::sync::LazyLock<bool> = std::sync::LazyLock::new(|| rustix::process::geteuid().is_root());
    *IS_SUPERUSER
}

/// The directory and the last part of a path. The root is the empty path.
pub(crate) fn split(path: &str) -> (&str, &str) {
    path.rsplit_once('/').unwrap_or(("", path))
}

pub(crate) fn join(directory: &str, name: &str) -> String {
    if directory.is_empty() { name.to_owned() } else { [directory, name].join("/") }
}

/// The directories above a path, nearest first, without the root.
pub(crate) fn above(path: &str) -> impl Iterator<Item = &str> {
    path.rmatch_indices('/').map(|(at, _)| &path[..at])
}

/// Whether `path` is `directory` or lies below it.
pub(crate) fn is_within(path: &str, directory: &str) -> bool {
    path.strip_prefix(directory).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

#[derive(Debug)]
pub(crate) struct Root {
    path: PathBuf,
    top: Arc<OwnedFd>,
    directories: Mutex<FxHashMap<String, Arc<OwnedFd>>>,
    observations: Mutex<Option<Observations>>,
}

impl Root {
    pub(crate) fn open(path: &Path) -> Result<Self> {
        let top = fs::open(path, OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty());
        let path = std::path::absolute(path).io_context("find", path)?;
        let top = Arc::new(top.io_context("open", &path)?);
        Ok(Self { top, path, directories: Mutex::default(), observations: Mutex::default() })
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    fn directories(&self) -> MutexGuard<'_, FxHashMap<String, Arc<OwnedFd>>> {
        self.directories.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// To be called when a directory has been moved or removed.
    pub(crate) fn forget_directories(&self) {
        self.directories().clear();
    }

    fn directory(&self, path: &str) -> Result<Arc<OwnedFd>, Errno> {
        let known = |path: &str| self.directories().get(path).cloned().map(|handle| (path.len(), handle));
        let (mut reached, mut handle) =
            std::iter::once(path).chain(above(path)).find_map(known).unwrap_or((0, self.top.clone()));
        for name in path[reached..].split('/').filter(|name| !name.is_empty()) {
            let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
            handle = Arc::new(fs::openat(&handle, checked(name)?, flags, Mode::empty())?);
            reached += usize::from(reached > 0) + name.len();
            let mut directories = self.directories();
            if directories.len() >= MAX_OPEN_DIRECTORIES {
                directories.clear();
            }
            directories.insert(path[..reached].to_owned(), handle.clone());
        }
        Ok(handle)
    }

    fn in_parent<T>(&self, path: &str, act: impl FnOnce(&OwnedFd, &str) -> Result<T, Errno>) -> Result<T, Errno> {
        let (parent, name) = split(path);
        act(&*self.directory(parent)?, if name.is_empty() { "." } else { checked(name)? })
    }

    pub(crate) fn failed(&self, verb: &'static str, path: &str, error: impl Into<io::Error>) -> ImageError {
        ImageError::Io { verb, place: self.path.join(path), source: error.into() }
    }

    fn attempt<T>(
        &self,
        verb: &'static str,
        path: &str,
        act: impl FnOnce(&OwnedFd, &str) -> Result<T, Errno>,
    ) -> Result<T> {
        self.in_parent(path, act).map_err(|error| self.failed(verb, path, error))
    }

    pub(crate) fn stat(&self, path: &str) -> Result<Option<Stat>> {
        let found = match self.in_parent(path, |parent, name| stat_at(parent, name)) {
            Ok(found) => Some(found),
            Err(Errno::NOENT | Errno::NOTDIR | Errno::LOOP) => None,
            Err(error) => return Err(self.failed("examine", path, error)),
        };
        self.observe_stat(path, found);
        Ok(found)
    }

    pub(crate) fn exists(&self, path: &str) -> Result<bool> {
        Ok(self.stat(path)?.is_some())
    }

    pub(crate) fn file_type(&self, path: &str) -> Result<Option<FileType>> {
        Ok(self.stat(path)?.map(|found| found.file_type))
    }

    /// The real path of what `path` leads to, if that exists.
    pub(crate) fn resolve(&self, path: &str) -> Result<Option<String>> {
        let mut ahead: Vec<String> = path.rsplit('/').map(str::to_owned).collect();
        let (mut real, mut links) = (String::new(), 0);
        while let Some(name) = ahead.pop() {
            match name.as_str() {
                "" | "." => continue,
                ".." => {
                    real.truncate(split(&real).0.len());
                    continue;
                }
                // A link's target may have a part that no name can match.
                _ if name.len() > MAX_NAME_BYTES => return Ok(None),
                _ => {}
            }
            let next = join(&real, &name);
            match self.file_type(&next)? {
                Some(FileType::Link) if links < MAX_LINKS => {
                    let Ok(target) = self.read_link(&next)?.into_string() else { return Ok(None) };
                    real.truncate(if target.starts_with('/') { 0 } else { real.len() });
                    ahead.extend(target.rsplit('/').map(str::to_owned));
                    links += 1;
                }
                None | Some(FileType::Link) => return Ok(None),
                Some(_) => real = next,
            }
        }
        Ok(Some(real))
    }

    /// [`resolve`](Self::resolve), if it leads to something of this type.
    pub(crate) fn resolve_as(&self, path: &str, file_type: FileType) -> Result<Option<String>> {
        let Some(real) = self.resolve(path)? else { return Ok(None) };
        Ok((self.file_type(&real)? == Some(file_type)).then_some(real))
    }

    /// The real path of `path` itself, and what is there.
    pub(crate) fn find(&self, path: &str) -> Result<Option<(String, Stat)>> {
        if let Some(found) = self.stat(path)? {
            return Ok(Some((path.to_owned(), found)));
        }
        let (parent, name) = split(path);
        let Some(real) = self.resolve(parent)?.map(|parent| join(&parent, name)) else { return Ok(None) };
        Ok(self.stat(&real)?.map(|found| (real, found)))
    }

    pub(crate) fn read_link(&self, path: &str) -> Result<OsString> {
        let target = self.attempt("read", path, |parent, name| fs::readlinkat(parent, name, Vec::new()))?;
        Ok(OsString::from_vec(target.into_bytes()))
    }

    pub(crate) fn open_file(&self, path: &str) -> Result<File> {
        self.attempt("open", path, open_for_reading)
    }

    pub(crate) fn read(&self, path: &str) -> Result<Vec<u8>> {
        let (mut bytes, limit) = (Vec::new(), fatpkg_manifest::text::MAX_BYTES as u64);
        match self.open_file(path)?.take(limit + 1).read_to_end(&mut bytes) {
            Ok(size) if size as u64 > limit => Err(self.failed("read", path, Errno::FBIG)),
            Ok(_) => Ok(bytes),
            Err(error) => Err(self.failed("read", path, error)),
        }
    }

    /// The names in a directory, sorted.
    pub(crate) fn list(&self, path: &str) -> Result<Vec<OsString>> {
        let entries = |parent: &OwnedFd, name: &str| {
            let entries = fs::Dir::new(open_for_reading(parent, name)?)?;
            entries.map(|entry| Ok(OsString::from_vec(entry?.file_name().to_bytes().to_vec()))).collect()
        };
        let mut names: Vec<OsString> = self.attempt("list", path, entries)?;
        names.retain(|name| name != "." && name != "..");
        names.sort();
        self.observe_listing(path, &names);
        Ok(names)
    }

    /// A new file that only its owner can read.
    pub(crate) fn create(&self, path: &str) -> Result<File> {
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        self.attempt("create", path, |parent, name| fs::openat(parent, name, flags, Mode::RUSR | Mode::WUSR))
            .map(File::from)
    }

    /// A file to add to. If it is new, only its owner can read it.
    pub(crate) fn append(&self, path: &str) -> Result<File> {
        let flags = OFlags::WRONLY | OFlags::APPEND | OFlags::CREATE | OFlags::NOFOLLOW | OFlags::NONBLOCK;
        let open =
            |parent: &OwnedFd, name: &str| fs::openat(parent, name, flags | OFlags::CLOEXEC, Mode::RUSR | Mode::WUSR);
        self.attempt("open", path, open).map(File::from)
    }

    /// A new directory that only its owner can enter.
    pub(crate) fn make_dir(&self, path: &str) -> Result<()> {
        self.attempt("create", path, |parent, name| fs::mkdirat(parent, name, Mode::RWXU))
    }

    /// [`make_dir`](Self::make_dir) for each part that is not there.
    pub(crate) fn make_dirs(&self, path: &str) -> Result<()> {
        let chain: Vec<&str> = std::iter::once(path).chain(above(path)).collect();
        for directory in chain.into_iter().rev() {
            if self.stat(directory)?.is_none() {
                self.make_dir(directory)?;
            }
        }
        Ok(())
    }

    pub(crate) fn remove_dir(&self, path: &str) -> Result<()> {
        self.directories().remove(path);
        self.attempt("remove", path, |parent, name| fs::unlinkat(parent, name, AtFlags::REMOVEDIR))
    }

    /// Removes a file, if it is there.
    pub(crate) fn unlink(&self, path: &str) -> Result<()> {
        match self.in_parent(path, |parent, name| fs::unlinkat(parent, name, AtFlags::empty())) {
            Ok(()) | Err(Errno::NOENT) => Ok(()),
            Err(error) => Err(self.failed("remove", path, error)),
        }
    }

    /// Removes one of fatpkg's own directories with all that is in it, if it is there.
    pub(crate) fn remove_all(&self, path: &str) -> Result<()> {
        self.forget_directories();
        match self.file_type(path)? {
            Some(FileType::Dir) => {
                std::fs::remove_dir_all(self.path.join(path)).map_err(|it| self.failed("remove", path, it))
            }
            _ => Ok(()),
        }
    }

    /// Moves something: `act` gets the directory and name of each end.
    fn between<T>(
        &self,
        from: &str,
        to: &str,
        act: impl FnOnce(&OwnedFd, &str, &OwnedFd, &str) -> Result<T, Errno>,
    ) -> Result<T> {
        let moved = self.in_parent(from, |source, old| self.in_parent(to, |target, new| act(source, old, target, new)));
        moved.map_err(|error| {
            let error = io::Error::from(error);
            self.failed("move", from, io::Error::new(error.kind(), format!("to `{to}`: {error}")))
        })
    }

    pub(crate) fn rename(&self, from: &str, to: &str) -> Result<()> {
        self.between(from, to, |source, old, target, new| fs::renameat(source, old, target, new))
    }

    pub(crate) fn link(&self, existing: &str, path: &str) -> Result<()> {
        self.attempt("link to", existing, |source, old| {
            self.in_parent(path, |target, new| fs::linkat(source, old, target, new, AtFlags::empty()))
        })
    }

    pub(crate) fn symlink(&self, target: &str, path: &str) -> Result<()> {
        self.attempt("create", path, |parent, name| fs::symlinkat(target, parent, name))
    }

    pub(crate) fn set_attrs(&self, path: &str, attrs: Attrs) -> Result<()> {
        let open = |parent: &OwnedFd, name: &str| match open_for_reading(parent, name) {
            // Its owner cannot read it. Root always can, so this is never done with more rights than the owner's.
            Err(Errno::ACCESS) => {
                fs::chmodat(parent, name, Mode::RUSR, AtFlags::empty()).and_then(|()| open_for_reading(parent, name))
            }
            result => result,
        };
        let verb = "set the owner and mode of";
        attrs.set_on(&self.attempt(verb, path, open)?).map_err(|error| self.failed(verb, path, error))
    }

    /// Equal for directories between which a file can be renamed.
    pub(crate) fn mount(&self, path: &str) -> Result<(u64, u64)> {
        let identify = |handle: Arc<OwnedFd>| {
            let mount = match fs::statx(&handle, "", AtFlags::EMPTY_PATH, fs::StatxFlags::MNT_ID) {
                // An old kernel, or a container's filter.
                Err(Errno::NOSYS | Errno::PERM | Errno::INVAL) => 0,
                found => found?.stx_mnt_id,
            };
            Ok((fs::fstat(&handle)?.st_dev as _, mount))
        };
        self.directory(path).and_then(identify).map_err(|error| self.failed("examine", path, error))
    }

    pub(crate) fn is_on_overlay(&self, path: &str) -> Result<bool> {
        self.attempt("examine", path, |parent, _| Ok(fs::fstatfs(parent)?.f_type == OVERLAYFS_MAGIC))
    }

    /// Makes one file or directory durable.
    pub(crate) fn sync(&self, path: &str) -> Result<()> {
        self.attempt("sync", path, |parent, name| fs::fsync(open_for_reading(parent, name)?))
    }

    /// Makes everything durable on the file system that holds `path`.
    pub(crate) fn sync_file_system(&self, path: &str) -> Result<()> {
        self.attempt("sync", path, |parent, name| fs::syncfs(open_for_reading(parent, name)?))
    }
}

impl ImageError {
    pub(crate) fn io_kind(&self) -> Option<io::ErrorKind> {
        if let Self::Io { source, .. } = self { Some(source.kind()) } else { None }
    }
}

#[allow(clippy::unnecessary_cast, reason = "the fields' types differ between architectures")]
fn stat_at(parent: impl AsFd, name: impl rustix::path::Arg) -> Result<Stat, Errno> {
    let stat = fs::statat(parent, name, AtFlags::SYMLINK_NOFOLLOW)?;
    let file_type = match fs::FileType::from_raw_mode(stat.st_mode) {
        fs::FileType::Directory => FileType::Dir,
        fs::FileType::RegularFile => FileType::File,
        fs::FileType::Symlink => FileType::Link,
        _ => FileType::Other,
    };
    Ok(Stat {
        file_type,
        mode: stat.st_mode & 0o7777,
        owner: (stat.st_uid, stat.st_gid),
        size: stat.st_size as u64,
        modified: (stat.st_mtime as i64, stat.st_mtime_nsec as i64),
        inode: (stat.st_dev as u64, stat.st_ino as u64),
        changed: (stat.st_ctime as i64, stat.st_ctime_nsec as i64),
        links: stat.st_nlink as u64,
    })
}

/// The journal is read back from disk, so its paths are not taken on trust either.
fn checked(name: &str) -> Result<&str, Errno> {
    if name == ".." { Err(Errno::INVAL) } else { Ok(name) }
}

fn open_for_reading(parent: &OwnedFd, name: &str) -> Result<File, Errno> {
    let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
    fs::openat(parent, name, flags, Mode::empty()).map(File::from)
}
