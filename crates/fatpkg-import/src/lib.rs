//! Reading a build as actions and payloads. A build is a directory, a tar archive or an SVR4 package.
//!
//! [`Importer`] gives its actions, and [`PayloadSearch`] the files with their content. Each format is one module that
//! turns entries into actions. A format that comes as one file is also a variant of `archive::Archive`, which tells
//! formats apart by their first bytes; the compiler then names each place that must handle it.
//!
//! ```
//! let build = tempfile::tempdir()?;
//! std::os::unix::fs::symlink("tide", build.path().join("ebb"))?;
//! let manifest = fatpkg_import::Importer::default().describe(build.path())?;
//! assert_eq!(manifest.to_string(), "link path=ebb target=tide\n");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod archive;
mod datastream;
mod directory;
mod error;
mod importer;
mod payloads;
mod svr4;
mod tarball;
mod unpack;

use std::path::Path;

use fatpkg_manifest::Manifest;

use archive::Archive;
pub use error::SourceError;
use error::unreadable;
pub use importer::Importer;
pub use payloads::PayloadSearch;
pub use unpack::unpack;

impl Importer {
    /// The actions for everything in a directory, in name order, or in a tar archive or SVR4 package, in its order.
    /// Devices, sockets and pipes have no action and are left out.
    pub fn describe(&self, source: &Path) -> Result<Manifest, SourceError> {
        if source.metadata().map_err(unreadable(source))?.is_dir() {
            if svr4::is_package(source) {
                return svr4::describe_directory(self, source);
            }
            return directory::describe(self, source);
        }
        match archive::open(source).map_err(archive::damaged(source))? {
            Archive::Tar(tar) => tarball::describe(self, source, *tar),
            Archive::Datastream(stream) => svr4::describe_datastream(self, source, stream),
        }
    }
}
