//! A repository in a directory.

use std::collections::BTreeSet;
use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind, Read, Write};
use std::mem::MaybeUninit;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use rayon::prelude::*;
use rustix::fs::{AtFlags, CWD, FlockOperation, Mode, OFlags, RawDir, RenameFlags};
use tempfile::TempDir;

use super::{ETag, LinkOutcome, LockGuard, LockMode, ReadStore, Stream, Swap, WriteStore};
use crate::error::{At, RepoError, Result};
use crate::layout::SCRATCH;

/// Up to this many paths are synced one by one, which does not wait for what other programs have written.
/// For more, syncing the whole file system is much faster.
const SYNC_SINGLY: usize = 12;

#[derive(Debug)]
pub(crate) struct Directory {
    root: PathBuf,
    /// What `flush` has to sync. It stops growing once it is past `SYNC_SINGLY`.
    unsynced: Mutex<BTreeSet<PathBuf>>,
}

fn tag(info: &Metadata) -> ETag {
    ETag(format!("{}-{}-{}.{}", info.ino(), info.len(), info.mtime(), info.mtime_nsec()))
}

fn if_present<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => Ok(None),
        other => other.map(Some),
    }
}

impl Directory {
    pub(crate) fn new(root: &Path) -> Self {
        Self { root: root.to_owned(), unsynced: Mutex::default() }
    }

    fn path(&self, key: &str) -> Result<PathBuf> {
        if key.starts_with('/') || key.split('/').any(|part| part == "..") {
            let reason = format!("it refers to `{key}`, which is outside it");
            return Err(RepoError::Damaged { place: self.root.display().to_string(), reason });
        }
        Ok(self.root.join(key))
    }

    fn mark_unsynced(&self, path: Option<&Path>) {
        let mut unsynced = self.unsynced.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(path) = path
            && unsynced.len() <= SYNC_SINGLY
        {
            unsynced.insert(path.to_owned());
        }
    }

    /// Runs `create`, first making the directories above `path` if it turns out that they are missing.
    fn creating<T>(&self, path: &Path, create: impl Fn() -> io::Result<T>) -> io::Result<T> {
        self.mark_unsynced(path.parent());
        match (create(), path.parent()) {
            (Err(error), Some(parent)) if error.kind() == ErrorKind::NotFound => {
                for new in parent.ancestors().take_while(|each| !each.exists()) {
                    self.mark_unsynced(new.parent());
                }
                fs::create_dir_all(parent)?;
                create()
            }
            (result, _) => result,
        }
    }

    /// Links `file` at `path`, or returns `false` if that is taken.
    fn link(&self, file: &Path, path: &Path) -> io::Result<bool> {
        match self.creating(path, || Ok(rustix::fs::linkat(CWD, file, CWD, path, AtFlags::SYMLINK_FOLLOW)?)) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(false),
            other => other.map(|()| true),
        }
    }

    fn sync<'a>(&self, paths: impl ExactSizeIterator<Item = &'a PathBuf>) -> Result<()> {
        if paths.len() > SYNC_SINGLY {
            return File::open(&self.root).and_then(|root| Ok(rustix::fs::syncfs(root)?)).at("sync", &self.root);
        }
        for path in paths {
            if_present(File::open(path).and_then(|file| file.sync_all())).at("sync", path)?;
        }
        Ok(())
    }

    fn open_file(&self, path: &Path) -> Result<Option<(File, Metadata)>> {
        // Opening a pipe must not wait for a writer.
        let opened = rustix::fs::open(path, OFlags::RDONLY | OFlags::NONBLOCK | OFlags::CLOEXEC, Mode::empty());
        let Some(file) = if_present(opened.map(File::from).map_err(Into::into)).at("read", path)? else {
            return Ok(None);
        };
        let info = file.metadata().at("read", path)?;
        if info.is_file() { Ok(Some((file, info))) } else { Err(io::Error::other("it is not a file")).at("read", path) }
    }
}

