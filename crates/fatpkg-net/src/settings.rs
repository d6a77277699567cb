//! Settings and limits, and the environment variables that give them.

use std::path::PathBuf;
use std::time::Duration;

use crate::error::{Error, Result};

/// How to reach servers. Whatever is unset comes from the environment.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct Settings {
    /// The URL of an HTTP proxy.
    pub proxy: Option<String>,
    /// A PEM file, or a directory of them, with the CA certificates to trust in place of the system's.
    pub ca_file: Option<PathBuf>,
    /// A PEM file with the certificate to present, and its chain.
    pub client_certificate: Option<PathBuf>,
    /// A PEM file with that certificate's key, if the certificate's file does not hold it.
    pub client_key: Option<PathBuf>,
}

impl std::fmt::Debug for Settings {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        // The proxy's password stays out of logs.
        f.debug_struct("Settings").field("ca_file", &self.ca_file).finish_non_exhaustive()
    }
}

impl Settings {
    /// These settings, with the environment's files for those that are unset.
    #[must_use]
    pub fn with_environment(&self) -> Self {
        let path = |name| std::env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
        let mut settings = self.clone();
        settings.ca_file = settings.ca_file.or_else(|| path("FATPKG_CA_FILE"));
        // A key belongs to the certificate that it was given with.
        if settings.client_certificate.is_none() {
            settings.client_certificate = path("FATPKG_CLIENT_CERT");
            settings.client_key = settings.client_key.or_else(|| path("FATPKG_CLIENT_KEY"));
        }
        settings
    }
}

/// An environment variable that is set and not blank.
pub fn env_value(name: &str) -> Option<String> {
    let value = std::env::var(name).ok()?;
    Some(value.trim_start_matches('\u{feff}').trim().to_owned()).filter(|value| !value.is_empty())
}

/// How long to wait and how often to try. The variables are pkg5's where it has one, and 0 lifts a limit.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Limits {
    /// For making a connection.
    pub connect: Option<Duration>,
    /// For a transfer in which nothing moves, or a [`Download`](crate::Download) of less than a kilobyte a second.
    pub stall: Option<Duration>,
    /// For each request.
    pub attempts: u32,
    /// How many requests in a row may use up their attempts before the server is left alone for a while.
    pub(crate) failures: u32,
    pub(crate) redirects: u32,
    /// How many requests to have under way at once.
    pub connections: usize,
}

impl Limits {
    /// The defaults, but for those that the environment changes.
    pub fn from_environment() -> Result<Self> {
        let count = |name, default| number(name, default, "a whole number", |it| it.parse().ok());
        let or_endless = |count: u32| if count == 0 { u32::MAX } else { count };
        let connections = |text: &str| text.parse().ok().filter(|count| (1..=256).contains(count));
        Ok(Self {
            connect: env_seconds("PKG_CLIENT_CONNECT_TIMEOUT", 60)?,
            stall: env_seconds("PKG_CLIENT_LOWSPEED_TIMEOUT", 30)?,
            attempts: count("PKG_CLIENT_MAX_TIMEOUT", 4).map(or_endless)?,
            failures: count("PKG_CLIENT_MAX_CONSECUTIVE_ERROR", 4).map(or_endless)?,
            redirects: count("PKG_CLIENT_MAX_REDIRECT", 5).map(or_endless)?,
            connections: number("FATPKG_CONNECTIONS", 12, "a whole number from 1 to 256", connections)?,
        })
    }
}

/// A time limit from an environment variable. `None` if it is 0, which lifts the limit.
pub fn env_seconds(name: &str, default: u64) -> Result<Option<Duration>> {
    let read = |text: &str| Duration::try_from_secs_f64(text.parse().ok().filter(|seconds| *seconds <= 1e6)?).ok();
    let time = number(name, Duration::from_secs(default), "a number of seconds up to a million", read)?;
    Ok(Some(time).filter(|time| !time.is_zero()))
}

fn number<T>(name: &str, default: T, expected: &'static str, read: impl Fn(&str) -> Option<T>) -> Result<T> {
    let Some(text) = env_value(name) else { return Ok(default) };
    read(&text).ok_or_else(|| Error::BadSetting { value: text, expected, reason: format!("it is the value of {name}") })
}
