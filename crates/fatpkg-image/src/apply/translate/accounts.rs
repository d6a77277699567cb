//! The account files, and the files of accounts that get new ids.

use fatpkg_manifest::Kind;
use fatpkg_manifest::attr::Preserve;
use fatpkg_plan::Node;

use super::Translator;
use crate::accounts::Accounts;
use crate::apply::script::PathState;
use crate::error::Result;
use crate::files::Metadata;
use crate::files::entry::{node_at, position};
use crate::preserve;
use crate::root::{Attrs, FileType, Stat, is_superuser};

impl Translator<'_, '_> {
    pub(super) fn edit_accounts(&mut self) -> Result<()> {
        for (path, text, edit) in self.survey.accounts.edits() {
            let real = match self.script.image.root.resolve_as(path, FileType::File)? {
                Some(real) => real,
                None => self.place(path)?,
            };
            let claim = node_at(self.plan, path).and_then(Node::claim);
            let attrs = match (claim, self.script.state_of(&real)?) {
                (None, PathState::Old(found @ Stat { file_type: FileType::File, .. })) => {
                    Attrs { modified: None, ..found.attrs() }
                }
                // The plan removes the file itself.
                (None, _) if position(self.plan, path).is_some() => continue,
                _ => Metadata::of_account_file(path, claim, &self.survey.accounts)?.attrs(),
            };
            self.script.rewrite(&real, text, attrs, edit)?;
        }
        Ok(())
    }

    /// Gives new ids to the packaged files and directories that the plan does not otherwise reach.
    pub(super) fn follow_renumbered_accounts(&mut self) -> Result<()> {
        let (image, plan, after) = (self.script.image, self.plan, &self.survey.accounts);
        let delivers_accounts = after.paths().any(|path| node_at(plan, path).is_some());
        let may_renumber = delivers_accounts || !plan.accounts.is_empty() && after.renumbers();
        if !may_renumber || !is_superuser() {
            return Ok(());
        }
        let before = Accounts::read(Some(&image.root), false, |_| Ok(None))?;
        for claim in image.bin.claims(&image.all_slots(), false)? {
            let (path, file_type) = match (claim.path(), claim.action.kind()) {
                (Some(path), Kind::File) => (path, FileType::File),
                (Some(path), Kind::Dir) => (path, FileType::Dir),
                _ => continue,
            };
            let (Ok(old), Ok(new)) = (before.owner(&claim), after.owner(&claim)) else { continue };
            let may_be_left =
                preserve::outlives_package(&claim) || claim.action.preserve() == Some(Preserve::RenameNew);
            let is_planned = position(plan, path.as_str()).is_some() && !may_be_left;
            if old == new || is_planned {
                continue;
            }
            let real = match file_type {
                FileType::Dir => image.root.resolve(path.as_str())?,
                _ => image.root.find(path.as_str())?.map(|(real, _)| real),
            };
            if let Some(real) = real
                && let PathState::Old(found) = self.script.state_of(&real)?
                && found.file_type == file_type
                && !self.script.sets_attrs_of(&real)
            {
                // An id that the administrator has chosen stays.
                let follow = |found, old, new| if found == old { new } else { found };
                let owner = (follow(found.owner.0, old.0, new.0), follow(found.owner.1, old.1, new.1));
                self.script.set_attrs(&real, Attrs { mode: found.mode, owner: Some(owner), modified: None })?;
            }
        }
        Ok(())
    }
}
