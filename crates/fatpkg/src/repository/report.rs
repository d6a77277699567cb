//! What any command that opens a repository reports at its end: the repository's warnings, and a change made in part.

use std::sync::{Mutex, PoisonError};

use fatpkg_repo::RepoError;

use crate::ui::{Outcome, Ui};

static WARNINGS: Mutex<Vec<String>> = Mutex::new(Vec::new());

pub(crate) fn keep_warning(text: &str) {
    WARNINGS.lock().unwrap_or_else(PoisonError::into_inner).push(text.to_owned());
}

pub(crate) fn show_warnings(ui: &Ui) {
    let mut warnings = std::mem::take(&mut *WARNINGS.lock().unwrap_or_else(PoisonError::into_inner));
    // They come from several threads, and again with each attempt at a commit.
    warnings.sort();
    warnings.dedup();
    for warning in warnings {
        ui.warn(warning);
    }
}

/// Shows the warnings, and gives an error that may have left changes behind another status than 1.
pub(crate) fn conclude(result: miette::Result<Outcome>, ui: &Ui) -> miette::Result<Outcome> {
    show_warnings(ui);
    match result {
        Err(error)
            if matches!(
                error.downcast_ref(),
                Some(
                    RepoError::PartlyChanged { .. }
                        | RepoError::PartlyPublished { .. }
                        | RepoError::MaybeCommitted { .. }
                )
            ) =>
        {
            Err(Outcome::Partial.error(error))
        }
        other => other,
    }
}
