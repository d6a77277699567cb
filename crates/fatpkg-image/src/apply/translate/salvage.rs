//! `salvage-from`: what is left in a directory that goes moves to the one that asks for it.

use fatpkg_manifest::{Kind, attr};
use fatpkg_plan::{Claim, Node};

use super::Translator;
use crate::apply::script::PathState;
use crate::error::Result;
use crate::files::Metadata;
use crate::files::entry::position;
use crate::preserve;
use crate::root::{FileType, Stat, above, is_within, join, split};

impl<'a> Translator<'a, '_> {
    /// Finds the directories that ask for another's contents: those that the plan changes, and those that a changing
    /// package delivers again.
    pub(super) fn find_salvage_targets(&mut self) -> Result<()> {
        let plan = self.plan;
        for change in &plan.paths {
            if let Some(Node::Dir(Some(new))) = &change.to {
                self.add_salvage_target(new, change.path.as_str());
            }
        }
        for claim in plan.deliveries.iter().flat_map(|delivery| &delivery.claims) {
            if claim.action.kind() == Kind::Dir
                && claim.action.has(attr::SALVAGE_FROM)
                && let Some(path) = claim.path()
                && self.script.image.root.resolve_as(path.as_str(), FileType::Dir)?.is_some()
            {
                self.add_salvage_target(claim, path.as_str());
            }
        }
        Ok(())
    }

    fn add_salvage_target(&mut self, directory: &'a Claim, path: &str) {
        for source in directory.action.values(attr::SALVAGE_FROM).map(|source| source.trim_matches('/')) {
            if !is_within(path, source) {
                self.salvage_targets.entry(source).or_insert_with(|| path.to_owned());
            }
        }
    }

    /// Where the contents of a directory go, by the nearest `salvage-from` that covers it.
    fn salvage_target(&self, directory: &str) -> Option<String> {
        let mut sources = std::iter::once(directory).chain(above(directory));
        sources.find_map(|source| Some(format!("{}{}", self.salvage_targets.get(source)?, &directory[source.len()..])))
    }

    /// Moves what is left in a directory that goes, if another asks for it.
    pub(super) fn move_contents(&mut self, path: &str, real: &str, found: &Stat) -> Result<()> {
        match self.salvage_target(path) {
            Some(target) => self.merge_into(real, found, &target),
            None => Ok(()),
        }
    }

    /// Moves a file that outlives its package along with the rest of its directory, and says whether it did.
    pub(super) fn move_with_directory(&mut self, path: &str, real: &str) -> Result<bool> {
        let (parent, name) = split(path);
        let is_going = position(self.plan, parent).is_some_and(|at| self.plan.paths[at].to.is_none());
        if !is_going || self.is_original(real) || self.is_original(split(real).0) {
            return Ok(false);
        }
        let Some(target) = self.salvage_target(parent) else { return Ok(false) };
        self.move_entry(real, &target, name)?;
        Ok(matches!(self.script.state_of(real)?, PathState::Nothing))
    }

    fn merge_into(&mut self, real: &str, found: &Stat, target: &str) -> Result<()> {
        for name in self.script.remaining(real)?.into_iter().flatten() {
            self.move_entry(&join(real, &name), target, &name)?;
        }
        // A directory that is made only for these contents must guard them as their old one did.
        if position(self.plan, target).is_none()
            && let Some(made) = self.directories.get(target).cloned()
            && matches!(self.script.state_of(&made)?, PathState::NewDir)
        {
            self.script.set_attrs(&made, found.attrs())?;
        }
        Ok(())
    }

    /// What cannot move, since its new path is taken, stays where it is.
    fn move_entry(&mut self, from: &str, directory: &str, name: &str) -> Result<()> {
        let target = join(directory, name);
        let planned = position(self.plan, &target).map(|at| &self.plan.paths[at]);
        let (is_free, is_planned_dir) = match planned.map(|change| (&change.from, &change.to)) {
            None => (true, false),
            Some((None, Some(Node::File(file)))) => (!preserve::is_installed(file), false),
            Some((None | Some(Node::Dir(_)), Some(Node::Dir(_)))) => (false, true),
            Some(_) => (false, false),
        };
        if !is_free && !is_planned_dir {
            return Ok(());
        }
        let to = join(&self.directory(directory, Metadata::IMPLIED_DIR.attrs())?, name);
        if let PathState::Old(found @ Stat { file_type: FileType::Dir, .. }) = self.script.state_of(from)?
            && (is_planned_dir || self.script.state_of(&to)?.is_dir())
        {
            self.merge_into(from, &found, &target)?;
            if self.script.remaining(from)?.is_empty() {
                self.script.remove_dir(from, &found)?;
            }
        } else if is_free {
            self.script.relocate(from, &to)?;
        }
        Ok(())
    }
}
