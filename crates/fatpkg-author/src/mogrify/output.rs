//! The result of a run.

use fatpkg_manifest::Problem;

/// How a run ended, if not with an error.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Ending {
    /// Every action was transformed.
    Finished(Output),
    /// An `abort` or `exit` transform applied, so there is no output.
    Stopped {
        /// The exit status that it asks for.
        status: u8,
        /// What it has to say.
        message: Option<String>,
    },
}

/// What a run produced.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Output {
    /// The transformed manifest.
    pub manifest: String,
    /// The lines of `print` transforms.
    pub printed: String,
    /// What looks mistyped, but was carried out as written.
    pub warnings: Vec<Problem>,
}
