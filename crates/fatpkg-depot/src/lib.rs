//! An HTTP depot for an IPS repository: pkg5's protocol, and pages to browse it.
//!
//! A depot keeps nothing but caches. Open transactions are in the repository too, so any number of depots can serve
//! one repository, and any of them can answer any request.
//!
//! ```
//! use fatpkg_depot::{Server, Settings};
//! use fatpkg_repo::{Repository, RepositoryVersion};
//!
//! let directory = tempfile::tempdir()?;
//! let repository = Repository::create(&directory.path().into(), RepositoryVersion::V4)?;
//! let server = Server::bind(repository, Settings::default())?;
//! assert!(server.url().starts_with("http://127.0.0.1:"));
//! // `server.run()` would now serve until the process is told to stop.
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod cache;
mod catalogs;
mod connection;
mod depot;
mod describe;
mod error;
mod http_error;
mod mode;
mod objects;
mod operation;
mod pages;
mod publishing;
mod repository;
mod routes;
mod search;
mod server;
mod settings;
mod tls;

pub use error::ServeError;
pub use fatpkg_repo::serving::Limits;
pub use mode::Mode;
pub use operation::OperationFilter;
pub use repository::{Opened, open_repository};
pub use server::Server;
pub use settings::{Log, Settings};
pub use tls::Tls;
