//! The isolated layout: each package has a directory of its own, and its own links to the libraries that it needs.
//!
//! Which libraries those are is decided once, when a slot is installed, and is part of the slot. So it outlasts the
//! libraries' own slots, and changes only when a relink asks for that.

mod relocate;

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use fatpkg_flavor::Preference;
use fatpkg_manifest::{DependKind, Fmri, ImagePath};
pub(crate) use relocate::relocate;
pub use relocate::{LIBRARY, LIBRARY_PATH, is_soname};

use crate::{Binding, Home, PlanError, Policy, Slot, Source, State};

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

        let needs = self.slots.iter().map(|slot| self.needs(slot, source)).collect::<Result<Vec<_>, _>>()?;
        let preference = Preference::new(policy.system_flavor(&self.settings));
        let reselects = self.settings != before.settings;
        for at in 0..self.slots.len() {
            let slot = &self.slots[at];
            // An untouched slot stays bound to just what it was, whatever has come or gone around it.
            if reselects || before.find(slot).is_none_or(|old| old.home != slot.home) {
                let libraries = self.bindings(at, &needs, &preference);
                if let Some(home) = &mut self.slots[at].home {
                    home.libraries = libraries;
                }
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

    /// The positions of the slots that meet one slot's dependencies.
    fn needs(&self, slot: &Slot, source: &dyn Source) -> Result<Vec<usize>, PlanError> {
        let Some(package) = source.versions(slot.fmri.name())?.into_iter().find(|it| *it.fmri() == slot.fmri) else {
            return Ok(Vec::new());
        };
        let meeting = |target: &Fmri| -> Vec<usize> {
            let first = self.slots.partition_point(|it| it.fmri.name() < target.name());
            let is_new_enough =
                |it: &Slot| target.version().zip(it.fmri.version()).is_none_or(|(least, own)| own.is_at_least(least));
            (first..).zip(self.slots_of(target.name())).filter(|(_, it)| is_new_enough(it)).map(|(at, _)| at).collect()
        };
        let mut dependencies = package.dependencies(self.settings.selector().flavor(&slot.flavor))?;
        dependencies.retain(|it| {
            matches!(it.kind, DependKind::Require | DependKind::RequireAny | DependKind::Conditional)
                && it.predicate.as_ref().is_none_or(|predicate| !meeting(predicate).is_empty())
        });
        Ok(dependencies.iter().flat_map(|it| &it.targets).flat_map(meeting).collect())
    }

    /// All that a slot needs, directly or not: the nearest names first, and of each the best slot first.
    fn bindings(&self, at: usize, needs: &[Vec<usize>], preference: &Preference) -> Vec<Binding> {
        let slot = &self.slots[at];
        let (mut seen, mut queue) = (BTreeSet::from([at]), VecDeque::from([at]));
        let (mut names, mut found): (Vec<&str>, BTreeMap<&str, Vec<&Slot>>) = Default::default();
        while let Some(next) = queue.pop_front() {
            for &needed in &needs[next] {
                if !seen.insert(needed) {
                    continue;
                }
                let name = self.slots[needed].fmri.name();
                if !found.contains_key(name) && name != slot.fmri.name() {
                    names.push(name);
                }
                found.entry(name).or_default().push(&self.slots[needed]);
                queue.push_back(needed);
            }
        }
        let kept = slot.home.as_ref().map_or(&[][..], |home| &home.libraries);
        let mut bindings = kept.to_vec();
        for name in names.into_iter().filter(|name| kept.iter().all(|it| it.fmri.name() != *name)) {
            let mut slots = found.remove(name).unwrap_or_default();
            let own_set = preference.rank(&slot.flavor).unwrap_or_default();
            slots.sort_by_key(|it| {
                (preference.rank(&it.flavor).is_some_and(|set| set != own_set), std::cmp::Reverse(&it.fmri))
            });
            for library in slots {
                if let Some(home) = &library.home {
                    let (fmri, flavor) = (library.fmri.clone(), library.flavor.clone());
                    bindings.push(Binding { fmri, flavor, directory: home.directory.clone() });
                }
            }
        }
        bindings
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
