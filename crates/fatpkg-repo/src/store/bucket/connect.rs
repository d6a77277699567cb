//! Reaching an S3 service: its settings, the runtime that object_store needs, and its errors.

use std::error::Error;
use std::io::{self, ErrorKind};
use std::sync::OnceLock;
use std::time::Duration;

use fatpkg_net::{Limits, Settings, ca_certificates, env_value, error_summary, network_error};
use object_store::aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey as Key};
use object_store::{BackoffConfig, Certificate, ClientOptions, RetryConfig};
use tokio::runtime::Runtime;
use url::Url;

use crate::Location;
use crate::error::{RepoError, Result};
use crate::location::Place;

/// Started by the first bucket that is opened, and shared by all.
pub(super) fn runtime() -> io::Result<&'static Runtime> {
    static RUNTIME: OnceLock<Runtime> = OnceLock::new();
    if let Some(runtime) = RUNTIME.get() {
        return Ok(runtime);
    }
    let threads = rayon::current_num_threads().min(4);
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(threads).enable_all().build()?;
    Ok(RUNTIME.get_or_init(|| runtime))
}

pub(super) fn store(url: &str, bucket: &str, network: &Settings, limits: &Limits) -> Result<AmazonS3> {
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
    let unusable = |reason: &dyn std::fmt::Display| RepoError::Refused(format!("cannot reach `{url}`: {reason}"));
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
    let is_secure = normalized.starts_with("https:");

    let mut options = ClientOptions::new().with_allow_http(!is_secure).with_timeout_disabled();
    options = match limits.connect {
        Some(time) => options.with_connect_timeout(time),
        None => options.with_connect_timeout_disabled(),
    };
    if let Some(time) = limits.stall {
        options = options.with_read_timeout(time);
    }
    // object_store reads the environment's proxy settings itself.
    if network.proxy.is_some()
        && let Some(proxy) = network.proxy_for(is_secure, "")
    {
        options = options.with_proxy_url(proxy);
    }
    // Reading the system's certificates takes longer than most requests.
    options = options
        .with_no_system_certificates(network.ca_file.is_some() || !is_secure && setting(Key::AccessKeyId).is_some());
    if let Some(path) = &network.ca_file {
        for certificate in ca_certificates(path)? {
            options = options.with_root_certificate(Certificate::from_der(&certificate).map_err(|it| unusable(&it))?);
        }
    }
    let retry = RetryConfig {
        backoff: BackoffConfig {
            init_backoff: Duration::from_millis(100),
            max_backoff: Duration::from_secs(30),
            base: 3.,
        },
        // As many as a busy depot gets: S3 answers 503 as a matter of course while it spreads a prefix's load.
        max_retries: limits.attempts.saturating_mul(2) as usize - 1,
        retry_timeout: Duration::from_secs(300),
    };
    builder.with_client_options(options).with_retry(retry).build().map_err(|error| unusable(&error))
}

/// The cause of a failure, without the layers of wrapping that object_store prints.
pub(super) fn cause(error: &object_store::Error) -> io::Error {
    let kind = match error {
        object_store::Error::PermissionDenied { .. } | object_store::Error::Unauthenticated { .. } => {
            ErrorKind::PermissionDenied
        }
        _ => ErrorKind::Other,
    };
    let chain = || std::iter::successors(Some(error as &dyn Error), |error| (*error).source());
    let (whole, root) = (error.to_string(), chain().last().map(ToString::to_string).unwrap_or_default());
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
