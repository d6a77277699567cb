//! Noting what was seen on disk while something was decided, to tell later whether the decision still holds.

use std::ffi::OsString;
use std::sync::{MutexGuard, PoisonError};

use rayon::prelude::*;
use rustc_hash::FxHashMap;

use super::{FileType, Root, Stat};
use crate::accounts::is_lock_name;
use crate::error::Result;
use crate::reserved::WORK_DIRECTORY;

/// The first answer that each path gave.
#[derive(Debug, Default)]
pub(crate) struct Observations {
    stats: FxHashMap<String, Option<Stat>>,
    listings: FxHashMap<String, Vec<OsString>>,
}

impl Root {
    fn observations(&self) -> MutexGuard<'_, Option<Observations>> {
        self.observations.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Does `work`, and gives all that it examined or listed, on any thread.
    pub(crate) fn watching<T>(&self, work: impl FnOnce() -> T) -> (T, Observations) {
        self.forget_directories();
        *self.observations() = Some(Observations::default());
        let value = work();
        (value, self.observations().take().unwrap_or_default())
    }

    pub(super) fn observe_stat(&self, path: &str, found: Option<Stat>) {
        if let Some(seen) = self.observations().as_mut()
            && !seen.stats.contains_key(path)
        {
            seen.stats.insert(path.to_owned(), found);
        }
    }

    pub(super) fn observe_listing(&self, path: &str, names: &[OsString]) {
        if let Some(seen) = self.observations().as_mut() {
            seen.listings.entry(path.to_owned()).or_insert_with(|| names.to_vec());
        }
    }
}

impl Observations {
    /// What was at a path, if anything was seen there.
    pub(crate) fn stat(&self, path: &str) -> Option<&Stat> {
        self.stats.get(path)?.as_ref()
    }

    /// Forgets the paths for which `is_own` holds.
    pub(crate) fn ignore(&mut self, is_own: impl Fn(&str) -> bool) {
        self.stats.retain(|path, _| !is_own(path));
        self.listings.retain(|path, _| !is_own(path));
    }

    /// The paths that would now give another answer. No file is read.
    pub(crate) fn changed(&self, root: &Root) -> Result<Vec<&str>> {
        root.forget_directories();
        let check = |(path, before): (&String, &Option<Stat>)| Ok(is_same(before.as_ref(), root.stat(path)?.as_ref()));
        let stats: Vec<_> = self.stats.iter().collect();
        let are_same: Vec<bool> = stats.par_iter().with_min_len(256).map(|it| check(*it)).collect::<Result<_>>()?;
        let mut changed = Vec::new();
        for ((path, _), is_same) in stats.into_iter().zip(are_same) {
            if !is_same {
                changed.push(path.as_str());
            }
        }
        for (path, before) in &self.listings {
            if root.file_type(path)? != Some(FileType::Dir) || !lasting(before).eq(lasting(&root.list(path)?)) {
                changed.push(path);
            }
        }
        Ok(changed)
    }
}

/// Leaves out the names that an operation itself makes for a while.
fn lasting(names: &[OsString]) -> impl Iterator<Item = &OsString> {
    names.iter().filter(|name| !name.to_str().is_some_and(|name| name == WORK_DIRECTORY || is_lock_name(name)))
}

fn is_same(before: Option<&Stat>, now: Option<&Stat>) -> bool {
    let (Some(before), Some(now)) = (before, now) else { return before.is_none() && now.is_none() };
    if (before.file_type, before.mode, before.owner) != (now.file_type, now.mode, now.owner) {
        return false;
    }
    // Staging a hard link changes its file's status time, and on overlayfs its inode number.
    let is_linked = before.links > 1 || now.links > 1;
    before.file_type == FileType::Dir || before.is_untouched(now) || is_linked && before.looks_like(now)
}
