//! The requests that make up one of pkg5's transactions.

use std::io::Write;
use std::path::Path;

use fatpkg_manifest::{Action, Fmri};
use fatpkg_net::{Request, Response};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::Depot;
use crate::PayloadHash;
use crate::backend::{NewAction, Purpose, Transactions};
use crate::config::write_list;
use crate::error::{RepoError, Result};
use crate::layout::{ESCAPED, escape};

/// An id comes escaped already.
const IN_ID: &AsciiSet = &ESCAPED.remove(b'%');
const ATTRIBUTE_HEADER: &str = "X-IPkg-SetAttr";

pub(super) struct Steps<'a> {
    depot: &'a Depot,
    /// Known only to the process that opened it.
    fmri: Option<&'a Fmri>,
    pub(super) id: String,
}

impl<'a> Steps<'a> {
    pub(super) fn open(depot: &'a Depot, fmri: &'a Fmri, purpose: Purpose) -> Result<Self> {
        let (operation, in_order_to) = match purpose {
            Purpose::NewPackage => ("open", "take packages"),
            Purpose::Signatures => ("append", "take signatures"),
        };
        depot.connection.require(operation, 0, in_order_to)?;
        let url = format!("{}{operation}/0/{}", depot.connection.base, escape(&fmri.to_string()));
        let opened = depot.connection.command(Request::get(url.clone()), Some(fmri))?;
        Ok(Self { fmri: Some(fmri), ..Self::resume(depot, &required_header(&url, opened, "Transaction-ID")?) })
    }

    fn resume(depot: &'a Depot, id: &str) -> Self {
        Self { depot, fmri: None, id: utf8_percent_encode(id, IN_ID).to_string() }
    }

    pub(super) fn url(&self, operation: &str) -> String {
        format!("{}{operation}/{}", self.depot.connection.base, self.id)
    }

    /// Whoever knows the id can add to the package, so it stays out of the trace.
    fn send<'r>(&'r self, request: Request<'r>) -> Result<Response> {
        self.depot.connection.command(request.hiding(&self.id), self.fmri)
    }

    /// Sends a compressed payload.
    pub(super) fn add_payload(&self, hash: &PayloadHash, file: &Path) -> Result<()> {
        let request = Request::post_file(self.url("file/1"), file);
        self.send(request.with_numbered(ATTRIBUTE_HEADER, [format!("basename={hash}")])).map(Response::discard)
    }

    /// Sends a certificate of a signature's chain, which the depot compresses.
    pub(super) fn add_certificate(&self, file: &Path) -> Result<()> {
        self.depot.connection.require("file", 1, "take a chain of certificates")?;
        self.send(Request::post_file(self.url("file/1"), file)).map(Response::discard)
    }

    /// Sends actions whose payloads the depot has.
    pub(super) fn add_manifest(&self, actions: &str) -> Result<()> {
        let mut packed = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        // Writing to memory cannot fail.
        let packed = packed.write_all(actions.as_bytes()).and_then(|()| packed.finish()).unwrap_or_default();
        // A depot adds a second manifest to the first, so this is not repeated blindly.
        self.send(Request::post(self.url("manifest/1"), &packed).committing()).map(Response::discard)
    }

    /// Sends one action with its plain content, which the depot hashes and compresses.
    pub(super) fn add_action(&self, action: &Action, content: Option<&Path>) -> Result<()> {
        self.depot.connection.require("add", 0, "take single actions")?;
        let url = format!("{}/{}", self.url("add/0"), action.kind());
        let request = match content {
            Some(file) => Request::post_file(url, file),
            None => Request::post(url, &[]),
        };
        self.send(request.with_numbered(ATTRIBUTE_HEADER, attribute_headers(action)).committing())
            .map(Response::discard)
    }

    pub(super) fn close(&self, listed: bool) -> Result<Fmri> {
        let request = Request::get(self.url("close/0")).committing();
        let closed = self.send(request.with("X-IPkg-Add-To-Catalog", if listed { "1" } else { "0" }))?;
        Ok(required_header(&self.url("close/0"), closed, "Package-FMRI")?.parse()?)
    }

    pub(super) fn abandon(&self) -> Result<()> {
        self.send(Request::get(self.url("abandon/0")).committing()).map(Response::discard)
    }
}

impl Transactions for &Depot {
    fn open(&self, fmri: &Fmri, purpose: Purpose) -> Result<String> {
        Ok(Steps::open(self, fmri, purpose)?.id)
    }

    fn add(&self, id: &str, actions: &[NewAction]) -> Result<()> {
        let steps = Steps::resume(self, id);
        actions.iter().try_for_each(|new| steps.add_action(&new.action, new.content.as_deref()))
    }

    fn close(&self, id: &str, listed: bool) -> Result<Fmri> {
        let closed = Steps::resume(self, id).close(listed);
        self.clear_cached_lists();
        closed
    }

    fn abandon(&self, id: &str) -> Result<()> {
        Steps::resume(self, id).abandon()
    }
}

/// `NAME=VALUE` for each attribute. Several values go as a Python list, and so does one that looks like a list.
fn attribute_headers(action: &Action) -> Vec<String> {
    let mut names: Vec<&str> = action.attributes().map(|(name, _)| name).collect();
    names.dedup();
    let header = |name: &str| {
        let values: Vec<String> = action.values(name).map(str::to_owned).collect();
        match &values[..] {
            [only] if !(only.starts_with('[') && only.ends_with(']')) => header_value(format!("{name}={only}")),
            _ => header_value(format!("{name}={}", write_list(&values))),
        }
    };
    names.into_iter().map(header).collect()
}

/// Text that a header would spoil goes as an encoded word of RFC 2047, which pkg5's web server decodes.
fn header_value(text: String) -> String {
    if text.chars().all(|c| matches!(c, ' '..='~')) && !text.ends_with(' ') && !text.contains("=?") {
        return text;
    }
    format!("=?utf-8?q?{}?=", utf8_percent_encode(&text, NON_ALPHANUMERIC).to_string().replace('%', "="))
}

fn required_header(url: &str, response: Response, name: &str) -> Result<String> {
    let value = response.header(name).map(str::to_owned);
    response.discard();
    value.ok_or_else(|| RepoError::Refused(format!("the answer to `{url}` has no {name}")))
}
