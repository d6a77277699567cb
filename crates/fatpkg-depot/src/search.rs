//! pkg5's remote search.

use std::fmt::Write;
use std::sync::Arc;

use axum::body::Body;
use axum::http::StatusCode;
use axum::http::request::Parts;
use axum::response::IntoResponse;
use fatpkg_repo::search::{Found, Hit, Query};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use rayon::prelude::*;

use crate::cache::Package;
use crate::depot::Depot;
use crate::describe::plain;
use crate::http_error::{HttpError, HttpResult};
use crate::operation::Call;

const MAX_FORM_BYTES: usize = 64 << 10;
const MAX_QUERIES: usize = 100;
/// A request that would have more results is refused, since a cut-off list would pass for the whole.
const MAX_RESULTS: usize = 250_000;

/// The first `limit` results among `packages`.
pub(crate) fn find(depot: &Depot, packages: &[&Package], query: &Query, limit: usize) -> HttpResult<Vec<Hit>> {
    let mut hits = Vec::new();
    let search = |package: &&Package| {
        if !query.could_match_package(&package.fmri) {
            return Ok(Vec::new());
        }
        match depot.manifest_text(package) {
            Err(_) if depot.repository.was_removed(&package.fmri) => Ok(Vec::new()),
            text => Ok(query.hits(&package.fmri, &text?)),
        }
    };
    for batch in packages.chunks(256) {
        hits.extend(batch.par_iter().map(search).collect::<HttpResult<Vec<_>>>()?.into_iter().flatten());
        if hits.len() >= limit {
            break;
        }
    }
    hits.truncate(limit);
    Ok(hits)
}

/// One query of `search/1`: `CASE-SENSITIVE_RETURN-TYPE_COUNT_START_TEXT`.
struct SearchRequest {
    query: Query,
    start: usize,
    count: Option<usize>,
}

impl SearchRequest {
    fn parse(text: &str) -> HttpResult<Self> {
        let malformed = || HttpError::bad("a query has five fields, as in False_2_None_None_WORD");
        let number = |text: &str| match text {
            "None" => Ok(None),
            digits => digits.parse().map(Some).map_err(|_| malformed()),
        };
        match text.splitn(5, '_').collect::<Vec<_>>()[..] {
            [case @ ("True" | "False"), kind @ ("1" | "2"), count, start, text] => Ok(Self {
                query: Query::parse(text, case == "True", kind == "1")?,
                start: number(start)?.unwrap_or(0),
                count: number(count)?,
            }),
            _ => Err(malformed()),
        }
    }
}

pub(crate) async fn answer(depot: &Arc<Depot>, call: Call, request: &Parts, body: Body) -> HttpResult {
    let wanted = if call.version == 0 {
        vec![SearchRequest::parse(&format!("False_2_None_None_{}", call.argument))?]
    } else if call.argument.is_empty() {
        let form = tokio::time::timeout(depot.settings.timeout, axum::body::to_bytes(body, MAX_FORM_BYTES)).await;
        let form =
            form.ok().and_then(Result::ok).ok_or_else(|| HttpError::bad("the queries are too long, or cut off"))?;
        let in_url = request.uri.query().unwrap_or_default().as_bytes();
        let texts = form_urlencoded::parse(&form).chain(form_urlencoded::parse(in_url));
        texts.map(|(_, text)| SearchRequest::parse(&text)).collect::<HttpResult<_>>()?
    } else {
        vec![SearchRequest::parse(&call.argument)?]
    };
    if !(1..=MAX_QUERIES).contains(&wanted.len()) {
        return Err(HttpError::bad(format!("a search has 1 to {MAX_QUERIES} queries")));
    }
    depot.heavy(move |depot| results(depot, &call, &wanted)).await
}

fn results(depot: &Depot, call: &Call, wanted: &[SearchRequest]) -> HttpResult {
    let catalogs = depot.catalogs(call.publisher.as_ref())?;
    let packages: Vec<&Package> = catalogs.iter().flat_map(|catalog| catalog.iter()).collect();
    let (mut text, mut room) = (String::new(), MAX_RESULTS);
    for (number, wanted) in wanted.iter().enumerate() {
        let end = wanted.start.saturating_add(wanted.count.unwrap_or(usize::MAX));
        let hits = find(depot, &packages, &wanted.query, end.min(room + 1))?;
        let too_many = || HttpError::bad(format!("there are more than {MAX_RESULTS} results; narrow the search"));
        room = room.checked_sub(hits.len()).ok_or_else(too_many)?;
        for Hit { fmri, found, .. } in hits.into_iter().skip(wanted.start) {
            // The client knows which publisher it asked.
            let fmri = format!("pkg:/{}@{}", fmri.name(), fmri.version().map(ToString::to_string).unwrap_or_default());
            let _ = match (call.version, found) {
                (0, Some(found)) => {
                    writeln!(text, "{} {fmri} {} {}", found.index(), found.action.kind(), found.value())
                }
                (_, Some(Found { action, matched, .. })) => {
                    writeln!(text, "{number} 2 {fmri} {} {action}", utf8_percent_encode(&matched, NON_ALPHANUMERIC))
                }
                (_, None) => writeln!(text, "{number} 1 {fmri}"),
            };
        }
    }
    Ok(match call.version {
        0 => plain(text),
        _ if text.is_empty() && wanted.len() == 1 => StatusCode::NO_CONTENT.into_response(),
        _ => plain(format!("Return from search v1\n{text}")),
    })
}
