//! A repository in a directory.

mod lock;
mod place;
mod sharing;
mod sync;

use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind, Read, Write};
use std::mem::MaybeUninit;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, OnceLock, PoisonError};

use lock::FileLock;
use rayon::prelude::*;
use rustix::fs::{Mode, OFlags, RawDir};
use sharing::{Made, Sharing};
use sync::Unsynced;
use tempfile::{TempDir, TempPath};

use super::{ETag, LinkOutcome, LockGuard, LockMode, ReadStore, StagedSwaps, Stream, Swap, WriteStore};
use crate::error::{At, RepoError, Result};
use crate::layout::{SCRATCH, TEMPORARY};

#[derive(Debug)]
pub(crate) struct Directory {
    root: PathBuf,
    unsynced: Mutex<Unsynced>,
    sharing: OnceLock<Sharing>,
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
        Self { root: root.to_owned(), unsynced: Mutex::default(), sharing: OnceLock::new() }
    }

    fn path(&self, key: &str) -> Result<PathBuf> {
        if key.starts_with('/') || key.split('/').any(|part| part == "..") {
            let reason = format!("it refers to `{key}`, which is outside it");
            return Err(RepoError::Damaged { place: self.root.display().to_string(), reason });
        }
        Ok(self.root.join(key))
    }

    fn mark_unsynced(&self, path: &Path) {
        self.unsynced.lock().unwrap_or_else(PoisonError::into_inner).add(&self.root, path);
    }

    fn sharing(&self) -> io::Result<&Sharing> {
        match self.sharing.get() {
            Some(sharing) => Ok(sharing),
            None => Sharing::of(&self.root).map(|sharing| self.sharing.get_or_init(|| sharing)),
        }
    }

    fn share(&self, path: &Path, made: Made) -> io::Result<()> {
        self.sharing()?.apply(path, made)
    }

    /// Writes the new file of each swap, on the file system that it is for.
    fn write_ahead(&self, swaps: &[Swap]) -> Result<Vec<TempPath>> {
        let scratch = self.path(SCRATCH)?;
        let scratch_device = self.device_of(&scratch).at("write in", &scratch)?;
        let write = |swap: &Swap| {
            let path = self.path(&swap.key)?;
            let own = path.parent().unwrap_or(&self.root);
            let directory = if self.device_of(own).at("write in", own)? == scratch_device { &scratch } else { own };
            self.write_temporary(directory, &swap.bytes[..]).at("write", &path)
        };
        swaps.par_iter().map(write).collect()
    }

    /// The caller holds the commit lock, so what is as expected stays so until it is replaced.
    fn is_as_expected(&self, swap: &Swap, path: &Path) -> Result<bool> {
        Ok(if_present(path.metadata()).at("read", path)?.as_ref().map(tag) == swap.expected)
    }

    fn swap_written(&self, swaps: &[Swap], files: &[TempPath]) -> Result<bool> {
        for (swap, file) in swaps.iter().zip(files) {
            let path = self.path(&swap.key)?;
            if !self.is_as_expected(swap, &path)? {
                return Ok(false);
            }
            fail::fail_point!("repo-step");
            self.replace(file, &path).at("write", &path)?;
        }
        self.flush()?;
        Ok(true)
    }

    fn open_file(&self, path: &Path) -> Result<Option<(File, Metadata)>> {
        // Opening a pipe must not wait for a writer.
        let opened = rustix::fs::open(path, OFlags::RDONLY | OFlags::NONBLOCK | OFlags::CLOEXEC, Mode::empty());
        let Some(file) = if_present(opened.map(File::from).map_err(Into::into)).at("read", path)? else {
            return Ok(None);
        };
        let info = file.metadata().at("read", path)?;
        if !info.is_file() {
            return Err(RepoError::Damaged { place: path.display().to_string(), reason: "it is not a file".into() });
        }
        Ok(Some((file, info)))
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
        if key.is_empty() {
            return fs::create_dir_all(&self.root).at("create", &self.root);
        }
        let path = self.path(key)?;
        self.create_directories(&path).at("create", &path)
    }

    fn scratch(&self) -> Result<TempDir> {
        let parent = self.path(SCRATCH)?;
        let create = || {
            self.create_directories(&parent)?;
            let scratch = TempDir::with_prefix_in("", &parent)?;
            // If this process dies, another user's may have to clear it away.
            self.share(scratch.path(), Made::Directory)?;
            Ok::<_, io::Error>(scratch)
        };
        create().at("write in", &parent)
    }

    fn add_files(&self, files: &[(PathBuf, String)]) -> Result<Vec<bool>> {
        let mut unsynced = Unsynced::default();
        for (file, _) in files {
            self.share(file, Made::File).at("write", file)?;
            unsynced.add(&self.root, file);
        }
        unsynced.sync()?;
        let add = |(file, key): &(PathBuf, String)| {
            let path = self.path(key)?;
            self.add(file, &path).at("write", &path)
        };
        files.iter().map(add).collect()
    }

    fn reader_bits(&self) -> Result<u32> {
        Ok(self.sharing().at("read", &self.root)?.reader_bits())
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
        self.mark_unsynced(&path);
        let write = || {
            // Whatever is there may be a link to something that must not change.
            if_present(fs::remove_file(&path))?;
            File::create_new(&path)?.write_all(bytes)?;
            self.share(&path, Made::File)
        };
        self.creating(&path, write).at("write", &path)
    }

    fn prepare_rename(&self, from: &str, to: &str) -> Result<Option<TempPath>> {
        let (file, path) = (self.path(from)?, self.path(to)?);
        let prepare = || {
            let device = self.device_of(path.parent().unwrap_or(&self.root))?;
            // This also shows whether the file system takes a name of that length.
            match path.symlink_metadata() {
                Ok(info) if info.is_dir() => return Err(ErrorKind::IsADirectory.into()),
                Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
                _ => {}
            }
            if file.metadata()?.dev() == device {
                return Ok(None);
            }
            let waiting = place::waiting_copy(from, &path);
            self.copy_beside(&file, &path)?.persist(&waiting)?;
            TempPath::try_from_path(waiting).map(Some)
        };
        prepare().at("write", &path)
    }

    fn rename(&self, from: &str, to: &str) -> Result<()> {
        let (file, path) = (self.path(from)?, self.path(to)?);
        let rename = || {
            if if_present(file.symlink_metadata())?.is_none() {
                return Ok(());
            }
            match self.creating(&path, || fs::rename(&file, &path)) {
                Err(error) if error.kind() == ErrorKind::CrossesDevices => {}
                other => return other,
            }
            let waiting = place::waiting_copy(from, &path);
            self.replace(if waiting.exists() { &waiting } else { &file }, &path)?;
            // The original goes only once its copy is sure to last.
            File::open(path.parent().unwrap_or(&self.root))?.sync_all()?;
            if_present(fs::remove_file(&file)).map(drop)
        };
        rename().at("write", &path)
    }

    fn swap(&self, swaps: &[Swap]) -> Result<bool> {
        // All are written before any is renamed, so that readers find them at odds for a moment at most.
        self.swap_written(swaps, &self.write_ahead(swaps)?)
    }

    fn stage_swaps(&self, swaps: Vec<Swap>) -> Result<StagedSwaps> {
        Ok(StagedSwaps { files: self.write_ahead(&swaps)?, swaps })
    }

    fn swap_staged(&self, staged: &StagedSwaps) -> Result<bool> {
        self.swap_written(&staged.swaps, &staged.files)
    }

    fn overwrite(&self, swap: &Swap) -> Result<bool> {
        let path = self.path(&swap.key)?;
        if !self.is_as_expected(swap, &path)? {
            return Ok(false);
        }
        place::overwrite(&path, &swap.bytes).at("write", &path)?;
        Ok(true)
    }

    fn remove(&self, key: &str) -> Result<()> {
        let path = self.path(key)?;
        if_present(fs::remove_file(&path)).at("remove", &path)?;
        if let Some(parent) = path.parent() {
            self.mark_unsynced(parent);
            // Only an empty directory goes, and nothing depends on it going.
            let _ = fs::remove_dir(parent);
        }
        Ok(())
    }

    fn remove_tree(&self, key: &str) -> Result<()> {
        let path = self.path(key)?;
        let Some(info) = if_present(path.symlink_metadata()).at("remove", &path)? else { return Ok(()) };
        if !info.is_dir() {
            return if_present(fs::remove_file(&path)).map(drop).at("remove", &path);
        } else if key.starts_with(SCRATCH) {
            return if_present(fs::remove_dir_all(&path)).map(drop).at("remove", &path);
        }
        // Moved away first, so that an interruption leaves all of it or none.
        let name = format!("{TEMPORARY}{}-{}", std::process::id(), jiff::Timestamp::now().as_nanosecond());
        let mut trash = self.path(SCRATCH)?.join(&name);
        if fs::rename(&path, &trash).is_err() {
            // The scratch directory is missing, or on another file system.
            trash = path.with_file_name(name);
            if_present(fs::rename(&path, &trash)).at("remove", &path)?;
        }
        if_present(fs::remove_dir_all(&trash)).map(drop).at("remove", &trash)
    }

    fn flush(&self) -> Result<()> {
        // The lock is kept, so that no other thread takes these for synced too soon.
        self.unsynced.lock().unwrap_or_else(PoisonError::into_inner).sync()
    }

    fn lock(&self, key: &str, mode: LockMode) -> Result<Option<LockGuard>> {
        let path = self.path(key)?;
        let open = || lock::open(&path, mode);
        let file = open().or_else(|_| self.creating(&path, open)).at("lock", &path)?;
        self.share(&path, Made::Lock).at("lock", &path)?;
        tracing::debug!(path = %path.display(), ?mode, "locking");
        let Some(lock) = FileLock::take(file, mode).at("lock", &path)? else { return Ok(None) };
        tracing::debug!(path = %path.display(), ?mode, "locked");
        Ok(Some(Box::new(lock)))
    }
}
