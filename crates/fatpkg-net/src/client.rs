//! Sending a request: redirects, and attempts within bounds.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use ureq::AsSendBody;
use ureq::http::{self, StatusCode, Uri};
use url::Url;

use crate::agent::Routes;
use crate::error::{Error, Result};
use crate::request::Upload;
use crate::retry::{AttemptError, Attempts, Retry, retry_after};
use crate::{Download, Limits, Request, Response, Settings, is_web_url, network_error, sleep_with_jitter};

const FIRST_PAUSE: Duration = Duration::from_millis(200);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// How long a server that keeps failing is left alone, so that a mirror takes over without delay.
const COOLDOWN: Duration = Duration::from_secs(30);
/// How many times the usual wait a server gets to answer a request that makes it commit.
const COMMIT_TIMEOUT_FACTOR: u32 = 20;
/// An upload of this size is sent without waiting for the server to agree.
const SMALL_UPLOAD: u64 = 256 << 10;

#[derive(Debug, Default)]
struct Health {
    failures_in_a_row: u32,
    last_failure: Option<(Instant, String)>,
}

/// A client, with its connections. Clones share them.
#[derive(Clone, Debug)]
pub struct Client {
    settings: Arc<Settings>,
    pub(crate) limits: Limits,
    routes: Arc<Routes>,
    health: Arc<Mutex<Health>>,
}

impl Client {
    /// Makes no connection yet.
    pub fn new(settings: &Settings) -> Result<Self> {
        let (settings, limits) = (Arc::new(settings.with_environment()), Limits::from_environment()?);
        Ok(Self { settings, limits, routes: Arc::default(), health: Arc::default() })
    }

    /// How many requests to have under way at once.
    pub fn connections(&self) -> usize {
        self.limits.connections
    }

    /// Downloads what is at a URL, unless it has more than `limit` bytes.
    pub fn fetch(&self, url: &str, limit: u64) -> Result<Vec<u8>> {
        let request = Request::get(url.to_owned());
        let response = self.send(&request)?;
        if response.status() != 200 {
            return Err(request.refused(&response.into_refusal()));
        }
        Download::new(self, request, response).into_bytes(limit)
    }

    /// Gets an answer that asking again would not improve, which may still be a refusal.
    pub fn send(&self, request: &Request<'_>) -> Result<Response> {
        self.send_within(request, &mut Attempts::default())
    }

    pub(crate) fn send_within(&self, request: &Request<'_>, attempts: &mut Attempts) -> Result<Response> {
        if let Health { failures_in_a_row, last_failure: Some((time, cause)) } = &*self.health()
            && *failures_in_a_row >= self.limits.failures
            && time.elapsed() < COOLDOWN
        {
            return Err(request.failed(network_error(ErrorKind::Other, cause)));
        }
        loop {
            match self.attempt(request)? {
                Ok(response) => {
                    self.health().failures_in_a_row = 0;
                    return Ok(response);
                }
                Err(failure) => self.back_off(request, failure, attempts).map_err(|error| request.failed(error))?,
            }
        }
    }

    fn health(&self) -> MutexGuard<'_, Health> {
        self.health.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Waits before the next attempt, or fails if there is to be none.
    pub(crate) fn back_off(
        &self,
        request: &Request<'_>,
        failure: AttemptError,
        attempts: &mut Attempts,
    ) -> io::Result<()> {
        let AttemptError { mut cause, retry } = failure;
        match retry {
            Retry::Never => return Err(network_error(ErrorKind::Other, cause)),
            Retry::IfIdempotent if request.commits => {
                let cause = format!("{cause}; it may have carried out the request all the same");
                return Err(network_error(ErrorKind::Other, cause));
            }
            Retry::After(_) => attempts.busy += 1,
            Retry::Always | Retry::IfIdempotent => attempts.failed += 1,
        }
        let made = attempts.failed.saturating_add(attempts.busy);
        if attempts.failed + attempts.busy / 2 >= self.limits.attempts {
            if made > 1 {
                cause += &format!(" ({made} attempts)");
            }
            let mut health = self.health();
            health.failures_in_a_row = health.failures_in_a_row.saturating_add(1);
            health.last_failure = Some((Instant::now(), cause.clone()));
            return Err(network_error(ErrorKind::Other, cause));
        }
        tracing::debug!(url = request.redacted(&request.url), attempts = made, cause, "retrying");
        match retry {
            Retry::After(Some(asked)) => {
                std::thread::sleep(asked.min(LONGEST_PAUSE));
                sleep_with_jitter(FIRST_PAUSE / 2);
            }
            _ => sleep_with_jitter((FIRST_PAUSE * 2_u32.pow(made.min(10) - 1)).min(LONGEST_PAUSE)),
        }
        Ok(())
    }

