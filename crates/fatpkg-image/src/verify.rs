//! Comparing an image with what its packages deliver.

use std::collections::{BTreeMap, BTreeSet};

use fatpkg_manifest::attr::{self, Preserve};
use fatpkg_manifest::with_causes;
use fatpkg_manifest::{ImagePath, Kind, Mode, Timestamp};
use fatpkg_plan::{Claim, LIBRARY_PATH, Node, PathChange, Slot, Tree};
use fatpkg_repo::{Progress, Unit};
use rayon::prelude::*;

use crate::Image;
use crate::accounts::Accounts;
use crate::apply::has_content;
use crate::error::Result;
use crate::exclude::excluder;
use crate::library_links::relinking;
use crate::preserve::{is_editable_link, lies_over};
use crate::root::{FileType, Root, Stat, is_superuser, join};

/// How one action differs from what is in the image.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Finding {
    /// The action and its package.
    pub claim: Claim,
    /// What is wrong.
    pub errors: Vec<String>,
    /// What differs and may, such as an editable file's content.
    pub notes: Vec<String>,
    /// What `fix` does about it; none for a user or group, or a difference that is to stay.
    pub(crate) repair: Option<PathChange>,
}

impl Finding {
    /// The same, told of the action that this one overlays.
    fn for_overlaid(&self, overlaid: &Claim) -> Self {
        let from = |texts: &[String]| {
            texts
                .iter()
                .map(|text| format!("{text} (from pkg:/{}, which overlays it)", self.claim.package.name()))
                .collect()
        };
        Self {
            claim: overlaid.clone(),
            errors: from(&self.errors),
            notes: from(&self.notes),
            repair: self.repair.clone(),
        }
    }
}

impl Image {
    /// What belongs at the paths of these slots, and their claims.
    pub(crate) fn tree_of(&self, slots: &[&Slot]) -> Result<(Tree, Vec<Claim>)> {
        let own = self.bin.claims(slots, false)?;
        let chosen: BTreeSet<_> = slots.iter().map(|slot| slot.key()).collect();
        let others: Vec<&Slot> = self.state.slots.iter().filter(|slot| !chosen.contains(&slot.key())).collect();
        let paths = || own.iter().flat_map(|claim| [claim.path(), claim.hardlink_target()]).flatten().collect();
        let neighbours = if others.is_empty() { Vec::new() } else { self.bin.neighbours(&others, &paths())? };
        Ok((Tree::new(own.iter().chain(&neighbours), &self.state.settings), own))
    }

    /// The installed actions at these paths.
    pub fn owners(&self, paths: &[ImagePath]) -> Result<Vec<Claim>> {
        let mut claims = self.bin.neighbours(&self.all_slots(), &paths.iter().cloned().collect())?;
        claims.retain(|claim| claim.path().is_some_and(|path| paths.contains(&path)));
        Ok(claims)
    }

    /// For each of `paths`, the first of `slots` that answers for it and any that it overlays; and the paths that none of them delivers.
    pub fn slots_to_verify<'a>(
        &self,
        slots: &[&'a Slot],
        paths: &[ImagePath],
    ) -> Result<(Vec<&'a Slot>, Vec<ImagePath>)> {
        let claims = self.owners(paths)?;
        let tree = Tree::new(claims.iter(), &self.state.settings);
        let (mut chosen, mut unknown) = (BTreeSet::new(), Vec::new());
        for path in paths {
            let mut owners = Vec::from_iter(claims.iter().filter(|claim| claim.path().as_ref() == Some(path)));
            owners.retain(|claim| slots.iter().any(|slot| slot.fmri == *claim.package));
            let is_in_effect = |claim: &Claim| tree.get(path.as_str()).is_some_and(|node| answers_for(claim, node));
            let Some(first) = owners.iter().min_by_key(|claim| (!is_in_effect(claim), &claim.package)) else {
                unknown.push(path.clone());
                continue;
            };
            chosen.insert(&*first.package);
            chosen.extend(owners.iter().filter(|claim| lies_over(first, claim)).map(|claim| &*claim.package));
        }
        Ok((slots.iter().copied().filter(|slot| chosen.contains(&slot.fmri)).collect(), unknown))
    }

