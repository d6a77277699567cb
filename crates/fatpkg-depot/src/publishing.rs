//! The operations that change the repository, and who may use them.

use std::io::{self, Read};
use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, BodyDataStream};
use axum::extract::Query;
use axum::http::request::Parts;
use axum::http::{HeaderMap, Method, StatusCode, header};
use axum::response::{AppendHeaders, IntoResponse};
use bytes::{Buf, Bytes};
use fatpkg_manifest::Fmri;
use fatpkg_repo::serving::{Transaction, TransactionError};
use futures_util::StreamExt;
use tokio::runtime::Handle;

use crate::Mode;
use crate::connection::Peer;
use crate::depot::Depot;
use crate::http_error::{HttpError, HttpResult};
use crate::operation::{Call, Operation};

pub(crate) async fn change(depot: &Arc<Depot>, call: Call, request: Parts, body: Body) -> HttpResult {
    authorise(depot, &request)?;
    let sends = matches!(call.operation, Operation::Add | Operation::File | Operation::Manifest);
    if request.method == Method::HEAD || sends && request.method == Method::GET {
        return Err(HttpError::new(StatusCode::METHOD_NOT_ALLOWED, "this operation takes another method"));
    }
    let limits = depot.settings.limits;
    let (what, limit) = match call.operation {
        Operation::Manifest => ("manifest", limits.manifest_bytes),
        _ => ("payload", limits.payload_bytes),
    };
    let length = request.headers.get(header::CONTENT_LENGTH).and_then(|it| it.to_str().ok()?.parse::<u64>().ok());
    if length.is_some_and(|length| length > limit) {
        return Err(TransactionError::TooLarge { what, limit }.into());
    }
    let has_body = length.map_or(request.headers.contains_key(header::TRANSFER_ENCODING), |length| length > 0);
    let (stream, timeout) = (body.into_data_stream(), depot.settings.timeout);
    let body = Upload { stream, unread: Bytes::new(), timeout, runtime: Handle::current() };
    let headers = depot.blocking(move |depot| carry_out(depot, &call, &request, body, has_body)).await?;
    Ok(([(header::CACHE_CONTROL, "no-store")], AppendHeaders(headers)).into_response())
}

fn authorise(depot: &Depot, request: &Parts) -> HttpResult<()> {
    let settings = &depot.settings;
    if settings.mode < Mode::Publishing {
        return Err(HttpError::new(StatusCode::FORBIDDEN, "this depot is read-only"));
    }
    // Some of these operations are GETs, which any page that the operator visits could have a browser make.
    if request.headers.contains_key("sec-fetch-site") || request.headers.contains_key(header::ORIGIN) {
        return Err(HttpError::new(StatusCode::FORBIDDEN, "a web browser cannot publish"));
    }
    let credentials = request.headers.get(header::AUTHORIZATION).and_then(|it| it.to_str().ok()?.split_once(' '));
    let given = credentials.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer")).map(|(_, it)| it.trim());
    let is_token = |(given, token): (&str, &String)| {
        aws_lc_rs::constant_time::verify_slices_are_equal(given.as_bytes(), token.as_bytes()).is_ok()
    };
    let is_certified = request.extensions.get::<Peer>().is_some_and(|peer| peer.is_certified);
    if !settings.asks_for_credentials() || is_certified || given.zip(settings.token.as_ref()).is_some_and(is_token) {
        return Ok(());
    }
    let wanted = if settings.token.is_some() { "the depot's token" } else { "a client certificate" };
    Err(HttpError::new(StatusCode::UNAUTHORIZED, format!("publishing here needs {wanted}")))
}

