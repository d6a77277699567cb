//! The directory in which a plan is built, and from which it is published.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom, Write};
use std::path::{Component, Path, PathBuf};
use std::process::{Command, Stdio};

use fatpkg_image::Image;
use fatpkg_manifest::Fmri;
use fatpkg_manifest::attr::setting;
use fatpkg_repo::{Access, Progress, PublishOptions, Repository};

use crate::error::{BuildError, Result};
use crate::job::Job;
use crate::layout::{Layout, RUN_PATH_FILE, STAMP, TOOLCHAIN_FILE, plain_path};
use crate::plan::Plan;
use crate::target::Target;
use crate::{environment, loader, makefile, manifest, sources, stage, sysroot};

/// Marks a directory as one whose `jobs` may be cleared, and keeps two builds out of it.
const LOCK: &str = "fatpkg-build.lock";
const LOG_LINES_SHOWN: usize = 12;

/// Tools such as CMake take `..` out of a path, and the build tree's must be known again in what they write.
fn without_parent_steps(path: &Path) -> Result<PathBuf> {
    let mut resolved = PathBuf::new();
    for component in path.components() {
        if component != Component::ParentDir {
            resolved.push(component);
            continue;
        }
        if resolved.is_symlink() {
            resolved = fs_err::canonicalize(resolved)?;
        }
        resolved.pop();
    }
    Ok(resolved)
}

/// A place to build for one image.
#[derive(Clone, Debug)]
pub struct BuildDir {
    layout: Layout,
}

impl BuildDir {
    /// Nothing is written until it is [opened](Self::open).
    pub fn new(directory: &Path, image: &Image) -> Result<Self> {
        let directory = without_parent_steps(&std::path::absolute(directory)?)?;
        plain_path(&directory)?;
        let settings = &image.state().settings;
        let target = Target::new(settings.variants.effective(setting::ARCH));
        let layout = Layout { directory, is_isolated: settings.isolated, target };
        Ok(Self { layout })
    }

    /// The one that an image keeps with its own metadata.
    pub fn in_image(image: &Image) -> Result<Self> {
        Self::new(&image.path().join("var/pkg/build"), image)
    }

    /// Where it is.
    pub fn directory(&self) -> &Path {
        &self.layout.directory
    }

    /// Where all that the build says goes.
    pub fn log_path(&self) -> PathBuf {
        self.layout.jobs().join("build.log")
    }

    /// Clears away the last build and starts a new log. No other build can use the directory until the file is dropped.
    pub fn open(&self) -> Result<File> {
        let (lock, jobs) = (self.layout.directory.join(LOCK), self.layout.jobs());
        if jobs.exists() && !lock.exists() {
            return Err(BuildError::Refused(format!(
                "`{}` is not from a build; choose another work directory",
                jobs.display()
            )));
        }
        fs_err::create_dir_all(&self.layout.directory)?;
        let lock = fs_err::File::create(lock)?.into_file();
        lock.try_lock().map_err(|_| BuildError::Busy { directory: self.layout.directory.clone() })?;
        if jobs.exists() {
            // A build may have left directories that even their owner cannot write to.
            for entry in walkdir::WalkDir::new(&jobs).into_iter().flatten().filter(|it| it.file_type().is_dir()) {
                _ = std::fs::set_permissions(entry.path(), std::os::unix::fs::PermissionsExt::from_mode(0o755));
            }
            fs_err::remove_dir_all(&jobs)?;
        }
        fs_err::create_dir(&jobs)?;
        fs_err::write(self.log_path(), "")?;
        Ok(lock)
    }

    fn log_file(&self) -> std::io::Result<File> {
        Ok(fs_err::File::options().read(true).append(true).open(self.log_path())?.into_file())
    }

    /// Adds a line to the log, if that can be done.
    pub fn log(&self, line: &str) {
        _ = self.log_file().and_then(|mut file| writeln!(file, "fatpkg: {line}"));
    }

    /// The Makefile that builds and stages every package of a plan, once their sources and sysroots are in place.
    pub fn makefile(&self, plan: &Plan) -> Result<String> {
        makefile::write(&self.layout, plan)
    }

