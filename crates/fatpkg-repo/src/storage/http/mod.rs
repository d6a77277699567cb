//! An HTTP client that follows redirects, tries again within bounds, and resumes downloads.

mod agent;
mod download;
mod forward;

use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::path::Path;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use agent::Routes;
pub(super) use agent::authorities;
pub(super) use download::Download;
use ureq::http::{self, Method, StatusCode, Uri};
use ureq::{AsSendBody, Body};

use super::network::{gist, pause, transfer_failure};
use crate::Access;
use crate::access::Limits;
use crate::error::{At, RepoError, Result};

const FIRST_PAUSE: Duration = Duration::from_millis(200);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// How long a server that keeps failing is left alone, so that a mirror takes over without delay.
const REST: Duration = Duration::from_secs(30);
/// How many times the usual wait a server gets to answer a request that makes it commit.
const PATIENCE: u32 = 20;
/// An upload of this size is sent without waiting for the server to agree.
const SMALL_UPLOAD: u64 = 256 << 10;

pub(super) type Response = http::Response<Body>;

#[derive(Clone, Copy)]
pub(super) enum Upload<'a> {
    Bytes(&'a [u8]),
    File(&'a Path),
}

#[derive(Clone)]
pub(super) struct Request<'a> {
    pub(super) method: Method,
    pub(super) url: String,
    pub(super) headers: Vec<(&'static str, String)>,
    pub(super) upload: Option<Upload<'a>>,
    /// It takes a while, and must not be repeated unless the server surely did not act on it.
    pub(super) commits: bool,
}

impl<'a> Request<'a> {
    pub(super) fn get(url: String) -> Self {
        Self { method: Method::GET, url, headers: Vec::new(), upload: None, commits: false }
    }

    pub(super) fn head(url: String) -> Self {
        Self { method: Method::HEAD, ..Self::get(url) }
    }

    pub(super) fn post(url: String, upload: Upload<'a>) -> Self {
        Self { method: Method::POST, upload: Some(upload), ..Self::get(url) }
    }

    pub(super) fn with(mut self, name: &'static str, value: impl Into<String>) -> Self {
        self.headers.push((name, value.into()));
        self
    }

    pub(super) fn failed(&self, source: io::Error) -> RepoError {
        let changes = self.upload.is_some() || self.headers.iter().any(|(name, _)| *name == "Client-Release");
        RepoError::Io { verb: if changes { "publish to" } else { "fetch" }, place: self.url.clone(), source }
    }

    /// The error for an answer that will not do.
    pub(super) fn refused(&self, response: Response) -> RepoError {
        let kind = match response.status().as_u16() {
            401 | 403 => ErrorKind::PermissionDenied,
            404 => ErrorKind::NotFound,
            _ => ErrorKind::Other,
        };
        self.failed(transfer_failure(kind, answer(response)))
    }
}

pub(super) fn header<'r>(response: &'r Response, name: &str) -> Option<&'r str> {
    response.headers().get(name)?.to_str().ok()
}

/// The start of a body. Reading it to its end lets the connection be used again.
pub(super) fn drain(response: Response) -> String {
    let mut page = Vec::new();
    // Whatever came before a failure is still worth showing.
    let _ = response.into_body().into_reader().take(64 << 10).read_to_end(&mut page);
    String::from_utf8_lossy(&page).into_owned()
}

fn answer(response: Response) -> String {
    let (status, gist) = (response.status(), gist(&drain(response)));
    format!("the server answered {status}{}{gist}", if gist.is_empty() { "" } else { ": " })
}

