//! From a plan's paths to a script: first what goes, then what comes, then hard links and accounts.

use fatpkg_manifest::{ImagePath, attr};
use fatpkg_plan::{Claim, Node, PathChange, Plan};
use rustc_hash::{FxHashMap, FxHashSet};

use super::script::{PathState, Script};
use super::stage::Staged;
use super::survey::{self, Survey, has_content};
use crate::Image;
use crate::error::Result;
use crate::files::entry::{delivers_same, library_path, node_at, position};
use crate::files::{Entry, EntryKind, FileContent, Metadata};
use crate::preserve::{self, Condition, Treatment};
use crate::root::{Attrs, FileType, Stat, above, is_within, join, split};

struct Translator<'a, 's> {
    script: Script<'a>,
    plan: &'a Plan,
    survey: &'s Survey,
    /// The real path of each directory that is known to be there.
    directories: FxHashMap<String, String>,
    /// Real directories that hold something which must stay.
    occupied: FxHashSet<String>,
    /// The positions of editable files whose content goes on at another path.
    carried: FxHashSet<usize>,
    /// Each `salvage-from` of a new directory, with that directory.
    salvage_targets: Vec<(&'a str, &'a ImagePath)>,
    /// Libraries that have been found to hold a payload.
    intact: FxHashSet<(&'a str, String)>,
}

/// A regular file that the plan delivers.
struct NewFile<'a> {
    /// Its position among the plan's paths.
    at: usize,
    claim: &'a Claim,
    attrs: Attrs,
    content: FileContent<'a>,
}

pub(super) fn script<'a>(image: &'a Image, plan: &'a Plan, survey: &Survey) -> Result<Script<'a>> {
    let (directories, occupied, carried, salvage_targets, intact) = Default::default();
    let mut translator = Translator {
        script: Script::new(image)?,
        plan,
        survey,
        directories,
        occupied,
        carried,
        salvage_targets,
        intact,
    };
    translator.look_ahead()?;
    // Backwards, so that a directory is emptied before it is removed.
    for at in (0..plan.paths.len()).rev() {
        translator.remove(at)?;
    }
    translator.add_entries()?;
    translator.edit_accounts()?;
    Ok(translator.script)
}

