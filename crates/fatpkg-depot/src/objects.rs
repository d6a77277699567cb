//! Sending catalogs, manifests and payloads as they are stored, with ranges and validators.

use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use axum::body::Body;
use axum::http::request::Parts;
use axum::http::{HeaderName, Method, StatusCode, header};
use axum::response::Response;
use bytes::Bytes;
use fatpkg_manifest::{Fmri, Publisher, attr};
use fatpkg_repo::serving::{Item, Stored, StoredBytes};

use crate::depot::Depot;
use crate::http_error::{HttpError, HttpResult};
use crate::operation::{Call, Operation};

/// A file up to this size is read where the request is answered: handing it to another thread would take longer.
const INLINE_BYTES: u64 = 128 << 10;
const CHUNK_BYTES: u64 = 256 << 10;

/// For a publisher that has had no package yet. Its real catalog will have another `created`, so clients start afresh.
const EMPTY_CATALOG: &str = concat!(
    r#"{"created":"19700101T000000.000001Z","last-modified":"19700101T000000.000001Z","package-count":0,"#,
    r#""package-version-count":0,"parts":{},"updates":{},"version":1,"#,
    r#""_SIGNATURE":{"sha-1":"bbeb1211b4ebdb300abe6ab7af4fe1805d3d9ada"}}"#,
    "\n"
);

pub(crate) async fn get(depot: &Arc<Depot>, call: Call, request: &Parts) -> HttpResult {
    let missing = |_| HttpError::not_found("there is no such payload");
    let (item, publisher) = match call.operation {
        Operation::Catalog if call.argument.is_empty() => {
            return Err(HttpError::new(StatusCode::FORBIDDEN, "the catalog's files are not listed; see catalog.attrs"));
        }
        Operation::Catalog => (Item::Catalog(call.argument), call.publisher),
        Operation::File => (Item::Payload(call.argument.parse().map_err(missing)?), call.publisher),
        _ => {
            let fmri: Fmri = call.argument.parse()?;
            let publisher = fmri.publisher().cloned().or(call.publisher);
            (Item::Manifest(fmri), publisher)
        }
    };
    // A payload's name fixes its content. A manifest changes when it is signed.
    let (content_type, caching) = match item {
        Item::Payload(_) => ("application/data", "public, max-age=31536000, immutable, no-transform"),
        _ => ("text/plain; charset=utf-8", "public, no-cache, no-transform"),
    };
    let mut response =
        Response::builder().header(header::CONTENT_TYPE, content_type).header(header::CACHE_CONTROL, caching);
    let is_attrs = matches!(&item, Item::Catalog(name) if name == "catalog.attrs");
    let describing = match &item {
        Item::Payload(hash) if call.version == 2 && request.method == Method::HEAD => Some(hash.clone()),
        _ => None,
    };
    // A catalog's files may have to be derived from a pending commit, which takes a while.
    let found = match depot.is_local && !matches!(item, Item::Catalog(_)) {
        true => find(depot, publisher.as_ref(), &item)?,
        false => {
            let publisher = publisher.clone();
            depot.blocking(move |depot| find(depot, publisher.as_ref(), &item)).await?
        }
    };
    let Some((publisher, stored)) = found else {
        if is_attrs && !depot.blocking(move |depot| depot.scope(publisher.as_ref())).await?.is_empty() {
            return response.body(EMPTY_CATALOG.into()).map_err(|error| HttpError::internal(&error));
        }
        return Err(HttpError::not_found("this depot does not have that"));
    };
    if let Some(hash) = describing {
        let described =
            depot.blocking(move |depot| Ok(depot.repository.payload_attributes(&publisher, &hash)?)).await?;
        let attributes = described.iter().flat_map(|it| it.attributes()).filter(|(name, _)| *name != attr::CSIZE);
        for (number, (name, value)) in attributes.enumerate() {
            response = response.header(format!("x-ipkg-attr-{number}"), format!("{name}={value}"));
        }
    }
    send(stored, request, response).map_err(|error| HttpError::internal(&error))
}

