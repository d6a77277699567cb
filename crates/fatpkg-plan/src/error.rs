//! Why there is no plan.

use fatpkg_manifest::{Problem, Problems};

use crate::SourceError;

/// No set of packages meets every demand.
#[derive(Clone, Debug, thiserror::Error, miette::Diagnostic)]
#[error("{}", causes.join("\n"))]
#[diagnostic(help("{}", remedies.join("\n")))]
#[non_exhaustive]
pub struct Unsolvable {
    /// The root causes, the likeliest first.
    pub causes: Vec<String>,
    /// What to do about them.
    pub remedies: Vec<String>,
    /// Every step of the solver's reasoning.
    pub chain: String,
}

/// Why a request cannot be planned.
#[derive(Debug, thiserror::Error, miette::Diagnostic)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages describe the variants")]
pub enum PlanError {
    #[error("{}", .0.join("\n"))]
    Unmatched(Vec<String>),

    #[error(transparent)]
    #[diagnostic(transparent)]
    Unsolvable(Unsolvable),

    #[error("the packages conflict:\n  {}", .0.join("\n  "))]
    #[diagnostic(help("leave one of them out, with `--reject NAME` or `uninstall`, or fix the packages"))]
    Conflicts(Vec<String>),

    #[error("no machine has the flavor [{0}]: `is:` may name one instruction set, or a 64- and 32-bit pair")]
    NotOneMachine(String),

    #[error("`version-lock.*=false` would lift every version lock, and leave nothing to keep the release together")]
    #[diagnostic(help("lift them one by one, as in `change-facet version-lock.NAME=false`"))]
    AllVersionLocks,

    #[error(transparent)]
    Manifest(#[from] Problems),

    #[error(transparent)]
    #[diagnostic(transparent)]
    Source(SourceError),

    #[error("the solver was stopped")]
    Cancelled,
}

impl From<Problem> for PlanError {
    fn from(problem: Problem) -> Self {
        Self::Manifest(problem.into())
    }
}

impl From<SourceError> for PlanError {
    fn from(error: SourceError) -> Self {
        Self::Source(error)
    }
}
