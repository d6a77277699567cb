//! Making what a job installed fit to publish, and for later jobs to be built against.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{OsStr, OsString};
use std::io;
use std::path::Path;

use fatpkg_manifest::{ImagePath, Wildcard};
use goblin::elf::Header;

use crate::build_paths::{BuildPaths, Mention, SOURCES};
use crate::elf::{self, Linkage};
use crate::error::{BuildError, Result};
use crate::files::{copy_into, overwrite};
use crate::job::Job;
use crate::layout::Layout;
use crate::target::Machine;

/// The knob that lists the files which are meant for other machines.
const FOREIGN_FILES: &str = "FOREIGN_FILES";

/// The libraries that come with the compiler and the C library, by their names up to `.so`.
const TOOLCHAIN_LIBRARIES: &str = "libanl libasan libatomic libc libc++ libc++abi libdl libgcc_s libgfortran libgomp \
    libm libmvec libpthread libquadmath libresolv librt libstdc++ libtsan libubsan libutil";

struct Stage<'a> {
    layout: &'a Layout,
    job: &'a Job,
    paths: BuildPaths,
    foreign: Vec<Wildcard>,
    /// The libraries that its files need, each with the first file that does.
    needed: BTreeMap<String, ImagePath>,
    warnings: BTreeSet<String>,
}

/// Refuses files for another machine, and takes the build tree's paths out of the rest. Returns warnings.
pub(crate) fn finish(layout: &Layout, job: &Job) -> Result<BTreeSet<String>> {
    let patterns = job.options.knobs(&job.recipe).remove(FOREIGN_FILES).unwrap_or_default().join(" ");
    let mut stage = Stage {
        layout,
        job,
        paths: BuildPaths::new(layout, job)?,
        foreign: patterns.split_whitespace().map(Wildcard::new).collect(),
        needed: BTreeMap::new(),
        warnings: BTreeSet::new(),
    };
    stage.move_nested_roots()?;
    let directory = layout.stage(job);
    // Links are replaced on the way, so the list is made first.
    let entries: Vec<_> = walkdir::WalkDir::new(&directory).min_depth(1).sort_by_file_name().into_iter().collect();
    for entry in entries {
        let entry = entry.map_err(io::Error::from)?;
        let path: ImagePath =
            entry.path().strip_prefix(&directory).map_err(io::Error::other)?.to_string_lossy().parse()?;
        if entry.file_type().is_dir() {
            continue;
        } else if !stage.paths.mentions(format!("/{path}").as_bytes()).is_empty() {
            return Err(stage.refusal(&path, "whose path repeats that of the build tree"));
        } else if entry.file_type().is_symlink() {
            stage.finish_link(entry.path(), &path)?;
        } else if entry.file_type().is_file() {
            stage.finish_file(entry.path(), &path)?;
        }
    }
    stage.check_libraries();
    Ok(stage.warnings)
}

fn is_from_toolchain(library: &str) -> bool {
    let name = library.split(".so").next().unwrap_or_default();
    name.starts_with("ld-") || name == "ld64" || TOOLCHAIN_LIBRARIES.split_whitespace().any(|known| known == name)
}

