//! Reaching an S3 service: its settings, the runtime that object_store needs, and its errors.

use std::error::Error;
use std::io::{self, ErrorKind};
use std::sync::OnceLock;
use std::time::Duration;

use object_store::aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey as Key};
use object_store::{BackoffConfig, Certificate, ClientOptions, RetryConfig};
use tokio::runtime::Runtime;

use crate::Access;
use crate::access::{Limits, variable};
use crate::error::{RepoError, Result};
use crate::storage::http::authorities;
use crate::storage::network::{gist, proxy_for, transfer_failure};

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

pub(super) fn store(url: &str, bucket: &str, access: &Access, limits: &Limits) -> Result<AmazonS3> {
    let builder = AmazonS3Builder::from_env().with_bucket_name(bucket);
    let setting = |key| builder.get_config_value(&key).filter(|value| !value.is_empty());
    let is = |value: Option<String>, expected| value.is_some_and(|value| value.eq_ignore_ascii_case(expected));
    // These are object_store's conditions. Failing them all, it would ask the cloud's metadata address unbidden.
    let sources: [&[Key]; 5] = [
        &[Key::AccessKeyId],
        &[Key::SecretAccessKey],
        &[Key::WebIdentityTokenFile, Key::RoleArn],
        &[Key::ContainerCredentialsRelativeUri],
        &[Key::ContainerCredentialsFullUri, Key::ContainerAuthorizationTokenFile],
    ];
    if !(sources.iter().any(|keys| keys.iter().all(|key| setting(*key).is_some()))
        || is(setting(Key::SkipSignature), "true")
        || is(variable("AWS_EC2_METADATA_DISABLED"), "false"))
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
    let is_web = |uri: &ureq::http::Uri| matches!(uri.scheme_str(), Some("http" | "https"));
    let Some(uri) = endpoint.parse().ok().filter(is_web).filter(|_| endpoint.parse::<crate::Location>().is_ok()) else {
        return Err(unusable(&format!("the endpoint `{endpoint}` is not an http: or https: URL")));
    };
    let is_secure = uri.scheme_str() == Some("https");

    let mut options = ClientOptions::new().with_allow_http(!is_secure).with_timeout_disabled();
    options = match limits.connect {
        Some(time) => options.with_connect_timeout(time),
        None => options.with_connect_timeout_disabled(),
    };
    if let Some(time) = limits.stall {
        options = options.with_read_timeout(time);
    }
    if let Some(proxy) = access.proxy.as_ref().and_then(|_| proxy_for(access, is_secure, "")) {
        options = options.with_proxy_url(proxy);
    }
    // Reading the system's certificates takes longer than most requests.
    options = options
        .with_no_system_certificates(access.ca_file.is_some() || !is_secure && setting(Key::AccessKeyId).is_some());
    for certificate in access.ca_file.as_deref().map(authorities).transpose()?.unwrap_or_default() {
        options = options.with_root_certificate(Certificate::from_der(&certificate).map_err(|it| unusable(&it))?);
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
    let endpoint =
        whole.split(' ').find_map(|word| word.parse::<ureq::http::Uri>().ok().filter(|it| it.scheme().is_some()));
    let server =
        endpoint.and_then(|uri| uri.authority().map(ToString::to_string)).unwrap_or_else(|| "the server".into());
    let text = match root.split_once("status code: ").and_then(|(_, rest)| rest.split_once(':')) {
        Some((status, page)) => {
            format!("{server} answered {status}: {}", gist(page)).trim_end_matches([':', ' ']).into()
        }
        None => format!("asking {server} failed: {}", gist(&root)),
    };
    transfer_failure(kind, text)
}
