//! The directory in which a plan is built, and from which it is published.
//!
//! ```text
//! distfiles/HASH/NAME          kept from build to build
//! jobs/Makefile, build.log     the rest of jobs/ is made anew each time
//! jobs/NAME-VERSION/source, stage, run-path, staged
//! ```

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use fatpkg_author::Generate;
use fatpkg_image::Image;
use fatpkg_manifest::{Action, Fmri, Kind, Manifest, Version};
use fatpkg_repo::{Access, Progress, PublishOptions, Repository};

use crate::makefile::{RUN_PATH_FILE, STAMP};
use crate::{BuildError, Job, Plan, Result, sources};

/// Marks a directory as one whose `jobs` may be cleared, and keeps two builds out of it.
const LOCK: &str = "fatpkg-build.lock";
const LOG_LINES_SHOWN: usize = 12;

/// A place to build for one image.
#[derive(Clone, Debug)]
pub struct Workshop {
    directory: PathBuf,
    pub(crate) is_isolated: bool,
    arch: String,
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

impl Workshop {
    /// Nothing is written until it is [opened](Self::open).
    pub fn new(directory: &Path, image: &Image) -> Result<Self> {
        let (directory, settings): (PathBuf, _) =
            (std::path::absolute(directory)?.components().collect(), &image.state().settings);
        plain_path(&directory)?;
        Ok(Self {
            directory,
            is_isolated: settings.isolated,
            arch: settings.variants.effective("variant.arch").to_owned(),
        })
    }

    /// Where it is.
    pub fn directory(&self) -> &Path {
        &self.directory
    }

    /// Where all that the build says goes.
    pub fn log_path(&self) -> PathBuf {
        self.jobs().join("build.log")
    }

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
    fn root(&self, job: &Job) -> PathBuf {
        if self.is_isolated { self.staged_prefix(job) } else { self.stage(job) }
    }

    /// Clears away the last build and starts a new log. No other build can use the directory until the file is dropped.
    pub fn open(&self) -> Result<File> {
        let (lock, jobs) = (self.directory.join(LOCK), self.jobs());
        if jobs.exists() && !lock.exists() {
            return Err(BuildError::Refused(format!(
                "`{}` is not from a build; choose another work directory",
                jobs.display()
            )));
        }
        fs_err::create_dir_all(&self.directory)?;
        let lock = fs_err::File::create(lock)?.into_file();
        let busy = |_| BuildError::Refused(format!("another build is using `{}`", self.directory.display()));
        lock.try_lock().map_err(busy)?;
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

    /// Fetches and unpacks the sources, writes the Makefile, and runs `$MAKE` or else `make`.
    pub fn make(&self, plan: &Plan, access: &Access) -> Result<()> {
        fs_err::write(self.jobs().join("Makefile"), self.makefile(plan)?)?;
        for job in plan.jobs() {
            let directory = self.job_directory(job);
            self.log(&format!("getting the sources of {job}"));
            fs_err::create_dir_all(self.staged_prefix(job))?;
            fs_err::write(directory.join(RUN_PATH_FILE), format!("-rpath {}\n", self.run_path(plan, job)?))?;
            sources::lay_out(&job.recipe, &directory, &self.directory.join("distfiles"), access)?;
        }
        let make = std::env::var_os("MAKE").filter(|name| !name.is_empty()).unwrap_or("make".into());
        let cores = || std::thread::available_parallelism().map_or(1, usize::from).to_string();
        let mut command = Command::new(&make);
        command.current_dir(self.jobs()).env("JOBS", std::env::var("JOBS").unwrap_or_else(|_| cores()));
        // A make that called fatpkg must not pass on its `-n` or `-i`.
        command.env_remove("MAKEFLAGS").stdin(Stdio::null()).stdout(self.log_file()?).stderr(self.log_file()?);
        command.status().map_err(|error| BuildError::Refused(format!("cannot run {make:?}: {error}")))?;
        match plan.jobs().iter().find(|job| !self.job_directory(job).join(STAMP).exists()) {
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

    /// The manifest of what a job installed into its stage.
    fn manifest(&self, job: &Job) -> Result<Manifest> {
        let (recipe, root) = (&job.recipe, self.root(job));
        let staged = walkdir::WalkDir::new(self.stage(job)).into_iter().flatten().filter(|it| !it.file_type().is_dir());
        if let Some(stray) = staged.into_iter().find(|entry| !entry.path().starts_with(&root)) {
            return Err(BuildError::Refused(format!(
                "{job} installed `{}`, outside $DESTDIR$PREFIX",
                stray.path().display()
            )));
        }
        let mut content = Generate::default().describe(&root)?.actions;
        if content.iter().all(|action| action.kind() == Kind::Dir) && !recipe.scripts.is_empty() {
            return Err(BuildError::Refused(format!("{job} installed no file into $DESTDIR$PREFIX")));
        }
        // Directories with content are implied, and so cannot disagree with other packages' about their owner.
        let parents: BTreeSet<String> =
            content.iter().filter_map(|it| Some(it.key().rsplit_once('/')?.0.into())).collect();
        content.retain(|action| action.kind() != Kind::Dir || !parents.contains(action.key()) && action.key() != "usr");

        let one_line = |text: &String| text.split_whitespace().collect::<Vec<_>>().join(" ");
        let settings = [
            ("pkg.fmri", Some(format!("pkg:/{}@{}", recipe.name, job.version.short()))),
            ("pkg.human-version", Some(recipe.version.clone()).filter(|version| *version != job.version.short())),
            ("pkg.summary", recipe.summary.as_ref().map(one_line)),
            ("pkg.description", recipe.description.as_ref().map(one_line)),
            ("variant.arch", Some(self.arch.clone())),
        ];
        let mut manifest: Manifest =
            settings.into_iter().filter_map(|(name, it)| Some(Action::setting(name, [it?]))).collect();
        for met in job.needs.iter().filter(|met| !met.need.is_for_building) {
            let depend = |kind, version: Option<&Version>| {
                let version = version.map(|version| format!("@{}", version.short())).unwrap_or_default();
                Action::new(Kind::Depend).with("type", kind).with("fmri", &format!("pkg:/{}{version}", met.need.name))
            };
            manifest.actions.push(depend("require", met.version.as_ref()));
            // An isolated package keeps its libraries, so a later version can do it no harm.
            let beyond = met.need.beyond.as_deref().and_then(Version::from_upstream).filter(|_| !self.is_isolated);
            let beyond = beyond.filter(|beyond| met.version.as_ref().is_none_or(|used| !used.is_at_least(beyond)));
            manifest.actions.extend(beyond.map(|beyond| depend("exclude", Some(&beyond))));
        }
        manifest.actions.extend(content);
        Ok(manifest.problems().or(manifest)?)
    }

    /// Publishes what [`make`](Self::make) staged, once every manifest has been found sound.
    pub fn publish(&self, plan: &Plan, repository: &Repository, progress: &dyn Progress) -> Result<Vec<Fmri>> {
        let manifests = plan.jobs().iter().map(|job| self.manifest(job)).collect::<Result<Vec<_>>>()?;
        let publish = |(job, manifest): (&Job, Manifest)| {
            let (root, mut options) = (self.root(job), PublishOptions::default());
            options.flavor = Some(job.flavor().clone()).filter(|flavor| !flavor.is_empty());
            let fmri = repository.publish(manifest, &|action| Ok(root.join(action.key())), &options, progress)?;
            self.log(&format!("published {fmri}"));
            Ok(fmri)
        };
        plan.jobs().iter().zip(manifests).map(publish).collect()
    }
}
