//! How to reach a repository that is not on this machine.

use std::path::PathBuf;
use std::time::Duration;

use fatpkg_manifest::BadValue;

/// Settings for a depot or object storage. Whatever is unset comes from the environment.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct Access {
    /// The URL of an HTTP proxy.
    pub proxy: Option<String>,
    /// A PEM file, or a directory of them, with the authorities to trust, in place of the system's.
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
    /// These settings, with the environment's for those that are unset.
    pub(crate) fn completed(&self) -> Self {
        let path = |given: &Option<PathBuf>, name| {
            given.clone().or_else(|| std::env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from))
        };
        Self {
            ca_file: path(&self.ca_file, "FATPKG_CA_FILE"),
            client_certificate: path(&self.client_certificate, "FATPKG_CLIENT_CERT"),
            // A key belongs to the certificate that it was given with.
            client_key: match self.client_certificate {
                Some(_) => self.client_key.clone(),
                None => path(&self.client_key, "FATPKG_CLIENT_KEY"),
            },
            token: self.token.as_deref().map(|token| token.trim().to_owned()).or_else(|| variable("FATPKG_TOKEN")),
            ..self.clone()
        }
    }
}

/// An environment variable that is set and not blank.
pub(crate) fn variable(name: &str) -> Option<String> {
    let value = std::env::var(name).ok()?;
    Some(value.trim_start_matches('\u{feff}').trim().to_owned()).filter(|value| !value.is_empty())
}

/// How long to wait and how often to try. The variables are pkg5's where it has one, and 0 lifts a limit.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    pub(crate) connect: Option<Duration>,
    /// For a transfer that is silent, or slower than a kilobyte a second.
    pub(crate) stall: Option<Duration>,
    pub(crate) attempts: u32,
    /// How many requests in a row may use up their attempts before the server is given a rest.
    pub(crate) failures: u32,
    pub(crate) redirects: u32,
    pub(crate) connections: usize,
}

impl Limits {
    pub(crate) fn from_environment() -> Result<Self, BadValue> {
        let count = |name, default| number(name, default, "a whole number", |it| it.parse().ok());
        let or_endless = |count: u32| if count == 0 { u32::MAX } else { count };
        let connections = |text: &str| text.parse().ok().filter(|count| (1..=256).contains(count));
        Ok(Self {
            connect: seconds("PKG_CLIENT_CONNECT_TIMEOUT", 60)?,
            stall: seconds("PKG_CLIENT_LOWSPEED_TIMEOUT", 30)?,
            attempts: count("PKG_CLIENT_MAX_TIMEOUT", 4).map(or_endless)?,
            failures: count("PKG_CLIENT_MAX_CONSECUTIVE_ERROR", 4).map(or_endless)?,
            redirects: count("PKG_CLIENT_MAX_REDIRECT", 5).map(or_endless)?,
            connections: number("FATPKG_CONNECTIONS", 12, "a whole number from 1 to 256", connections)?,
        })
    }
}

pub(crate) fn seconds(name: &str, default: u64) -> Result<Option<Duration>, BadValue> {
    let read = |text: &str| Duration::try_from_secs_f64(text.parse().ok().filter(|seconds| *seconds <= 1e6)?).ok();
    let time = number(name, Duration::from_secs(default), "a number of seconds up to a million", read)?;
    Ok(Some(time).filter(|time| !time.is_zero()))
}

fn number<T>(name: &str, default: T, expected: &'static str, read: impl Fn(&str) -> Option<T>) -> Result<T, BadValue> {
    let Some(text) = variable(name) else { return Ok(default) };
    read(&text).ok_or_else(|| BadValue::new(&text, expected, format!("it is the value of {name}")))
}
