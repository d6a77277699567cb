//! Talking to a depot: which operations it has, their URLs, and the token for those that change it.

use std::collections::BTreeMap;
use std::sync::OnceLock;

use fatpkg_manifest::{Fmri, Publisher};
use fatpkg_net::{Client, Download, Request, Response};
use url::Url;

use super::{DESCRIPTION_LIMIT, once, refusal};
use crate::Access;
use crate::error::{RepoError, Result};
use crate::layout::{Object, escape};

/// The versions of each operation.
type Operations = BTreeMap<String, Vec<u32>>;

pub(super) struct Connection {
    /// With a final slash.
    pub(super) base: String,
    pub(super) client: Client,
    /// The last part of the base's path, which may be a publisher's name.
    last_segment: Option<String>,
    token: Option<String>,
    operations: OnceLock<Operations>,
}

impl std::fmt::Debug for Connection {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        // The token stays out of logs.
        f.debug_struct("Connection").field("base", &self.base).finish_non_exhaustive()
    }
}

impl Connection {
    pub(super) fn new(base: &str, access: &Access) -> Result<Self> {
        // The final slash makes an empty segment.
        let last_segment = Url::parse(base).ok().and_then(|url| Some(url.path_segments()?.nth_back(1)?.to_owned()));
        let (client, token) = (Client::new(&access.network())?, access.bearer_token());
        Ok(Self { base: base.into(), client, last_segment, token, operations: OnceLock::new() })
    }

    pub(super) fn operations(&self) -> Result<&Operations> {
        once(&self.operations, || {
            let request = Request::get(format!("{}versions/0/", self.base));
            let not_a_depot = |why| RepoError::NotADepot { url: self.base.clone(), why };
            let response = self.client.send(&request)?;
            match response.status() {
                200 => {}
                400 | 404 => return Err(not_a_depot("it has no `versions/0/`")),
                _ => return Err(request.refused(&response.into_refusal()).into()),
            }
            let text = String::from_utf8_lossy(&self.body(request, response, DESCRIPTION_LIMIT)?).into_owned();
            if !text.starts_with("pkg-server") {
                return Err(not_a_depot("its `versions/0/` is not a list of operations"));
            }
            let operation = |line: &str| {
                let mut words = line.split_whitespace();
                Some((words.next()?.to_owned(), words.filter_map(|word| word.parse().ok()).collect()))
            };
            Ok(text.lines().filter_map(operation).collect())
        })
    }

    pub(super) fn supports(&self, operation: &str, version: u32) -> Result<bool> {
        Ok(self.operations()?.get(operation).is_some_and(|versions| versions.contains(&version)))
    }

    /// Whether it is known to have an operation, but not in version 1. This makes no request.
    fn has_only_old(&self, operation: &str) -> bool {
        self.operations.get().and_then(|all| all.get(operation)).is_some_and(|versions| !versions.contains(&1))
    }

    /// The URL of an operation for a publisher. Like pkg5, it does not repeat a publisher that the base ends with.
    pub(super) fn url(&self, publisher: &Publisher, operation: &str) -> String {
        if self.last_segment.as_deref() == Some(publisher.as_str()) || self.has_only_old("publisher") {
            format!("{}{operation}", self.base)
        } else {
            format!("{}{publisher}/{operation}", self.base)
        }
    }

    pub(super) fn status_url(&self) -> String {
        format!("{}status/0/", self.base)
    }

    pub(super) fn publishers_url(&self) -> String {
        format!("{}publisher/0/", self.base)
    }

    pub(super) fn url_of(&self, object: Object<'_>) -> String {
        match object {
            Object::Config(_) => self.status_url(),
            Object::PublisherInfo(_) => self.publishers_url(),
            Object::Catalog(publisher, file) => self.url(publisher, &format!("catalog/1/{}", escape(file))),
            Object::Manifest(publisher, fmri) => {
                let version = fmri.version().map(ToString::to_string).unwrap_or_default();
                self.url(publisher, &format!("manifest/0/{}@{}", escape(fmri.name()), escape(&version)))
            }
            Object::Payload(publisher, hash) if self.has_only_old("file") => {
                self.url(publisher, &format!("file/0/{hash}"))
            }
            Object::Payload(publisher, hash) => self.url(publisher, &format!("file/1/{hash}")),
            Object::Provenance(..) => self.base.clone(),
        }
    }

    pub(super) fn body(&self, request: Request<'static>, response: Response, limit: u64) -> Result<Vec<u8>> {
        Ok(Download::new(&self.client, request, response).into_bytes(limit)?)
    }

    pub(super) fn check_writable(&self) -> Result<()> {
        if self.supports("open", 0)? || self.supports("append", 0)? {
            return Ok(());
        }
        Err(RepoError::Refused(format!("the depot `{}` is read-only", self.base)))
    }

    /// Fails unless it has an operation, which is needed in order to do something.
    pub(super) fn require(&self, operation: &str, version: u32, in_order_to: &str) -> Result<()> {
        if self.supports(operation, version)? {
            return Ok(());
        }
        Err(RepoError::Refused(format!(
            "the depot `{}` cannot {in_order_to}: it lacks `{operation}/{version}`",
            self.base
        )))
    }

    /// A request that changes the depot, with the token. No other carries it.
    pub(super) fn authorized<'a>(&self, request: Request<'a>) -> Result<Request<'a>> {
        let mut request =
            request.described_as("publish to").with("Client-Release", "5.11").with("Cache-Control", "no-cache");
        if let Some(token) = &self.token {
            if !token.bytes().all(|byte| byte.is_ascii_graphic()) {
                return Err(RepoError::Refused("the token must be one word of ASCII characters".into()));
            }
            request = request.with("Authorization", format!("Bearer {token}"));
        }
        Ok(request)
    }

    /// Makes a request that changes the depot, on behalf of `package` if there is one.
    pub(super) fn command(&self, request: Request<'_>, package: Option<&Fmri>) -> Result<Response> {
        let request = self.authorized(request)?;
        let response = self.client.send(&request)?;
        match response.status() {
            200..300 => Ok(response),
            401 => Err(RepoError::Unauthorized { url: self.base.clone(), has_token: self.token.is_some() }),
            status => {
                let answer = response.into_refusal();
                if let Some(package) = package
                    && let Some(conflict) = refusal::conflict(status, answer.message(), package)
                {
                    return Err(conflict);
                }
                Err(request.refused(&answer).into())
            }
        }
    }
}