/// Returns the headers that say how it went.
fn carry_out(
    depot: &Depot,
    call: &Call,
    request: &Parts,
    body: Upload,
    has_body: bool,
) -> HttpResult<Vec<(&'static str, String)>> {
    let (repository, limits) = (&depot.repository, depot.settings.limits);
    let transaction = || Transaction::resume(repository, &call.argument, limits);
    match call.operation {
        Operation::Open | Operation::Append => {
            let mut fmri: Fmri = call.argument.parse()?;
            if let Some(publisher) = call.publisher.clone()
                && fmri.publisher().is_none()
            {
                fmri = fmri.with_publisher(publisher);
            }
            let start = if call.operation == Operation::Open { Transaction::open } else { Transaction::append };
            return Ok(vec![("transaction-id", start(repository, &fmri, limits)?.id())]);
        }
        Operation::Add => {
            let kind = call.argument.rsplit('/').next().unwrap_or_default().parse()?;
            transaction()?.add_action(kind, &attributes(&request.headers)?, has_body.then_some(body))?;
        }
        Operation::File => match attributes(&request.headers)?.iter().find(|(name, _)| name == "basename") {
            Some((_, hash)) => transaction()?.add_compressed(&hash.parse()?, body)?,
            None => transaction()?.add_content(body)?,
        },
        Operation::Manifest => transaction()?.add_manifest(body)?,
        Operation::Close => {
            let listed = request.headers.get("x-ipkg-add-to-catalog").is_none_or(|value| value != "0");
            return Ok(vec![
                ("package-fmri", transaction()?.close(listed)?.to_string()),
                ("state", "PUBLISHED".into()),
            ]);
        }
        Operation::Abandon => {
            transaction()?.abandon()?;
            return Ok(vec![("state", "ABANDONED".into())]);
        }
        Operation::Index if call.argument == "refresh" => {}
        Operation::Admin => administer(depot, call, request)?,
        _ => return Err(HttpError::not_found("there is no such operation")),
    }
    Ok(Vec::new())
}

fn administer(depot: &Depot, call: &Call, request: &Parts) -> HttpResult<()> {
    let Query(parameters) = Query::<Vec<(String, String)>>::try_from_uri(&request.uri).map_err(HttpError::bad)?;
    let publishers = depot.scope(call.publisher.as_ref())?;
    match parameters.iter().find(|(name, _)| name == "cmd").map_or("", |(_, command)| command) {
        "rebuild" | "rebuild-packages" => depot.repository.rebuild(&publishers)?,
        "refresh" | "refresh-packages" => drop(depot.repository.refresh(&publishers)?),
        // Searches read the manifests themselves.
        "rebuild-indexes" | "refresh-indexes" => {}
        other => return Err(HttpError::bad(format!("`{other}` is not a command; expected rebuild or refresh"))),
    }
    Ok(())
}

/// The `NAME=VALUE` of each `X-IPkg-SetAttrN` header.
fn attributes(headers: &HeaderMap) -> HttpResult<Vec<(String, String)>> {
    let values = headers.iter().filter(|(name, _)| name.as_str().starts_with("x-ipkg-setattr"));
    let pairs = values.map(|(_, value)| {
        let text = decoded(str::from_utf8(value.as_bytes()).ok()?)?;
        text.split_once('=').map(|(name, value)| (name.to_owned(), value.to_owned()))
    });
    pairs.collect::<Option<_>>().ok_or_else(|| HttpError::bad("an X-IPkg-SetAttr header is not NAME=VALUE in UTF-8"))
}

/// The text of a header, which may be one encoded word of RFC 2047.
fn decoded(value: &str) -> Option<String> {
    let Some(word) = value.strip_prefix("=?utf-8?q?").and_then(|rest| rest.strip_suffix("?=")) else {
        return Some(value.to_owned());
    };
    let escaped = word.replace('%', "%25").replace('=', "%").replace('_', " ");
    percent_encoding::percent_decode_str(&escaped).decode_utf8().ok().map(String::from)
}

/// A request's body, for a thread that may block.
struct Upload {
    stream: BodyDataStream,
    unread: Bytes,
    timeout: Duration,
    runtime: Handle,
}

impl Read for Upload {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.unread.is_empty() {
            let next = self.runtime.block_on(async { tokio::time::timeout(self.timeout, self.stream.next()).await });
            match next.map_err(|_| io::Error::other("the client stopped sending"))? {
                Some(chunk) => self.unread = chunk.map_err(io::Error::other)?,
                None => return Ok(0),
            }
        }
        let count = buffer.len().min(self.unread.len());
        self.unread.copy_to_slice(&mut buffer[..count]);
        Ok(count)
    }
}
