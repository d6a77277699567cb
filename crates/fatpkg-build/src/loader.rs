//! How programs that run during a build find the dependencies' shared libraries.
//!
//! `LD_LIBRARY_PATH` also reaches the builder's own tools, which another build of one of their libraries can break. So
//! it has only the libraries that the builder lacks. What the job links finds the others by its run path, from which
//! they are taken out again afterwards.

use std::path::{Path, PathBuf};

use crate::error::Result;
use crate::job::Job;
use crate::layout::{ALL_LIBRARIES, Layout, NEW_LIBRARIES};
use crate::plan::Plan;

/// Links the libraries of a filled sysroot into its two directories. Returns the one that the run path needs, if any.
pub(crate) fn link_libraries(layout: &Layout, plan: &Plan, job: &Job) -> Result<Option<PathBuf>> {
    if layout.target.is_cross() {
        return Ok(None);
    }
    let (sysroot, names) = (layout.sysroot(job), layout.target.library_directories());
    let (all, new) = (sysroot.join(ALL_LIBRARIES), sysroot.join(NEW_LIBRARIES));
    let below = |prefix: &Path| names.iter().map(|name| prefix.join(name)).collect::<Vec<_>>();
    let builders = ["/", "/usr", "/usr/local"].map(|prefix| below(Path::new(prefix))).concat();
    let prefixes = layout.dependency_prefixes(plan, job);
    let own = prefixes.iter().flat_map(|prefix| below(prefix));
    let bound = prefixes.iter().map(|prefix| prefix.join("so")).filter(|_| layout.is_isolated);
    let mut builder_has_one = false;
    for directory in own.chain(bound).filter(|directory| directory.is_dir()) {
        for entry in fs_err::read_dir(directory)? {
            let entry = entry?;
            let name = entry.file_name();
            if !name.to_string_lossy().contains(".so") || all.join(&name).symlink_metadata().is_ok() {
                continue;
            }
            fs_err::os::unix::fs::symlink(entry.path(), all.join(&name))?;
            if builders.iter().any(|directory| directory.join(&name).exists()) {
                builder_has_one = true;
            } else {
                fs_err::os::unix::fs::symlink(entry.path(), new.join(&name))?;
            }
        }
    }
    // A package that is only staged has no `so/` yet.
    for prefix in prefixes.iter().filter(|prefix| layout.is_isolated && prefix.is_dir() && !prefix.is_symlink()) {
        if prefix.join("so").symlink_metadata().is_err() {
            fs_err::os::unix::fs::symlink(&all, prefix.join("so"))?;
        }
    }
    Ok(builder_has_one.then_some(all))
}
