//! Whether two builds of a package are the same.

use std::collections::{BTreeSet, HashSet};

use fatpkg_manifest::attr::{self, setting};
use fatpkg_manifest::{Action, Fmri, Kind, Manifest};

use super::SurfOptions;

/// How a new build differs from an earlier one.
pub(super) enum Difference {
    Content,
    /// Only in the versions of its dependencies on these names, of which there may be none.
    Versions(BTreeSet<String>),
}

impl SurfOptions {
    pub(super) fn compare(&self, new: &Manifest, old: &Manifest) -> Difference {
        let [new, old] = [new, old].map(|manifest| {
            manifest.actions.iter().filter_map(|action| self.comparable(action)).collect::<HashSet<Action>>()
        });
        let (mut names, mut shapes) = (BTreeSet::new(), [HashSet::new(), HashSet::new()]);
        for (only_here, shapes) in [new.difference(&old), old.difference(&new)].into_iter().zip(&mut shapes) {
            for action in only_here {
                let Some((name, shape)) = without_version(action) else { return Difference::Content };
                names.insert(name);
                shapes.insert(shape);
            }
        }
        if shapes[0] == shapes[1] { Difference::Versions(names) } else { Difference::Content }
    }

    /// What counts of an action, if anything does.
    fn comparable(&self, action: &Action) -> Option<Action> {
        let ignored = self.ignored_settings.iter().map(String::as_str).chain([setting::FMRI, setting::OLD_FMRI]);
        if action.kind() == Kind::Signature || ignored.into_iter().any(|name| action.sets(name)) {
            return None;
        }
        let mut comparable = action.clone();
        if self.unsigned
            && let Some(hash) = action.values(attr::CONTENT_HASH).find(|hash| hash.starts_with("gelf.unsigned:"))
        {
            comparable.set_payload(hash);
            comparable.remove(attr::SIZE);
        }
        comparable.retain(|name, _| !attr::restates_payload(name));
        Some(comparable)
    }
}

/// For a dependency on one package: its name, and the action less the version.
fn without_version(action: &Action) -> Option<(String, Action)> {
    if action.kind() != Kind::Depend || action.values(attr::FMRI).count() != 1 {
        return None;
    }
    let name = action.key().parse::<Fmri>().ok()?.name().to_owned();
    let mut shape = action.clone();
    shape.set(attr::FMRI, &name);
    Some((name, shape))
}
