//! Where a tag's handler is, and whether a plan changes it.

use std::collections::BTreeMap;

use fatpkg_manifest::{TAG_DESCRIPTIONS, TagDescription, with_causes};
use fatpkg_plan::{Plan, State};

use crate::Image;
use crate::root::{is_within, join};

/// Every path that a plan changes, with whether anything is there afterwards.
type Changes<'p> = BTreeMap<&'p str, bool>;

impl Image {
    /// The path of a tag's description, and the real one, which in an isolated image is in its package's directory.
    pub(super) fn description_paths(&self, tag: &str) -> Vec<String> {
        let path = join(TAG_DESCRIPTIONS, tag);
        let real = self.root.resolve(&path).ok().flatten();
        [path].into_iter().chain(real).collect()
    }

    /// The paths that a description's `file` can mean, the likeliest first. In an isolated image it is looked for in the
    /// package that has the description, in those that this requires, and then in the others, the newest first.
    fn handler_paths(&self, state: &State, tag: &str, description: &TagDescription) -> Vec<String> {
        let Some(handler) = &description.handler else { return Vec::new() };
        let homes = || state.slots.iter().rev().filter_map(|slot| slot.home.as_ref());
        let described_at = self.description_paths(tag);
        let mut directories = Vec::new();
        if let Some(own) = homes().find(|home| described_at.iter().any(|it| is_within(it, home.directory.as_str()))) {
            directories.push(&own.directory);
            directories.extend(own.libraries.iter().map(|binding| &binding.directory));
        }
        directories.extend(homes().map(|home| &home.directory));
        directories.iter().map(|home| join(home.as_str(), handler.as_str())).chain([handler.to_string()]).collect()
    }

    /// A handler's path and its real one, if it is installed.
    fn locate_handler(&self, state: &State, tag: &str, description: &TagDescription) -> Option<[String; 2]> {
        for path in self.handler_paths(state, tag, description) {
            match self.root.resolve(&path) {
                Ok(Some(real)) => return Some([path, real]),
                Ok(None) => {}
                Err(error) => self.warnings.add(format!("the handler /{path} is not called: {}", with_causes(&error))),
            }
        }
        None
    }

    /// The real path of a handler, if it is installed.
    pub(super) fn find_handler(&self, state: &State, tag: &str, description: &TagDescription) -> Option<String> {
        self.locate_handler(state, tag, description).map(|[_, real]| real)
    }

    /// Whether a plan that is yet to run removes a handler or its description. One that only moves to the directory of
    /// another version stays.
    pub(super) fn is_handler_going(
        &self,
        plan: &Plan,
        changes: &Changes<'_>,
        tag: &str,
        description: &TagDescription,
    ) -> bool {
        let becomes = |path: &String, is_there: bool| changes.get(path.as_str()) == Some(&is_there);
        let described = join(TAG_DESCRIPTIONS, tag);
        let loses_file =
            self.locate_handler(&plan.before, tag, description).iter().flatten().any(|it| becomes(it, false));
        let moves = || {
            let arrives = self.handler_paths(&plan.after, tag, description).iter().any(|path| becomes(path, true));
            self.is_isolated() && (arrives || becomes(&described, true))
        };
        becomes(&described, false) || loses_file && !moves()
    }

    /// Whether a plan whose files are in place has brought or changed a handler or its description.
    pub(super) fn is_handler_new(
        &self,
        plan: &Plan,
        changes: &Changes<'_>,
        tag: &str,
        description: &TagDescription,
    ) -> bool {
        let handler = self.locate_handler(&plan.after, tag, description).into_iter().flatten();
        handler.chain(self.description_paths(tag)).any(|path| changes.get(path.as_str()) == Some(&true))
    }
}
