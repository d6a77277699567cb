//! Undoing a committed operation, from what it kept. A rollback is an operation too, with its own journal.

use fatpkg_manifest::with_causes;
use fatpkg_plan::Plan;
use fatpkg_repo::Progress;
use rayon::prelude::*;

use super::commit::Commit;
use super::content::Placed;
use super::guard::Digests;
use super::journal::{self, Journal, UndoRecord};
use super::script::{PathState, Script};
use super::stage::Staged;
use super::{Applied, Room, order, workspace};
use crate::accounts::LineEdit;
use crate::catalog::Catalog;
use crate::error::{ImageError, Result};
use crate::files::Metadata;
use crate::root::{Attrs, FileType, Root, Stat, above};
use crate::{Image, LockedImage};

/// The way back from the last operation.
#[derive(Debug)]
#[non_exhaustive]
pub struct Rollback {
    /// The name of the operation.
    pub operation: String,
    /// How the packages and settings change.
    pub plan: Plan,
    id: i64,
    journal: Journal,
}

impl Image {
    /// The way back from the last operation that is kept, if there is one. No repository is asked.
    pub fn plan_rollback(&self) -> Result<Option<Rollback>> {
        let Some((id, operation)) = self.bin.operations()?.pop_last() else { return Ok(None) };
        let home = self.operation_home(id);
        let refuse =
            |reason: String| ImageError::Refused(format!("the last {operation} cannot be rolled back: {reason}"));
        let mut journal = None;
        // A writer may be about to close it.
        for name in [journal::OPEN, journal::CLOSED] {
            if journal.is_none() {
                journal = Journal::read(&self.root, &home, name).map_err(|error| refuse(with_causes(&error)))?;
            }
        }
        let Some(journal) = journal else { return Err(refuse(format!("what it kept in `{home}` is gone"))) };
        if let Some(directory) = workspace::unmounted(&self.root, &home)?.first() {
            let top = self.root.path().join(workspace::top_of(directory));
            return Err(refuse(format!("mount the file system that was at `{}`", top.display())));
        }
        let plan = Plan::returning(self.state.clone(), journal.before.clone(), &Catalog::returning(self))?;
        Ok(Some(Rollback { operation, plan, id, journal }))
    }
}

impl LockedImage {
    /// Puts every path back as it was before the operation. What was edited or added since is salvaged.
    pub fn roll_back(&mut self, rollback: &Rollback, progress: &dyn Progress) -> Result<Applied> {
        self.with_recovery(&rollback.plan, Room::Borrows, |image| {
            let mut commit = Commit::new(image, &rollback.plan, progress);
            commit.undone = Some(rollback.id);
            commit.run(|| script(Script::new(image)?, rollback))
        })
    }
}

pub(super) fn script<'a>(mut script: Script<'a>, rollback: &Rollback) -> Result<(Script<'a>, Digests)> {
    let (root, journal) = (&script.image.root, &rollback.journal);
    let (mut digests, mut links) = (Digests::default(), Vec::new());
    script.originals.clone_from(&journal.originals);
    let checks = journal.undo.par_iter().map(|record| is_unedited(root, journal, record));
    for (record, is_unedited) in journal.undo.iter().zip(checks.collect::<Result<Vec<_>>>()?).rev() {
        match record {
            UndoRecord::Placed { path, staged_path, .. }
                if is_unedited && matches!(script.state_of(path)?, PathState::Old(_)) =>
            {
                digests.extend(journal.digests.get(staged_path).map(|digest| (path.clone(), digest.clone())));
                script.discard(path)?;
            }
            _ => reverse(&mut script, record, &mut links)?,
        }
    }
    for (path, file) in links {
        let source = match script.state_of(file)? {
            PathState::New(staged_path) => staged_path,
            PathState::Old(Stat { file_type: FileType::File | FileType::Link, .. }) => file.to_owned(),
            _ => continue,
        };
        make_parents(&mut script, path)?;
        script.put(path, Staged::Hardlink(source))?;
    }
    order::new_before_old(&mut script)?;
    script.note_unplanned(&rollback.plan)?;
    Ok((script, digests))
}

