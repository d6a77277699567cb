//! The directory in which a plan is built, and from which it is published.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use fatpkg_image::Image;
use fatpkg_manifest::Fmri;
use fatpkg_manifest::attr::setting;
use fatpkg_repo::{Access, Progress, PublishOptions, Repository};

use crate::error::{BuildError, Result};
use crate::layout::{Layout, RUN_PATH_FILE, STAMP, plain_path};
use crate::plan::Plan;
use crate::{makefile, manifest, sources};

/// Marks a directory as one whose `jobs` may be cleared, and keeps two builds out of it.
const LOCK: &str = "fatpkg-build.lock";
const LOG_LINES_SHOWN: usize = 12;

/// A place to build for one image.
#[derive(Clone, Debug)]
pub struct BuildDir {
    layout: Layout,
    arch: String,
}

impl BuildDir {
    /// Nothing is written until it is [opened](Self::open).
    pub fn new(directory: &Path, image: &Image) -> Result<Self> {
        let directory: PathBuf = std::path::absolute(directory)?.components().collect();
        plain_path(&directory)?;
        let settings = &image.state().settings;
        let layout = Layout { directory, is_isolated: settings.isolated };
        Ok(Self { layout, arch: settings.variants.effective(setting::ARCH).to_owned() })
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

    /// The Makefile that builds and stages every package of a plan, once their sources are unpacked.
    pub fn makefile(&self, plan: &Plan) -> Result<String> {
        makefile::write(&self.layout, plan)
    }

    /// Fetches and unpacks the sources, writes the Makefile, and runs `$MAKE` or else `make`.
    pub fn make(&self, plan: &Plan, access: &Access) -> Result<()> {
        fs_err::write(self.layout.jobs().join("Makefile"), self.makefile(plan)?)?;
        for job in plan.jobs() {
            let directory = self.layout.job_directory(job);
            self.log(&format!("getting the sources of {job}"));
            fs_err::create_dir_all(self.layout.staged_prefix(job))?;
            fs_err::write(directory.join(RUN_PATH_FILE), format!("-rpath {}\n", makefile::run_path(plan, job)?))?;
            sources::prepare(&job.recipe, &directory, &self.layout.directory.join("distfiles"), access)?;
        }
        let make = std::env::var_os("MAKE").filter(|name| !name.is_empty()).unwrap_or("make".into());
        let cores = || std::thread::available_parallelism().map_or(1, usize::from).to_string();
        let mut command = Command::new(&make);
        command.current_dir(self.layout.jobs()).env("JOBS", std::env::var("JOBS").unwrap_or_else(|_| cores()));
        // A make that called fatpkg must not pass on its `-n` or `-i`.
        command.env_remove("MAKEFLAGS").stdin(Stdio::null()).stdout(self.log_file()?).stderr(self.log_file()?);
        let status = command.status().map_err(|error| BuildError::Refused(format!("cannot run {make:?}: {error}")))?;
        tracing::debug!(?make, %status, "make ended");
        // The stamps say which job failed, which the status does not.
        match plan.jobs().iter().find(|job| !self.layout.job_directory(job).join(STAMP).exists()) {
            Some(job) => Err(BuildError::Failed { package: job.to_string(), ending: self.end_of_log()? }),
            None => Ok(()),
        }
    }

    fn end_of_log(&self) -> Result<String> {
        let (mut file, mut bytes) = (self.log_file()?, Vec::new());
        file.seek(SeekFrom::Start(file.metadata()?.len().saturating_sub(4096)))?;
        file.read_to_end(&mut bytes)?;
        let text = String::from_utf8_lossy(&bytes).replace(|c: char| c.is_control() && c != '\n', " ");
        let lines: Vec<String> = text.lines().map(|line| format!("  | {line}")).collect();
        Ok(lines[lines.len().saturating_sub(LOG_LINES_SHOWN)..].join("\n"))
    }

    /// Publishes what [`make`](Self::make) staged, once every manifest has been found sound.
    pub fn publish(&self, plan: &Plan, repository: &Repository, progress: &dyn Progress) -> Result<Vec<Fmri>> {
        let mut manifests = Vec::new();
        for job in plan.jobs() {
            manifests.push(manifest::of_job(&self.layout, job, &self.arch)?);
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
