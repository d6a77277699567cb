//! Which failures are worth another attempt, and the pauses between attempts.

use std::hash::{BuildHasher, RandomState};
use std::io::ErrorKind;
use std::time::Duration;

/// A number that no other call, here or on another machine, is likely to get.
pub fn random() -> u64 {
    RandomState::new().hash_one(())
}

/// Sleeps for between half of `time` and all of it, so that clients that failed together do not return together.
pub fn sleep_with_jitter(time: Duration) {
    std::thread::sleep(time.mul_f64(0.5 + (random() % 512) as f64 / 1024.0));
}

/// Why one attempt failed.
pub(crate) struct AttemptError {
    pub(crate) cause: String,
    pub(crate) retry: Retry,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Retry {
    Never,
    /// The request never got to the server.
    Always,
    /// The server may have acted on it.
    IfIdempotent,
    /// The server is busy, and may have said for how long.
    After(Option<Duration>),
}

impl AttemptError {
    /// For a caller that makes its own attempts: the kind is `ConnectionAborted` if another could succeed.
    pub(crate) fn into_io(self) -> std::io::Error {
        let kind = if self.retry == Retry::Never { ErrorKind::Other } else { ErrorKind::ConnectionAborted };
        crate::network_error(kind, self.cause)
    }
}

impl From<ureq::Error> for AttemptError {
    fn from(error: ureq::Error) -> Self {
        use ureq::Error;
        let tls = |error: &rustls::Error| match error {
            rustls::Error::InvalidCertificate(rustls::CertificateError::UnknownIssuer) => {
                ("the server's certificate is not from a trusted CA; a CA file can name one".into(), Retry::Never)
            }
            // rustls passes this one on with no type of its own.
            other if other.to_string().contains("CaUsedAsEndEntity") => {
                let cause = "the server presents a CA certificate; its own must have basicConstraints=CA:false";
                (cause.into(), Retry::Never)
            }
            rustls::Error::InvalidMessage(_) => ("the server does not speak TLS".into(), Retry::Never),
            other => (format!("TLS failed: {other}"), Retry::Never),
        };
        let (cause, retry) = match error {
            Error::Timeout(ureq::Timeout::Connect | ureq::Timeout::Resolve) => {
                ("no connection was made in time".into(), Retry::Always)
            }
            Error::Timeout(_) => ("the server stopped answering".into(), Retry::IfIdempotent),
            Error::HostNotFound | Error::ConnectionFailed | Error::ConnectProxyFailed(_) => {
                (error.to_string(), Retry::Always)
            }
            Error::Rustls(error) => tls(&error),
            Error::Io(error) => match (error.get_ref().and_then(|inner| inner.downcast_ref()), error.kind()) {
                (Some(error), _) => tls(error),
                (_, ErrorKind::ConnectionRefused) => ("the connection was refused".into(), Retry::Always),
                (_, ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset | ErrorKind::BrokenPipe) => {
                    ("the connection was cut off".into(), Retry::IfIdempotent)
                }
                _ => (error.to_string(), Retry::IfIdempotent),
            },
            Error::Protocol(error) => (format!("the reply is not HTTP ({error})"), Retry::IfIdempotent),
            other => (other.to_string(), Retry::Never),
        };
        Self { cause, retry }
    }
}

/// The attempts that one request has used.
#[derive(Default)]
pub(crate) struct Attempts {
    pub(crate) failed: u32,
    /// A server that says it is busy is alive, so it gets twice as many.
    pub(crate) busy: u32,
}

/// The time that a `Retry-After` header asks for.
pub(crate) fn retry_after(text: &str) -> Option<Duration> {
    let until_date = || {
        let time = jiff::fmt::rfc2822::DateTimeParser::new().parse_timestamp(text).ok()?;
        Some(jiff::Timestamp::now().duration_until(time).try_into().unwrap_or_default())
    };
    text.trim().parse().ok().map(Duration::from_secs).or_else(until_date)
}
