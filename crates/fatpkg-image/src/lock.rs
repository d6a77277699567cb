//! The one writer that an image has at a time.

use std::fs::{File, TryLockError};
use std::io::{Read, Write};
use std::ops::Deref;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use fatpkg_manifest::Timestamp;
use fatpkg_plan::Slot;
use fatpkg_repo::Location;
use tracing::debug;

use crate::error::{ImageError, IoContext, Result};
use crate::{Config, Image, Operation, image, refresh};

/// Takes the lock of the records in `directory`, and leaves word of who has it. It is free when the file is closed.
pub(crate) fn acquire(directory: &Path, command: &str) -> Result<File> {
    let path = directory.join("lock");
    // Whoever can open the file can hold the lock, so others may not even read it.
    let mut options = File::options();
    options.read(true).write(true).create(true).truncate(false).mode(0o600);
    let mut file =
        options.custom_flags(rustix::fs::OFlags::NOFOLLOW.bits() as i32).open(&path).io_context("lock", &path)?;
    match file.try_lock() {
        Ok(()) => debug!(lock = %path.display(), "took the image's lock"),
        Err(TryLockError::Error(error)) => return Err(error).io_context("lock", &path),
        Err(TryLockError::WouldBlock) => {
            let mut holder = String::new();
            file.read_to_string(&mut holder).io_context("read", &path)?;
            let holder = Some(holder.trim()).filter(|it| !it.is_empty()).unwrap_or("another process");
            debug!(lock = %path.display(), holder, "the image is locked");
            return Err(ImageError::Locked(holder.to_owned()));
        }
    }
    let host = rustix::system::uname().nodename().to_string_lossy().into_owned();
    let word = format!("process {} on {host} (`{command}`) since {}\n", std::process::id(), Timestamp::now());
    // A full disk must not keep out the command that would make room.
    if file.set_len(0).is_ok() {
        _ = file.write_all(word.as_bytes());
    }
    Ok(file)
}

/// An image that this process alone may change.
#[derive(Debug)]
pub struct LockedImage {
    pub(crate) image: Image,
    pub(crate) operation: Operation,
    _lock: File,
}

impl Deref for LockedImage {
    type Target = Image;

    fn deref(&self) -> &Image {
        &self.image
    }
}

impl Image {
    /// Opens an image to change it, and recovers from any operation that was cut short. It does not wait for the lock.
    pub fn lock(path: &Path, operation: Operation) -> Result<LockedImage> {
        let (root, records) = image::find(path)?;
        let lock = acquire(&root.path().join(&records), &operation.command)?;
        let mut image = Self::connect(root, records)?;
        if image.needs_recovery()? {
            debug!("recovering from an operation that was cut short");
            image.recover()?;
        }
        image.load()?;
        Ok(LockedImage { image, operation, _lock: lock })
    }

    /// Recovers from an operation unless it is still going on, or the image is another user's.
    pub(crate) fn recover_if_free(&mut self) -> Result<()> {
        // Whoever owns the records can write any journal, which root must not carry out just by looking.
        if self.root.stat(&self.records)?.is_none_or(|it| it.owner.0 != rustix::process::geteuid().as_raw()) {
            debug!("not recovering: the image is another user's");
            return Ok(());
        }
        match acquire(&self.root.path().join(&self.records), "recovery") {
            Ok(_lock) => {
                debug!("recovering from an operation that was cut short");
                self.recover()
            }
            Err(error) => {
                debug!(%error, "not recovering: the lock cannot be taken");
                Ok(())
            }
        }
    }
}

impl LockedImage {
    /// See [`Image::add_source`].
    pub fn add_source(&mut self, location: &Location) -> Result<()> {
        self.image.add_source(location)
    }

    /// Replaces the configuration. With `refresh`, the catalogs at changed origins are read first, and if one cannot
    /// be, nothing changes.
    pub fn configure(&mut self, config: Config, refresh: bool) -> Result<()> {
        config.properties.check()?;
        for publisher in &config.publishers {
            publisher.properties.check()?;
        }
        self.image.origins.configure(&config, Some(self.image.record_path("cache")));
        let written = self.write_config(&config, refresh);
        // Even after a failure, since this also loads the configuration that stands.
        let recovered = self.image.recover();
        written?;
        recovered?;
        self.src.keep_only(&config.publishers.iter().map(|it| it.name.as_str()).collect::<Vec<_>>())
    }

    fn write_config(&self, config: &Config, refresh: bool) -> Result<()> {
        if refresh {
            self.refresh_changed(config)?;
        }
        self.mark_in_progress()?;
        self.site.write(config, &self.state.settings)?;
        self.bin.0.transaction(|| self.operation.record(&self.bin, None, "", ""))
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

    /// Removes the copies of remote catalogs, which the next refresh fetches again.
    pub fn clean(&self) -> Result<()> {
        self.root.remove_all(&self.record("cache"))
    }
}