impl ReadStore for Directory {
    fn describe(&self, key: &str) -> String {
        if key.is_empty() { self.root.display().to_string() } else { self.root.join(key).display().to_string() }
    }

    fn local_path(&self, key: &str) -> Option<PathBuf> {
        self.path(key).ok()
    }

    fn read(&self, key: &str) -> Result<Option<(Vec<u8>, ETag)>> {
        let path = self.path(key)?;
        let Some((file, info)) = self.open_file(&path)? else { return Ok(None) };
        let mut bytes = Vec::new();
        bytes.try_reserve_exact(info.len() as usize).map_err(io::Error::from).at("read", &path)?;
        // Files are replaced and never edited, so with the length known one system call reads it all.
        file.take(info.len()).read_to_end(&mut bytes).at("read", &path)?;
        Ok(Some((bytes, tag(&info))))
    }

    fn open(&self, key: &str) -> Result<Option<Stream>> {
        Ok(self.open_file(&self.path(key)?)?.map(|(file, info)| (Box::new(file) as Box<dyn Read + Send>, info.len())))
    }

    fn size(&self, key: &str) -> Result<Option<u64>> {
        let path = self.path(key)?;
        Ok(if_present(path.metadata()).at("read", &path)?.map(|info| info.len()))
    }

    fn list(&self, key: &str) -> Result<Vec<String>> {
        let path = self.path(key)?;
        // Each package has a directory, and `read_dir` would allocate a large buffer for every one.
        let list = || {
            let directory =
                rustix::fs::open(&path, OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?;
            let (mut buffer, mut names) = ([MaybeUninit::uninit(); 4096], Vec::new());
            let mut entries = RawDir::new(directory, &mut buffer);
            while let Some(entry) = entries.next().transpose()? {
                let name = entry.file_name().to_string_lossy();
                if name != "." && name != ".." {
                    names.push(name.into_owned());
                }
            }
            Ok(names)
        };
        Ok(if_present(list()).at("list", &path)?.unwrap_or_default())
    }
}

impl WriteStore for Directory {
    fn create_directory(&self, key: &str) -> Result<()> {
        let path = if key.is_empty() { self.root.clone() } else { self.path(key)? };
        fs::create_dir_all(&path).at("create", &path)
    }

    fn scratch(&self) -> Result<TempDir> {
        let parent = self.path(SCRATCH)?;
        fs::create_dir_all(&parent).and_then(|()| TempDir::with_prefix_in("", &parent)).at("write in", &parent)
    }

    fn add_files(&self, files: &[(PathBuf, String)]) -> Result<Vec<bool>> {
        self.sync(files.iter().map(|(file, _)| file))?;
        let place = |(file, key): &(PathBuf, String)| {
            let path = self.path(key)?;
            let rename = || Ok(rustix::fs::renameat_with(CWD, file, CWD, &path, RenameFlags::NOREPLACE)?);
            match self.creating(&path, rename) {
                Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(false),
                // NFS, for one, cannot rename on that condition.
                Err(_) => self.link(file, &path).at("write", &path),
                Ok(()) => Ok(true),
            }
        };
        files.iter().map(place).collect()
    }

    fn link_file(&self, file: &Path, key: &str) -> Result<LinkOutcome> {
        let path = self.path(key)?;
        let inode = |path: &Path| path.metadata().map(|info| (info.dev(), info.ino())).at("read", path);
        Ok(match self.link(file, &path) {
            Ok(false) if inode(file)? != inode(&path)? => LinkOutcome::Exists,
            Ok(_) => LinkOutcome::Linked,
            Err(_) => LinkOutcome::Unsupported,
        })
    }

    fn put(&self, key: &str, bytes: &[u8]) -> Result<()> {
        let path = self.path(key)?;
        self.mark_unsynced(Some(&path));
        let write = || {
            // Whatever is there may be a link to something that must not change.
            if_present(fs::remove_file(&path))?;
            File::create_new(&path)?.write_all(bytes)
        };
        self.creating(&path, write).at("write", &path)
    }

