//! What goes.

use fatpkg_plan::{Node, PathChange};

use super::Translator;
use crate::EffectKind;
use crate::apply::script::PathState;
use crate::apply::workspace::Shelf;
use crate::error::Result;
use crate::preserve::{self, Condition};
use crate::root::{FileType, Stat};

impl Translator<'_, '_> {
    pub(super) fn remove_entries(&mut self) -> Result<()> {
        let mut removals = Vec::new();
        for (at, (change, finding)) in self.plan.paths.iter().zip(&self.survey.findings).enumerate() {
            if change.from.is_some() || change.to.is_none() {
                let real = finding.found.as_ref().map(|(real, _)| real.clone());
                let real = real.unwrap_or_else(|| self.survey.aliases.place(change.path.as_str()));
                if change.to.is_none() {
                    self.foresee_return(&real);
                }
                removals.push((real, at));
            }
        }
        // Backwards, so that a directory is emptied before it is removed.
        removals.sort();
        for (real, at) in removals.into_iter().rev() {
            self.remove(at, &real)?;
        }
        Ok(())
    }

    /// Clears away what a change had, unless a file or link is to take its place at once.
    fn remove(&mut self, at: usize, real: &str) -> Result<()> {
        let change = &self.plan.paths[at];
        let found = self.survey.findings[at].found.as_ref().map(|(_, found)| found);
        match (&change.from, &change.to, found) {
            (Some(Node::Dir(_)), Some(Node::Dir(_)), _) => Ok(()),
            (Some(Node::Dir(_)), _, Some(found)) => self.remove_dir(change, real, found),
            (Some(old), None, Some(_)) if !self.carried.contains(&at) && self.stays(old, real) => {
                if !self.move_with_directory(change.path.as_str(), real)? {
                    self.script.note(real, EffectKind::Kept);
                    self.keep_parents(real);
                }
                self.release_in_place(real)
            }
            (Some(_), None, _) => {
                self.release(real);
                self.dispose(at)
            }
            (Some(_), Some(Node::Dir(_)), _) | (None, None, _) => self.dispose(at),
            _ => Ok(()),
        }
    }

    /// Whether a file or link stays when its package goes.
    fn stays(&self, old: &Node, real: &str) -> bool {
        matches!(old, Node::File(file) if preserve::outlives_package(file)) || self.is_original(real)
    }

    /// Removes the file or link that a change had. It is salvaged unless it is as it was delivered.
    pub(super) fn dispose(&mut self, at: usize) -> Result<()> {
        let finding = &self.survey.findings[at];
        let Some((real, _)) = &finding.found else { return Ok(()) };
        if !matches!(self.script.state_of(real)?, PathState::Old(_)) {
            // An earlier step has moved it.
            return Ok(());
        }
        let is_as_delivered = finding.condition == Condition::AsDelivered;
        if self.is_original(real) && !self.carried.contains(&at) {
            return self.set_original_aside(real, if is_as_delivered { Shelf::Originals } else { Shelf::LostAndFound });
        }
        if is_as_delivered && let Some(Node::Hardlink(_, file)) = &self.plan.paths[at].from {
            let file = match self.script.image.root.find(file.as_str())? {
                Some((real, _)) => real,
                None => file.to_string(),
            };
            self.script.unlink(real, &file)
        } else if is_as_delivered || self.carried.contains(&at) {
            self.script.discard(real)
        } else {
            self.script.salvage(real)
        }
    }

    pub(super) fn dispose_unless_dir(&mut self, at: usize) -> Result<()> {
        match self.plan.paths[at].from {
            None | Some(Node::Dir(_)) => Ok(()),
            Some(_) => self.dispose(at),
        }
    }

    fn remove_dir(&mut self, change: &PathChange, real: &str, found: &Stat) -> Result<()> {
        if !matches!(self.script.state_of(real)?, PathState::Old(_)) {
            return Ok(());
        }
        let (aliases, path) = (&self.survey.aliases, change.path.as_str());
        if found.file_type != FileType::Dir {
            // The user's link in a directory's place stays theirs.
            self.keep_parents(real);
            if change.to.is_none()
                && let Some(target) = aliases.directories.get(path)
                && self.is_original(target)
            {
                self.release_directory(target)?;
            }
            return Ok(());
        }
        if self.is_original(real) {
            // If a file or link is to have its path, it is set aside for that.
            return if change.to.is_none() { self.release_directory(real) } else { Ok(()) };
        }
        let is_linked_to = aliases.stand_ins.iter().any(|link| aliases.directories[link] == real);
        if change.to.is_none() {
            self.release(real);
            if self.occupied.contains(real)
                || self.script.is_fixed(real)?
                || is_linked_to && !self.script.remaining(real)?.is_empty()
            {
                self.keep_parents(real);
                return Ok(());
            }
        }
        self.move_contents(path, real, found)?;
        self.script.remove_dir(real, found)
    }
}
