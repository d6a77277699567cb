//! Putting a rollback's steps in an order that a running system can live with.

use rustc_hash::{FxHashMap, FxHashSet};

use super::steps::Step;
use crate::root::{FileType, above};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Phase {
    /// Directories are made writable.
    Open,
    Add,
    Replace,
    Remove,
}

/// First what is new, then what replaces something, and last what goes. Steps that depend on each other keep their order.
pub(super) fn new_before_old(steps: Vec<Step>) -> Vec<Step> {
    let mut steps = join_replacements(steps);
    let (mut emptied, mut filled) = (FxHashSet::default(), FxHashSet::default());
    for step in &steps {
        match step {
            Step::Take { path, .. } | Step::RemoveDir { path, .. } => _ = emptied.insert(path.clone()),
            Step::Put { staged_path: source, path, .. } | Step::Replace { new: source, path, .. } => {
                emptied.insert(source.clone());
                filled.insert(path.clone());
            }
            Step::MakeDir { path, .. } => _ = filled.insert(path.clone()),
            Step::SetAttrs { .. } => {}
        }
    }
    // Where a file and a directory trade places, the one has to go before the other can come.
    let is_reused = |path: &str| emptied.contains(path) && filled.contains(path);
    steps.sort_by_cached_key(|step| match step {
        Step::SetAttrs { file_type: FileType::Dir, .. } => Phase::Open,
        _ if is_reused(step.path()) || above(step.path()).any(is_reused) => Phase::Replace,
        Step::MakeDir { .. } | Step::Put { .. } => Phase::Add,
        Step::Replace { .. } | Step::SetAttrs { .. } => Phase::Replace,
        Step::Take { .. } | Step::RemoveDir { .. } => Phase::Remove,
    });
    steps
}

/// Makes one step of taking a file and later putting another at its path, so that the path is never empty.
fn join_replacements(steps: Vec<Step>) -> Vec<Step> {
    let mut joined: Vec<Option<Step>> = Vec::with_capacity(steps.len());
    // The position of the step that has emptied each path, and where it moves the file.
    let mut taken: FxHashMap<String, (usize, String)> = FxHashMap::default();
    let mut gone_directories = FxHashSet::default();
    for step in steps {
        // A file cannot wait in a directory that goes.
        let can_wait = !above(step.path()).any(|directory| gone_directories.contains(directory));
        let earlier = taken.remove(step.path());
        let step = match (step, earlier) {
            (Step::Put { staged_path: new, path, is_dir: false }, Some((at, old))) if can_wait => {
                joined[at] = None;
                Step::Replace { path, old, new }
            }
            (step, _) => step,
        };
        match &step {
            Step::Take { path, staged_path, is_dir: false } => {
                taken.insert(path.clone(), (joined.len(), staged_path.clone()));
            }
            Step::Take { path: directory, .. } | Step::RemoveDir { path: directory, .. } => {
                gone_directories.insert(directory.clone());
            }
            _ => {}
        }
        joined.push(Some(step));
    }
    joined.into_iter().flatten().collect()
}
