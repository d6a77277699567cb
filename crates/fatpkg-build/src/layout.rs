//! Where everything is in a build directory.
//!
//! ```text
//! distfiles/HASH/NAME          kept from build to build
//! jobs/Makefile, build.log     the rest of jobs/ is made anew each time
//! jobs/cross.cmake
//! jobs/NAME-VERSION/source, sysroot, stage, run-path, staged
//! ```

use std::path::{Path, PathBuf};

use crate::error::{BuildError, Result};
use crate::job::{Job, Provider};
use crate::plan::Plan;
use crate::target::Target;

/// The directory that a job installs into.
pub(crate) const STAGE: &str = "stage";

/// The directory that has a job's dependencies.
pub(crate) const SYSROOT: &str = "sysroot";

/// In a sysroot, the directory of links to all its shared libraries. `$ORIGIN/../so` leads from it to itself.
pub(crate) const ALL_LIBRARIES: &str = "so";

/// The one beside it, with just the libraries that the builder lacks.
pub(crate) const NEW_LIBRARIES: &str = "so.new";

/// The file that tells CMake of a cross build.
pub(crate) const TOOLCHAIN_FILE: &str = "cross.cmake";

/// The file from which the linker reads a job's run path.
pub(crate) const RUN_PATH_FILE: &str = "run-path";

/// The file that make leaves when a job is done.
pub(crate) const STAMP: &str = "staged";

#[derive(Clone, Debug)]
pub(crate) struct Layout {
    pub(crate) directory: PathBuf,
    /// Whether the image gives each package a directory of its own.
    pub(crate) is_isolated: bool,
    pub(crate) target: Target,
}

impl Layout {
    pub(crate) fn jobs(&self) -> PathBuf {
        self.directory.join("jobs")
    }

    pub(crate) fn job_directory(&self, job: &Job) -> PathBuf {
        self.jobs().join(job.directory())
    }

    pub(crate) fn stage(&self, job: &Job) -> PathBuf {
        self.job_directory(job).join(STAGE)
    }

    pub(crate) fn sysroot(&self, job: &Job) -> PathBuf {
        self.job_directory(job).join(SYSROOT)
    }

    /// The directories of a job's sysroot that have the `bin`, `include` and `lib` of its dependencies, nearest first.
    pub(crate) fn dependency_prefixes(&self, plan: &Plan, job: &Job) -> Vec<PathBuf> {
        let (sysroot, mut prefixes) = (self.sysroot(job), Vec::new());
        for input in &job.inputs {
            let own = match input {
                Provider::Job(number) => vec![plan.jobs()[*number].prefix()[1..].into()],
                Provider::Image(package) => package.prefixes.clone(),
                Provider::Outside(_) => Vec::new(),
            };
            for prefix in own.iter().map(|prefix| sysroot.join(prefix).components().collect()) {
                if !prefixes.contains(&prefix) {
                    prefixes.push(prefix);
                }
            }
        }
        prefixes
    }

    pub(crate) fn staged_prefix(&self, job: &Job) -> PathBuf {
        self.stage(job).join(&job.prefix()[1..])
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