    /// Fetches and unpacks the sources, writes the Makefile, and runs `$MAKE` or else `make` for each job. Warnings go
    /// to the log.
    pub fn make(&self, plan: &Plan, access: &Access) -> Result<()> {
        self.make_with_warnings(plan, access, &|_| {})
    }

    pub(crate) fn make_with_warnings(&self, plan: &Plan, access: &Access, warn: &dyn Fn(&str)) -> Result<()> {
        if self.layout.target.is_cross() {
            fs_err::write(self.layout.jobs().join(TOOLCHAIN_FILE), include_str!("cross.cmake"))?;
        }
        fs_err::write(self.layout.jobs().join("Makefile"), self.makefile(plan)?)?;
        for job in plan.jobs() {
            let directory = self.layout.job_directory(job);
            self.log(&format!("getting the sources of {job}"));
            fs_err::create_dir_all(self.layout.staged_prefix(job))?;
            sources::prepare(&job.recipe, &directory, &self.layout.directory.join("distfiles"), access)?;
        }
        for job in plan.jobs() {
            sysroot::fill(&self.layout, plan, job)?;
            let mut run_path = environment::run_path(&self.layout, job)?;
            if let Some(directory) = loader::link_libraries(&self.layout, plan, job)? {
                run_path += &format!(":{}", plain_path(&directory)?);
            }
            fs_err::write(self.layout.job_directory(job).join(RUN_PATH_FILE), format!("-rpath {run_path}\n"))?;
            self.run_make(job)?;
            for warning in stage::finish(&self.layout, job)? {
                self.log(&format!("warning: {warning}"));
                warn(&warning);
            }
        }
        Ok(())
    }

    fn run_make(&self, job: &Job) -> Result<()> {
        let stamp = Path::new(&job.directory()).join(STAMP);
        let make = std::env::var_os("MAKE").filter(|name| !name.is_empty()).unwrap_or("make".into());
        let cores = || std::thread::available_parallelism().map_or(1, usize::from).to_string();
        let mut command = Command::new(&make);
        command.arg(&stamp);
        command.current_dir(self.layout.jobs()).env("JOBS", std::env::var("JOBS").unwrap_or_else(|_| cores()));
        // A make that called fatpkg must not pass on its `-n` or `-i`.
        command.env_remove("MAKEFLAGS").stdin(Stdio::null()).stdout(self.log_file()?).stderr(self.log_file()?);
        let status = command.status().map_err(|error| BuildError::Refused(format!("cannot run {make:?}: {error}")))?;
        tracing::debug!(?make, %status, "make ended");
        if !self.layout.jobs().join(stamp).exists() {
            return Err(BuildError::Failed { package: job.to_string(), ending: self.end_of_log()? });
        }
        Ok(())
    }

    fn end_of_log(&self) -> Result<String> {
        let (mut file, mut bytes) = (self.log_file()?, Vec::new());
        file.seek(SeekFrom::Start(file.metadata()?.len().saturating_sub(4096)))?;
        file.read_to_end(&mut bytes)?;
        let text = String::from_utf8_lossy(&bytes).replace(|c: char| c.is_control() && c != '\n', " ");
        // Make echoes the long assignments too.
        let said = text.lines().filter(|line| !line.trim_start().starts_with("export "));
        let lines: Vec<String> = said.map(|line| format!("  | {line}")).collect();
        Ok(lines[lines.len().saturating_sub(LOG_LINES_SHOWN)..].join("\n"))
    }

    /// Publishes what [`make`](Self::make) staged, once every manifest has been found sound.
    pub fn publish(&self, plan: &Plan, repository: &Repository, progress: &dyn Progress) -> Result<Vec<Fmri>> {
        let mut manifests = Vec::new();
        for job in plan.jobs() {
            manifests.push(manifest::of_job(&self.layout, job)?);
        }
        let mut published = Vec::new();
        for (job, manifest) in plan.jobs().iter().zip(manifests) {
            let (root, mut options) = (self.layout.root(job), PublishOptions::default());
            if !job.flavor().is_empty() {
                options.flavor = Some(job.flavor().clone());
            }
            let fmri = repository.publish(manifest, &|action| Ok(root.join(action.key())), &options, progress)?;
            self.log(&format!("published {fmri}"));
            published.push(fmri);
        }
        Ok(published)
    }
}
