//! The one writer that an image has at a time.

use std::fs::{File, TryLockError};
use std::io::{Read, Seek, Write};
use std::ops::Deref;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::{Duration, Instant};

use fatpkg_manifest::{Timestamp, with_causes};
use fatpkg_plan::Slot;
use fatpkg_repo::Location;
use tracing::debug;

use crate::apply::{IfStuck, reserve};
use crate::error::{ImageError, IoContext, Result};
use crate::{Config, Image, Operation, image, refresh};

/// The operation that may give up on an unfinished one, since it goes on to repair the image.
const FIX: &str = "fix";

/// The command that a reader names while it recovers the image.
const RECOVERY: &str = "recovery";
/// How long such a reader is waited for. Nobody means to keep writers out by running `list`.
const RECOVERY_PATIENCE: Duration = Duration::from_secs(30);

/// A file that is locked until this is dropped.
#[derive(Debug)]
pub(crate) struct FileLock(pub(crate) File);

impl Drop for FileLock {
    fn drop(&mut self) {
        // Closing is not enough: a child that another thread has just forked shares the lock until it runs its program.
        _ = self.0.unlock();
    }
}

/// Takes the lock of the records in `directory`, and leaves word of who has it.
pub(crate) fn acquire(directory: &Path, command: &str) -> Result<FileLock> {
    let path = directory.join("lock");
    // Whoever can open the file can hold the lock, so others may not even read it. NFS locks only a file that is open
    // for writing.
    let mut options = File::options();
    options.read(true).write(true).create(true).truncate(false).mode(0o600);
    let mut file =
        options.custom_flags(rustix::fs::OFlags::NOFOLLOW.bits() as i32).open(&path).io_context("lock", &path)?;
    let deadline = Instant::now() + RECOVERY_PATIENCE;
    while let Err(refusal) = file.try_lock() {
        if let TryLockError::Error(error) = refusal {
            return Err(error).io_context("lock", &path);
        }
        let mut holder = String::new();
        file.read_to_string(&mut holder).and_then(|_| file.rewind()).io_context("read", &path)?;
        if !holder.contains(&format!("(`{RECOVERY}`)")) || Instant::now() > deadline {
            let holder = if holder.trim().is_empty() { "another process" } else { holder.trim() };
            debug!(lock = %path.display(), holder, "the image is locked");
            return Err(ImageError::Locked(holder.to_owned()));
        }
        std::thread::sleep(Duration::from_millis(20));
    }
    debug!(lock = %path.display(), "took the image's lock");
    let host = rustix::system::uname().nodename().to_string_lossy().into_owned();
    let word = format!("process {} on {host} (`{command}`) since {}\n", std::process::id(), Timestamp::now());
    // A full disk must not keep out the command that would make room.
    if file.set_len(0).is_ok() {
        _ = file.write_all(word.as_bytes());
    }
    Ok(FileLock(file))
}

/// An image that this process alone may change.
#[derive(Debug)]
pub struct LockedImage {
    pub(crate) image: Image,
    pub(crate) operation: Operation,
    _lock: FileLock,
}

impl Deref for LockedImage {
    type Target = Image;

    fn deref(&self) -> &Image {
        &self.image
    }
}

impl Image {
    /// Opens an image to change it, and recovers from any operation that was cut short. It waits for no other writer.
    ///
    /// If that operation cannot be undone, this fails; unless the new one is named `fix`. Then what is left of it goes
    /// to `lost+found`, and the caller is to [verify](Self::verify) and [repair](Self::plan_fix) the image.
    pub fn lock(path: &Path, operation: Operation) -> Result<LockedImage> {
        let (root, records) = image::find(path)?;
        let lock = acquire(&root.path().join(&records), &operation.command)?;
        let image = match Self::connect(root, records) {
            Ok(image) => image,
            Err(error) => {
                // SQLite needs room just to open a database.
                let (root, records) = image::find(path)?;
                if !reserve::is_nearly_full(&root, &records) || !reserve::release(&root, &records) {
                    return Err(error);
                }
                Self::connect(root, records)?
            }
        };
        let mut locked = LockedImage { image, operation, _lock: lock };
        locked.recover_if_needed()?;
        locked.image.load()?;
        locked.take_reserve();
        Ok(locked)
    }

    /// Recovers from an operation unless it is still going on, or the image is another user's.
    pub(crate) fn recover_if_free(&mut self) -> Result<()> {
        // Whoever owns the records can write any journal, which root must not carry out just by looking.
        if self.root.stat(&self.records)?.is_none_or(|it| it.owner.0 != rustix::process::geteuid().as_raw()) {
            debug!("not recovering: the image is another user's");
            return Ok(());
        }
        let recovered = acquire(&self.root.path().join(&self.records), RECOVERY).and_then(|_lock| {
            // The writer may have finished meanwhile.
            if self.needs_recovery()? {
                debug!("recovering from an operation that was cut short");
                self.recover(IfStuck::Wait)?;
            }
            Ok(())
        });
        // The records are true without it, so a reader goes on.
        if let Err(error) = recovered {
            debug!(%error, "not recovering");
        }
        Ok(())
    }
}

