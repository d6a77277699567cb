//! Problems that do not make an operation fail.

use std::fmt;

use fatpkg_manifest::{Kind, Manifest, attr, with_causes};
use rustc_hash::FxHashSet;

use crate::Repository;
use crate::error::Result;

pub(crate) struct WarningHandler(Box<dyn Fn(&str) + Send + Sync>);

impl Default for WarningHandler {
    fn default() -> Self {
        Self(Box::new(|text| tracing::warn!("{text}")))
    }
}

impl fmt::Debug for WarningHandler {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("WarningHandler")
    }
}

impl Repository {
    /// Has `handler` hear of names that look mistyped, and of what goes wrong after a commit, when it is too late to
    /// fail. Without one, these are `tracing` events.
    pub fn on_warning(mut self, handler: impl Fn(&str) + Send + Sync + 'static) -> Self {
        self.warning_handler = WarningHandler(Box::new(handler));
        self
    }

    pub(crate) fn warn(&self, text: impl fmt::Display) {
        self.warning_handler.0(&text.to_string());
    }

    /// Reports the failure of something that follows a commit.
    pub(crate) fn warn_after_commit(&self, result: Result<()>) {
        if let Err(error) = result {
            self.warn(format_args!("the change to `{}` is made, but: {}", self.name(), with_causes(&error)));
        }
    }

    /// Reports the first use of each attribute whose name is nearly a known one, and each such setting.
    pub(crate) fn warn_of_misspellings(&self, manifest: &Manifest) {
        let mut seen = FxHashSet::default();
        for action in &manifest.actions {
            if action.kind() == Kind::Set
                && let Some(meant) = attr::setting::misspelling_of(action.key())
            {
                let name = action.key();
                self.warn(action.problem(format!("`{name}` is not a known setting; did you mean `{meant}`?")));
            }
            for (name, _) in action.attributes() {
                if seen.insert((action.kind().name(), name))
                    && let Some(meant) = attr::misspelling_of(action.kind(), name)
                {
                    self.warn(action.problem(format!("`{name}` is not a known attribute; did you mean `{meant}`?")));
                }
            }
        }
    }
}
