//! From a plan's paths to a script: first what goes, then what comes, then hard links and accounts.

use fatpkg_manifest::ImagePath;
use fatpkg_plan::{Claim, LIBRARY_PATH, Node, PathChange, Plan};
use rustc_hash::{FxHashMap, FxHashSet};

use super::preserve::{self, Condition, Treatment};
use super::script::{Script, Seen};
use super::stage::Fill;
use super::survey::{self, Survey, has_content};
use crate::Image;
use crate::error::{ImageError, Result};
use crate::root::{Attrs, Found, Shape, above, is_within, join, split};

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
    heirs: Vec<(&'a str, &'a ImagePath)>,
    /// Libraries that have been found to hold a payload.
    sound: FxHashSet<(&'a str, String)>,
}

pub(super) fn script<'a>(image: &'a Image, plan: &'a Plan, survey: &Survey) -> Result<Script<'a>> {
    let (directories, occupied, carried, heirs, sound) = Default::default();
    let mut translator =
        Translator { script: Script::new(image)?, plan, survey, directories, occupied, carried, heirs, sound };
    translator.look_ahead()?;
    (0..plan.paths.len()).rev().try_for_each(|at| translator.remove(at))?;
    (0..plan.paths.len()).try_for_each(|at| translator.add(at))?;
    (0..plan.paths.len()).try_for_each(|at| translator.add_library(at))?;
    (0..plan.paths.len()).try_for_each(|at| translator.add_hardlink(at))?;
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
                    self.carried.extend((source != at && treatment != Treatment::Install).then_some(source));
                }
                (_, Some(Node::Dir(Some(new)))) => {
                    let donors = new.action.values("salvage-from").map(|donor| donor.trim_matches('/'));
                    self.heirs.extend(donors.map(|donor| (donor, &change.path)));
                }
                _ => {}
            }
        }
        // The image's own settings and accounts belong to no package, and go with none.
        let root = &self.script.image.root;
        for path in self.survey.accounts.paths().chain(["etc/fatpkg/use", "etc/fatpkg/distro/use"]) {
            let is_packaged = survey::position(self.plan, path).is_some_and(|at| self.plan.paths[at].from.is_some());
            if let Some((real, _)) = root.find(path)?.filter(|_| !is_packaged) {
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
        match (&self.plan.paths[at].from, finding.condition) {
            _ if !matches!(self.script.look(real)?, Seen::Old(_)) => Ok(()),
            (Some(Node::Hardlink(_, file)), Condition::AsDelivered) => {
                let file =
                    self.script.image.root.find(file.as_str())?.map_or_else(|| file.to_string(), |(real, _)| real);
                self.script.unlink(real, &file)
            }
            (_, Condition::AsDelivered) => self.script.discard(real),
            _ if self.carried.contains(&at) => self.script.discard(real),
            _ => self.script.salvage(real),
        }
    }

    fn remove_dir(&mut self, change: &PathChange, real: &str, found: &Found) -> Result<()> {
        let was_adopted = self.script.adopted.remove(change.path.as_str());
        if !matches!(self.script.look(real)?, Seen::Old(_)) {
            return Ok(());
        } else if found.shape != Shape::Dir {
            // The user's link in a directory's place stays theirs.
            self.occupied.extend(above(real).map(str::to_owned));
            return Ok(());
        } else if change.to.is_none() && (was_adopted || self.occupied.contains(real) || self.script.is_fixed(real)?) {
            self.occupied.extend(above(real).map(str::to_owned));
            return Ok(());
        }
        let path = change.path.as_str();
        let is_heir = |(donor, heir): &&(&str, &ImagePath)| is_within(path, donor) && !is_within(heir.as_str(), donor);
        if let Some((donor, heir)) = self.heirs.iter().find(is_heir).copied() {
            let directory = format!("{heir}{}", &path[donor.len()..]);
            for name in self.script.remaining(real)?.into_iter().flatten() {
                if survey::position(self.plan, &join(&directory, &name)).is_none() {
                    let to = join(&self.directory(&directory, None)?, &name);
                    self.script.relocate(&join(real, &name), &to)?;
                }
            }
        }
        self.script.remove_dir(real, found)
    }

    /// The real path of a directory, which is made if it is not there.
    fn directory(&mut self, path: &str, attrs: Option<Attrs>) -> Result<String> {
        if let Some(real) = self.directories.get(path).cloned().or_else(|| path.is_empty().then(String::new)) {
            return Ok(real);
        }
        let mut real = self.place(path)?;
        let seen = self.script.look(&real)?;
        let target = match seen {
            Seen::Old(Found { shape: Shape::Link, .. }) => self.script.image.root.resolve(&real)?,
            _ => None,
        };
        match target {
            Some(target) if self.script.look(&target)?.is_dir() => real = target,
            _ if seen.is_dir() => {}
            _ => self.script.make_dir(&real, attrs.map_or_else(|| self.survey.attrs(None), Ok)?)?,
        }
        self.directories.insert(path.to_owned(), real.clone());
        Ok(real)
    }

    /// The real path for something new.
    fn place(&mut self, path: &str) -> Result<String> {
        let (parent, name) = split(path);
        // From the top down, so that the depth of a path is not the depth of a recursion.
        let unknown: Vec<&str> = above(parent).take_while(|it| !self.directories.contains_key(*it)).collect();
        unknown.into_iter().rev().try_for_each(|directory| self.directory(directory, None).map(drop))?;
        Ok(join(&self.directory(parent, None)?, name))
    }

    fn add(&mut self, at: usize) -> Result<()> {
        let change = &self.plan.paths[at];
        let (path, condition) = (change.path.as_str(), self.survey.findings[at].condition);
        match (&change.from, &change.to) {
            (from, Some(Node::Dir(claim))) => {
                let attrs = self.survey.attrs(claim.as_ref())?;
                let real = self.directory(path, Some(attrs))?;
                if !matches!(from, Some(Node::Dir(_))) && matches!(self.script.look(&real)?, Seen::Old(_)) {
                    self.script.adopted.insert(path.to_owned());
                }
                match claim.is_some() || !self.script.adopted.contains(path) {
                    true => self.script.set_attrs(&real, attrs),
                    false => Ok(()),
                }
            }
            (_, Some(Node::File(new))) if self.library_path(new).is_none() => self.add_file(at, new),
            (Some(Node::Link(_)), Some(Node::Link(new)))
                if new.action.is_true("preserve") && condition != Condition::AsDelivered && !change.forced =>
            {
                Ok(())
            }
            (_, Some(Node::Link(new))) => {
                let (real, target) = (self.place(path)?, new.get("target"));
                self.dispose_unless_dir(at)?;
                let root = &self.script.image.root;
                if matches!(self.script.look(&real)?, Seen::Old(Found { shape: Shape::Link, .. }))
                    && root.read_link(&real)? == target
                {
                    self.script.discard(&real)?;
                }
                self.put(&real, Fill::Symlink(target))
            }
            _ => Ok(()),
        }
    }

    fn dispose_unless_dir(&mut self, at: usize) -> Result<()> {
        match self.plan.paths[at].from {
            None | Some(Node::Dir(_)) => Ok(()),
            Some(_) => self.dispose(at),
        }
    }

    /// Puts something in place. An empty directory that is in the way is not worth salvaging.
    fn put(&mut self, real: &str, fill: Fill<'a>) -> Result<()> {
        if let Seen::Old(found @ Found { shape: Shape::Dir, .. }) = self.script.look(real)? {
            self.script.remove_dir(real, &found)?;
        }
        self.script.put(real, fill)
    }

    fn add_file(&mut self, at: usize, new: &'a Claim) -> Result<()> {
        let (path, attrs) = (self.plan.paths[at].path.as_str(), self.survey.attrs(Some(new))?);
        let (real, (treatment, source)) = (self.place(path)?, self.treatment(at, new)?);
        let old = self.survey.findings[source].found.as_ref();
        let payload =
            || self.survey.accounts.delivered(path).map_or(Fill::Payload(new, attrs), |text| Fill::Text(text, attrs));
        let (companion, fill) = match (treatment, old) {
            (Treatment::InstallAndSetAside(suffix), Some((old, found))) => {
                (suffix, Some(Fill::Copy(old.clone(), found.attrs())))
            }
            (Treatment::KeepAndOffer(suffix), _) => (suffix, Some(Fill::Payload(new, attrs))),
            _ => ("", None),
        };
        if let Some(fill) = fill {
            self.put(&format!("{real}{companion}"), fill)?;
            self.script.applied.companions.push((path.to_owned(), format!("{path}{companion}")));
        }
        match (treatment, old) {
            (Treatment::Install, _) => {
                self.dispose_unless_dir(at)?;
                if let Seen::Old(found @ Found { shape: Shape::File, .. }) = self.script.look(&real)?
                    && has_content(&self.script.image.root, &real, &found, new)?
                {
                    self.script.discard(&real)?;
                }
                self.put(&real, payload())
            }
            (Treatment::InstallAndSetAside(_), _) => {
                self.carried.insert(source);
                self.dispose_unless_dir(at)?;
                self.put(&real, payload())
            }
            (_, Some((old, found))) if source != at => {
                self.dispose_unless_dir(at)?;
                self.put(&real, Fill::Copy(old.clone(), found.attrs().then(attrs)))
            }
            (Treatment::Leave, _) if matches!(self.plan.paths[at].from, Some(Node::File(_))) => Ok(()),
            (Treatment::Leave, _) => self.dispose_unless_dir(at),
            (Treatment::Keep | Treatment::KeepAndOffer(_), _) => self.script.set_attrs(&real, attrs),
        }
    }

    fn library_path(&self, file: &'a Claim) -> Option<&'a str> {
        file.action.get(LIBRARY_PATH).filter(|_| self.plan.after.settings.isolated)
    }

    /// A file in a package's `so/` shares the inode of the library's own, if that is there and sound.
    fn add_library(&mut self, at: usize) -> Result<()> {
        let Some(Node::File(new)) = &self.plan.paths[at].to else { return Ok(()) };
        let Some(library) = self.library_path(new) else { return Ok(()) };
        let planned = survey::position(self.plan, library).and_then(|at| self.plan.paths[at].new_content());
        let source = match self.script.look(library)? {
            Seen::New(slot) if planned.is_some_and(|it| it.action.payload() == new.action.payload()) => slot,
            Seen::Old(found @ Found { shape: Shape::File, .. }) if self.is_sound(library, &found, new)? => {
                library.to_owned()
            }
            _ => return self.add_file(at, new),
        };
        let real = self.place(self.plan.paths[at].path.as_str())?;
        self.dispose_unless_dir(at)?;
        self.put(&real, Fill::Hardlink(source))
    }

    fn is_sound(&mut self, library: &'a str, found: &Found, file: &Claim) -> Result<bool> {
        let has_attrs = found.attrs().then(self.survey.attrs(Some(file))?) == found.attrs();
        let key = (library, file.action.payload().unwrap_or_default().to_owned());
        // Many packages link to one library, which is read just once.
        let is_sound =
            has_attrs && (self.sound.contains(&key) || has_content(&self.script.image.root, library, found, file)?);
        self.sound.extend(is_sound.then_some(key));
        Ok(is_sound)
    }

    fn add_hardlink(&mut self, at: usize) -> Result<()> {
        let change = &self.plan.paths[at];
        let Some(Node::Hardlink(claim, file)) = &change.to else { return Ok(()) };
        let (real, image) = (self.place(change.path.as_str())?, self.script.image);
        let (parent, name) = split(file.as_str());
        let parent =
            self.directories.get(parent).cloned().map_or_else(|| image.root.resolve(parent), |it| Ok(Some(it)))?;
        let target = parent.map(|parent| join(&parent, name)).filter(|target| !image.reserved().contains(target));
        let source = match (target.as_deref().map(|it| self.script.look(it)).transpose()?, self.script.look(&real)?) {
            (Some(Seen::Old(file)), Seen::Old(link)) if file.inode == link.inode => return Ok(()),
            (Some(Seen::Old(Found { shape: Shape::File | Shape::Link, .. })), _) => target.unwrap_or_default(),
            (Some(Seen::New(slot)), _) => slot,
            _ => {
                let (path, package) = (&change.path, claim.package.brief());
                return Err(ImageError::Refused(format!(
                    "{path} of {package} is a hard link to {file}, which is not in the image"
                )));
            }
        };
        self.dispose_unless_dir(at)?;
        self.put(&real, Fill::Hardlink(source))
    }

    fn edit_accounts(&mut self) -> Result<()> {
        for (path, text, edit) in self.survey.accounts.edits() {
            let real = match self.script.image.root.resolve_as(path, Shape::File)? {
                Some(real) => real,
                None => self.place(path)?,
            };
            let delivered = survey::position(self.plan, path).and_then(|at| self.plan.paths[at].to.as_ref()?.claim());
            let attrs = match (delivered, self.script.look(&real)?) {
                (Some(claim), _) => self.survey.attrs(Some(claim))?,
                (None, Seen::Old(found @ Found { shape: Shape::File, .. })) => found.attrs(),
                // The plan removes the file itself.
                _ if survey::position(self.plan, path).is_some() => continue,
                _ => Attrs { mode: if path.ends_with("shadow") { 0o400 } else { 0o644 }, ..self.survey.attrs(None)? },
            };
            self.script.rewrite(&real, text, Attrs { modified: None, ..attrs }, edit)?;
        }
        Ok(())
    }
}