    /// Checks what these slots deliver; with `paths`, only there. Findings come by package and path.
    pub fn verify(&self, slots: &[&Slot], paths: &[ImagePath], progress: &dyn Progress) -> Result<Vec<Finding>> {
        let (tree, claims) = self.tree_of(slots)?;
        let is_excluded = excluder(&self.config.properties, &[&self.state])?;
        let is_account = |claim: &&Claim| matches!(claim.action.kind(), Kind::User | Kind::Group) && paths.is_empty();
        let can_read_all = self.bin.0.is_writable();
        let accounts =
            Accounts::read(Some(&self.root), can_read_all && claims.iter().any(|it| is_account(&it)), |_| Ok(None))?;
        // In an image that a user keeps, nothing could be given to its owner.
        let has_owners = self.root.stat(&self.records)?.is_some_and(|records| records.owner.0 == 0);
        let checker = Checker { root: &self.root, accounts: &accounts, has_owners };

        let mut wanted: BTreeMap<ImagePath, (&Claim, &Node)> = BTreeMap::new();
        let mut overlaid: BTreeMap<&str, &Claim> = BTreeMap::new();
        for (path, claim) in claims.iter().filter_map(|claim| Some((claim.path()?, claim))) {
            let is_asked = (paths.is_empty() || paths.contains(&path)) && !is_excluded(path.as_str());
            let Some(node) = tree.get(path.as_str()).filter(|_| is_asked) else { continue };
            if answers_for(claim, node) {
                wanted.insert(path, (claim, node));
            } else if let Node::File(overlay) = node
                && lies_over(overlay, claim)
            {
                overlaid.insert(overlay.action.key(), claim);
                wanted.insert(path, (overlay, node));
            }
        }
        progress.stage("Verifying", wanted.len() as u64, Unit::Items);
        let check = |(path, (claim, node)): (ImagePath, (&Claim, &Node))| {
            progress.advance(1);
            checker.check(path, claim, node)
        };
        let mut copies = BTreeMap::new();
        for copy in self.separated_copies(slots)?.into_iter().filter(|copy| wanted.contains_key(copy.action.key())) {
            copies.insert(copy.action.key().to_owned(), copy);
        }
        let mut findings: Vec<Finding> = wanted.into_par_iter().filter_map(check).collect();
        for finding in &mut findings {
            if let Some(copy) = copies.remove(finding.claim.action.key()) {
                finding.repair = relinking(copy);
            }
        }
        // An overlaid package still relies on the file, so what is wrong with it is wrong with that package too.
        let shared = findings.iter().filter_map(|it| Some(it.for_overlaid(overlaid.get(it.claim.action.key())?)));
        findings.extend(Vec::from_iter(shared));
        let asked: BTreeSet<_> = slots.iter().map(|slot| &slot.fmri).collect();
        findings.retain(|finding| asked.contains(&*finding.claim.package));
        for claim in copies.into_values() {
            let notes = vec![format!("it is a copy of {}, and `fix` makes it a hard link", claim.get(LIBRARY_PATH))];
            findings.push(Finding { repair: relinking(claim.clone()), claim, errors: Vec::new(), notes });
        }
        for (claim, fault) in accounts.faults(claims.iter().filter(is_account)) {
            findings.push(Finding { claim: claim.clone(), errors: vec![fault], notes: Vec::new(), repair: None });
        }
        findings.sort_by(|a, b| a.claim.package.cmp(&b.claim.package));
        Ok(findings)
    }

    /// The paths that no package delivers, each with whether it is a directory. What is below one is not listed.
    pub fn unpackaged(&self) -> Result<Vec<(String, bool)>> {
        self.unpackaged_below("", &self.tree_of(&self.all_slots())?.0)
    }

    pub(crate) fn unpackaged_below(&self, top: &str, tree: &Tree) -> Result<Vec<(String, bool)>> {
        let (mut found, mut unexplored) = (Vec::new(), vec![top.to_owned()]);
        while let Some(directory) = unexplored.pop() {
            for name in self.root.list(&directory)? {
                let path = join(&directory, &name.to_string_lossy());
                let is_dir = self.root.file_type(&path)? == Some(FileType::Dir);
                if path == self.records || self.reserved().contains(&path) {
                    continue;
                }
                if tree.get(&path).is_none() && !self.reserved().lies_below(&path) {
                    found.push((path, is_dir));
                } else if is_dir {
                    unexplored.push(path);
                }
            }
        }
        found.sort();
        Ok(found)
    }
}

/// Where another package's file or link has won a path, that package answers for it.
fn answers_for(claim: &Claim, node: &Node) -> bool {
    node.claim().is_some_and(|winner| winner.action.kind() == Kind::Dir || winner.action == claim.action)
}

struct Checker<'a> {
    root: &'a Root,
    accounts: &'a Accounts,
    has_owners: bool,
}

