//! From a plan's paths to a script. Previews and operations both come here, so what one says the other does.
//!
//! It is worked out in the order that is simplest to decide: what goes, what comes, what comes back, and accounts.
//! The steps are then [put in the order](super::order) that a running system needs.

mod accounts;
mod add;
mod originals;
mod remove;
mod salvage;

use std::collections::BTreeSet;

use fatpkg_plan::{Claim, Node, Plan};
use rustc_hash::{FxHashMap, FxHashSet};

use super::order;
use super::script::{PathState, Script};
use super::survey::{self, Survey};
use super::workspace::Shelf;
use crate::aliases::directory_after;
use crate::error::Result;
use crate::files::Metadata;
use crate::files::entry::position;
use crate::preserve::Treatment;
use crate::root::{Attrs, FileType, Stat, above, join, split};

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
    /// Each `salvage-from`, with its directory.
    salvage_targets: FxHashMap<&'a str, String>,
    /// Libraries that have been found to hold a payload.
    intact: FxHashSet<(&'a str, String)>,
    /// Real paths whose last package goes, and whose originals are to come back.
    released: BTreeSet<String>,
    /// Real directories that go, and give way to the host's own.
    returning: FxHashSet<String>,
}

/// Adds to an empty script all that a plan takes.
pub(super) fn script<'a>(script: Script<'a>, plan: &'a Plan, survey: &Survey) -> Result<Script<'a>> {
    let (directories, occupied, carried, salvage_targets, intact, released, returning) = Default::default();
    let mut translator = Translator {
        script,
        plan,
        survey,
        directories,
        occupied,
        carried,
        salvage_targets,
        intact,
        released,
        returning,
    };
    translator.look_ahead()?;
    translator.find_salvage_targets()?;
    translator.remove_entries()?;
    translator.add_entries()?;
    translator.restore_originals()?;
    translator.adopt_link_targets()?;
    translator.edit_accounts()?;
    translator.follow_renumbered_accounts()?;
    let mut script = translator.script;
    // Nothing of a first install can be running yet, and a preview's steps never run.
    let may_be_running = !plan.before.slots.is_empty() || !script.applied.effects.is_empty();
    if may_be_running && !script.is_preview() {
        order::new_before_old(&mut script)?;
    }
    Ok(script)
}

impl Translator<'_, '_> {
    fn treatment(&self, at: usize, new: &Claim) -> Result<(Treatment, usize)> {
        survey::treatment(self.script.image, self.plan, at, new, |at| Ok(self.survey.findings[at].condition))
    }

    fn look_ahead(&mut self) -> Result<()> {
        for (at, change) in self.plan.paths.iter().enumerate() {
            if let (Some(Node::File(new)), Some(_)) = (&change.to, &change.moved_from) {
                let (treatment, source) = self.treatment(at, new)?;
                if source != at && treatment != Treatment::Install {
                    self.carried.insert(source);
                }
            }
        }
        // The image's own settings and accounts belong to no package, and go with none.
        let root = &self.script.image.root;
        for path in self.survey.accounts.paths().chain(["etc/fatpkg/use", "etc/fatpkg/distro/use"]) {
            let is_packaged = position(self.plan, path).is_some_and(|at| self.plan.paths[at].from.is_some());
            if !is_packaged && let Some((real, _)) = root.find(path)? {
                self.keep_parents(&real);
            }
        }
        let (aliases, plan) = (&self.survey.aliases, self.plan);
        for (path, real) in aliases.lasting(plan) {
            self.keep_parents(&aliases.place(path));
            self.keep_directory(real);
        }
        // Earlier versions recorded a directory by the name that its package has for it.
        for (path, real) in &aliases.directories {
            if self.script.originals.0.get(path).is_some_and(|original| original.kept_at.is_none())
                && let Some(original) = self.script.originals.0.remove(path)
            {
                self.script.originals.0.entry(real.clone()).or_insert(original);
            }
        }
        Ok(())
    }

    /// Sees to it that the directories above a real path stay.
    fn keep_parents(&mut self, real: &str) {
        for parent in above(real) {
            if !self.occupied.insert(parent.to_owned()) {
                break;
            }
        }
    }

    fn keep_directory(&mut self, real: &str) {
        self.keep_parents(real);
        self.occupied.insert(real.to_owned());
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
        if let Some(target) = self.link_to_directory(&real, &state)? {
            // The user's link to a directory stands in for it. That directory may be one that the plan is yet to make.
            self.make_real_directory(&target)?;
            real = target;
        } else if !state.is_dir() {
            self.make_directory(path, &real, attrs)?;
        }
        self.directories.insert(path.to_owned(), real.clone());
        Ok(real)
    }

    fn link_to_directory(&self, real: &str, state: &PathState) -> Result<Option<String>> {
        let PathState::Old(Stat { file_type: FileType::Link, .. }) = state else { return Ok(None) };
        directory_after(&self.script.image.root, self.plan, real)
    }

    fn make_real_directory(&mut self, real: &str) -> Result<()> {
        let mut missing = Vec::new();
        for directory in std::iter::once(real).chain(above(real)) {
            if self.script.state_of(directory)?.is_dir() {
                break;
            }
            missing.push(directory);
        }
        for directory in missing.into_iter().rev() {
            self.make_directory(directory, directory, Metadata::IMPLIED_DIR.attrs())?;
        }
        Ok(())
    }

    fn make_directory(&mut self, path: &str, real: &str, attrs: Attrs) -> Result<()> {
        if position(self.plan, path).is_some_and(|at| self.plan.paths[at].from.is_none()) {
            self.set_original_aside(real, Shelf::LostAndFound)?;
        }
        self.script.make_dir(real, attrs)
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
}
