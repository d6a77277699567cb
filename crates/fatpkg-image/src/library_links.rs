//! Keeping the files in an isolated package's `so/` hard links to their libraries, for as long as those are installed.

use std::collections::BTreeSet;

use fatpkg_manifest::{Fmri, ImagePath};
use fatpkg_plan::{Claim, LIBRARY_PATH, Node, PathChange, Plan, Slot};
use rustc_hash::FxHashMap;

use crate::Image;
use crate::error::Result;
use crate::files::entry::position;

impl Image {
    /// The files in these slots' `so/` whose library is installed, each with the path of the library's own.
    fn links_to_installed(&self, slots: &[&Slot]) -> Result<Vec<(Claim, ImagePath)>> {
        if !self.is_isolated() {
            return Ok(Vec::new());
        }
        let mut links = Vec::new();
        for claim in self.bin.claims(slots, false)? {
            if let Some(own) = claim.action.get(LIBRARY_PATH).and_then(|path| path.parse::<ImagePath>().ok()) {
                links.push((claim, own));
            }
        }
        let paths: BTreeSet<ImagePath> = links.iter().map(|(_, own)| own.clone()).collect();
        let mut payloads = FxHashMap::default();
        for claim in self.bin.neighbours(&self.all_slots(), &paths)? {
            // An editable file may differ from its payload for good.
            if claim.action.preserve().is_none() {
                payloads.insert(claim.action.key().to_owned(), claim.action.payload().map(str::to_owned));
            }
        }
        links.retain(|(link, own)| payloads.get(own.as_str()).is_some_and(|it| it.as_deref() == link.action.payload()));
        Ok(links)
    }

    /// The files in these slots' `so/` that could share the inode of an installed library, and do not.
    pub(crate) fn separated_copies(&self, slots: &[&Slot]) -> Result<Vec<Claim>> {
        let mut copies = Vec::new();
        for (claim, own) in self.links_to_installed(slots)? {
            // What cannot be looked at is a finding of its own.
            if let (Ok(Some((_, copy))), Ok(Some((_, own)))) =
                (self.root.find(claim.action.key()), self.root.find(own.as_str()))
                && copy.inode != own.inode
                && copy.inode.0 == own.inode.0
            {
                copies.push(claim);
            }
        }
        Ok(copies)
    }

    /// Where a plan writes a library's file anew, links the `so/` files of the slots that hold it to the new one.
    pub(crate) fn keep_libraries_linked(&self, plan: &mut Plan) -> Result<()> {
        if !self.is_isolated() {
            return Ok(());
        }
        let written = plan.paths.iter().filter_map(|change| Some((change.path.as_str(), change.new_content()?)));
        let written: FxHashMap<&str, &Claim> = written.collect();
        let packages: BTreeSet<&Fmri> = written.values().map(|file| &*file.package).collect();
        let holds_one = |slot: &&Slot| {
            let mut libraries = slot.home.iter().flat_map(|home| &home.libraries);
            libraries.any(|binding| packages.contains(&binding.fmri)) && plan.after.find(slot).is_some()
        };
        let holders = Vec::from_iter(self.state.slots.iter().filter(holds_one));
        let mut links = self.bin.claims(&holders, false)?;
        links.retain(|link| {
            let own = link.action.get(LIBRARY_PATH).and_then(|path| written.get(path));
            own.is_some_and(|own| own.action.payload() == link.action.payload())
        });
        add_links(plan, links);
        Ok(())
    }
}

/// Has a plan put these files of `so/` in place again, unless it changes them already. Says whether it had to.
pub(crate) fn add_links(plan: &mut Plan, links: Vec<Claim>) -> bool {
    let missing = links.into_iter().filter(|link| position(plan, link.action.key()).is_none());
    let changes = Vec::from_iter(missing.filter_map(relinking));
    let is_needed = !changes.is_empty();
    plan.paths.extend(changes);
    plan.paths.sort_by(|a, b| a.path.cmp(&b.path));
    is_needed
}

/// The change that makes a file in `so/` a hard link to its library again.
pub(crate) fn relinking(link: Claim) -> Option<PathChange> {
    Some(PathChange::restoring(link.path()?, Some(Node::File(link))))
}