impl Checker<'_> {
    fn check(&self, path: ImagePath, claim: &Claim, node: &Node) -> Option<Finding> {
        let mut finding = Finding { claim: claim.clone(), errors: Vec::new(), notes: Vec::new(), repair: None };
        let must_replace = match self.compare(path.as_str(), node, &mut finding) {
            Ok(must_replace) => must_replace,
            Err(error) => {
                finding.errors.push(with_causes(&error));
                true
            }
        };
        if finding.errors.is_empty() {
            return if finding.notes.is_empty() { None } else { Some(finding) };
        }
        let mut repair = PathChange::restoring(path, Some(node.clone()));
        repair.forced = must_replace;
        finding.repair = Some(repair);
        Some(finding)
    }

    /// Says whether it takes more than new attributes to fix the path.
    fn compare(&self, path: &str, node: &Node, finding: &mut Finding) -> Result<bool> {
        let Finding { claim, errors, notes, .. } = finding;
        let is_editable = claim.action.preserve().is_some() || is_editable_link(claim);
        let mut found = self.root.find(path)?;
        if let (Node::Dir(_), Some((real, Stat { file_type: FileType::Link, .. }))) = (node, &found)
            && let Some(target) = self.root.resolve_as(real, FileType::Dir)?
        {
            notes.push(format!("it is a link to the directory {target}"));
            found = self.root.stat(&target)?.map(|it| (target, it));
        }
        let may_be_absent = matches!(claim.action.preserve(), Some(Preserve::Abandon | Preserve::Legacy));
        let (fault, is_allowed) = match (node, &found) {
            (Node::File(_), None) if may_be_absent => return Ok(false),
            (Node::File(_), _) if claim.action.preserve() == Some(Preserve::Abandon) => return Ok(false),
            (_, None) => ("it is missing".to_owned(), is_editable_link(claim)),
            (Node::Hardlink(_, file), Some((_, found))) => match self.root.find(file.as_str())? {
                Some((_, other)) if other.inode == found.inode => return Ok(false),
                _ => (format!("it is not a hard link to {file}"), false),
            },
            (Node::Link(link), Some((real, Stat { file_type: FileType::Link, .. }))) => {
                match self.root.read_link(real)? {
                    target if target == link.get(attr::TARGET) => return Ok(false),
                    target => (
                        format!("it leads to `{}`, and should lead to `{}`", target.display(), link.get(attr::TARGET)),
                        is_editable,
                    ),
                }
            }
            (Node::Dir(_), Some((_, found @ Stat { file_type: FileType::Dir, .. }))) => {
                errors.extend(self.access_faults(claim, found)?);
                return Ok(false);
            }
            (Node::File(file), Some((real, found @ Stat { file_type: FileType::File, .. }))) => {
                errors.extend(self.access_faults(claim, found)?);
                if !is_editable
                    && let Some(time) = claim.action.timestamp()
                    && time.unix() != found.modified.0
                {
                    errors
                        .push(format!("its time is {}, and should be {time}", Timestamp::from_unix(found.modified.0)));
                }
                if has_content(self.root, real, found, file)? {
                    if !is_superuser() && found.mode & 0o400 == 0 {
                        notes.push("it cannot be read, so only its size was checked".to_owned());
                    }
                    return Ok(false);
                }
                (
                    if is_editable { "it has been edited" } else { "its content is not what was delivered" }.to_owned(),
                    is_editable,
                )
            }
            (_, Some((_, found))) => {
                let actual = ["a directory", "a file", "a link", "a special file"][found.file_type as usize];
                (
                    format!("it is {actual}, and should be a {}", claim.action.kind()),
                    is_editable && found.file_type != FileType::Dir,
                )
            }
        };
        if is_allowed {
            notes.push(fault);
        } else {
            errors.push(fault);
        }
        Ok(!is_allowed)
    }

    fn access_faults(&self, claim: &Claim, found: &Stat) -> Result<Vec<String>> {
        let (mode, actual) = (claim.action.mode()?, Mode::from_bits(found.mode));
        let mut faults = Vec::new();
        if mode != actual {
            faults.push(format!("its mode is {actual}, and should be {mode}"));
        }
        match self.accounts.owner(claim) {
            Ok((user, group)) if self.has_owners && (user, group) != found.owner => {
                let (names, (uid, gid)) =
                    (format!("{}:{}", claim.get(attr::OWNER), claim.get(attr::GROUP)), found.owner);
                faults.push(format!("it belongs to {uid}:{gid}, and should belong to {names} ({user}:{group})"));
            }
            Ok(_) => {}
            Err(fault) => faults.push(fault),
        }
        Ok(faults)
    }
}
