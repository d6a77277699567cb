//! Building packages from recipes. Nothing here knows of any particular package.
//!
//! Recipes are read into an image's `src` database. A [`Plan`] says what is missing, and in which order to build it. A
//! [`BuildDir`] builds all of it with one Makefile, each package against a copy of just its dependencies, and only
//! then publishes. So a failure anywhere publishes nothing. [`Build`] does all of that and installs the result.
//! See `docs/building.md`.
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

mod build_dir;
mod build_paths;
mod check;
mod elf;
mod environment;
mod error;
mod files;
mod homes;
mod installed;
mod job;
mod layout;
mod loader;
mod makefile;
mod manifest;
mod options;
mod plan;
mod recipe;
mod request;
mod run;
mod sources;
mod stage;
mod sysroot;
mod target;

pub use build_dir::BuildDir;
pub use error::BuildError;
pub use job::Job;
pub use plan::Plan;
pub use recipe::read_recipes;
pub use request::{BuildRequest, Install};
pub use run::{Build, Reporter};

/// The former name of [`BuildDir`].
#[deprecated(note = "renamed to `BuildDir`")]
pub type Workshop = BuildDir;

/// The former name of [`BuildRequest`].
#[deprecated(note = "renamed to `BuildRequest`")]
pub type Wish = BuildRequest;
