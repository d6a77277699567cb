//! What comes.

use fatpkg_manifest::attr::Preserve;
use fatpkg_plan::{Claim, Node};

use super::Translator;
use crate::EffectKind;
use crate::aliases::directory_after;
use crate::apply::script::PathState;
use crate::apply::stage::Staged;
use crate::apply::survey::has_content;
use crate::apply::workspace::Shelf;
use crate::error::Result;
use crate::files::entry::{delivers_same, library_path};
use crate::files::{Entry, EntryKind, FileContent};
use crate::preserve::{self, Condition, Treatment};
use crate::root::{Attrs, FileType, Stat, join, split};

/// A regular file that the plan delivers.
struct NewFile<'a> {
    /// Its position among the plan's paths.
    at: usize,
    claim: &'a Claim,
    attrs: Attrs,
    content: FileContent<'a>,
}

impl<'a> Translator<'a, '_> {
    pub(super) fn add_entries(&mut self) -> Result<()> {
        // These share an inode with another path, so they wait until all such paths have been dealt with.
        let (mut libraries, mut hardlinks) = (Vec::new(), Vec::new());
        for (at, change) in self.plan.paths.iter().enumerate() {
            let Some(entry) = Entry::of(change, &self.survey.accounts)? else { continue };
            match entry.kind {
                EntryKind::Dir(metadata) => {
                    let real = self.directory(entry.path, metadata.attrs())?;
                    self.set_directory_attrs(change, &real, metadata.attrs())?;
                }
                EntryKind::Symlink(target) => self.add_symlink(at, target)?,
                EntryKind::Hardlink(file) => hardlinks.push((at, entry, file)),
                EntryKind::File(metadata, content) => {
                    let Some(claim) = entry.claim else { continue };
                    let file = NewFile { at, claim, attrs: metadata.attrs(), content };
                    match library_path(self.plan, claim) {
                        Some(library) => libraries.push((file, library)),
                        None => self.add_file(file)?,
                    }
                }
            }
        }
        for (file, library) in libraries {
            self.add_library(file, library)?;
        }
        for (at, entry, file) in hardlinks {
            self.add_hardlink(at, &entry, file)?;
        }
        Ok(())
    }

    fn add_symlink(&mut self, at: usize, target: &'a str) -> Result<()> {
        let (change, finding) = (&self.plan.paths[at], &self.survey.findings[at]);
        if let (Some(Node::Link(_)), Some(Node::Link(new))) = (&change.from, &change.to)
            && preserve::is_editable_link(new)
            && finding.condition != Condition::AsDelivered
            && !change.forced
        {
            // The user has changed an editable link.
            if let Some((real, _)) = &finding.found {
                self.script.note(real, EffectKind::Kept);
            }
            return Ok(());
        }
        let real = self.place(change.path.as_str())?;
        self.put(at, &real, Staged::Symlink(target))
    }

    /// Puts what a change brings at its real path, in the place of what the change had or the host has.
    fn put(&mut self, at: usize, real: &str, staged: Staged<'a>) -> Result<()> {
        self.dispose_unless_dir(at)?;
        // Nothing on disk is touched there, and most of a large install goes there.
        if self.script.is_preview() && self.script.is_free_in_new_dir(real) {
            return self.script.mark_filled(real);
        }
        if let PathState::Old(found) = self.script.state_of(real)? {
            let root = &self.script.image.root;
            let is_same = match (&self.plan.paths[at].to, &staged, found.file_type) {
                (_, Staged::Symlink(target), FileType::Link) => root.read_link(real)? == *target,
                (Some(Node::File(new)), Staged::File(..), FileType::File) => has_content(root, real, &found, new)?,
                _ => false,
            };
            // An empty directory is not worth salvaging either.
            let is_empty = found.file_type == FileType::Dir && self.script.remaining(real)?.is_empty();
            self.set_original_aside(real, if is_same || is_empty { Shelf::Originals } else { Shelf::LostAndFound })?;
        }
        self.script.put(real, staged)
    }

    /// Puts a file such as `motd.new` beside an editable one, and gives its real path.
    fn add_companion(&mut self, path: &str, real: &str, suffix: &str, staged: Staged<'a>) -> Result<String> {
        let companion = preserve::companion_path(real, suffix);
        if let PathState::Old(found @ Stat { file_type: FileType::Dir, .. }) = self.script.state_of(&companion)? {
            self.script.remove_dir(&companion, &found)?;
        }
        self.script.put(&companion, staged)?;
        self.script.applied.companions.push((path.to_owned(), preserve::companion_path(path, suffix)));
        Ok(companion)
    }

    fn add_file(&mut self, NewFile { at, claim: new, attrs, content }: NewFile<'a>) -> Result<()> {
        let change = &self.plan.paths[at];
        let (path, (treatment, source)) = (change.path.as_str(), self.treatment(at, new)?);
        let (real, finding) = (self.place(path)?, &self.survey.findings[source]);
        if let Treatment::KeepAndInstallBeside(suffix) = treatment {
            let companion = self.add_companion(path, &real, suffix, Staged::File(FileContent::payload(new), attrs))?;
            self.script.note(&real, EffectKind::KeptBeside(companion));
        }
        match (treatment, &finding.found) {
            (Treatment::InstallAndSetAside(suffix), Some((old, found))) => {
                let companion = self.add_companion(path, &real, suffix, Staged::Copy(old.clone(), found.attrs()))?;
                self.script.note(old, EffectKind::Renamed(companion));
                // The companion has its content, so it need not be salvaged too.
                self.carried.insert(source);
                self.forget_original_in_place(old);
                self.put(at, &real, Staged::File(content, attrs))
            }
            (Treatment::Install | Treatment::InstallAndSetAside(_), _) => {
                self.put(at, &real, Staged::File(content, attrs))
            }
            // The file has moved, and keeps its content.
            (_, Some((old, found))) if source != at => {
                self.script.note(old, EffectKind::Renamed(real.clone()));
                self.put(at, &real, Staged::Copy(old.clone(), found.attrs().overridden_by(attrs)))
            }
            (Treatment::Leave, _) => {
                self.leave(at, &real)?;
                if new.action.preserve() == Some(Preserve::InstallOnly) {
                    self.set_attrs_in_place(&real, attrs)?;
                }
                Ok(())
            }
            (Treatment::KeepAndInstallBeside(_), _) => {
                if matches!(&change.from, Some(Node::File(old)) if !preserve::has_same_access(old, new)) {
                    let warning = format!("{path} keeps its mode and owner too; `fix` gives it the package's new ones");
                    self.script.applied.warnings.push(warning);
                }
                Ok(())
            }
            (Treatment::Keep, _) if finding.condition != Condition::AsDelivered => {
                self.script.note(&real, EffectKind::Kept);
                self.script.set_attrs(&real, Attrs { modified: None, ..attrs })
            }
            // The time of an editable file is the user's, so a repair of its mode leaves that.
            (Treatment::Keep, _)
                if new.action.preserve().is_some()
                    && matches!(&change.from, Some(Node::File(old)) if old.action == new.action) =>
            {
                self.script.set_attrs(&real, Attrs { modified: None, ..attrs })
            }
            (Treatment::Keep, _) => self.script.set_attrs(&real, attrs),
        }
    }

    /// Writes nothing for a file, by its `preserve`.
    fn leave(&mut self, at: usize, real: &str) -> Result<()> {
        let from = &self.plan.paths[at].from;
        if !matches!(from, Some(Node::File(_))) {
            self.dispose_unless_dir(at)?;
        }
        if let PathState::Old(_) = self.script.state_of(real)? {
            self.script.note(real, EffectKind::Kept);
            if from.is_none() {
                self.adopt_in_place(real);
            }
        }
        Ok(())
    }

    /// A file in a package's `so/` shares the inode of the library's own, if that is there and intact.
    fn add_library(&mut self, file: NewFile<'a>, library: &'a str) -> Result<()> {
        let source = match self.script.state_of(library)? {
            PathState::New(staged_path) if delivers_same(self.plan, library, file.claim) => staged_path,
            PathState::Old(found @ Stat { file_type: FileType::File, .. })
                if self.is_intact(library, &found, &file)? =>
            {
                library.to_owned()
            }
            _ => return self.add_file(file),
        };
        let real = self.place(self.plan.paths[file.at].path.as_str())?;
        self.put(file.at, &real, Staged::Hardlink(source))
    }

    fn is_intact(&mut self, library: &'a str, found: &Stat, file: &NewFile<'_>) -> Result<bool> {
        if found.attrs().overridden_by(file.attrs) != found.attrs() {
            return Ok(false);
        }
        // Many packages link to one library, which is read just once.
        let key = (library, file.claim.action.payload().unwrap_or_default().to_owned());
        if !self.intact.contains(&key) && !has_content(&self.script.image.root, library, found, file.claim)? {
            return Ok(false);
        }
        self.intact.insert(key);
        Ok(true)
    }

    fn add_hardlink(&mut self, at: usize, link: &Entry<'_>, file: &str) -> Result<()> {
        let real = self.place(link.path)?;
        let Some(target) = self.link_target(file)? else { return Err(link.missing_target(file)) };
        let source = match (self.script.state_of(&target)?, self.script.state_of(&real)?) {
            (PathState::Old(file), PathState::Old(link)) if file.inode == link.inode => {
                if self.plan.paths[at].from.is_none() {
                    self.adopt_in_place(&real);
                    self.script.note(&real, EffectKind::Adopted);
                }
                return Ok(());
            }
            (PathState::Old(Stat { file_type: FileType::File | FileType::Link, .. }), _) => target,
            (PathState::New(staged_path), _) => staged_path,
            _ => return Err(link.missing_target(file)),
        };
        self.put(at, &real, Staged::Hardlink(source))
    }

    /// The real path that a hard link names, unless its directory is missing or it is among the image's records.
    fn link_target(&self, file: &str) -> Result<Option<String>> {
        let (image, (parent, name)) = (self.script.image, split(file));
        let parent = match self.directories.get(parent) {
            Some(real) => Some(real.clone()),
            None => directory_after(&image.root, self.plan, parent)?,
        };
        let Some(parent) = parent else { return Ok(None) };
        let target = join(&parent, name);
        Ok(if image.reserved().contains(&target) { None } else { Some(target) })
    }
}
