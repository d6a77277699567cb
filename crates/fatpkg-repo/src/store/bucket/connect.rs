//! Reaching an S3 service: its settings, the runtime that object_store needs, and its errors.

use std::error::Error;
use std::io::{self, ErrorKind};
use std::sync::{Mutex, OnceLock};
use std::time::Duration;

use fatpkg_net::{Client, env_value, error_summary, network_error};
use object_store::aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey as Key};
use object_store::{BackoffConfig, ClientOptions, RetryConfig};
use tokio::runtime::Runtime;
use url::Url;

use super::transport::Connector;
use crate::Location;
use crate::error::{RepoError, Result};
use crate::location::Place;

/// Started by the first bucket that is opened, and shared by all. Its thread only keeps time.
pub(super) fn runtime() -> io::Result<&'static Runtime> {
    static RUNTIME: OnceLock<Runtime> = OnceLock::new();
    if let Some(runtime) = RUNTIME.get() {
        return Ok(runtime);
    }
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
    Ok(RUNTIME.get_or_init(|| runtime))
}

/// How a small object can be copied on the condition that its new key is free.
#[derive(Clone, Copy)]
pub(super) enum CopyMethod {
    Whole,
    /// As the one part of an upload, whose completion has the condition.
    InParts,
    /// Through this machine.
    Download,
}

/// One bucket's service.
pub(super) struct Service {
    /// Repeats a request that fails.
    pub(super) store: AmazonS3,
    /// Sends each request once.
    pub(super) once: AmazonS3,
    pub(super) attempts: u32,
    /// `None` until it has been tried.
    pub(super) copy_method: Mutex<Option<CopyMethod>>,
    url: String,
    builder: AmazonS3Builder,
    options: ClientOptions,
}

impl Service {
    /// Makes no request yet.
    pub(super) fn new(url: &str, bucket: &str, client: Client) -> Result<Self> {
        let (builder, options) = settings(url, bucket)?;
        // S3 answers 503 as a matter of course while it spreads a prefix's load.
        let attempts = client.attempts().saturating_mul(2);
        let builder = builder.with_http_connector(Connector(client));
        let store = build(url, &builder, options.clone(), attempts)?;
        let builder = builder.with_credentials(store.credentials().clone());
        let once = build(url, &builder, options.clone(), 1)?;
        Ok(Self { store, once, attempts, copy_method: Mutex::default(), url: url.into(), builder, options })
    }