    fn rename(&self, from: &str, to: &str) -> Result<()> {
        let (from, to) = (self.path(from)?, self.path(to)?);
        if from.symlink_metadata().is_ok() {
            self.creating(&to, || fs::rename(&from, &to)).at("write", &to)?;
        }
        Ok(())
    }

    /// The caller holds the commit lock, which is what makes the comparison mode until the rename.
    fn swap(&self, swaps: &[Swap]) -> Result<bool> {
        // All are written before any is renamed, so that readers find them at odds for a moment at most.
        let (scratch, mut builder) = (self.path(SCRATCH)?, tempfile::Builder::new());
        builder.prefix("").permissions(fs::Permissions::from_mode(0o666));
        let stage = |swap: &Swap| {
            let create = || builder.tempfile_in(&scratch);
            let mut file = create().or_else(|_| fs::create_dir_all(&scratch).and_then(|()| create()))?;
            file.write_all(&swap.bytes).and_then(|()| file.as_file().sync_all()).map(|()| file.into_temp_path())
        };
        let staged = swaps.par_iter().map(stage).collect::<io::Result<Vec<_>>>().at("write in", &scratch)?;
        for (file, swap) in staged.iter().zip(swaps) {
            let path = self.path(&swap.key)?;
            if if_present(path.metadata()).at("read", &path)?.as_ref().map(tag) != swap.expected {
                return Ok(false);
            }
            fail::fail_point!("repo-step");
            self.creating(&path, || fs::rename(file, &path)).at("write", &path)?;
        }
        self.flush()?;
        Ok(true)
    }

    fn remove(&self, key: &str) -> Result<()> {
        let path = self.path(key)?;
        if_present(fs::remove_file(&path)).at("remove", &path)?;
        self.mark_unsynced(path.parent());
        // Only an empty directory goes, and nothing depends on it going.
        let _ = path.parent().map(fs::remove_dir);
        Ok(())
    }

    fn remove_tree(&self, key: &str) -> Result<()> {
        let path = self.path(key)?;
        if path.symlink_metadata().is_err() || fs::remove_dir(&path).is_ok() {
            return Ok(());
        }
        // Moved away first, so that an interruption leaves all of it or none.
        let trash = self.scratch()?;
        if_present(fs::rename(&path, trash.path().join("removed"))).at("remove", &path)?;
        trash.close().at("remove", &path)
    }

    fn flush(&self) -> Result<()> {
        // The lock is kept, so that no other thread takes these for synced too soon.
        let mut unsynced = self.unsynced.lock().unwrap_or_else(PoisonError::into_inner);
        self.sync(std::mem::take(&mut *unsynced).iter())
    }

    fn lock(&self, key: &str, mode: LockMode) -> Result<Option<LockGuard>> {
        let path = self.path(key)?;
        let access = if mode == LockMode::Pkg5 { OFlags::RDWR } else { OFlags::RDONLY };
        let flags = access | OFlags::CREATE | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let open = || rustix::fs::open(&path, flags, Mode::from_raw_mode(0o666)).map_err(io::Error::from);
        let file = open().or_else(|_| self.creating(&path, open)).at("lock", &path)?;
        tracing::debug!(path = %path.display(), ?mode, "locking");
        let locked = match mode {
            LockMode::Shared => rustix::fs::flock(&file, FlockOperation::LockShared),
            LockMode::Exclusive => rustix::fs::flock(&file, FlockOperation::LockExclusive),
            LockMode::TryExclusive => rustix::fs::flock(&file, FlockOperation::NonBlockingLockExclusive),
            LockMode::Pkg5 => rustix::fs::fcntl_lock(&file, FlockOperation::LockExclusive),
        };
        match locked {
            Err(rustix::io::Errno::WOULDBLOCK) => return Ok(None),
            other => other.at("lock", &path)?,
        }
        tracing::debug!(path = %path.display(), ?mode, "locked");
        Ok(Some(Box::new(file)))
    }
}
