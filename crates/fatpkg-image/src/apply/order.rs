//! Putting an operation's steps in an order that a running system can live with.

use rustc_hash::{FxHashMap, FxHashSet};

use super::script::Script;
use super::stage::Staged;
use super::steps::Step;
use crate::error::Result;
use crate::root::{FileType, Root, above, split};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Phase {
    /// Directories are made writable.
    Open,
    /// New directories, libraries and data, which nothing uses yet.
    Add,
    ReplaceLibraries,
    /// New links, other than to programs.
    AddLinks,
    ReplaceLibraryLinks,
    /// Where a file and a directory trade places, the one has to go before the other can come.
    ChangeTypes,
    ReplaceData,
    AddPrograms,
    ReplacePrograms,
    /// The other links, which may lead to any of those.
    Links,
    RemovePrograms,
    RemoveOthers,
    /// Libraries, and then directories.
    Remove,
}

/// Puts what is needed before what needs it, and last what goes. Steps that depend on each other keep their order.
pub(super) fn new_before_old(script: &mut Script<'_>) -> Result<()> {
    let steps = join_replacements(std::mem::take(&mut script.steps));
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
    let reused: FxHashSet<&str> = emptied.intersection(&filled).map(String::as_str).collect();
    let is_below_reused = |path: &str| !reused.is_empty() && above(path).any(|it| reused.contains(it));
    let staged: FxHashMap<&str, &Staged<'_>> = script.to_stage.iter().map(|(path, it)| (path.as_str(), it)).collect();
    let mut phased = Vec::with_capacity(steps.len());
    for step in steps {
        let path = step.path();
        let phase = match (&step, step.source()) {
            (Step::SetAttrs { file_type: FileType::Dir, .. }, _) => Phase::Open,
            _ if reused.contains(path) => Phase::ChangeTypes,
            (Step::Put { staged_path, .. }, _) if is_below_reused(staged_path) => Phase::ChangeTypes,
            (_, Some(source)) => {
                let own = phase_of(&step, Content::at(&script.image.root, source, staged.get(source).copied())?);
                if is_below_reused(path) { own.max(Phase::ChangeTypes) } else { own }
            }
            _ if is_below_reused(path) => Phase::ChangeTypes,
            (Step::MakeDir { .. } | Step::Put { .. }, _) => Phase::Add,
            (Step::Replace { .. } | Step::SetAttrs { .. }, _) => Phase::ReplaceData,
            (Step::Take { is_dir: false, .. }, _) if is_in_bin(path) => Phase::RemovePrograms,
            (Step::Take { is_dir: false, .. }, _) if !is_library(path) => Phase::RemoveOthers,
            (Step::Take { .. } | Step::RemoveDir { .. }, _) => Phase::Remove,
        };
        phased.push((phase, step));
    }
    phased.sort_by_key(|(phase, _)| *phase);
    script.steps = phased.into_iter().map(|(_, step)| step).collect();
    Ok(())
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Content {
    Link,
    Executable,
    Other,
}

impl Content {
    /// What will be at a staged path; or in a rollback, what is there.
    fn at(root: &Root, staged_path: &str, staged: Option<&Staged<'_>>) -> Result<Self> {
        let of_mode = |mode: u32| if mode & 0o111 == 0 { Self::Other } else { Self::Executable };
        Ok(match staged {
            Some(Staged::Symlink(_)) => Self::Link,
            Some(Staged::Hardlink(_)) => Self::Executable,
            Some(Staged::File(_, attrs) | Staged::Copy(_, attrs)) => of_mode(attrs.mode),
            None => match root.stat(staged_path)? {
                Some(found) if found.file_type == FileType::Link => Self::Link,
                found => found.map_or(Self::Other, |found| of_mode(found.mode)),
            },
        })
    }
}

fn is_in_bin(path: &str) -> bool {
    matches!(split(split(path).0).1, "bin" | "sbin" | "libexec")
}

fn is_library(path: &str) -> bool {
    let name = split(path).1;
    name.ends_with(".so") || name.contains(".so.") || name.starts_with("lib") && !is_in_bin(path)
}

/// The phase of a step that puts a file or link in place.
fn phase_of(step: &Step, content: Content) -> Phase {
    let is_library = is_library(step.path());
    let is_program = !is_library && (is_in_bin(step.path()) || content == Content::Executable);
    match (content, matches!(step, Step::Put { .. })) {
        (Content::Link, true) if !is_program => Phase::AddLinks,
        (Content::Link, false) if is_library => Phase::ReplaceLibraryLinks,
        (Content::Link, _) => Phase::Links,
        (_, true) if is_program => Phase::AddPrograms,
        (_, false) if is_program => Phase::ReplacePrograms,
        (_, true) => Phase::Add,
        (_, false) if is_library => Phase::ReplaceLibraries,
        (_, false) => Phase::ReplaceData,
    }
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
