//! Building packages from recipes. Nothing here knows of any particular package.
//!
//! Recipes are read into an image's `src` database. A [`Plan`] says what is missing, and in which order to build it. A
//! [`Workshop`] builds all of it with one Makefile, each package against the staged files of those before it, and only
//! then publishes. So a failure anywhere publishes nothing. See `docs/building.md`.
//!
//! ```
//! use fatpkg_build::{Plan, read_recipes};
//! use fatpkg_image::{Image, ImageSpec, Operation};
//!
//! let directory = tempfile::tempdir()?;
//! let (recipes, root) = (directory.path().to_owned(), directory.path().join("image"));
//! std::fs::write(recipes.join("tide.toml"), "name = 'tide'\nversion = '1.4'")?;
//! std::fs::write(recipes.join("harbor.toml"), "name = 'harbor'\nversion = '2'\ndepends = ['tide>=1']")?;
//! Image::create(&root, ImageSpec::default())?;
//! let image = Image::lock(&root, Operation::new("build", "example", ""))?;
//! image.load_recipes(&read_recipes(&[recipes])?, false)?;
//! let plan = Plan::new(&image, &["harbor".parse()?], false)?;
//! assert_eq!(Vec::from_iter(plan.jobs().iter().map(ToString::to_string)), ["tide@1.4", "harbor@2"]);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod check;
mod makefile;
mod options;
mod plan;
mod recipe;
mod sources;
mod workshop;

pub use plan::{Job, Plan, Wish};
pub use recipe::read_recipes;
pub use workshop::Workshop;

type Result<T, E = BuildError> = std::result::Result<T, E>;

/// Why a build cannot go on.
#[derive(Debug, thiserror::Error, miette::Diagnostic)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages describe the variants")]
pub enum BuildError {
    #[error("{0}")]
    Refused(String),

    #[error("{package} failed to build:\n{ending}")]
    Failed { package: String, ending: String },

    #[error(transparent)]
    Io(#[from] std::io::Error),

    #[error(transparent)]
    Text(#[from] fatpkg_manifest::Problem),

    #[error(transparent)]
    Manifest(#[from] fatpkg_manifest::Problems),

    #[error(transparent)]
    Source(#[from] fatpkg_author::SourceError),

    #[error(transparent)]
    #[diagnostic(transparent)]
    Image(#[from] fatpkg_image::ImageError),

    #[error(transparent)]
    #[diagnostic(transparent)]
    Repository(#[from] fatpkg_repo::RepoError),
}
