//! The paths at which two trees differ.

use std::collections::{BTreeMap, BTreeSet};

use fatpkg_manifest::{ImagePath, attr};

use crate::{Claim, Node, Tree};

/// What happens at one path.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PathChange {
    /// The path.
    pub path: ImagePath,
    /// What the packages had there.
    pub from: Option<Node>,
    /// What they will have.
    pub to: Option<Node>,
    /// For an editable file that moves here by `original_name`: where it was, and its action there.
    pub moved_from: Option<(ImagePath, Claim)>,
    /// Whether to put `to` in place whatever is there, and whatever `preserve` says.
    pub forced: bool,
}

impl PathChange {
    /// Puts `node` back at `path` as it was delivered; or with `None`, removes what is there.
    pub fn restoring(path: ImagePath, node: Option<Node>) -> Self {
        Self { path, from: node.clone(), to: node, moved_from: None, forced: true }
    }

    /// The file action, if its content is not what was there.
    pub fn new_content(&self) -> Option<&Claim> {
        match (&self.from, &self.to) {
            (Some(Node::File(old)), Some(Node::File(new)))
                if !self.forced && old.action.payload() == new.action.payload() =>
            {
                None
            }
            (_, Some(Node::File(new))) => Some(new),
            _ => None,
        }
    }
}

/// The changes in order of path, and a sentence for each conflict that `new` has and `old` had not.
pub(super) fn changes(old: &Tree, new: &Tree) -> (Vec<PathChange>, Vec<String>) {
    let differs = |path: &ImagePath| match (old.nodes.get(path), new.nodes.get(path)) {
        (Some(from), Some(to)) => !from.is_same_as(to),
        (from, to) => from.is_some() || to.is_some(),
    };
    let mut conflicts: Vec<String> =
        new.conflicts.iter().filter(|it| !old.conflicts.contains(it)).map(|it| it.1.clone()).collect();
    conflicts.dedup();
    let mut changes = Vec::new();
    for (path, to) in &new.nodes {
        // A hard link is made again when its file is replaced.
        let mut needs_relink = false;
        if let Node::Hardlink(claim, file) = to
            && differs(file)
        {
            needs_relink = true;
            if !new.nodes.contains_key(file) {
                let package = claim.package.brief();
                conflicts.push(format!("{path} of {package} is a hard link to {file}, which would be removed"));
            }
        }
        let from = old.nodes.get(path);
        if needs_relink || from.is_none_or(|from| !from.is_same_as(to)) {
            changes.push(PathChange {
                path: path.clone(),
                from: from.cloned(),
                to: Some(to.clone()),
                moved_from: None,
                forced: false,
            });
        }
    }
    for (path, from) in old.nodes.iter().filter(|(path, _)| !new.nodes.contains_key(*path)) {
        changes.push(PathChange {
            path: path.clone(),
            from: Some(from.clone()),
            to: None,
            moved_from: None,
            forced: false,
        });
    }
    changes.sort_by(|a, b| a.path.cmp(&b.path));
    trace_moves(&mut changes, NamedBy::Origin);
    trace_moves(&mut changes, NamedBy::Deliverer);
    (changes, conflicts)
}

/// Whose name an editable file is followed by, from path to path.
#[derive(Clone, Copy)]
enum NamedBy {
    /// The package that first had it.
    Origin,
    /// The package that delivers it, which for a fileset is another.
    Deliverer,
}

/// The editable file at one side of a change, with the name that follows it.
fn editable<'a>(path: &ImagePath, node: Option<&'a Node>, named_by: NamedBy) -> Option<(String, &'a Claim)> {
    let Some(Node::File(claim)) = node else { return None };
    claim.action.get(attr::PRESERVE)?;
    let name = match (claim.action.original_name(), named_by) {
        (Some((package, path)), NamedBy::Origin) => format!("{package}:{path}"),
        (Some((_, path)), NamedBy::Deliverer) => format!("{}:{path}", claim.package.name()),
        (None, _) => format!("{}:{path}", claim.package.name()),
    };
    Some((name, claim))
}

fn trace_moves(changes: &mut [PathChange], named_by: NamedBy) {
    let is_file = |node: &Option<Node>| matches!(node, Some(Node::File(_)));
    let traced: BTreeSet<&ImagePath> = changes.iter().filter_map(|it| Some(&it.moved_from.as_ref()?.0)).collect();
    let mut removed: BTreeMap<String, (ImagePath, Claim)> = BTreeMap::new();
    for change in changes.iter() {
        if !is_file(&change.to)
            && !traced.contains(&change.path)
            && let Some((name, claim)) = editable(&change.path, change.from.as_ref(), named_by)
        {
            removed.insert(name, (change.path.clone(), claim.clone()));
        }
    }
    if removed.is_empty() {
        return;
    }
    for change in changes {
        if !is_file(&change.from)
            && change.moved_from.is_none()
            && let Some((name, _)) = editable(&change.path, change.to.as_ref(), named_by)
        {
            change.moved_from = removed.remove(&name);
        }
    }
}
