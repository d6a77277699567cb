//! The paths at which two trees differ.

use std::collections::BTreeMap;

use fatpkg_manifest::ImagePath;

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
        let file = match to {
            Node::Hardlink(claim, file) => Some((claim, file)).filter(|_| differs(file)),
            _ => None,
        };
        if let Some((claim, file)) = file.filter(|(_, file)| !new.nodes.contains_key(*file)) {
            conflicts
                .push(format!("{path} of {} is a hard link to {file}, which would be removed", claim.package.brief()));
        }
        let from = old.nodes.get(path);
        if file.is_some() || from.is_none_or(|from| !from.is_same_as(to)) {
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
    trace_moves(&mut changes);
    (changes, conflicts)
}

/// The editable file at one side of a change, with the name that follows it from path to path.
fn editable<'a>(path: &ImagePath, node: Option<&'a Node>) -> Option<(String, &'a Claim)> {
    let Some(Node::File(claim)) = node else { return None };
    claim.action.get("preserve")?;
    let name = match claim.action.get("original_name").and_then(|name| name.split_once(':')) {
        Some((package, path)) => format!("{package}:{}", path.trim_start_matches('/')),
        None => format!("{}:{path}", claim.package.name()),
    };
    Some((name, claim))
}

fn trace_moves(changes: &mut [PathChange]) {
    let is_file = |node: &Option<Node>| matches!(node, Some(Node::File(_)));
    let departure = |change: &PathChange| {
        let (name, claim) = editable(&change.path, change.from.as_ref()).filter(|_| !is_file(&change.to))?;
        Some((name, (change.path.clone(), claim.clone())))
    };
    let mut departed: BTreeMap<String, (ImagePath, Claim)> = changes.iter().filter_map(departure).collect();
    if departed.is_empty() {
        return;
    }
    for change in changes.iter_mut().filter(|change| !is_file(&change.from)) {
        change.moved_from = editable(&change.path, change.to.as_ref()).and_then(|(name, _)| departed.remove(&name));
    }
}
