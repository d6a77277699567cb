//! A request, and the URLs that it goes to.

use std::io::{self, ErrorKind};
use std::path::Path;

use ureq::http::{self, Method, Uri};

use crate::{Error, Refusal, network_error};

#[derive(Clone, Copy)]
pub(crate) enum Upload<'a> {
    Bytes(&'a [u8]),
    File(&'a Path),
}

/// A request that can be sent more than once.
#[derive(Clone)]
#[must_use]
pub struct Request<'a> {
    pub(crate) method: Method,
    pub(crate) url: String,
    pub(crate) headers: Vec<(String, String)>,
    pub(crate) upload: Option<Upload<'a>>,
    pub(crate) commits: bool,
    verb: &'static str,
    secret: Option<&'a str>,
}

impl<'a> Request<'a> {
    /// A `GET`.
    pub fn get(url: String) -> Self {
        Self {
            method: Method::GET,
            url,
            headers: Vec::new(),
            upload: None,
            commits: false,
            verb: "fetch",
            secret: None,
        }
    }

    /// A `HEAD`.
    pub fn head(url: String) -> Self {
        Self { method: Method::HEAD, ..Self::get(url) }
    }

    /// A `POST` of some bytes.
    pub fn post(url: String, bytes: &'a [u8]) -> Self {
        Self { method: Method::POST, upload: Some(Upload::Bytes(bytes)), ..Self::get(url) }
    }

    /// A `POST` of a file's content.
    pub fn post_file(url: String, file: &'a Path) -> Self {
        Self { method: Method::POST, upload: Some(Upload::File(file)), ..Self::get(url) }
    }

    /// A request that another library has put together. Only a `PUT` or a `POST` has a body.
    pub fn from_http(head: &http::request::Parts, body: &'a [u8]) -> Self {
        let mut request = Self { method: head.method.clone(), ..Self::get(head.uri.to_string()) };
        if matches!(head.method, Method::PUT | Method::POST) {
            request.upload = Some(Upload::Bytes(body));
        }
        for (name, value) in &head.headers {
            request.headers.push((name.to_string(), String::from_utf8_lossy(value.as_bytes()).into_owned()));
        }
        request
    }

    /// Adds a header. `Authorization` is not sent on to another server after a redirect.
    pub fn with(mut self, name: &'static str, value: impl Into<String>) -> Self {
        self.headers.push((name.into(), value.into()));
        self
    }

    /// Adds a header for each value, named `prefix` and a number from 0.
    pub fn with_numbered(mut self, prefix: &str, values: impl IntoIterator<Item = String>) -> Self {
        self.headers.extend(values.into_iter().enumerate().map(|(number, value)| (format!("{prefix}{number}"), value)));
        self
    }

    /// Marks it as one that takes a while, and must not be repeated unless the server surely did not act on it.
    /// Where that is not sure, its error is an [`unknown_outcome`](crate::unknown_outcome).
    pub fn committing(self) -> Self {
        Self { commits: true, ..self }
    }

    /// Has its errors say "cannot `verb`" in place of "cannot fetch".
    pub fn described_as(self, verb: &'static str) -> Self {
        Self { verb, ..self }
    }

    /// Keeps a part of its path out of the trace.
    pub fn hiding(self, secret: &'a str) -> Self {
        Self { secret: Some(secret), ..self }
    }

    /// The error for an answer that will not do.
    pub fn refused(&self, refusal: &Refusal) -> Error {
        let kind = match refusal.status.as_u16() {
            401 | 403 => ErrorKind::PermissionDenied,
            404 => ErrorKind::NotFound,
            _ => ErrorKind::Other,
        };
        self.failed(network_error(kind, refusal.to_string()))
    }

    pub(crate) fn failed(&self, source: io::Error) -> Error {
        Error::Io { verb: self.verb, place: self.url.clone(), source }
    }

    /// A URL of this request as the trace shows it. The query goes too: in a signed URL it is the credential.
    pub(crate) fn redacted(&self, url: &str) -> String {
        let shown = without_password(url.split('?').next().unwrap_or_default());
        match self.secret {
            Some(secret) if !secret.is_empty() => shown.replace(secret, "***"),
            _ => shown,
        }
    }
}

/// Whether `text` is an `http:` or `https:` URL that can be requested as it is spelled.
pub fn is_web_url(text: &str) -> bool {
    text.parse::<Uri>().is_ok_and(|uri| matches!(uri.scheme_str(), Some("http" | "https")))
}

/// A URL as messages may show it. It need not be well formed, since those about a bad one show it too.
pub fn without_password(url: &str) -> String {
    let (scheme, rest) = url.split_at(url.find("://").map_or(0, |position| position + 3));
    match rest.split('/').next().and_then(|authority| authority.rfind('@')) {
        Some(end) => format!("{scheme}***{}", &rest[end..]),
        None => url.to_owned(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_trace_shows_no_password_query_or_secret() {
        let request = Request::get(String::new()).hiding("5ec2e7");
        assert_eq!(request.redacted("https://me:pw@host/close/0/5ec2e7?signature=s"), "https://***@host/close/0/***");
    }
}
