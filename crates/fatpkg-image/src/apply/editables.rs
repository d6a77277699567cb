//! What an operation does to editable files, in pkg(1)'s terms.

use std::io::ErrorKind;

use fatpkg_manifest::attr::Preserve;
use fatpkg_plan::{Claim, Node, Plan};
use rustc_hash::FxHashSet;

use super::{Rollback, survey};
use crate::Image;
use crate::error::Result;
use crate::preserve::{self, Condition, Treatment};

/// The paths of the files with `preserve` or `overlay` that an operation touches. Each list is sorted.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct EditableChanges {
    /// Files whose content goes from one path to another.
    pub moved: Vec<(String, String)>,
    /// Files that go.
    pub removed: Vec<String>,
    /// Files that are written where the packages had none, or whose old content has moved.
    pub installed: Vec<String>,
    /// Files that get new content, or a new mode or owner.
    pub updated: Vec<String>,
}

fn editable(node: Option<&Node>) -> Option<&Claim> {
    match node {
        Some(Node::File(file)) if file.action.preserve().is_some() || file.action.overlay().is_some() => Some(file),
        _ => None,
    }
}

impl Image {
    /// What applying a plan would do to them as they are now. One that this user cannot read counts as unedited.
    pub fn editable_changes(&self, plan: &Plan) -> Result<EditableChanges> {
        let condition = |at: usize| match survey::finding(&self.root, &plan.paths[at]) {
            Err(error) if error.io_kind() == Some(ErrorKind::PermissionDenied) => Ok(Condition::AsDelivered),
            finding => Ok(finding?.condition),
        };
        EditableChanges::of(plan, |at, new| Ok((survey::treatment(self, plan, at, new, condition)?.0, condition(at)?)))
    }
}

impl Rollback {
    /// The editable files whose actions it takes back.
    pub fn editable_changes(&self) -> Result<EditableChanges> {
        EditableChanges::of(&self.plan, |_, _| Ok((Treatment::Install, Condition::AsDelivered)))
    }
}

impl EditableChanges {
    /// `look` says how the new file at a position is treated, and what is at its path.
    fn of(plan: &Plan, look: impl Fn(usize, &Claim) -> Result<(Treatment, Condition)>) -> Result<Self> {
        let departed: FxHashSet<&str> =
            plan.paths.iter().filter_map(|change| Some(change.moved_from.as_ref()?.0.as_str())).collect();
        let mut changes = Self::default();
        for (at, change) in plan.paths.iter().enumerate() {
            let path = change.path.as_str();
            let Some(new) = editable(change.to.as_ref()) else {
                let is_going = !matches!(change.to, Some(Node::File(_))) && !departed.contains(path);
                if is_going && editable(change.from.as_ref()).is_some_and(|old| !preserve::outlives_package(old)) {
                    changes.removed.push(path.to_owned());
                }
                continue;
            };
            let (treatment, condition) = look(at, new)?;
            let source = change.moved_from.as_ref().map_or(path, |(source, _)| source.as_str());
            if let Treatment::InstallAndSetAside(suffix) = treatment {
                changes.moved.push((source.to_owned(), preserve::companion_path(path, suffix)));
                changes.installed.push(path.to_owned());
                continue;
            }
            if let Treatment::KeepAndInstallBeside(suffix) = treatment {
                changes.installed.push(preserve::companion_path(path, suffix));
            }
            if source != path {
                changes.moved.push((source.to_owned(), path.to_owned()));
                continue;
            }
            let old = match &change.from {
                Some(Node::File(old)) if condition != Condition::Absent && !preserve::lies_over(new, old) => Some(old),
                _ => None,
            };
            let takes_access = treatment == Treatment::Keep
                || condition != Condition::Replaced && new.action.preserve() == Some(Preserve::InstallOnly);
            match (treatment, old) {
                (Treatment::Install, None) => changes.installed.push(path.to_owned()),
                (Treatment::Install, Some(_)) => changes.updated.push(path.to_owned()),
                // An action that replaces itself is a repair of the mode or owner.
                (_, Some(old))
                    if takes_access && (old.action == new.action || !preserve::has_same_access(old, new)) =>
                {
                    changes.updated.push(path.to_owned());
                }
                _ => {}
            }
        }
        changes.moved.sort();
        changes.installed.sort();
        Ok(changes)
    }
}
