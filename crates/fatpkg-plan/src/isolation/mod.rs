//! The isolated layout: each package has a directory of its own, and its own links to the libraries that it needs.
//!
//! Which libraries those are is decided once, when a slot is installed, and is part of the slot. So it outlasts the
//! libraries' own slots, and changes only when a relink asks for that or the image becomes another machine.

mod bindings;
mod carry;
mod export;
mod paths;
mod relocate;

use std::collections::BTreeSet;

pub(crate) use carry::carry_contents;
pub use export::exported_path;
pub(crate) use export::{LinkOrder, has_own_mediator, recency};
use fatpkg_manifest::{Fmri, ImagePath};
pub(crate) use relocate::relocate;
pub use relocate::{LIBRARY, LIBRARY_PATH, is_soname};

use self::bindings::{Graph, Retarget};
use crate::{Binding, Home, PlanError, Policy, Source, State};

impl State {
    /// Gives each slot of an isolated image its home. One that has none keeps what it had in `before`, and any
    /// package that it needs and is not bound to yet is bound as it is installed now.
    pub fn assign_homes(&mut self, before: &Self, policy: &Policy, source: &dyn Source) -> Result<(), PlanError> {
        if !self.settings.isolated {
            return Ok(());
        }
        for slot in self.slots.iter_mut().filter(|slot| slot.home.is_none()) {
            slot.home = before.find(slot).and_then(|old| old.home.clone());
        }
        let mut taken: BTreeSet<String> =
            self.slots.iter().filter_map(|it| Some(it.home.as_ref()?.directory.to_string())).collect();
        for slot in self.slots.iter_mut().filter(|slot| slot.home.is_none()) {
            let directory = free_directory(&slot.fmri, &taken)?;
            taken.insert(directory.to_string());
            slot.home = Some(Home { directory, libraries: Vec::new() });
        }

        for (at, libraries) in self.new_bindings(before, policy, source)? {
            if let Some(home) = &mut self.slots[at].home {
                home.libraries = libraries;
            }
        }
        Ok(())
    }

    /// The directory that a new slot of a package would get, beside those that are here.
    pub fn free_home(&self, fmri: &Fmri) -> Result<ImagePath, PlanError> {
        let homes = self.slots.iter().filter_map(|slot| slot.home.as_ref());
        free_directory(fmri, &homes.map(|home| home.directory.to_string()).collect())
    }

    /// The old name of [`assign_homes`](Self::assign_homes).
    #[deprecated(note = "use `assign_homes`")]
    pub fn settle_homes(&mut self, before: &Self, policy: &Policy, source: &dyn Source) -> Result<(), PlanError> {
        self.assign_homes(before, policy, source)
    }

    /// The bindings that have to be worked out, each with the position of its slot.
    fn new_bindings(
        &self,
        before: &Self,
        policy: &Policy,
        source: &dyn Source,
    ) -> Result<Vec<(usize, Vec<Binding>)>, PlanError> {
        let (old, new) = (&before.settings, &self.settings);
        let graph = Graph::new(self, policy, source)?;
        let mut retarget = None;
        if (&old.variants, &old.facets, &old.flavor) != (&new.variants, &new.facets, &new.flavor) {
            retarget = Some(Retarget { before: Graph::new(before, policy, source)?, after: &graph, source });
        }
        let mut changed = Vec::new();
        for (at, slot) in self.slots.iter().enumerate() {
            let is_untouched =
                before.find(slot).is_some_and(|it| (&it.home, &it.components) == (&slot.home, &slot.components));
            // An untouched slot stays bound to just what it was, whatever has come or gone around it.
            let Some(home) = slot.home.as_ref().filter(|_| retarget.is_some() || !is_untouched) else { continue };
            let mut fresh = graph.bindings(slot);
            let mut libraries = match &retarget {
                Some(retarget) => retarget.revise(slot, &home.libraries, &fresh)?,
                None => home.libraries.clone(),
            };
            fresh.retain(|binding| libraries.iter().all(|kept| kept.fmri.name() != binding.fmri.name()));
            libraries.append(&mut fresh);
            changed.push((at, libraries));
        }
        Ok(changed)
    }
}

/// `pkg/NAME-VERSION`; or where that is, holds or lies in another's, the same with no slashes and a number.
fn free_directory(fmri: &Fmri, taken: &BTreeSet<String>) -> Result<ImagePath, PlanError> {
    let plain = format!("{}-{}", fmri.name(), fmri.version().map(|version| version.short()).unwrap_or_default());
    let mut directory = format!("pkg/{plain}");
    for number in 2.. {
        let lies_in_another = directory.match_indices('/').any(|(at, _)| taken.contains(&directory[..at]));
        let holds_another = taken.range(format!("{directory}/")..format!("{directory}0")).next().is_some();
        if !taken.contains(&directory) && !lies_in_another && !holds_another {
            break;
        }
        directory = format!("pkg/{}~{number}", plain.replace('/', "_"));
    }
    directory
        .parse()
        .map_err(|error| PlanError::Conflicts(vec![format!("{} can have no directory: {error}", fmri.brief())]))
}