impl Stage<'_> {
    fn refusal(&self, path: &ImagePath, fault: &str) -> BuildError {
        BuildError::Refused(format!("{} installed `{path}`, {fault}", self.job))
    }

    /// A package that asks pkg-config where its plugins go is told a directory of the sysroot, and installs into that
    /// below `DESTDIR`.
    fn move_nested_roots(&self) -> Result<()> {
        let stage = self.layout.stage(self.job);
        for root in self.paths.roots() {
            let nested = stage.join(&root[1..]);
            if nested.is_dir() && fs_err::canonicalize(&nested)? == fs_err::canonicalize(&stage)?.join(&root[1..]) {
                copy_into(&nested, &stage, |from, to| fs_err::rename(from, to))?;
                fs_err::remove_dir_all(&nested)?;
                for parent in nested.ancestors().skip(1).take_while(|parent| *parent != stage) {
                    // This fails for one that holds something else.
                    _ = std::fs::remove_dir(parent);
                }
            }
        }
        Ok(())
    }

    fn finish_link(&self, link: &Path, path: &ImagePath) -> Result<()> {
        let target = fs_err::read_link(link)?.to_string_lossy().into_owned();
        if self.paths.mentions(target.as_bytes()).is_empty() {
            return Ok(());
        }
        let Some(installed) = self.paths.in_image(&target) else {
            return Err(self.refusal(path, &format!("a link to `{target}`, which is in the build tree")));
        };
        let route = path.route_to(&path.resolve(installed)?);
        fs_err::remove_file(link)?;
        Ok(fs_err::os::unix::fs::symlink(route, link)?)
    }

    fn finish_file(&mut self, file: &Path, path: &ImagePath) -> Result<()> {
        let mut content = fs_err::read(file)?;
        let (headers, linkage) = (elf::headers(&content), Linkage::of(&content));
        if !self.is_meant_for_others(path) {
            for header in &headers {
                self.check_machine(header, path)?;
            }
            for library in linkage.needed {
                self.needed.entry(library).or_insert_with(|| path.clone());
            }
        }
        let mentions = self.paths.mentions(&content);
        if mentions.is_empty() {
            return Ok(());
        }
        tracing::debug!(job = %self.job, %path, "taking out paths of the build tree");
        if !content.contains(&0) {
            if mentions.iter().any(|(_, mention)| *mention == Mention::Jobs) {
                let job = self.job;
                self.warnings.insert(format!("{job}: `{path}` named the build tree, and now names {SOURCES} instead"));
            }
            return Ok(overwrite(file, &self.paths.remove_from_text(&content))?);
        } else if headers.is_empty() && !path.as_str().ends_with(".pyc") {
            // It may have a checksum.
            return Err(self.refusal(path, "which names the build tree, and is of no kind that can be corrected"));
        }
        for place in linkage.run_paths {
            let old = String::from_utf8_lossy(&content[place.clone()]).into_owned();
            if !self.paths.mentions(old.as_bytes()).is_empty() {
                let new = self.paths.remove_from_run_path(&old, self.job, path)?;
                if !elf::replace_run_path(&mut content[place], &new) {
                    return Err(self.refusal(path, &format!("whose run path `{old}` leads into the build tree")));
                }
            }
        }
        self.paths.remove_from_code(&mut content);
        Ok(overwrite(file, &content)?)
    }

    fn is_meant_for_others(&self, path: &ImagePath) -> bool {
        let below_prefix = path.as_str().strip_prefix(&format!("{}/", &self.job.prefix()[1..]));
        self.foreign.iter().any(|pattern| pattern.matches(below_prefix.unwrap_or(path.as_str())))
    }

    fn check_machine(&mut self, header: &Header, path: &ImagePath) -> Result<()> {
        let (Some(found), arch) = (Machine::of_file(header), &self.layout.target.arch) else { return Ok(()) };
        match self.layout.target.machine {
            Some(machine) if machine.runs(header) => {}
            Some(_) => {
                let fault = format!(
                    "which is for {}, but the image is for {arch}; compile with $CC, or list the file in the knob \
                    {FOREIGN_FILES}",
                    found.name()
                );
                return Err(self.refusal(path, &fault));
            }
            None => {
                let (job, name) = (self.job, found.name());
                self.warnings.insert(format!("{job} has code for {name}; it is not known whether {arch} runs that"));
            }
        }
        Ok(())
    }

    /// The compiler sees the builder's libraries too, and a configure script takes what it finds.
    fn check_libraries(&mut self) {
        self.needed.retain(|library, _| !is_from_toolchain(library));
        if self.needed.is_empty() {
            return;
        }
        let trees = [self.layout.stage(self.job), self.layout.sysroot(self.job)];
        let entries = trees.iter().flat_map(walkdir::WalkDir::new).flatten();
        let names: BTreeSet<OsString> = entries.map(|entry| entry.file_name().to_owned()).collect();
        let directories = self.layout.target.library_directories();
        for (library, path) in &self.needed {
            let has_it = |prefix: &Path| directories.iter().any(|name| prefix.join(name).join(library).exists());
            if !names.contains(OsStr::new(library)) && !self.job.outside().any(has_it) {
                let job = self.job;
                self.warnings.insert(format!("{job}: `{path}` needs {library}, which none of its dependencies has"));
            }
        }
    }
}
