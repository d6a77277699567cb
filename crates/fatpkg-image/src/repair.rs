//! Plans that put paths back as their packages deliver them.

use std::collections::{BTreeMap, BTreeSet};

use fatpkg_manifest::attr;
use fatpkg_manifest::{ImagePath, Kind, Wildcard};
use fatpkg_plan::{Claim, Node, PathChange, Plan, Slot, Tree};

use crate::accounts;
use crate::apply::{Survey, has_content};
use crate::error::{ImageError, Result};
use crate::root::{FileType, split};
use crate::{Finding, Image};

impl Image {
    /// Fixes the errors that [`verify`](Self::verify) found. A package that
    /// [`verify_signatures`](Self::verify_signatures) found fault with is left as it is.
    pub fn plan_fix(&self, findings: &[Finding]) -> Result<Plan> {
        let signatures = findings.iter().filter(|it| it.claim.action.kind() == Kind::Signature);
        let untrusted: BTreeSet<_> = signatures.map(|it| &it.claim.package).collect();
        let (mut changes, mut accounts) = (Vec::new(), Vec::new());
        for finding in findings.iter().filter(|it| !untrusted.contains(&it.claim.package)) {
            match &finding.repair {
                Some(change) => changes.push(change.clone()),
                None if finding.errors.is_empty() => {}
                None => accounts.push(finding.claim.clone()),
            }
        }
        self.plan_repair(changes, accounts)
    }

    /// Puts files back as they were delivered, edited or not.
    pub fn plan_revert(&self, paths: &[ImagePath]) -> Result<Plan> {
        let paths = &self.resolve_paths(&self.all_slots(), paths)?;
        let (tree, mut changes) = (Tree::new(self.owners(paths)?.iter(), &self.state.settings), Vec::new());
        for path in paths {
            match tree.get(path.as_str()) {
                Some(Node::File(file)) => changes.extend(self.reverting(path, file)?),
                _ => return Err(ImageError::Refused(format!("no installed package delivers a file at {path}"))),
            }
        }
        self.plan_repair(changes, Vec::new())
    }

    /// Reverts the files with one of these `revert-tag`s, and removes the unpackaged ones that directories name with it.
    pub fn plan_revert_tagged(&self, tags: &[String]) -> Result<Plan> {
        let ((tree, claims), mut changes) = (self.tree_of(&self.all_slots())?, Vec::new());
        for (path, claim) in claims.iter().filter_map(|claim| Some((claim.path()?, claim))) {
            for value in claim.action.values(attr::REVERT_TAG) {
                match (tree.get(path.as_str()), value.split_once('=')) {
                    (Some(Node::File(file)), _) if tags.iter().any(|tag| tag == value) => {
                        changes.extend(self.reverting(&path, file)?)
                    }
                    (Some(Node::Dir(_)), Some((own, pattern))) if tags.iter().any(|tag| tag == own) => {
                        let is_there = self.root.file_type(path.as_str())? == Some(FileType::Dir);
                        let strays = if is_there { self.unpackaged_below(path.as_str(), &tree)? } else { Vec::new() };
                        let pattern = Wildcard::new(pattern);
                        for (stray, _) in &strays {
                            let (directory, name) = split(stray);
                            if directory == path.as_str() && pattern.matches(name) {
                                changes.push(PathChange::restoring(stray.parse()?, None));
                            }
                        }
                    }
                    _ => {}
                }
            }
        }
        self.plan_repair(changes, Vec::new())
    }

    fn reverting(&self, path: &ImagePath, file: &Claim) -> Result<Option<PathChange>> {
        let mut change = PathChange::restoring(path.clone(), Some(Node::File(file.clone())));
        if let Some((real, found)) = self.root.find(path.as_str())?.filter(|(_, it)| it.file_type == FileType::File)
            && has_content(&self.root, &real, &found, file)?
        {
            let owners: Vec<&Slot> = self.state.slots_of(file.package.name()).iter().collect();
            change.forced = false;
            let findings = self.verify(&owners, std::slice::from_ref(path), &())?;
            if findings.iter().all(|finding| finding.errors.is_empty()) {
                return Ok(None);
            }
        }
        Ok(Some(change))
    }

    fn plan_repair(&self, changes: Vec<PathChange>, mut accounts: Vec<Claim>) -> Result<Plan> {
        let mut changes: BTreeMap<ImagePath, PathChange> =
            changes.into_iter().map(|it| (it.path.clone(), it)).collect();
        // A file that is written anew takes its hard links along.
        let links = self.bin.claims(&self.all_slots(), true)?;
        for (path, node) in Tree::new(links.iter(), &self.state.settings).iter() {
            if matches!(node, Node::Hardlink(_, file) if changes.get(file).is_some_and(|it| it.forced)) {
                changes.insert(path.clone(), PathChange::restoring(path.clone(), Some(node.clone())));
            }
        }
        self.refuse_untrusted(changes.values())?;
        // An account file that is written anew must have the packages' accounts again.
        if changes.values().any(|change| change.forced && accounts::PATHS.contains(&change.path.as_str())) {
            accounts = links.into_iter().filter(|it| matches!(it.action.kind(), Kind::User | Kind::Group)).collect();
        }
        let mut plan = Plan::repairing(self.state.clone(), changes.into_values().collect(), accounts);
        self.keep_libraries_linked(&mut plan)?;
        Survey::check(self, &plan)?;
        Ok(plan)
    }

    /// No file is delivered from a package that today's signature policy would not let in.
    fn refuse_untrusted<'c>(&self, changes: impl Iterator<Item = &'c PathChange>) -> Result<()> {
        let owners: BTreeSet<_> = changes.filter_map(|change| Some(&*change.to.as_ref()?.claim()?.package)).collect();
        let slots: Vec<&Slot> = self.state.slots.iter().filter(|slot| owners.contains(&slot.fmri)).collect();
        let Some(Finding { claim, errors, .. }) = self.verify_signatures(&slots)?.pop() else { return Ok(()) };
        Err(ImageError::Refused(format!("{} is not trusted: {}", claim.package.brief(), errors.join("; "))))
    }
}
