//! One package of a plan, and where it gets what it needs.

use std::fmt;
use std::path::PathBuf;

use fatpkg_flavor::Flavor;
use fatpkg_image::{Need, Recipe};
use fatpkg_manifest::Version;

use crate::options::OptionSet;

/// Where a build finds something that it needs.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Provider {
    /// The directory of a package that is installed, or is to be before the build.
    Image(PathBuf),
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
