//! What an image has worked around, and its user should hear of.

use std::fmt;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

type Listener = Box<dyn Fn(&str) + Send>;

#[derive(Default)]
struct Shared {
    all: Vec<String>,
    listener: Option<Listener>,
}

/// Clones share one list.
#[derive(Clone, Default)]
pub(crate) struct Warnings(Arc<Mutex<Shared>>);

impl Warnings {
    fn shared(&self) -> MutexGuard<'_, Shared> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Adds a sentence, unless it has been said.
    pub(crate) fn add(&self, warning: String) {
        let mut shared = self.shared();
        if shared.all.contains(&warning) {
            return;
        }
        if let Some(listener) = &shared.listener {
            listener(&warning);
        }
        shared.all.push(warning);
    }

    pub(super) fn all(&self) -> Vec<String> {
        self.shared().all.clone()
    }

    pub(super) fn listen(&self, listener: Listener) {
        let mut shared = self.shared();
        for warning in &shared.all {
            listener(warning);
        }
        shared.listener = Some(listener);
    }
}

impl fmt::Debug for Warnings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.shared().all.fmt(f)
    }
}
