//! A package's actions by their paths.

use std::collections::BTreeMap;
use std::ops::Bound;

use fatpkg_manifest::{Action, ImagePath};

/// A path has several actions only where they are links of different mediations, or conflict.
pub(super) struct OwnPaths<'a>(BTreeMap<ImagePath, Vec<&'a Action>>);

impl<'a> OwnPaths<'a> {
    pub(super) fn new(actions: &'a [Action]) -> Self {
        let mut by_path: BTreeMap<ImagePath, Vec<&Action>> = BTreeMap::new();
        for action in actions.iter().filter(|action| action.kind().has_path()) {
            if let Ok(path) = action.key().parse() {
                by_path.entry(path).or_default().push(action);
            }
        }
        Self(by_path)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (&ImagePath, &'a Action)> {
        self.0.iter().flat_map(|(path, actions)| actions.iter().map(move |action| (path, *action)))
    }

    pub(super) fn at(&self, path: &ImagePath) -> &[&'a Action] {
        self.0.get(path).map_or(&[], Vec::as_slice)
    }

    /// Whether it has something at a path or below it.
    pub(super) fn has(&self, path: &ImagePath) -> bool {
        let below = format!("{path}/");
        let mut following = self.0.range::<str, _>((Bound::Included(below.as_str()), Bound::Unbounded));
        self.0.contains_key(path) || following.next().is_some_and(|(own, _)| own.starts_with(path.as_str()))
    }
}
