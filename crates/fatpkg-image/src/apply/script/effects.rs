//! Noting what the steps mean for the administrator's and the host's own things.

use fatpkg_plan::Plan;
use rustc_hash::FxHashSet;

use super::Script;
use crate::aliases::Aliases;
use crate::apply::steps::Step;
use crate::error::Result;
use crate::root::{Attrs, FileType, Stat, join};
use crate::{Effect, EffectKind, Permissions};

impl Script<'_> {
    pub(in crate::apply) fn note(&mut self, path: &str, kind: EffectKind) {
        // A link in the image may lead to its root.
        let path = if path.is_empty() { "." } else { path }.to_owned();
        self.applied.effects.push(Effect { path, kind });
    }

    pub(in crate::apply) fn note_permissions(&mut self, path: &str, found: &Stat, attrs: Attrs) {
        let from = Permissions::new(found.mode, found.owner);
        let to = Permissions::new(attrs.mode, attrs.owner.unwrap_or(found.owner));
        if from != to {
            self.note(path, EffectKind::PermissionsChanged { from, to });
        }
    }

    /// Notes something that is about to be salvaged, and all that is still in it.
    pub(super) fn note_displaced(&mut self, path: &str) {
        let (root, mut ahead) = (&self.image.root, vec![path.to_owned()]);
        while let Some(path) = ahead.pop() {
            // What cannot be listed can still be moved, and is named by its directory.
            if root.file_type(&path).is_ok_and(|found| found == Some(FileType::Dir)) {
                let inside = root.list(&path).unwrap_or_default();
                let inside = inside.iter().map(|name| join(&path, &name.to_string_lossy()));
                ahead.extend(inside.filter(|it| !self.changed.contains_key(it)));
            }
            self.note(&path, EffectKind::Displaced);
        }
    }

    /// Notes the files that a rollback changes and its plan does not name, such as companions or what `fix` replaced.
    pub(in crate::apply) fn note_unplanned(&mut self, plan: &Plan) -> Result<()> {
        let aliases = Aliases::find(self.image, plan)?;
        let planned: Vec<String> = plan.paths.iter().map(|change| aliases.place(change.path.as_str())).collect();
        let mut named: FxHashSet<&str> = planned.iter().map(String::as_str).collect();
        for Effect { path, kind } in &self.applied.effects {
            named.insert(path.as_str());
            if let EffectKind::Renamed(to) = kind {
                named.insert(to);
            }
        }
        let mut unplanned = Vec::new();
        for step in &self.steps {
            let kind = match step {
                Step::Take { .. } => EffectKind::Removed,
                Step::Put { .. } | Step::Replace { .. } | Step::SetAttrs { file_type: FileType::File, .. } => {
                    EffectKind::Restored
                }
                _ => continue,
            };
            if !named.contains(step.path()) {
                unplanned.push(Effect { path: step.path().to_owned(), kind });
            }
        }
        self.applied.effects.append(&mut unplanned);
        Ok(())
    }
}