    /// [`store`](Self::store), with headers for which object_store has no option.
    pub(super) fn store_with(&self, headers: &[(&'static str, &str)]) -> Result<AmazonS3> {
        build(&self.url, &self.builder, self.options_with(headers)?, self.attempts)
    }

    /// [`once`](Self::once), with headers for which object_store has no option.
    pub(super) fn once_with(&self, headers: &[(&'static str, &str)]) -> Result<AmazonS3> {
        build(&self.url, &self.builder, self.options_with(headers)?, 1)
    }

    fn options_with(&self, headers: &[(&'static str, &str)]) -> Result<ClientOptions> {
        let mut all = http::HeaderMap::new();
        for (name, value) in headers {
            all.insert(*name, value.parse().map_err(|error| cannot_reach(&self.url, &error))?);
        }
        Ok(self.options.clone().with_default_headers(all))
    }
}

fn cannot_reach(url: &str, reason: &dyn std::fmt::Display) -> RepoError {
    RepoError::Refused(format!("cannot reach `{url}`: {reason}"))
}

fn build(url: &str, builder: &AmazonS3Builder, options: ClientOptions, attempts: u32) -> Result<AmazonS3> {
    let retry = RetryConfig {
        backoff: BackoffConfig {
            init_backoff: Duration::from_millis(100),
            max_backoff: Duration::from_secs(30),
            base: 3.,
        },
        max_retries: attempts as usize - 1,
        // It counts from the first attempt, so any limit would keep a long download from being resumed.
        retry_timeout: Duration::MAX,
    };
    builder.clone().with_client_options(options).with_retry(retry).build().map_err(|error| cannot_reach(url, &error))
}

/// The environment's settings, once they are checked.
fn settings(url: &str, bucket: &str) -> Result<(AmazonS3Builder, ClientOptions)> {
    let builder = AmazonS3Builder::from_env().with_bucket_name(bucket);
    let setting = |key| builder.get_config_value(&key).filter(|value| !value.is_empty());
    let is = |value: Option<String>, expected| value.is_some_and(|value| value.eq_ignore_ascii_case(expected));
    // These are object_store's conditions. Failing them all, it would ask the cloud's metadata address unasked.
    let sources: [&[Key]; 5] = [
        &[Key::AccessKeyId],
        &[Key::SecretAccessKey],
        &[Key::WebIdentityTokenFile, Key::RoleArn],
        &[Key::ContainerCredentialsRelativeUri],
        &[Key::ContainerCredentialsFullUri, Key::ContainerAuthorizationTokenFile],
    ];
    if !(sources.iter().any(|keys| keys.iter().all(|key| setting(*key).is_some()))
        || is(setting(Key::SkipSignature), "true")
        || is(env_value("AWS_EC2_METADATA_DISABLED"), "false"))
    {
        return Err(RepoError::NoCredentials(url.into()));
    }
    let unusable = |reason: &dyn std::fmt::Display| cannot_reach(url, reason);
    if setting(Key::AccessKeyId).is_some() != setting(Key::SecretAccessKey).is_some() {
        return Err(unusable(&"AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY go together"));
    }
    // object_store panics on what cannot go in a header or a URL.
    for (key, name) in [(Key::AccessKeyId, "key's id"), (Key::Token, "session token"), (Key::Region, "region")] {
        if setting(key).is_some_and(|value| !value.bytes().all(|byte| byte.is_ascii_graphic())) {
            return Err(unusable(&format!("the {name} has a space, a line end or another odd character")));
        }
    }
    let endpoint = setting(Key::S3Endpoint).or_else(|| setting(Key::Endpoint)).unwrap_or_else(|| {
        format!("https://s3.{}.amazonaws.com", setting(Key::Region).as_deref().unwrap_or("us-east-1"))
    });
    // An endpoint has the form of a depot's URL: no user, query or fragment.
    let normalized = match endpoint.parse() {
        Ok(Location(Place::Depot(normalized))) if fatpkg_net::is_web_url(&endpoint) => normalized,
        _ => return Err(unusable(&format!("the endpoint `{endpoint}` is not an http: or https: URL"))),
    };
    Ok((builder, ClientOptions::new().with_allow_http(!normalized.starts_with("https:"))))
}

fn root_cause(error: &object_store::Error) -> String {
    let chain = std::iter::successors(Some(error as &dyn Error), |error| (*error).source());
    chain.last().map(ToString::to_string).unwrap_or_default()
}

/// The status that the service answered with. object_store gives it only in words, and takes a 409 for "exists".
pub(super) fn status(error: &object_store::Error) -> Option<u16> {
    root_cause(error).split_once("status code: ")?.1.get(..3)?.parse().ok()
}

/// The cause of a failure, without the layers of wrapping that object_store prints.
pub(super) fn cause(error: &object_store::Error) -> io::Error {
    let kind = match error {
        object_store::Error::PermissionDenied { .. } | object_store::Error::Unauthenticated { .. } => {
            ErrorKind::PermissionDenied
        }
        _ => ErrorKind::Other,
    };
    let (whole, root) = (error.to_string(), root_cause(error));
    let server = match whole.split(' ').find_map(|word| Url::parse(word).ok().filter(Url::has_host)) {
        Some(endpoint) => endpoint[url::Position::BeforeHost..url::Position::AfterPort].to_owned(),
        None => "the server".into(),
    };
    let text = match root.split_once("status code: ").and_then(|(_, rest)| rest.split_once(':')) {
        Some((status, page)) => {
            format!("{server} answered {status}: {}", error_summary(page)).trim_end_matches([':', ' ']).into()
        }
        None => format!("asking {server} failed: {}", error_summary(&root)),
    };
    network_error(kind, text)
}
