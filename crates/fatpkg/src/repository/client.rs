//! The options of every command that may reach a repository over the network.

use std::path::PathBuf;

use fatpkg_repo::{Access, Location, RepoError, Repository};

#[derive(Clone, Default, clap::Args)]
#[command(next_help_heading = "Network")]
pub(crate) struct Client {
    /// The key of the client certificate, as PEM
    #[arg(long, value_name = "FILE")]
    pub(crate) key: Option<PathBuf>,
    /// The client certificate to present, as PEM
    #[arg(long, value_name = "FILE")]
    pub(crate) cert: Option<PathBuf>,
    /// The authorities to trust in place of the system's, as PEM
    #[arg(long, value_name = "FILE")]
    ca_file: Option<PathBuf>,
    /// The HTTP proxy to go through
    #[arg(long, value_name = "URL")]
    proxy: Option<String>,
}

impl Client {
    pub(crate) fn access(&self) -> Access {
        let mut access = Access::default();
        access.client_key.clone_from(&self.key);
        access.client_certificate.clone_from(&self.cert);
        access.ca_file.clone_from(&self.ca_file);
        access.proxy.clone_from(&self.proxy);
        access
    }

    pub(crate) fn open(&self, location: &Location) -> Result<Repository, RepoError> {
        Ok(Repository::open_with(location, &self.access())?.on_warning(super::report::keep_warning))
    }

    /// The same settings, but for the certificate.
    pub(crate) fn presenting(&self, key: Option<PathBuf>, cert: Option<PathBuf>) -> Self {
        Self { key, cert, ..self.clone() }
    }
}