/// Looks under the publisher that is named, or else under each. Only the default one's catalog goes unnamed.
fn find(depot: &Depot, named: Option<&Publisher>, item: &Item) -> HttpResult<Option<(Publisher, Stored)>> {
    let among = |publishers: &[Publisher]| {
        let count = if named.is_none() && matches!(item, Item::Catalog(_)) { 1 } else { publishers.len() };
        for publisher in publishers.iter().filter(|it| named.is_none_or(|named| named == *it)).take(count) {
            if let Some(stored) = depot.repository.open_item(publisher, item)? {
                return Ok(Some((publisher.clone(), stored)));
            }
        }
        Ok(None)
    };
    match depot.recent_publishers().filter(|recent| named.map_or(!recent.is_empty(), |it| recent.contains(it))) {
        Some(recent) => among(&recent),
        None => among(&depot.publishers()?),
    }
}

fn send(stored: Stored, request: &Parts, response: axum::http::response::Builder) -> io::Result<Response> {
    let text = |name: HeaderName| request.headers.get(name).map(|value| value.to_str().unwrap_or_default());
    let (size, tag) = (stored.size, format!("\"{}\"", stored.tag));
    let response = response.header(header::ETAG, &tag).header(header::ACCEPT_RANGES, "bytes");
    let is_current = |tags: &str| tags.split(',').any(|it| it.trim().trim_start_matches("W/") == tag || it == "*");
    if text(header::IF_NONE_MATCH).is_some_and(is_current) {
        return response.status(StatusCode::NOT_MODIFIED).body(Body::empty()).map_err(io::Error::other);
    }
    // A client whose copy has changed gets the whole.
    let is_same = text(header::IF_RANGE).is_none_or(|theirs| theirs == tag);
    let asked = if is_same { text(header::RANGE) } else { None };
    let (response, range) = match asked.and_then(|asked| byte_range(asked, size)) {
        None => (response, 0..size),
        Some(range) if range.is_empty() => {
            let response = response.status(StatusCode::RANGE_NOT_SATISFIABLE);
            (response.header(header::CONTENT_RANGE, format!("bytes */{size}")), 0..0)
        }
        Some(range) => {
            let part = format!("bytes {}-{}/{size}", range.start, range.end - 1);
            (response.status(StatusCode::PARTIAL_CONTENT).header(header::CONTENT_RANGE, part), range)
        }
    };
    let response = response.header(header::CONTENT_LENGTH, range.end - range.start);
    let body = if request.method == Method::HEAD { Body::empty() } else { body(stored.bytes, range)? };
    response.body(body).map_err(io::Error::other)
}

/// The bytes that a `Range` header asks for, which may be none. `None` if it is not one range, and so is ignored.
fn byte_range(header: &str, size: u64) -> Option<Range<u64>> {
    let (first, last) = header.strip_prefix("bytes=")?.trim().split_once('-')?;
    if first.is_empty() {
        return Some(size.saturating_sub(last.parse().ok()?)..size);
    }
    let (first, last) = (first.parse().ok()?, if last.is_empty() { u64::MAX } else { last.parse().ok()? });
    (first <= last).then(|| first..last.saturating_add(1).min(size))
}

fn body(bytes: StoredBytes, range: Range<u64>) -> io::Result<Body> {
    let length = range.end - range.start;
    let (reader, skip): (Box<dyn Read + Send>, u64) = match bytes {
        StoredBytes::File(file) if length <= INLINE_BYTES => {
            let mut buffer = vec![0; length as usize];
            return file.read_exact_at(&mut buffer, range.start).map(|()| buffer.into());
        }
        StoredBytes::File(mut file) => file.seek(SeekFrom::Start(range.start)).map(|_| (Box::new(file) as _, 0))?,
        StoredBytes::Stream(reader) => (reader, range.start),
    };
    // No thread is held between chunks, so slow clients cost only memory.
    let next = |(mut reader, skip, left): (Box<dyn Read + Send>, u64, u64)| async move {
        let read = move || {
            io::copy(&mut reader.by_ref().take(skip), &mut io::sink())?;
            let mut chunk = vec![0; left.min(CHUNK_BYTES) as usize];
            reader.read_exact(&mut chunk)?;
            let left = left - chunk.len() as u64;
            Ok::<_, io::Error>(Some((Bytes::from(chunk), (reader, 0, left))))
        };
        if left == 0 { Ok(None) } else { tokio::task::spawn_blocking(read).await? }
    };
    Ok(Body::from_stream(futures_util::stream::try_unfold((reader, skip, length), next)))
}