/// Why one attempt failed.
struct Setback {
    cause: String,
    next: Next,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Next {
    GiveUp,
    /// The request never got to the server.
    Repeat,
    /// The server may have acted on it.
    RepeatIfHarmless,
    /// The server is busy, and may have said for how long.
    Wait(Option<Duration>),
}

impl From<ureq::Error> for Setback {
    fn from(error: ureq::Error) -> Self {
        use ureq::Error;
        let tls = |error: &rustls::Error| match error {
            rustls::Error::InvalidCertificate(rustls::CertificateError::UnknownIssuer) => (
                "the server's certificate is not from a trusted authority; a CA file can name one".into(),
                Next::GiveUp,
            ),
            // rustls passes this one on with no type of its own.
            other if other.to_string().contains("CaUsedAsEndEntity") => {
                let cause =
                    "the server presents an authority's certificate; its own must have basicConstraints=CA:false";
                (cause.into(), Next::GiveUp)
            }
            rustls::Error::InvalidMessage(_) => ("the server does not speak TLS".into(), Next::GiveUp),
            other => (format!("TLS failed: {other}"), Next::GiveUp),
        };
        let (cause, next) = match error {
            Error::Timeout(ureq::Timeout::Connect | ureq::Timeout::Resolve) => {
                ("no connection was made in time".into(), Next::Repeat)
            }
            Error::Timeout(_) => ("the server stopped answering".into(), Next::RepeatIfHarmless),
            Error::HostNotFound | Error::ConnectionFailed | Error::ConnectProxyFailed(_) => {
                (error.to_string(), Next::Repeat)
            }
            Error::Rustls(error) => tls(&error),
            Error::Io(error) => match (error.get_ref().and_then(|inner| inner.downcast_ref()), error.kind()) {
                (Some(error), _) => tls(error),
                (_, ErrorKind::ConnectionRefused) => ("the connection was refused".into(), Next::Repeat),
                (_, ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset | ErrorKind::BrokenPipe) => {
                    ("the connection was cut off".into(), Next::RepeatIfHarmless)
                }
                _ => (error.to_string(), Next::RepeatIfHarmless),
            },
            Error::Protocol(error) => (format!("the reply is not HTTP ({error})"), Next::RepeatIfHarmless),
            other => (other.to_string(), Next::GiveUp),
        };
        Self { cause, next }
    }
}

/// The attempts that one request has used.
#[derive(Default)]
struct Attempts {
    failed: u32,
    /// A server that says it is busy is alive, so it gets twice as many.
    put_off: u32,
}

#[derive(Debug, Default)]
struct Health {
    failures_in_a_row: u32,
    last_failure: Option<(Instant, String)>,
}

#[derive(Debug)]
pub(super) struct Client {
    pub(super) access: Access,
    pub(super) limits: Limits,
    routes: Routes,
    health: Mutex<Health>,
}

impl Client {
    pub(super) fn new(access: &Access) -> Result<Self> {
        let (access, limits) = (access.completed(), Limits::from_environment()?);
        Ok(Self { access, limits, routes: Routes::default(), health: Mutex::default() })
    }

    /// Gets an answer that asking again would not improve, which may still be a refusal.
    pub(super) fn send(&self, request: &Request<'_>) -> Result<Response> {
        self.send_within(request, &mut Attempts::default())
    }

    fn send_within(&self, request: &Request<'_>, attempts: &mut Attempts) -> Result<Response> {
        if let Health { failures_in_a_row, last_failure: Some((time, cause)) } = &*self.health()
            && *failures_in_a_row >= self.limits.failures
            && time.elapsed() < REST
        {
            return Err(request.failed(transfer_failure(ErrorKind::Other, cause)));
        }
        loop {
            match self.attempt(request)? {
                Ok(response) => {
                    self.health().failures_in_a_row = 0;
                    return Ok(response);
                }
                Err(setback) => self.back_off(request, setback, attempts).map_err(|error| request.failed(error))?,
            }
        }
    }

    fn health(&self) -> MutexGuard<'_, Health> {
        self.health.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Waits before the next attempt, or fails if there is to be none.
    fn back_off(&self, request: &Request<'_>, setback: Setback, attempts: &mut Attempts) -> io::Result<()> {
        let Setback { mut cause, next } = setback;
        match next {
            Next::GiveUp => return Err(transfer_failure(ErrorKind::Other, cause)),
            Next::RepeatIfHarmless if request.commits => {
                let cause = format!("{cause}; it may have carried out the request all the same");
                return Err(transfer_failure(ErrorKind::Other, cause));
            }
            Next::Wait(_) => attempts.put_off += 1,
            Next::Repeat | Next::RepeatIfHarmless => attempts.failed += 1,
        }
        let made = attempts.failed.saturating_add(attempts.put_off);
        if attempts.failed + attempts.put_off / 2 >= self.limits.attempts {
            if made > 1 {
                cause += &format!(" ({made} attempts)");
            }
            let mut health = self.health();
            health.failures_in_a_row = health.failures_in_a_row.saturating_add(1);
            health.last_failure = Some((Instant::now(), cause.clone()));
            return Err(transfer_failure(ErrorKind::Other, cause));
        }
        match next {
            Next::Wait(Some(asked)) => {
                std::thread::sleep(asked.min(LONGEST_PAUSE));
                pause(FIRST_PAUSE / 2);
            }
            _ => pause((FIRST_PAUSE * 2_u32.pow(made.min(10) - 1)).min(LONGEST_PAUSE)),
        }
        Ok(())
    }

