//! One package of a plan, and where it gets what it needs.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use fatpkg_flavor::Flavor;
use fatpkg_image::{Need, Recipe};
use fatpkg_manifest::{FmriPattern, Version};

use crate::error::Result;
use crate::installed::Installed;
use crate::options::OptionSet;
use crate::request::Install;

/// Where a build finds something that it needs.
#[derive(Clone, Debug)]
pub(crate) enum Provider {
    Image(Arc<Installed>),
    Outside(PathBuf),
    /// An earlier job, by its number.
    Job(usize),
}

/// A need, and what meets it.
#[derive(Clone, Debug)]
pub(crate) struct ResolvedNeed {
    pub(crate) need: Need,
    pub(crate) provider: Provider,
    /// The version that the package will require, at least.
    pub(crate) version: Option<Version>,
}

/// One package to build.
#[derive(Clone, Debug)]
pub struct Job {
    pub(crate) recipe: Recipe,
    pub(crate) version: Version,
    pub(crate) options: OptionSet,
    pub(crate) needs: Vec<ResolvedNeed>,
    /// All that it is built against, directly or not, nearest first.
    pub(crate) inputs: Vec<Provider>,
    /// Its directory in an isolated image.
    pub(crate) home: Option<String>,
    pub(crate) flavor: Flavor,
    pub(crate) is_requested: bool,
}

impl Job {
    /// Its options, as a flavor.
    pub fn flavor(&self) -> &Flavor {
        &self.flavor
    }

    /// Whether it was asked for, rather than needed by another.
    pub fn is_requested(&self) -> bool {
        self.is_requested
    }

    /// The former name of [`is_requested`](Self::is_requested).
    #[deprecated(note = "renamed to `is_requested`")]
    pub fn is_wished(&self) -> bool {
        self.is_requested
    }

    /// Where the package will be, as seen from inside the image.
    pub(crate) fn prefix(&self) -> String {
        format!("/{}", self.home.as_deref().unwrap_or("usr"))
    }

    /// The locations of the outside packages that it is built against.
    pub(crate) fn outside(&self) -> impl Iterator<Item = &Path> {
        self.inputs.iter().filter_map(|input| match input {
            Provider::Outside(location) => Some(location.as_path()),
            _ => None,
        })
    }

    /// Whether it is installed beside the other versions of its name.
    pub(crate) fn keeps_existing(&self, install: Install, is_isolated: bool) -> bool {
        // In an isolated image, a dependency never takes the place of a version that something else was built with.
        if self.is_requested { install == Install::KeepExisting } else { is_isolated }
    }

    /// A pattern for `package` that names this job's flavor, since the image's own might choose another.
    pub(crate) fn pattern(&self, package: &str) -> Result<FmriPattern> {
        let text = if self.flavor.is_empty() { package.to_owned() } else { format!("{package}[{}]", self.flavor) };
        Ok(text.parse()?)
    }

    /// The name of its directory below `jobs`.
    pub(crate) fn directory(&self) -> String {
        format!("{}-{}", self.recipe.name.replace('/', "_"), self.recipe.version)
    }
}

impl fmt::Display for Job {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}@{}", self.recipe.name, self.recipe.version)?;
        if self.flavor.is_empty() { Ok(()) } else { write!(f, "[{}]", self.flavor) }
    }
}