    /// One attempt, with its redirects. The outer error is in the settings, not the network.
    fn attempt(&self, request: &Request<'_>) -> Result<Result<Response, AttemptError>> {
        let give_up = |cause: String| Ok(Err(AttemptError { cause, retry: Retry::Never }));
        let Ok(first) = request.url.parse::<Uri>() else { return give_up("it is not a URL".into()) };
        let mut uri = first.clone();
        for _ in 0..=self.limits.redirects {
            let is_original = is_same_origin(&uri, &first);
            let response = match self.exchange(request, &uri, is_original)? {
                Ok(response) => response,
                Err(failure) if is_original => return Ok(Err(failure)),
                Err(AttemptError { cause, retry }) => {
                    let host = uri.host().unwrap_or_default();
                    return Ok(Err(AttemptError { cause: format!("after a redirect to {host}, {cause}"), retry }));
                }
            };
            let retry = match response.status() {
                301 | 302 | 303 | 307 | 308 => None,
                429 | 503 => Some(Retry::After(response.header("Retry-After").and_then(retry_after))),
                408 | 500 | 502 | 504 => Some(Retry::IfIdempotent),
                _ => return Ok(Ok(response)),
            };
            if let Some(retry) = retry {
                return Ok(Err(AttemptError { cause: response.into_refusal().to_string(), retry }));
            }
            let Some(target) = response.header("Location").and_then(|target| resolve(&uri, target)) else {
                return give_up(format!("the server answered {} with no usable place to go", response.0.status()));
            };
            if uri.scheme_str() == Some("https") && target.scheme_str() != Some("https") {
                return give_up(format!("the server redirects to `{target}`, which is not encrypted"));
            }
            response.discard();
            uri = target;
        }
        give_up(format!("the server redirects more than {} times", self.limits.redirects))
    }

    fn exchange(&self, request: &Request<'_>, uri: &Uri, is_original: bool) -> Result<Result<Response, AttemptError>> {
        let route = self.routes.to(uri, &self.settings, &self.limits)?;
        let mut head = http::Request::builder().method(request.method.clone()).uri(uri);
        for (name, value) in &request.headers {
            if is_original || *name != "Authorization" {
                head = head.header(*name, value);
            }
        }
        let start = Instant::now();
        let wait = self.limits.stall.map(|time| if request.commits { time * COMMIT_TIMEOUT_FACTOR } else { time });
        let result = match request.upload {
            None => run(&route.agent, head, (), wait),
            Some(Upload::Bytes(bytes)) => run(&route.agent, head, bytes, wait),
            Some(Upload::File(path)) => {
                let file = File::open(path).map_err(|error| Error::reading(path, error))?;
                // A server that refuses a large body hangs up, and its answer is lost unless it can come first.
                if route.proxy.is_none()
                    && file.metadata().map_err(|error| Error::reading(path, error))?.len() > SMALL_UPLOAD
                {
                    head = head.header("Expect", "100-continue");
                }
                run(&route.agent, head, file, wait)
            }
        };
        tracing::debug!(
            method = %request.method,
            url = request.redacted(&uri.to_string()),
            status = result.as_ref().ok().map(|response| response.status().as_u16()),
            elapsed = ?start.elapsed(),
            "request"
        );
        Ok(match (result.map_err(AttemptError::from), route.proxy) {
            (Ok(response), Some(proxy)) if response.status() == StatusCode::PROXY_AUTHENTICATION_REQUIRED => {
                Err(AttemptError {
                    cause: format!("the proxy {proxy} answered {}", response.status()),
                    retry: Retry::Never,
                })
            }
            (Err(AttemptError { cause, retry }), Some(proxy)) => {
                Err(AttemptError { cause: format!("through the proxy {proxy}, {cause}"), retry })
            }
            (result, _) => result.map(Response),
        })
    }
}

fn run(
    agent: &ureq::Agent,
    head: http::request::Builder,
    body: impl AsSendBody,
    wait: Option<Duration>,
) -> Result<http::Response<ureq::Body>, ureq::Error> {
    // The limit on the whole head stops a server that sends it a byte at a time.
    let request = agent.configure_request(head.body(body)?).timeout_per_read(wait).timeout_recv_response(wait);
    agent.run(request.build())
}

/// Where a `Location` header leads from `base`.
fn resolve(base: &Uri, target: &str) -> Option<Uri> {
    let url = Url::parse(&base.to_string()).ok()?.join(target).ok()?;
    if is_web_url(url.as_str()) { url.as_str().parse().ok() } else { None }
}

fn is_same_origin(a: &Uri, b: &Uri) -> bool {
    if (a.scheme(), a.authority()) == (b.scheme(), b.authority()) {
        return true;
    }
    // Resolving a redirect respells the origin: it drops a default port, for one.
    match (Url::parse(&a.to_string()), Url::parse(&b.to_string())) {
        (Ok(a), Ok(b)) => a.origin() == b.origin(),
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_redirect_is_resolved_against_the_request_and_keeps_its_escapes() {
        let base: Uri = "http://host:80/a/b?q".parse().unwrap();
        for (target, expected, is_original) in [
            ("c%2Fd@1%2C5", "http://host/a/c%2Fd@1%2C5", true),
            ("../c", "http://host/c", true),
            ("//host:81/c", "http://host:81/c", false),
            ("https://host/c?d", "https://host/c?d", false),
        ] {
            let resolved = resolve(&base, target).unwrap();
            assert_eq!((resolved.to_string().as_str(), is_same_origin(&resolved, &base)), (expected, is_original));
        }
        assert_eq!(resolve(&base, "file:///etc/passwd"), None);
    }
}
