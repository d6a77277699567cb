//! A whole build: plan, install what it needs, make, publish, and install what was made.

use std::path::Path;

use fatpkg_image::{Applied, Image, ImageError, LicensePolicy, LockedImage};
use fatpkg_manifest::{Fmri, FmriPattern, with_causes};
use fatpkg_plan::{Goal, Request};
use fatpkg_repo::{Access, Location, Progress, Repository, RepositoryVersion};
use tracing::debug;

use crate::build_dir::BuildDir;
use crate::error::{BuildError, Result};
use crate::homes;
use crate::job::Job;
use crate::plan::Plan;
use crate::request::{BuildRequest, Install};

/// The publisher of a repository that a build makes for itself.
const PUBLISHER: &str = "local";

/// Hears what a build does. `()` ignores it.
pub trait Reporter {
    /// This is to be installed and built. It may be nothing.
    fn planned(&self, _plan: &Plan) {}

    /// The recipes' commands are about to run, and write to `log`.
    fn building(&self, _log: &Path) {}

    /// Something in a result may be wrong.
    fn warning(&self, _text: &str) {}

    /// A package has been published.
    fn published(&self, _fmri: &Fmri) {}

    /// The image is about to change.
    fn installing(&self, _plan: &fatpkg_plan::Plan) {}

    /// The image has changed.
    fn installed(&self, _applied: &Applied) {}

    /// What hears how far publishing and installing have come.
    fn progress(&self) -> &dyn Progress {
        &()
    }
}

impl Reporter for () {}

/// What to build, and where it goes.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct Build {
    /// The packages.
    pub requests: Vec<BuildRequest>,
    /// Whether to build even those that are installed with these options.
    pub force: bool,
    /// Where to publish. The default is `repo` in the build directory, which is made if need be.
    pub repository: Option<Location>,
    /// How to reach that repository and the distfiles.
    pub access: Access,
    /// Whether and how to install them.
    pub install: Install,
}

impl Build {
    /// What [`run`](Self::run) would install and build.
    pub fn plan(&self, image: &Image) -> Result<Plan> {
        Plan::for_install(image, &self.requests, self.force, self.install)
    }

    /// Builds, publishes and installs. Returns what was published, which is nothing if nothing was missing.
    pub fn run(&self, image: &mut LockedImage, directory: &BuildDir, reporter: &dyn Reporter) -> Result<Vec<Fmri>> {
        let _lock = directory.open()?;
        match self.run_locked(image, directory, reporter) {
            Ok(published) => Ok(published),
            Err(error) => {
                directory.log(&with_causes(&error));
                Err(BuildError::Logged { log: directory.log_path(), cause: error.into() })
            }
        }
    }

    fn run_locked(&self, image: &mut LockedImage, directory: &BuildDir, reporter: &dyn Reporter) -> Result<Vec<Fmri>> {
        let is_isolated = image.state().settings.isolated;
        let mut plan = self.plan(image)?;
        reporter.planned(&plan);
        if plan.jobs().is_empty() {
            return Ok(Vec::new());
        }
        let repository = self.destination(directory)?;
        if !plan.binaries().is_empty() {
            let patterns = plan.binaries().iter().map(|fmri| fmri.to_string().parse()).collect::<Result<_, _>>()?;
            let change = plan_install(image, patterns, is_isolated)?;
            apply(image, &change, reporter)?;
            // Only now is it known where in the image they are.
            plan = self.plan(image)?;
        }
        reporter.building(&directory.log_path());
        directory.make_with_warnings(&plan, &self.access, &|text| reporter.warning(text))?;
        let published = directory.publish(&plan, &repository, reporter.progress())?;
        for fmri in &published {
            reporter.published(fmri);
        }
        if self.install == Install::Skip {
            return Ok(published);
        }
        image.add_source(repository.location())?;
        let keeps_existing = |job: &Job| job.keeps_existing(self.install, is_isolated);
        let built: Vec<(&Job, &Fmri)> = plan.jobs().iter().zip(&published).collect();
        for batch in built.chunk_by(|a, b| keeps_existing(a.0) == keeps_existing(b.0)) {
            let patterns = batch.iter().map(|(job, fmri)| job.pattern(&fmri.to_string())).collect::<Result<_>>()?;
            let change = plan_install(image, patterns, keeps_existing(batch[0].0))?;
            homes::check(&change.after, batch)?;
            apply(image, &change, reporter)?;
        }
        Ok(published)
    }

    fn destination(&self, directory: &BuildDir) -> Result<Repository> {
        if let Some(location) = &self.repository {
            let repository = Repository::open_with(location, &self.access)?;
            if repository.default_publisher()?.is_none() {
                return Err(BuildError::NoDefaultPublisher { repository: repository.name() });
            }
            return Ok(repository);
        }
        let location = Location::from(directory.directory().join("repo").as_path());
        let repository = match Repository::open(&location) {
            Ok(repository) => repository,
            Err(error) => {
                debug!(%location, %error, "creating the build's own repository");
                Repository::create(&location, RepositoryVersion::V4)?
            }
        };
        if repository.default_publisher()?.is_none() {
            repository.add_publisher(&PUBLISHER.parse()?)?;
        }
        Ok(repository)
    }
}

fn plan_install(image: &Image, patterns: Vec<FmriPattern>, keep_existing: bool) -> Result<fatpkg_plan::Plan> {
    debug!(packages = ?Vec::from_iter(patterns.iter().map(ToString::to_string)), keep_existing, "installing");
    let mut request = Request::from(Goal::Install(patterns));
    request.keep_existing = keep_existing;
    let plan = image.plan(&request)?;
    // `build` has no `--accept`, so the image's own advice would mislead.
    match LicensePolicy::default().check(&plan) {
        Err(ImageError::LicenseNotAccepted(licenses)) if !licenses.is_empty() => {
            return Err(BuildError::LicenseNotAccepted { package: licenses[0].1.clone().into() });
        }
        checked => checked?,
    }
    Ok(plan)
}

fn apply(image: &mut LockedImage, plan: &fatpkg_plan::Plan, reporter: &dyn Reporter) -> Result<()> {
    reporter.installing(plan);
    let applied = image.apply(plan, reporter.progress())?;
    reporter.installed(&applied);
    Ok(())
}