/// Whether a record is of something that was placed, and is still as it was then.
fn is_unedited(root: &Root, journal: &Journal, record: &UndoRecord) -> Result<bool> {
    let UndoRecord::Placed { path, staged_path, stamp } = record else { return Ok(false) };
    let Some(found) = root.stat(path)? else { return Ok(false) };
    Placed { digest: journal.digests.get(staged_path), stamp: Some(*stamp) }.is_at(root, path, &found)
}

/// The user may have removed directories since.
fn make_parents(script: &mut Script<'_>, path: &str) -> Result<()> {
    let parents: Vec<&str> = above(path).collect();
    for parent in parents.into_iter().rev() {
        if !script.state_of(parent)?.is_dir() {
            script.make_dir(parent, Metadata::IMPLIED_DIR.attrs())?;
        }
    }
    Ok(())
}

/// Hard links are left in `links`, since their files may not be back yet.
fn reverse<'d>(script: &mut Script<'_>, record: &'d UndoRecord, links: &mut Vec<(&'d str, &'d str)>) -> Result<()> {
    match record {
        UndoRecord::Placed { path, .. } => script.clear(path)?,
        UndoRecord::Removed { path, staged_path } => match script.image.root.stat(staged_path)? {
            Some(found) => {
                make_parents(script, path)?;
                script.restore(staged_path, path, &found)?;
            }
            // The administrator may have cleared it out of `lost+found`.
            None => script.applied.warnings.push(format!("{path} cannot be brought back, since {staged_path} is gone")),
        },
        UndoRecord::Restored { path, kept_at, stamp } => script.set_aside_again(path, kept_at, *stamp)?,
        UndoRecord::Unlinked { path, file, .. } => links.push((path, file)),
        UndoRecord::MadeDir { path } => {
            if let PathState::Old(found @ Stat { file_type: FileType::Dir, .. }) = script.state_of(path)?
                && !script.is_fixed(path)?
                && !script.holds_new(path)
            {
                script.remove_dir(path, &found)?;
            }
        }
        UndoRecord::RemovedDir { path, attrs } => {
            if script.state_of(path)?.is_dir() {
                script.set_attrs(path, *attrs)?;
            } else {
                make_parents(script, path)?;
                script.make_dir(path, *attrs)?;
            }
        }
        UndoRecord::SetAttrs { path, file_type, before } => {
            let is_replaced = matches!(script.state_of(path)?, PathState::Old(found) if found.file_type != *file_type);
            if !is_replaced {
                script.set_attrs(path, *before)?;
            }
        }
        UndoRecord::Edited { path, staged_path, edit } => reverse_edit(script, path, staged_path.as_deref(), edit)?,
    }
    Ok(())
}

/// Takes an operation's lines back out of an account file. `staged_path` is where the file was kept, if there was one.
fn reverse_edit(script: &mut Script<'_>, path: &str, staged_path: Option<&str>, edit: &LineEdit) -> Result<()> {
    let root = &script.image.root;
    let PathState::Old(found @ Stat { file_type: FileType::File, .. }) = script.state_of(path)? else { return Ok(()) };
    let text = edit.reversed(&root.read(path)?);
    if staged_path.is_none() && text.is_empty() {
        return script.discard(path);
    }
    // The very file comes back where it can, so that an earlier operation knows it as its own.
    if let Some(staged_path) = staged_path
        && let Some(old) = root.stat(staged_path)?
        && root.read(staged_path)? == text
    {
        script.discard(path)?;
        return script.restore(staged_path, path, &old);
    }
    script.rewrite(path, text, Attrs { modified: None, ..found.attrs() }, edit.clone())
}
