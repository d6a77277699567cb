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
use crate::{
    Download, Limits, Request, Response, Settings, is_web_url, network_error, sleep_with_jitter, unknown_outcome,
};

const FIRST_PAUSE: Duration = Duration::from_millis(200);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// How long a server that keeps failing is left alone, so that a mirror takes over without delay.
const COOLDOWN: Duration = Duration::from_secs(30);
/// How many times the usual wait a server gets to answer a request that makes it commit.
const COMMIT_TIMEOUT_FACTOR: u32 = 20;
/// A server checks and stores an upload before it answers, and gets the usual wait again for each this many bytes.
const BYTES_PER_WAIT: u64 = 32 << 20;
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

    /// How long a server gets to answer a request that makes it commit.
    pub fn commit_timeout(&self) -> Option<Duration> {
        self.limits.stall.map(|time| time * COMMIT_TIMEOUT_FACTOR)
    }

    /// How many attempts a request gets.
    pub fn attempts(&self) -> u32 {
        self.limits.attempts
    }

    /// Makes one attempt, and gives the answer whatever its status. The error has the kind `ConnectionAborted` if
    /// another attempt could succeed.
    pub fn send_once(&self, request: &Request<'_>) -> io::Result<Response> {
        match self.follow_redirects(request) {
            Ok(result) => result.map_err(AttemptError::into_io),
            Err(Error::Io { verb, place, source }) => {
                Err(network_error(ErrorKind::Other, format!("cannot {verb} `{place}`: {source}")))
            }
            Err(error) => Err(network_error(ErrorKind::Other, error.to_string())),
        }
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
            Retry::IfIdempotent if request.commits => return Err(unknown_outcome(cause)),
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
        let response = match self.follow_redirects(request)? {
            Ok(response) => response,
            failure => return Ok(failure),
        };
        let retry = match response.status() {
            // A gateway also answers 503 when it has passed the request on and then lost the server.
            503 if request.commits => Retry::IfIdempotent,
            429 | 503 => Retry::After(response.header("Retry-After").and_then(retry_after)),
            408 | 500 | 502 | 504 => Retry::IfIdempotent,
            _ => return Ok(Ok(response)),
        };
        Ok(Err(AttemptError { cause: response.into_refusal().to_string(), retry }))
    }

    fn follow_redirects(&self, request: &Request<'_>) -> Result<Result<Response, AttemptError>> {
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
            if !matches!(response.status(), 301 | 302 | 303 | 307 | 308) {
                return Ok(Ok(response));
            }
            let Some(target) = response.header("Location").and_then(|target| resolve(&uri, target)) else {
                // S3 answers so, with a page that says why, for a bucket in another region.
                let has_location = response.header("Location").is_some();
                let status = response.0.status();
                let refusal = response.into_refusal();
                if has_location || refusal.message().is_empty() {
                    return give_up(format!("the server answered {status} with no usable place to go"));
                }
                return give_up(refusal.to_string());
            };
            if uri.scheme_str() == Some("https") && target.scheme_str() != Some("https") {
                return give_up(format!("the server redirects to `{target}`, which is not encrypted"));
            }
            response.discard();
            uri = target;
        }
        give_up(format!("the server redirects more than {} times", self.limits.redirects))
    }

    fn wait_for_answer(&self, request: &Request<'_>, upload_size: u64) -> Wait {
        let usual = if request.commits { COMMIT_TIMEOUT_FACTOR } else { 1 };
        let factor = usual + (upload_size / BYTES_PER_WAIT).min(u16::MAX.into()) as u32;
        let silence = self.limits.stall.map(|time| time.saturating_mul(factor));
        // A deadline for the head stops a server that sends it a byte at a time. After an upload there is no telling
        // when it is due, since much of the upload may still be on its way.
        Wait { silence, head: if upload_size == 0 { silence } else { None } }
    }

    fn exchange(&self, request: &Request<'_>, uri: &Uri, is_original: bool) -> Result<Result<Response, AttemptError>> {
        let route = self.routes.to(uri, &self.settings, &self.limits)?;
        let mut head = http::Request::builder().method(request.method.clone()).uri(uri);
        for (name, value) in &request.headers {
            if is_original || !name.eq_ignore_ascii_case("Authorization") {
                head = head.header(name, value);
            }
        }
        let start = Instant::now();
        let result = match request.upload {
            None => run(&route.agent, head, (), self.wait_for_answer(request, 0)),
            Some(Upload::Bytes(bytes)) => {
                run(&route.agent, head, bytes, self.wait_for_answer(request, bytes.len() as u64))
            }
            Some(Upload::File(path)) => {
                let file = File::open(path).map_err(|error| Error::reading(path, error))?;
                let size = file.metadata().map_err(|error| Error::reading(path, error))?.len();
                // A server that refuses a large body hangs up, and its answer is lost unless it can come first.
                if route.proxy.is_none() && size > SMALL_UPLOAD {
                    head = head.header("Expect", "100-continue");
                }
                run(&route.agent, head, file, self.wait_for_answer(request, size))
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

/// Time limits for an answer.
#[derive(Clone, Copy)]
struct Wait {
    silence: Option<Duration>,
    head: Option<Duration>,
}

fn run(
    agent: &ureq::Agent,
    head: http::request::Builder,
    body: impl AsSendBody,
    wait: Wait,
) -> Result<http::Response<ureq::Body>, ureq::Error> {
    let request =
        agent.configure_request(head.body(body)?).timeout_per_read(wait.silence).timeout_recv_response(wait.head);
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
    fn a_server_gets_longer_to_answer_a_large_upload_or_a_commit() {
        let mut client = Client::new(&Settings::default()).unwrap();
        client.limits.stall = Some(Duration::from_secs(30));
        let request = Request::get("http://host/".into());
        let seconds = |request: &Request<'_>, size| {
            let Wait { silence, head } = client.wait_for_answer(request, size);
            (silence.map(|it| it.as_secs()), head.map(|it| it.as_secs()))
        };
        assert_eq!(seconds(&request, 0), (Some(30), Some(30)));
        assert_eq!(seconds(&request, 8 << 20), (Some(30), None));
        assert_eq!(seconds(&request, 1 << 30), (Some(990), None));
        assert_eq!(seconds(&request.committing(), 0), (Some(600), Some(600)));
    }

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
