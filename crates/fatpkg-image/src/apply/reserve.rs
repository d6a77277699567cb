//! Room that is taken beforehand, so that a package can be removed, or an operation undone, on a full disk.

use std::io::{self, ErrorKind, Read};

use rustix::fs::FallocateFlags;
use rustix::io::Errno;
use rustix::process::{Resource, getrlimit};

use super::workspace;
use crate::Image;
use crate::error::{ImageError, Result};
use crate::root::{Root, join};

const RESERVE: &str = "reserve";
const SPACE: &str = "space";
/// Empty files, for a disk that has run out of inodes.
const SPARE_FILES: usize = 16;
/// What the smallest removal needs. The reserve grows by as much at a time.
const MIN_BYTES: u64 = 256 << 10;
const MAX_BYTES: u64 = 64 << 20;

/// Gives up the reserve of the records at a real path, and says whether there was one.
pub(crate) fn release(root: &Root, records: &str) -> bool {
    let reserve = join(records, RESERVE);
    root.exists(&reserve).unwrap_or(false) && root.remove_all(&reserve).is_ok()
}

/// Whether the file system of a real path is. One that has no fixed size gives its totals as zero.
pub(crate) fn is_nearly_full(root: &Root, path: &str) -> bool {
    let Ok(disk) = rustix::fs::statvfs(root.path().join(path)) else { return false };
    let lacks_blocks = disk.f_blocks > 0 && disk.f_bavail.saturating_mul(disk.f_frsize) < MIN_BYTES;
    let lacks_inodes = disk.f_files > 0 && disk.f_favail < SPARE_FILES as u64;
    lacks_blocks || lacks_inodes
}

fn is_full(error: &ImageError) -> bool {
    matches!(error.io_kind(), Some(ErrorKind::StorageFull | ErrorKind::QuotaExceeded))
}

impl Image {
    /// A removal's journal and its pages in SQLite's log are together about as large as what `bin` says of its packages.
    fn reserve_bytes(&self) -> Result<u64> {
        let records = self.root.stat(&self.record("bin.db"))?.map_or(0, |found| found.size);
        let wanted = (records + MIN_BYTES).next_multiple_of(MIN_BYTES).min(MAX_BYTES);
        // To pass this limit would end the process.
        Ok(wanted.min(getrlimit(Resource::Fsize).current.unwrap_or(u64::MAX)))
    }

    fn grow_reserve(&self, bytes: u64) -> Result<()> {
        let (root, reserve) = (&self.root, self.record(RESERVE));
        let space = join(&reserve, SPACE);
        let held = root.stat(&space)?.map(|found| found.size);
        if held.is_some_and(|held| held >= bytes) {
            return Ok(());
        }
        root.make_dirs(&reserve)?;
        for spare in (0..SPARE_FILES).map(|number| format!("{reserve}/{number}")) {
            if !root.exists(&spare)? {
                root.create(&spare)?;
            }
        }
        let (mut file, held) = (root.append(&space)?, held.unwrap_or_default());
        let grown = match rustix::fs::fallocate(&file, FallocateFlags::empty(), 0, bytes) {
            Err(Errno::OPNOTSUPP) => io::copy(&mut io::repeat(0).take(bytes - held), &mut file).map(drop),
            allocated => allocated.map_err(Into::into),
        };
        // A failed attempt may have taken all that was left.
        grown.inspect_err(|_| _ = file.set_len(held)).map_err(|error| root.failed("write", &space, error))
    }

    /// Makes the reserve, or as much of it as there is room for. Nothing depends on that but a later removal.
    pub(crate) fn take_reserve(&self) {
        let mut bytes = self.reserve_bytes().unwrap_or_default();
        while bytes >= MIN_BYTES / 4 && self.grow_reserve(bytes).is_err_and(|error| is_full(&error)) {
            bytes /= 2;
        }
    }

    /// Frees what can be spared for a removal. The reserve may be small or missing: an earlier version made none.
    pub(super) fn make_room(&self) -> Result<()> {
        release(&self.root, &self.records);
        if !is_nearly_full(&self.root, &self.records) {
            return Ok(());
        }
        self.root.remove_all(&self.record("cache"))?;
        let mut kept: Vec<_> = self.bin.operations()?.into_iter().rev().collect();
        // All the files go first: those of one operation may leave too little room to change the records.
        let mut given_up = Vec::new();
        while is_nearly_full(&self.root, &self.records)
            && let Some((id, name)) = kept.pop()
        {
            self.drop_kept_files(id)?;
            given_up.push((id, name));
        }
        for (id, name) in given_up {
            self.bin.0.transaction(|| self.bin.forget_operation(id))?;
            self.leave_warning(&dropped(&name));
        }
        Ok(())
    }

    /// Takes the reserve again after a removal, whose files are kept for a rollback and so have freed nothing. While
    /// a disk that they are on stays full, operations are given up, the oldest first.
    pub(super) fn reclaim_room(&self, warnings: &mut Vec<String>) -> Result<()> {
        let mut kept: Vec<_> = self.bin.operations()?.into_iter().rev().collect();
        let Some((last, _)) = kept.first() else { return Ok(()) };
        let mut disks = workspace::work_directories(&self.root, &self.operation_home(*last))?;
        disks.push(self.records.clone());
        while (self.grow_reserve(self.reserve_bytes()?).is_err_and(|error| is_full(&error))
            || disks.iter().any(|disk| is_nearly_full(&self.root, disk)))
            && let Some((id, name)) = kept.pop()
        {
            release(&self.root, &self.records);
            self.bin.0.transaction(|| self.bin.forget_operation(id))?;
            warnings.push(dropped(&name));
            self.drop_kept_files(id)?;
        }
        self.take_reserve();
        Ok(())
    }

    fn drop_kept_files(&self, id: i64) -> Result<()> {
        workspace::remove(&self.root, &self.operation_home(id))
    }
}

fn dropped(operation: &str) -> String {
    format!("the disk is full, so what was kept to roll back an `{operation}` has been removed")
}