impl LockedImage {
    pub(crate) fn recover_if_needed(&mut self) -> Result<()> {
        if self.needs_recovery()? || self.has_uncommitted_steps()? {
            debug!("recovering from an operation that was cut short");
            let assumed = self.overrides.clone();
            // What cannot be tidied up now is reported at the end of the next change.
            self.image.recover(if self.operation.name == FIX { IfStuck::Abandon } else { IfStuck::Wait })?;
            for overrides in &assumed {
                self.image.add_overrides(overrides)?;
            }
        }
        Ok(())
    }

    /// See [`Image::add_source`].
    pub fn add_source(&mut self, location: &Location) -> Result<()> {
        self.image.add_source(location)
    }

    /// Replaces the configuration. With `refresh`, the catalogs at changed origins are read first, and if one cannot
    /// be, nothing changes.
    pub fn configure(&mut self, config: Config, refresh: bool) -> Result<()> {
        config.check()?;
        self.image.origins.configure(&config, Some(self.image.record_path("cache")));
        let written = self.write_config(&config, refresh);
        let noted = match written {
            Ok(()) => self.bin.0.transaction(|| self.operation.record(&self.bin, None, "", "")),
            Err(_) => Ok(()),
        };
        // Even after a failure, since this also loads the configuration that stands.
        let recovered = self.image.recover(IfStuck::Wait);
        written?;
        // The change is made, so what fails from here on is only a warning.
        let publishers: Vec<_> = config.publishers.iter().map(|it| it.name.as_str()).collect();
        let mut warnings = recovered.unwrap_or_else(|error| {
            self.image.config = config.clone();
            vec![with_causes(&error)]
        });
        for error in [noted.err(), self.src.keep_only(&publishers).err()].iter().flatten() {
            warnings.push(with_causes(error));
        }
        for warning in &warnings {
            self.leave_warning(warning);
        }
        Ok(())
    }

    fn write_config(&self, config: &Config, refresh: bool) -> Result<()> {
        if refresh {
            self.refresh_changed(config)?;
        }
        // Lowering `rollback-limit` is a way to make room.
        if reserve::is_nearly_full(&self.root, &self.records) {
            reserve::release(&self.root, &self.records);
        }
        self.mark_in_progress()?;
        self.site.write(config, &self.state.settings)
    }

    fn refresh_changed(&self, config: &Config) -> Result<()> {
        for publisher in config.publishers.iter().filter(|it| it.enabled) {
            let old = self.config.publisher(&publisher.name).filter(|old| old.enabled);
            if old.is_some_and(|old| old.origins == publisher.origins) {
                continue;
            }
            let is_new = |origin: &&crate::Origin| old.is_none_or(|old| !old.origins.contains(origin));
            for origin in publisher.origins.iter().filter(is_new).filter(|it| it.enabled && !it.is_mirror) {
                self.origins.check(&publisher.name, &origin.location)?;
            }
            refresh::load(&self.src, &self.origins, &publisher.name, false)?;
        }
        Ok(())
    }

    /// Records whether installed slots were asked for by name, and in which flavor.
    pub fn set_manual(&mut self, slots: &[Slot]) -> Result<()> {
        let changed: Vec<&Slot> = slots.iter().filter(|it| self.state.find(it).is_some_and(|old| old != *it)).collect();
        if !changed.is_empty() {
            self.bin.0.transaction(|| {
                for slot in changed {
                    self.bin.update_slot(slot)?;
                }
                Ok(())
            })?;
        }
        self.image.load()
    }

    /// The former name of [`set_manual`](Self::set_manual).
    #[deprecated(note = "renamed to `set_manual`")]
    pub fn remark(&mut self, slots: &[Slot]) -> Result<()> {
        self.set_manual(slots)
    }

    /// Notes in the history that the operation failed.
    pub fn record_failure(&self, reason: &str) -> Result<()> {
        self.bin.0.transaction(|| self.operation.record(&self.bin, Some(reason), "", ""))
    }

    /// Forgets all history but this operation. What can be rolled back still can.
    pub fn purge_history(&self) -> Result<()> {
        self.bin.0.transaction(|| {
            self.bin.0.batch("DELETE FROM history")?;
            self.operation.record(&self.bin, None, "", "")
        })
    }

    /// Builds the databases' indexes again.
    pub fn reindex(&self) -> Result<()> {
        for db in [&self.src.0, &self.bin.0] {
            db.transaction(|| db.batch("REINDEX"))?;
        }
        Ok(())
    }

    /// Removes the copies of remote catalogs, which the next refresh fetches again, and any staged plan.
    pub fn clean(&self) -> Result<()> {
        self.discard_staged()?;
        self.root.remove_all(&self.record("cache"))
    }
}
