//! Which libraries the packages of an isolated image hold, and giving them newer ones.

use fatpkg_manifest::{Fmri, FmriPattern, Kind};
use fatpkg_plan::{LIBRARY, Node, Plan, Slot, State, is_soname};
use rustc_hash::FxHashMap;

use crate::Image;
use crate::apply::Survey;
use crate::catalog::Catalog;
use crate::error::{ImageError, Result};
use crate::library_links::add_links;
use crate::root::{FileType, join};

/// A file in a package's `so/`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct LibraryUse {
    /// The package that holds it.
    pub user: Fmri,
    /// Its name.
    pub file: String,
    /// The package that has the same inode among its own files, else the one that it was once taken from.
    pub library: Option<Fmri>,
    /// Whether it was found by its inode.
    pub is_installed: bool,
    /// Whether a newer version of that package is installed.
    pub is_outdated: bool,
}

impl Image {
    /// Whether each package has a directory of its own.
    pub fn is_isolated(&self) -> bool {
        self.state.settings.isolated
    }

    fn require_isolated(&self) -> Result<()> {
        if self.is_isolated() {
            return Ok(());
        }
        Err(ImageError::Refused(
            "in this image packages share their libraries; see `image-create --layout isolated`".into(),
        ))
    }

    /// Every file in every package's `so/`, as it is on disk.
    pub fn library_uses(&self) -> Result<Vec<LibraryUse>> {
        self.require_isolated()?;
        let (mut by_inode, mut recorded) = (FxHashMap::default(), FxHashMap::default());
        for claim in self.bin.claims(&self.all_slots(), false)? {
            if let Some(library) = claim.action.get(LIBRARY) {
                recorded.insert(claim.action.key().to_owned(), library.parse::<Fmri>()?);
            } else if claim.action.kind() == Kind::File
                && let Some(found) = self.root.stat(claim.action.key())?
            {
                by_inode.insert(found.inode, claim.package);
            }
        }
        let mut uses = Vec::new();
        for (slot, home) in self.state.slots.iter().filter_map(|slot| Some((slot, slot.home.as_ref()?))) {
            let directory = join(home.directory.as_str(), "so");
            let names = if self.root.file_type(&directory)? == Some(FileType::Dir) {
                self.root.list(&directory)?
            } else {
                Vec::new()
            };
            for file in names.iter().map(|name| name.to_string_lossy().into_owned()) {
                let path = join(&directory, &file);
                let owner =
                    self.root.stat(&path)?.and_then(|found| by_inode.get(&found.inode)).map(|it| Fmri::clone(it));
                let (is_installed, library) = (owner.is_some(), owner.or_else(|| recorded.remove(&path)));
                let is_outdated = match &library {
                    Some(library) => self.has_newer_installed(library)?,
                    None => false,
                };
                uses.push(LibraryUse { user: slot.fmri.clone(), file, library, is_installed, is_outdated });
            }
        }
        Ok(uses)
    }

    fn has_newer_installed(&self, library: &Fmri) -> Result<bool> {
        for slot in self.state.slots_of(library.name()) {
            if slot.fmri != *library && self.kept_package(library)?.is_older_than(&self.package_in(slot)?) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Binds these slots to the installed versions of the libraries that patterns name; with none, of all.
    pub fn plan_relink(&self, slots: &[&Slot], libraries: &[FmriPattern]) -> Result<Plan> {
        self.require_isolated()?;
        let mut after: State = self.state.clone();
        for home in after.slots.iter_mut().filter(|it| slots.contains(&&**it)).filter_map(|slot| slot.home.as_mut()) {
            home.libraries.retain(|it| {
                !libraries.is_empty() && !libraries.iter().any(|pattern| pattern.matches_name(it.fmri.name()))
            });
        }
        after.assign_homes(&self.state, &self.policy()?, &Catalog::checking(self))?;
        let mut plan = self.plan_state(after)?;
        for change in plan.paths.iter().filter(|change| change.to.is_none() && is_soname(change.path.file_name())) {
            if let Some(Node::File(old)) = &change.from {
                let (user, name) = (old.package.brief(), change.path.file_name());
                return Err(ImageError::Refused(format!(
                    "{user} would lose {name}, which no installed library has; it needs a new build"
                )));
            }
        }
        if add_links(&mut plan, self.separated_copies(slots)?) {
            Survey::check(self, &plan)?;
        }
        Ok(plan)
    }

    /// Warns of each soname that a slot loses because its old library has no build for the image's new settings.
    pub(crate) fn warn_of_lost_libraries(&self, plan: &Plan) {
        if !self.is_isolated() || plan.before.settings == plan.after.settings {
            return;
        }
        for change in plan.paths.iter().filter(|change| change.to.is_none() && is_soname(change.path.file_name())) {
            if let Some(Node::File(old)) = &change.from
                && let Some(Ok(library)) = old.action.get(LIBRARY).map(str::parse::<Fmri>)
                && plan.after.slots_of(old.package.name()).iter().any(|slot| slot.fmri == *old.package)
                && let successors @ [_, ..] = plan.after.slots_of(library.name())
                && successors.iter().all(|slot| slot.fmri.brief() != library.brief())
            {
                let (user, name, library) = (old.package.brief(), change.path.file_name(), library.brief());
                self.warnings.add(format!("{user} loses {name}, which it had from {library}; it may need a new build"));
            }
        }
    }
}
