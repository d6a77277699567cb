//! Undoing a committed operation, from what it kept. A rollback is an operation too, with its own journal.

use fatpkg_plan::Plan;
use fatpkg_repo::Progress;

use super::Applied;
use super::journal::{self, Deed, Journal};
use super::script::{Script, Seen};
use super::stage::Fill;
use super::workspace::OPERATIONS;
use crate::catalog::Catalog;
use crate::error::{ImageError, Result};
use crate::root::{Attrs, Found, Shape, above, join};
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
        let home = join(&self.record(OPERATIONS), &id.to_string());
        let lost = || ImageError::Refused(format!("what the last {operation} kept in `{home}` is gone"));
        let journal = Journal::read(&self.root, &home, journal::CLOSED)?.ok_or_else(lost)?;
        let plan = Plan::returning(self.state.clone(), journal.before.clone(), &Catalog::returning(self))?;
        Ok(Some(Rollback { operation, plan, id, journal }))
    }
}

impl LockedImage {
    /// Puts every path back as it was before the operation. What was edited or added since is salvaged.
    pub fn roll_back(&mut self, rollback: &Rollback, progress: &dyn Progress) -> Result<Applied> {
        self.settled(&rollback.plan, |image| {
            let (mut script, mut links) = (Script::new(image)?, Vec::new());
            for deed in rollback.journal.deeds.iter().rev() {
                reverse(&mut script, deed, &mut links)?;
            }
            for (path, file) in links {
                let source = match script.look(file)? {
                    Seen::New(slot) => slot,
                    Seen::Old(Found { shape: Shape::File | Shape::Link, .. }) => file.to_owned(),
                    _ => continue,
                };
                make_parents(&mut script, path)?;
                script.put(path, Fill::Hardlink(source))?;
            }
            script.adopted.clone_from(&rollback.journal.adopted);
            image.run(&rollback.plan, script, Some(rollback.id), "", progress)
        })
    }
}

/// The user may have removed directories since.
fn make_parents(script: &mut Script<'_>, path: &str) -> Result<()> {
    let parents: Vec<&str> = above(path).collect();
    for parent in parents.into_iter().rev() {
        if !script.look(parent)?.is_dir() {
            script.make_dir(parent, Attrs::of_implied_dir())?;
        }
    }
    Ok(())
}

/// Hard links are left in `links`, since their files may not be back yet.
fn reverse<'d>(script: &mut Script<'_>, deed: &'d Deed, links: &mut Vec<(&'d str, &'d str)>) -> Result<()> {
    let root = &script.image.root;
    match deed {
        Deed::Placed { path, stamp, .. } => match script.look(path)? {
            Seen::Old(found) if found.shape != Shape::Dir && journal::stamp_of(&found) == *stamp => {
                script.discard(path)
            }
            _ => script.clear(path),
        },
        Deed::Removed { path, slot } => match root.look(slot)? {
            Some(found) => make_parents(script, path).and_then(|()| script.restore(slot, path, &found)),
            // The administrator has cleared it out of `lost+found`.
            None => Ok(()),
        },
        Deed::Unlinked { path, file, .. } => {
            links.push((path, file));
            Ok(())
        }
        Deed::MadeDir { path } => match script.look(path)? {
            Seen::Old(found @ Found { shape: Shape::Dir, .. })
                if !script.is_fixed(path)? && !script.holds_new(path) =>
            {
                script.remove_dir(path, &found)
            }
            _ => Ok(()),
        },
        Deed::RemovedDir { path, attrs } if script.look(path)?.is_dir() => script.set_attrs(path, *attrs),
        Deed::RemovedDir { path, attrs } => make_parents(script, path).and_then(|()| script.make_dir(path, *attrs)),
        Deed::SetAttrs { path, shape, before } => match script.look(path)? {
            Seen::Old(found) if found.shape != *shape => Ok(()),
            _ => script.set_attrs(path, *before),
        },
        Deed::Edited { path, slot, edit } => {
            let Seen::Old(found @ Found { shape: Shape::File, .. }) = script.look(path)? else { return Ok(()) };
            let (text, old) =
                (edit.reversed(&root.read(path)?), slot.as_deref().map(|it| root.look(it)).transpose()?.flatten());
            match (slot, old) {
                (None, _) if text.is_empty() => script.discard(path),
                // The very file comes back where it can, so that an earlier operation knows it as its own.
                (Some(slot), Some(old)) if root.read(slot)? == text => {
                    script.discard(path).and_then(|()| script.restore(slot, path, &old))
                }
                _ => script.rewrite(path, text, Attrs { modified: None, ..found.attrs() }, edit.clone()),
            }
        }
    }
}