    /// One attempt, with its redirects. The outer error is in the settings, not the network.
    fn attempt(&self, request: &Request<'_>) -> Result<Result<Response, Setback>> {
        let give_up = |cause: String| Ok(Err(Setback { cause, next: Next::GiveUp }));
        let Ok(first) = request.url.parse::<Uri>() else { return give_up("it is not a URL".into()) };
        let mut uri = first.clone();
        for _ in 0..=self.limits.redirects {
            let is_home = (uri.scheme(), uri.authority()) == (first.scheme(), first.authority());
            let response = match self.exchange(request, &uri, is_home)? {
                Ok(response) => response,
                Err(setback) if is_home => return Ok(Err(setback)),
                Err(Setback { cause, next }) => {
                    let host = uri.host().unwrap_or_default();
                    return Ok(Err(Setback { cause: format!("after a redirect to {host}, {cause}"), next }));
                }
            };
            let next = match response.status().as_u16() {
                301 | 302 | 303 | 307 | 308 => None,
                429 | 503 => Some(Next::Wait(header(&response, "Retry-After").and_then(retry_after))),
                408 | 500 | 502 | 504 => Some(Next::RepeatIfHarmless),
                _ => return Ok(Ok(response)),
            };
            if let Some(next) = next {
                return Ok(Err(Setback { cause: answer(response), next }));
            }
            let Some(target) = header(&response, "Location").and_then(|target| resolve(&uri, target)) else {
                return give_up(format!("the server answered {} with no usable place to go", response.status()));
            };
            if uri.scheme_str() == Some("https") && target.scheme_str() != Some("https") {
                return give_up(format!("the server redirects to `{target}`, which is not encrypted"));
            }
            drain(response);
            uri = target;
        }
        give_up(format!("the server redirects more than {} times", self.limits.redirects))
    }

    fn exchange(&self, request: &Request<'_>, uri: &Uri, is_home: bool) -> Result<Result<Response, Setback>> {
        let route = self.routes.to(uri, &self.access, &self.limits)?;
        let mut head = http::Request::builder().method(request.method.clone()).uri(uri);
        for (name, value) in request.headers.iter().filter(|(name, _)| is_home || *name != "Authorization") {
            head = head.header(*name, value);
        }
        let wait = self.limits.stall.map(|time| if request.commits { time * PATIENCE } else { time });
        let result = match request.upload {
            None => run(&route.agent, head, (), wait),
            Some(Upload::Bytes(bytes)) => run(&route.agent, head, bytes, wait),
            Some(Upload::File(path)) => {
                let file = File::open(path).at("read", path)?;
                // A server that refuses a large body hangs up, and its answer is lost unless it can come first.
                if route.proxy.is_none() && file.metadata().at("read", path)?.len() > SMALL_UPLOAD {
                    head = head.header("Expect", "100-continue");
                }
                run(&route.agent, head, file, wait)
            }
        };
        Ok(match (result.map_err(Setback::from), route.proxy) {
            (Ok(response), Some(proxy)) if response.status() == StatusCode::PROXY_AUTHENTICATION_REQUIRED => {
                Err(Setback { cause: format!("the proxy {proxy} answered {}", response.status()), next: Next::GiveUp })
            }
            (Err(Setback { cause, next }), Some(proxy)) => {
                Err(Setback { cause: format!("through the proxy {proxy}, {cause}"), next })
            }
            (result, _) => result,
        })
    }
}

fn run(
    agent: &ureq::Agent,
    head: http::request::Builder,
    body: impl AsSendBody,
    wait: Option<Duration>,
) -> Result<Response, ureq::Error> {
    // The limit on the whole head stops a server that sends it a byte at a time.
    let request = agent.configure_request(head.body(body)?).timeout_per_read(wait).timeout_recv_response(wait);
    agent.run(request.build())
}

fn retry_after(text: &str) -> Option<Duration> {
    let until_date = || {
        let time = jiff::fmt::rfc2822::DateTimeParser::new().parse_timestamp(text).ok()?;
        Some(jiff::Timestamp::now().duration_until(time).try_into().unwrap_or_default())
    };
    text.trim().parse().ok().map(Duration::from_secs).or_else(until_date)
}

/// Where a `Location` header leads from `base`.
fn resolve(base: &Uri, target: &str) -> Option<Uri> {
    let (scheme, authority) = (base.scheme_str()?, base.authority()?);
    let url = match target {
        _ if target.split_once("://").is_some_and(|(scheme, _)| !scheme.contains(['/', '?'])) => target.to_owned(),
        _ if target.starts_with("//") => format!("{scheme}:{target}"),
        _ if target.starts_with('/') => format!("{scheme}://{authority}{target}"),
        _ => format!("{scheme}://{authority}{}/{target}", base.path().rsplit_once('/')?.0),
    };
    url.parse().ok().filter(|uri: &Uri| matches!(uri.scheme_str(), Some("http" | "https")))
}
