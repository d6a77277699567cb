//! IPS repositories, in the layouts that pkg5 reads and writes: catalogs, manifests and payloads.
//!
//! There are two layers below [`Repository`]. An object store (`store`) holds bytes under keys. A backend (`backend`)
//! gives catalogs, manifests and payloads and takes commits, over an object store or by the depot protocol.
//!
//! Every change is staged, synced, and then committed by one record; see `docs/repository-format.md`.
//!
//! ```
//! use fatpkg_manifest::Manifest;
//! use fatpkg_repo::{PublishOptions, Repository, RepositoryVersion};
//!
//! let directory = tempfile::tempdir()?;
//! let repository = Repository::create(&directory.path().into(), RepositoryVersion::V4)?;
//! let manifest = Manifest::parse("hello.p5m", "set name=pkg.fmri value=pkg://example/hello@1")?;
//! let fmri = repository.publish(manifest, &|_| Err("no payloads".into()), &PublishOptions::default(), &())?;
//! assert_eq!(repository.packages(&"example".parse()?)?, [fmri]);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

pub mod copying;
pub mod labels;
pub mod search;
pub mod serving;
pub mod signing;

mod access;
mod backend;
mod catalog;
mod clock;
mod completeness;
mod config;
mod crypto;
mod error;
mod fix;
mod in_flight;
mod layout;
mod location;
mod maintain;
mod merge;
mod payload;
mod progress;
mod publish;
mod publishers;
mod repository;
mod stepwise;
mod store;
mod verify;
mod warning;

pub use access::Access;
pub use catalog::{CatalogEntry, CatalogStatus};
pub use completeness::DependencyCheck;
pub use config::{Property, PropertyValue};
pub use error::RepoError;
pub use layout::RepositoryVersion;
pub use location::Location;
pub use merge::{MergeOptions, MergeOutcome, MergeSource};
pub use payload::{Content, PayloadHash};
pub use progress::{Progress, Unit};
pub use publish::{FindPayload, PublishOptions};
pub use repository::Repository;
pub use store::NewArchive;
pub use verify::Damage;
