//! What was there before any package: it is recorded when a package takes its path, and is put back when the last goes.

use fatpkg_plan::{Node, PathChange};

use super::Translator;
use crate::apply::script::PathState;
use crate::apply::workspace::Shelf;
use crate::error::Result;
use crate::originals::Original;
use crate::root::{Attrs, FileType, Stat, above, is_within, split};

impl Translator<'_, '_> {
    /// Whether what is at a real path is still the thing that was there before any package.
    pub(super) fn is_original(&self, real: &str) -> bool {
        self.script.originals.0.get(real).is_some_and(|original| original.kept_at.is_none())
    }

    /// Records that something belongs to the host, although a package now names it.
    pub(super) fn adopt_in_place(&mut self, real: &str) {
        self.script.originals.0.entry(real.to_owned()).or_default();
    }

    pub(super) fn forget_original_in_place(&mut self, real: &str) {
        if self.is_original(real) {
            self.script.originals.0.remove(real);
        }
    }

    /// Moves whatever is at a real path out of a package's way, until that goes.
    pub(super) fn set_original_aside(&mut self, real: &str, shelf: Shelf) -> Result<()> {
        let PathState::Old(found) = self.script.state_of(real)? else { return Ok(()) };
        let kept_at = self.script.set_aside(real, shelf)?;
        let original = self.script.originals.0.entry(real.to_owned()).or_default();
        original.kept_at = Some(kept_at);
        if found.file_type == FileType::Dir {
            original.attrs.get_or_insert(found.attrs());
        } else {
            original.attrs = None;
        }
        Ok(())
    }

    /// Gives a directory the mode and owner that it is to have after a change. One that was there before any package
    /// has its own, except while an action gives others.
    pub(super) fn set_directory_attrs(&mut self, change: &PathChange, real: &str, attrs: Attrs) -> Result<()> {
        let PathState::Old(found) = self.script.state_of(real)? else { return self.script.set_attrs(real, attrs) };
        let is_stand_in = self.survey.aliases.stand_ins.contains(change.path.as_str());
        if is_stand_in || !matches!(change.from, Some(Node::Dir(_))) {
            self.adopt_in_place(real);
        }
        let original = self.script.originals.0.get_mut(real).filter(|original| original.kept_at.is_none());
        let Some(original) = original else { return self.script.set_attrs(real, attrs) };
        let attrs = match [&change.from, &change.to].map(|node| matches!(node, Some(Node::Dir(Some(_))))) {
            [false, false] => None,
            [false, true] => {
                original.attrs.get_or_insert(found.attrs());
                Some(attrs)
            }
            [true, true] => Some(attrs),
            [true, false] => original.attrs.take(),
        };
        attrs.map_or(Ok(()), |attrs| self.script.set_attrs(real, attrs))
    }

    /// Gives a file whose content stays a new mode and owner. The host's own gets its old ones back with its path.
    pub(super) fn set_attrs_in_place(&mut self, real: &str, attrs: Attrs) -> Result<()> {
        let PathState::Old(found @ Stat { file_type: FileType::File, .. }) = self.script.state_of(real)? else {
            return Ok(());
        };
        let [own, attrs] = [found.attrs(), attrs].map(|attrs| Attrs { modified: None, ..attrs });
        if self.is_original(real) && own != attrs {
            self.script.originals.0.entry(real.to_owned()).or_default().attrs.get_or_insert(own);
            self.script.note_permissions(real, &found, attrs);
        }
        self.script.set_attrs(real, attrs)
    }

    /// Gives back a file or link that stays when its package goes.
    pub(super) fn release_in_place(&mut self, real: &str) -> Result<()> {
        if let Some(Original { kept_at: None, attrs: Some(attrs) }) = self.script.originals.0.remove(real)
            && let PathState::Old(found @ Stat { file_type: FileType::File, .. }) = self.script.state_of(real)?
        {
            self.script.note_permissions(real, &found, attrs);
            self.script.set_attrs(real, attrs)?;
        }
        Ok(())
    }

    /// Notes that no package will have a real path.
    pub(super) fn release(&mut self, real: &str) {
        if self.is_original(real) {
            // The user has removed it, or it moves on with its content.
            self.script.originals.0.remove(real);
        } else if self.script.originals.0.contains_key(real) {
            self.released.insert(real.to_owned());
            if !above(real).any(|parent| self.returning.contains(parent)) {
                self.keep_parents(real);
            }
        }
    }

    /// Notes whether the host's own directory is to take the place of one that goes.
    pub(super) fn foresee_return(&mut self, real: &str) {
        if let Some(Original { kept_at: Some(_), attrs: Some(_) }) = self.script.originals.0.get(real) {
            self.returning.insert(real.to_owned());
        }
    }

    /// Gives back a directory that has stayed in place all along.
    pub(super) fn release_directory(&mut self, real: &str) -> Result<()> {
        self.keep_directory(real);
        match self.script.originals.0.remove(real) {
            Some(Original { attrs: Some(attrs), .. }) => self.script.set_attrs(real, attrs),
            _ => Ok(()),
        }
    }

    pub(super) fn restore_originals(&mut self) -> Result<()> {
        while let Some(real) = self.released.pop_first() {
            // One whose place is taken stays on record. It comes back with its directory.
            let is_free = matches!(self.script.state_of(&real)?, PathState::Nothing);
            if !is_free || !self.script.state_of(split(&real).0)?.is_dir() {
                continue;
            }
            let Some(Original { kept_at: Some(kept_at), attrs }) = self.script.originals.0.remove(&real) else {
                continue;
            };
            if self.script.restore_original(&kept_at, &real)?
                && let Some(attrs) = attrs
            {
                self.script.set_attrs(&real, attrs)?;
                self.release_contents(&real, &kept_at)?;
            }
        }
        Ok(())
    }

    /// Releases what packages had taken from a directory before that went to `kept_at` itself.
    fn release_contents(&mut self, real: &str, kept_at: &str) -> Result<()> {
        let later = self.script.originals.0.range(real.to_owned()..).take_while(|(it, _)| it.starts_with(real));
        let inside = later.filter(|(path, original)| is_within(path, real) && original.kept_at.is_some());
        for path in Vec::from_iter(inside.map(|(path, _)| path.clone())) {
            let parent = split(&path).0;
            let shelved_parent = format!("{kept_at}{}", &parent[real.len()..]);
            if self.script.image.root.file_type(&shelved_parent)? == Some(FileType::Dir) {
                self.script.mark_as_dir(parent);
            }
            self.released.insert(path);
        }
        Ok(())
    }

    /// The directory that the host's link leads to is the host's too, even if the link was made after the install.
    pub(super) fn adopt_link_targets(&mut self) -> Result<()> {
        let aliases = &self.survey.aliases;
        for (path, real) in aliases.lasting(self.plan) {
            if aliases.stand_ins.contains(path)
                && let PathState::Old(Stat { file_type: FileType::Dir, .. }) = self.script.state_of(real)?
            {
                self.adopt_in_place(real);
            }
        }
        Ok(())
    }
}
