//! Making writes durable, on however many file systems a repository has.

use std::collections::BTreeSet;
use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::if_present;
use crate::error::{At, Result};

/// Up to this many paths are synced one by one, which does not wait for what other programs have written.
/// For more, syncing whole file systems is much faster.
const SYNC_SINGLY: usize = 12;

/// What has been written since the last sync.
#[derive(Debug, Default)]
pub(super) struct Unsynced {
    /// It stops growing once it is past `SYNC_SINGLY`.
    paths: BTreeSet<PathBuf>,
    /// The directories above them that may be mounted or linked from elsewhere, such as `publisher/NAME/file`.
    areas: BTreeSet<PathBuf>,
}

fn area_of<'p>(root: &Path, path: &'p Path) -> &'p Path {
    let Ok(within) = path.strip_prefix(root) else { return path };
    let depth = match within.iter().next().and_then(|first| first.to_str()) {
        Some("publisher") => 3,
        Some("fatpkg") => 2,
        _ => 1,
    };
    path.ancestors().nth(within.iter().count().saturating_sub(depth)).unwrap_or(path)
}

impl Unsynced {
    pub(super) fn add(&mut self, root: &Path, path: &Path) {
        if self.paths.len() <= SYNC_SINGLY {
            self.paths.insert(path.to_owned());
        }
        let area = area_of(root, path);
        if !self.areas.contains(area) {
            self.areas.insert(area.to_owned());
        }
    }

    /// After a failure, all of it is still to be synced.
    pub(super) fn sync(&mut self) -> Result<()> {
        if self.paths.len() > SYNC_SINGLY {
            self.sync_file_systems()?;
        } else {
            for path in &self.paths {
                if_present(File::open(path).and_then(|file| file.sync_all())).at("sync", path)?;
            }
        }
        *self = Self::default();
        Ok(())
    }

    fn sync_file_systems(&self) -> Result<()> {
        let mut synced = BTreeSet::new();
        for area in &self.areas {
            let Some(directory) = if_present(File::open(area)).at("sync", area)? else { continue };
            if synced.insert(directory.metadata().at("sync", area)?.dev()) {
                rustix::fs::syncfs(directory).at("sync", area)?;
            }
        }
        Ok(())
    }
}
