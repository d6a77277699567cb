//! Lines that have been read, and where they came from.

use std::sync::Arc;

use fatpkg_manifest::Problem;

use crate::source::problem_at;

/// A file that was asked for, with those that it includes.
#[derive(Clone, Debug)]
pub(super) struct Input {
    pub(super) name: Arc<str>,
    pub(super) lines: Vec<(Place, String)>,
}

/// A line with those that continue it. Messages name the first; pkg5's output names the last.
#[derive(Clone, Debug)]
pub(super) struct Place {
    pub(super) file: Arc<str>,
    pub(super) first_line: usize,
    pub(super) last_line: usize,
}

impl Place {
    pub(super) fn problem(&self, message: impl ToString) -> Problem {
        problem_at(&self.file, self.first_line, message)
    }
}
