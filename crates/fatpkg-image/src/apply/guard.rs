//! Running a journal's steps, and checking that each displaced what the script expected.
//!
//! What an operation keeps for a rollback is removed some day. So anything that has been edited or replaced, in the
//! moments since the script was last checked, must go to `lost+found` as well.

use std::sync::OnceLock;
use std::time::{Duration, Instant};

use fatpkg_manifest::attr;
use fatpkg_plan::{Node, PathChange, Plan};
use rayon::prelude::*;
use rustc_hash::FxHashMap;

use super::content::Digest;
use super::steps::{Mover, Step};
use crate::error::Result;
use crate::files::entry::position;
use crate::root::{FileType, Observations, Root, Stat, join, split};

/// Moving a file overwrites its status time, the one sign of an edit that keeps the size and restores the time. A step
/// that took longer than this left room for such an edit after the last look, so its file is read.
const INSTANT: Duration = Duration::from_millis(1);

/// Digests by real path.
pub(super) type Digests = FxHashMap<String, Digest>;

pub(super) struct Guard<'a> {
    root: &'a Root,
    plan: &'a Plan,
    seen: &'a Observations,
    /// What the script took files to hold, where the plan does not say.
    digests: Digests,
    displaced: Vec<Displaced<'a>>,
    /// The plan's changes by their last part, for paths that lead through a link.
    by_name: OnceLock<FxHashMap<&'a str, Vec<&'a PathChange>>>,
}

struct Displaced<'a> {
    path: &'a str,
    kept_at: &'a str,
    before: &'a Stat,
    is_doubtful: bool,
}

impl<'a> Guard<'a> {
    pub(super) fn new(root: &'a Root, plan: &'a Plan, seen: &'a Observations, digests: Digests) -> Self {
        Self { root, plan, seen, digests, displaced: Vec::new(), by_name: OnceLock::new() }
    }

    pub(super) fn run(&mut self, step: &'a Step, mover: &mut Mover<'_>) -> Result<()> {
        let path = step.path();
        let (Some(kept_at), Some(before)) = (step.destination(), self.seen.stat(path)) else { return mover.run(step) };
        if !mover.workspace().holds(kept_at) {
            return mover.run(step);
        }
        let started = Instant::now();
        let is_untouched = self.root.stat(path)?.is_some_and(|now| before.is_untouched(&now));
        mover.run(step)?;
        let is_doubtful = !is_untouched || started.elapsed() > INSTANT;
        self.displaced.push(Displaced { path, kept_at, before, is_doubtful });
        Ok(())
    }

    /// Salvages each displaced file that is not what was expected.
    pub(super) fn finish(self, mover: &mut Mover<'_>) -> Result<()> {
        let checks = self.displaced.par_iter().with_min_len(64).map(|displaced| self.is_as_expected(displaced));
        for (displaced, is_as_expected) in self.displaced.iter().zip(checks.collect::<Result<Vec<_>>>()?) {
            if !is_as_expected {
                mover.salvage_copy(displaced.kept_at, displaced.path)?;
            }
        }
        Ok(())
    }

    fn is_as_expected(&self, &Displaced { path, kept_at, before, is_doubtful }: &Displaced<'_>) -> Result<bool> {
        let Some(found) = self.root.stat(kept_at)? else { return Ok(true) };
        // A link that had to be copied has a new time.
        if found.file_type != before.file_type || found.file_type != FileType::Link && !before.looks_like(&found) {
            return Ok(false);
        }
        if !is_doubtful && found.inode == before.inode && !self.is_editable(path) {
            return Ok(true);
        }
        let Some(expected) = self.expected(path)? else { return Ok(before.looks_like(&found)) };
        Ok(Digest::read(self.root, kept_at, &found)?.is_none_or(|digest| expected.contains(&digest)))
    }

    fn is_editable(&self, path: &str) -> bool {
        let change = position(self.plan, path).map(|at| &self.plan.paths[at]);
        matches!(change.and_then(|it| it.from.as_ref()), Some(Node::File(file)) if file.action.preserve().is_some())
    }

    /// The contents that may be dropped from a real path, if they are known.
    fn expected(&self, path: &str) -> Result<Option<Vec<Digest>>> {
        if let Some(digest) = self.digests.get(path) {
            return Ok(Some(vec![digest.clone()]));
        }
        let Some(change) = self.change_at(path)? else { return Ok(None) };
        if matches!(change.from, Some(Node::Hardlink(..))) {
            // Its content is its file's, which is checked in its own right.
            return Ok(None);
        }
        let mut digests = Vec::new();
        for node in [&change.from, &change.to] {
            match node {
                Some(Node::File(file)) => digests.extend(file.action.payload().map(Digest::of_payload)),
                Some(Node::Link(link)) => digests.push(Digest::of_link(link.get(attr::TARGET).as_bytes())),
                _ => {}
            }
        }
        Ok(if digests.is_empty() { None } else { Some(digests) })
    }

    fn change_at(&self, real: &str) -> Result<Option<&'a PathChange>> {
        if let Some(at) = position(self.plan, real) {
            return Ok(Some(&self.plan.paths[at]));
        }
        let by_name = self.by_name.get_or_init(|| {
            let mut by_name: FxHashMap<_, Vec<_>> = FxHashMap::default();
            for change in &self.plan.paths {
                by_name.entry(split(change.path.as_str()).1).or_default().push(change);
            }
            by_name
        });
        for change in by_name.get(split(real).1).into_iter().flatten() {
            let (parent, name) = split(change.path.as_str());
            if self.root.resolve(parent)?.is_some_and(|parent| join(&parent, name) == real) {
                return Ok(Some(change));
            }
        }
        Ok(None)
    }
}