impl<'a> Translator<'a, '_> {
    fn treatment(&self, at: usize, new: &Claim) -> Result<(Treatment, usize)> {
        survey::treatment(self.plan, at, new, |at| Ok(self.survey.findings[at].condition))
    }

    fn look_ahead(&mut self) -> Result<()> {
        for (at, change) in self.plan.paths.iter().enumerate() {
            match (&change.from, &change.to) {
                (_, Some(Node::File(new))) if change.moved_from.is_some() => {
                    let (treatment, source) = self.treatment(at, new)?;
                    if source != at && treatment != Treatment::Install {
                        self.carried.insert(source);
                    }
                }
                (_, Some(Node::Dir(Some(new)))) => {
                    for source in new.action.values(attr::SALVAGE_FROM) {
                        self.salvage_targets.push((source.trim_matches('/'), &change.path));
                    }
                }
                _ => {}
            }
        }
        // The image's own settings and accounts belong to no package, and go with none.
        let root = &self.script.image.root;
        for path in self.survey.accounts.paths().chain(["etc/fatpkg/use", "etc/fatpkg/distro/use"]) {
            let is_packaged = position(self.plan, path).is_some_and(|at| self.plan.paths[at].from.is_some());
            if !is_packaged && let Some((real, _)) = root.find(path)? {
                self.occupied.extend(above(&real).map(str::to_owned));
            }
        }
        Ok(())
    }

    /// Clears away what a change had, unless a file or link is to take its place at once.
    fn remove(&mut self, at: usize) -> Result<()> {
        let change = &self.plan.paths[at];
        let Some((real, found)) = &self.survey.findings[at].found else { return Ok(()) };
        match (&change.from, &change.to) {
            (Some(Node::Dir(_)), Some(Node::Dir(_))) => Ok(()),
            (Some(Node::Dir(_)), _) => self.remove_dir(change, real, found),
            (Some(Node::File(old)), None) if preserve::outlives_package(old) && !self.carried.contains(&at) => {
                self.occupied.extend(above(real).map(str::to_owned));
                Ok(())
            }
            (Some(_), None | Some(Node::Dir(_))) => self.dispose(at),
            (None, None) => self.dispose(at),
            _ => Ok(()),
        }
    }

    /// Removes the file or link that a change had. It is salvaged unless it is as it was delivered.
    fn dispose(&mut self, at: usize) -> Result<()> {
        let finding = &self.survey.findings[at];
        let Some((real, _)) = &finding.found else { return Ok(()) };
        if !matches!(self.script.state_of(real)?, PathState::Old(_)) {
            // An earlier step has moved it.
            return Ok(());
        }
        let is_as_delivered = finding.condition == Condition::AsDelivered;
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

    fn remove_dir(&mut self, change: &PathChange, real: &str, found: &Stat) -> Result<()> {
        let was_adopted = self.script.adopted.remove(change.path.as_str());
        if !matches!(self.script.state_of(real)?, PathState::Old(_)) {
            return Ok(());
        }
        // The user's link in a directory's place stays theirs.
        let stays = found.file_type != FileType::Dir
            || change.to.is_none() && (was_adopted || self.occupied.contains(real) || self.script.is_fixed(real)?);
        if stays {
            self.occupied.extend(above(real).map(str::to_owned));
            return Ok(());
        }
        let path = change.path.as_str();
        let takes_contents =
            |(source, target): &&(&str, &ImagePath)| is_within(path, source) && !is_within(target.as_str(), source);
        if let Some((source, target)) = self.salvage_targets.iter().find(takes_contents).copied() {
            let directory = format!("{target}{}", &path[source.len()..]);
            let implied = Metadata::IMPLIED_DIR.attrs();
            for name in self.script.remaining(real)?.into_iter().flatten() {
                if position(self.plan, &join(&directory, &name)).is_none() {
                    let to = join(&self.directory(&directory, implied)?, &name);
                    self.script.relocate(&join(real, &name), &to)?;
                }
            }
        }
        self.script.remove_dir(real, found)
    }

    /// The real path of a directory, which is made with `attrs` if it is not there.
    fn directory(&mut self, path: &str, attrs: Attrs) -> Result<String> {
        if path.is_empty() {
            return Ok(String::new());
        }
        if let Some(real) = self.directories.get(path) {
            return Ok(real.clone());
        }
        let mut real = self.place(path)?;
        let state = self.script.state_of(&real)?;
        if matches!(state, PathState::Old(Stat { file_type: FileType::Link, .. }))
            && let Some(target) = self.script.image.root.resolve(&real)?
            && self.script.state_of(&target)?.is_dir()
        {
            // The user's link to a directory stands in for it.
            real = target;
        } else if !state.is_dir() {
            self.script.make_dir(&real, attrs)?;
        }
        self.directories.insert(path.to_owned(), real.clone());
        Ok(real)
    }

    /// The real path for something new.
    fn place(&mut self, path: &str) -> Result<String> {
        let (parent, name) = split(path);
        // From the top down, so that the depth of a path is not the depth of a recursion.
        let unknown: Vec<&str> = above(parent).take_while(|it| !self.directories.contains_key(*it)).collect();
        let implied = Metadata::IMPLIED_DIR.attrs();
        for directory in unknown.into_iter().rev() {
            self.directory(directory, implied)?;
        }
        Ok(join(&self.directory(parent, implied)?, name))
    }

    fn add_entries(&mut self) -> Result<()> {
        // These share an inode with another path, so they wait until all such paths have been dealt with.
        let (mut libraries, mut hardlinks) = (Vec::new(), Vec::new());
        for (at, change) in self.plan.paths.iter().enumerate() {
            let Some(entry) = Entry::of(change, &self.survey.accounts)? else { continue };
            match entry.kind {
                EntryKind::Dir(metadata) => self.add_dir(change, metadata.attrs())?,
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

    fn add_dir(&mut self, change: &PathChange, attrs: Attrs) -> Result<()> {
        let path = change.path.as_str();
        let real = self.directory(path, attrs)?;
        let was_packaged = matches!(change.from, Some(Node::Dir(_)));
        if !was_packaged && matches!(self.script.state_of(&real)?, PathState::Old(_)) {
            self.script.adopted.insert(path.to_owned());
        }
        // One that was there before any package keeps its owner and mode, unless an action gives them.
        let is_implied = matches!(change.to, Some(Node::Dir(None)));
        if is_implied && self.script.adopted.contains(path) {
            return Ok(());
        }
        self.script.set_attrs(&real, attrs)
    }

    fn add_symlink(&mut self, at: usize, target: &'a str) -> Result<()> {
        let change = &self.plan.paths[at];
        if let (Some(Node::Link(_)), Some(Node::Link(new))) = (&change.from, &change.to)
            && preserve::is_editable_link(new)
            && self.survey.findings[at].condition != Condition::AsDelivered
            && !change.forced
        {
            // The user has changed an editable link.
            return Ok(());
        }
        let real = self.place(change.path.as_str())?;
        self.dispose_unless_dir(at)?;
        // An unpackaged link to the same target is not worth salvaging.
        if matches!(self.script.state_of(&real)?, PathState::Old(Stat { file_type: FileType::Link, .. }))
            && self.script.image.root.read_link(&real)? == target
        {
            self.script.discard(&real)?;
        }
        self.put(&real, Staged::Symlink(target))
    }

    fn dispose_unless_dir(&mut self, at: usize) -> Result<()> {
        match self.plan.paths[at].from {
            None | Some(Node::Dir(_)) => Ok(()),
            Some(_) => self.dispose(at),
        }
    }

    /// Puts something in place. An empty directory that is in the way is not worth salvaging.
    fn put(&mut self, real: &str, staged: Staged<'a>) -> Result<()> {
        if let PathState::Old(found @ Stat { file_type: FileType::Dir, .. }) = self.script.state_of(real)? {
            self.script.remove_dir(real, &found)?;
        }
        self.script.put(real, staged)
    }

    /// Puts a file such as `motd.new` beside an editable one.
    fn add_companion(&mut self, path: &str, real: &str, suffix: &str, staged: Staged<'a>) -> Result<()> {
        self.put(&format!("{real}{suffix}"), staged)?;
        self.script.applied.companions.push((path.to_owned(), format!("{path}{suffix}")));
        Ok(())
    }

    fn add_file(&mut self, NewFile { at, claim: new, attrs, content }: NewFile<'a>) -> Result<()> {
        let path = self.plan.paths[at].path.as_str();
        let real = self.place(path)?;
        let (treatment, source) = self.treatment(at, new)?;
        let old = self.survey.findings[source].found.as_ref();
        match (treatment, old) {
            (Treatment::InstallAndSetAside(suffix), Some((old, found))) => {
                self.add_companion(path, &real, suffix, Staged::Copy(old.clone(), found.attrs()))?;
            }
            (Treatment::KeepAndInstallBeside(suffix), _) => {
                self.add_companion(path, &real, suffix, Staged::File(FileContent::payload(new), attrs))?;
            }
            _ => {}
        }
        match (treatment, old) {
            (Treatment::Install, _) => {
                self.dispose_unless_dir(at)?;
                // An unpackaged file with the same content is not worth salvaging.
                if let PathState::Old(found @ Stat { file_type: FileType::File, .. }) = self.script.state_of(&real)?
                    && has_content(&self.script.image.root, &real, &found, new)?
                {
                    self.script.discard(&real)?;
                }
                self.put(&real, Staged::File(content, attrs))
            }
            (Treatment::InstallAndSetAside(_), _) => {
                // The companion has its content, so it need not be salvaged too.
                self.carried.insert(source);
                self.dispose_unless_dir(at)?;
                self.put(&real, Staged::File(content, attrs))
            }
            // The file has moved, and keeps its content.
            (_, Some((old, found))) if source != at => {
                self.dispose_unless_dir(at)?;
                self.put(&real, Staged::Copy(old.clone(), found.attrs().overridden_by(attrs)))
            }
            (Treatment::Leave, _) if matches!(self.plan.paths[at].from, Some(Node::File(_))) => Ok(()),
            (Treatment::Leave, _) => self.dispose_unless_dir(at),
            (Treatment::Keep | Treatment::KeepAndInstallBeside(_), _) => self.script.set_attrs(&real, attrs),
        }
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
        self.dispose_unless_dir(file.at)?;
        self.put(&real, Staged::Hardlink(source))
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
            (PathState::Old(file), PathState::Old(link)) if file.inode == link.inode => return Ok(()),
            (PathState::Old(Stat { file_type: FileType::File | FileType::Link, .. }), _) => target,
            (PathState::New(staged_path), _) => staged_path,
            _ => return Err(link.missing_target(file)),
        };
        self.dispose_unless_dir(at)?;
        self.put(&real, Staged::Hardlink(source))
    }

    /// The real path that a hard link names, unless its directory is missing or it is among the image's records.
    fn link_target(&self, file: &str) -> Result<Option<String>> {
        let (image, (parent, name)) = (self.script.image, split(file));
        let parent = match self.directories.get(parent) {
            Some(real) => Some(real.clone()),
            None => image.root.resolve(parent)?,
        };
        let Some(parent) = parent else { return Ok(None) };
        let target = join(&parent, name);
        Ok(if image.reserved().contains(&target) { None } else { Some(target) })
    }

    fn edit_accounts(&mut self) -> Result<()> {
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
}
