//! How to reach a repository that is not on this machine.

use std::path::PathBuf;

use fatpkg_net::{Client, Settings};

use crate::error::Result;

/// Settings for a depot or object storage. Whatever is unset comes from the environment.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct Access {
    /// The URL of an HTTP proxy.
    pub proxy: Option<String>,
    /// A PEM file, or a directory of them, with the CA certificates to trust in place of the system's.
    pub ca_file: Option<PathBuf>,
    /// A PEM file with the certificate to present, and its chain.
    pub client_certificate: Option<PathBuf>,
    /// A PEM file with that certificate's key, if the certificate's file does not hold it.
    pub client_key: Option<PathBuf>,
    /// The bearer token that a depot asks of publishers.
    pub token: Option<String>,
    /// A directory in which a depot's catalogs are kept between runs, so that a refresh fetches only what changed.
    pub cache: Option<PathBuf>,
}

impl std::fmt::Debug for Access {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        // The token and the proxy's password stay out of logs.
        f.debug_struct("Access").field("ca_file", &self.ca_file).field("cache", &self.cache).finish_non_exhaustive()
    }
}

impl Access {
    /// Downloads what is at an `http:` or `https:` URL, unless it has more than `limit` bytes. No token is sent.
    pub fn fetch(&self, url: &str, limit: u64) -> Result<Vec<u8>> {
        Ok(Client::new(&self.network())?.fetch(url, limit)?)
    }

    /// The part of these settings that the HTTP client needs.
    pub(crate) fn network(&self) -> Settings {
        let mut settings = Settings::default();
        settings.proxy.clone_from(&self.proxy);
        settings.ca_file.clone_from(&self.ca_file);
        settings.client_certificate.clone_from(&self.client_certificate);
        settings.client_key.clone_from(&self.client_key);
        settings
    }

    pub(crate) fn bearer_token(&self) -> Option<String> {
        match &self.token {
            Some(token) => Some(token.trim().to_owned()),
            None => fatpkg_net::env_value("FATPKG_TOKEN"),
        }
    }
}
