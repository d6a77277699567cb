//! Where everything is in a build directory.
//!
//! ```text
//! distfiles/HASH/NAME          kept from build to build
//! jobs/Makefile, build.log     the rest of jobs/ is made anew each time
//! jobs/NAME-VERSION/source, stage, run-path, staged
//! ```

use std::path::{Path, PathBuf};

use crate::error::{BuildError, Result};
use crate::job::Job;

/// The file from which the linker reads a job's run path.
pub(crate) const RUN_PATH_FILE: &str = "run-path";

/// The file that make leaves when a job is done.
pub(crate) const STAMP: &str = "staged";

#[derive(Clone, Debug)]
pub(crate) struct Layout {
    pub(crate) directory: PathBuf,
    /// Whether the image gives each package a directory of its own.
    pub(crate) is_isolated: bool,
}

impl Layout {
    pub(crate) fn jobs(&self) -> PathBuf {
        self.directory.join("jobs")
    }

    pub(crate) fn job_directory(&self, job: &Job) -> PathBuf {
        self.jobs().join(job.directory())
    }

    pub(crate) fn stage(&self, job: &Job) -> PathBuf {
        self.job_directory(job).join("stage")
    }

    /// Where the package will be, as seen from inside the image.
    pub(crate) fn prefix(&self, job: &Job) -> String {
        if self.is_isolated { format!("/pkg/{}-{}", job.recipe.name, job.version.short()) } else { "/usr".into() }
    }

    pub(crate) fn staged_prefix(&self, job: &Job) -> PathBuf {
        self.stage(job).join(&self.prefix(job)[1..])
    }

    /// The directory that the package's paths start from.
    pub(crate) fn root(&self, job: &Job) -> PathBuf {
        if self.is_isolated { self.staged_prefix(job) } else { self.stage(job) }
    }
}

/// A path that can stand unquoted in a Makefile, in `LDFLAGS` and in a search path.
pub(crate) fn plain_path(path: &Path) -> Result<&str> {
    let is_plain = |text: &&str| text.chars().all(|c| c.is_alphanumeric() || "/._+-@~".contains(c));
    path.to_str().filter(is_plain).ok_or_else(|| {
        BuildError::Refused(format!(
            "builds cannot use the path {path:?}: make and linkers split it at spaces and signs"
        ))
    })
}
