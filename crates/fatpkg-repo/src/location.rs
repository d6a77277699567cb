//! Where a repository is.

use std::ffi::OsString;
use std::fmt;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::str::FromStr;

use fatpkg_manifest::BadValue;
use fatpkg_net::{is_web_url, without_password};
use percent_encoding::{AsciiSet, percent_decode_str, percent_encode};
use url::{ParseError, Url};

use crate::layout::ESCAPED;

/// A repository's place: a path or `file:` URI (of a directory or an archive), a depot's `http:` or `https:` URL, or
/// `s3://BUCKET/PREFIX`. It prints as an absolute URI.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Location(pub(crate) Place);

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Place {
    Local(PathBuf),
    /// The URL ends with a slash.
    Depot(String),
    /// The prefix is empty or ends with a slash.
    Bucket {
        name: String,
        prefix: String,
    },
}

impl Location {
    /// The directory or archive, for a repository on this machine.
    pub fn path(&self) -> Option<&Path> {
        if let Place::Local(path) = &self.0 { Some(path) } else { None }
    }

    /// Whether it is reached by the depot protocol.
    pub fn is_depot(&self) -> bool {
        matches!(self.0, Place::Depot(_))
    }
}

impl From<&Path> for Location {
    fn from(path: &Path) -> Self {
        Self(Place::Local(std::path::absolute(path).unwrap_or_else(|_| path.to_owned()).components().collect()))
    }
}

impl FromStr for Location {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        let (scheme, rest) = text.trim().split_once(':').unwrap_or_default();
        let parsed = match (scheme.to_ascii_lowercase().as_str(), rest.strip_prefix("//")) {
            _ if text.is_empty() => Err("it is empty"),
            ("file", _) => file(rest),
            (scheme @ ("http" | "https"), Some(rest)) => depot(scheme, rest),
            ("s3", Some(rest)) => bucket(rest),
            ("http" | "https" | "s3", None) => Err("the scheme is followed by `://`"),
            _ if text.contains("://") => Err("expected a path, or a URI that begins with file:, http:, https: or s3:"),
            _ => Ok(Path::new(text).into()),
        };
        parsed.map_err(|reason| BadValue::new(&without_password(text), "a repository location", reason))
    }
}

fn file(rest: &str) -> Result<Location, &'static str> {
    let path = rest.strip_prefix("//").map_or(rest, |rest| rest.strip_prefix("localhost").unwrap_or(rest));
    if !path.starts_with('/') {
        return Err("a file: URI has an absolute path, as in file:///srv/repo");
    }
    Ok(Path::new(&OsString::from_vec(percent_decode_str(path).collect())).into())
}

fn depot(scheme: &str, rest: &str) -> Result<Location, &'static str> {
    let (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
    if authority.contains('@') {
        return Err("a depot's URL holds no user or password; use a token or a client certificate");
    } else if rest.contains(['?', '#']) {
        return Err("a depot's URL has no `?` or `#` part");
    }
    let url = format!("{scheme}://{}{}/", authority.to_ascii_lowercase(), path.trim_end_matches('/'));
    // It is kept as it was spelled, since images store it and compare it.
    match Url::parse(&url) {
        Err(ParseError::InvalidPort) => Err("a port is a number up to 65535"),
        _ if authority.ends_with(':') => Err("a port is a number up to 65535"),
        Err(ParseError::EmptyHost) => Err("it names no host"),
        Ok(_) if is_web_url(&url) => Ok(Location(Place::Depot(url))),
        _ => Err("expected http[s]://HOST[:PORT][/PATH]"),
    }
}

fn bucket(rest: &str) -> Result<Location, &'static str> {
    let (name, path) = rest.split_once('/').unwrap_or((rest, ""));
    if name.is_empty() || !name.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c)) {
        return Err("expected s3://BUCKET[/PREFIX], where BUCKET has letters, digits, `-`, `.` and `_`");
    } else if path.contains(char::is_control) || path.split('/').any(|part| matches!(part, "." | "..")) {
        return Err("a prefix has no `.` or `..` part and no control character");
    }
    let prefix = path.split('/').filter(|part| !part.is_empty()).flat_map(|part| [part, "/"]).collect();
    Ok(Location(Place::Bucket { name: name.into(), prefix }))
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const IN_PATH: &AsciiSet = &ESCAPED.remove(b'/');
        match &self.0 {
            Place::Local(path) => f.pad(&format!("file://{}/", percent_encode(path.as_os_str().as_bytes(), IN_PATH))),
            Place::Depot(url) => f.pad(url),
            Place::Bucket { name, prefix } => f.pad(&format!("s3://{name}/{prefix}")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_of_one_place_print_alike_and_read_back() {
        for (text, printed) in [
            ("HTTP://Pkg.Example:80/a", "http://pkg.example:80/a/"),
            (" https://[::1]:1// ", "https://[::1]:1/"),
            ("s3://bucket", "s3://bucket/"),
            ("s3://bucket//a b/c", "s3://bucket/a b/c/"),
            ("file://localhost/a%20b/", "file:///a%20b/"),
        ] {
            let location: Location = text.parse().unwrap();
            assert_eq!(location.to_string(), printed);
            assert_eq!(printed.parse::<Location>().unwrap(), location);
        }
    }

    #[test]
    fn a_bad_location_is_refused_without_showing_a_password() {
        for text in ["", "http://", "http:/a", "http://a:99999", "http://a/?b", "s3://", "s3://a/../b", "ftp://a"] {
            assert!(text.parse::<Location>().is_err(), "{text}");
        }
        assert!(!"https://me:secret@a/".parse::<Location>().unwrap_err().to_string().contains("secret"));
    }
}
