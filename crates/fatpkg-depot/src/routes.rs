//! Which request goes where, and what is done for all of them.

use std::sync::Arc;
use std::time::Instant;

use axum::Router;
use axum::extract::{Request, State};
use axum::http::{HeaderName, HeaderValue, Method, StatusCode, header};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::Response;
use axum::routing::get;

use crate::connection::Peer;
use crate::depot::Depot;
use crate::http_error::{HttpError, HttpResult};
use crate::operation::{self, Call, Operation};
use crate::{Mode, describe, objects, pages, publishing, search};

pub(crate) fn router(depot: &Arc<Depot>) -> Router {
    let pages = if depot.settings.mode > Mode::Mirror { pages::router() } else { Router::new() };
    let routes = pages.route("/health", get(health)).route("/robots.txt", get(robots)).fallback(protocol);
    routes.layer(from_fn_with_state(Arc::clone(depot), observe)).with_state(Arc::clone(depot))
}

async fn health(State(depot): State<Arc<Depot>>) -> HttpResult {
    let readable = depot.blocking(Depot::publishers).await;
    readable.map_err(|failure| HttpError { status: StatusCode::SERVICE_UNAVAILABLE, ..failure })?;
    Ok(describe::plain("ok\n".into()))
}

/// Crawlers are kept from the operations that are costly, and of no use to a search engine.
async fn robots() -> Response {
    let closed =
        ["catalog", "file", "manifest", "p5i", "search"].map(|it| format!("Disallow: /{it}/\nDisallow: /*/{it}/\n"));
    describe::plain(format!("User-agent: *\n{}Disallow: /*?*q=\n", closed.concat()))
}

async fn protocol(State(depot): State<Arc<Depot>>, request: Request) -> HttpResult {
    let (request, body) = request.into_parts();
    let mut call = Call::parse(request.uri.path())?;
    let sends = matches!(request.method, Method::POST | Method::PUT);
    let changes = match call.operation {
        Operation::File | Operation::Manifest => sends && call.version > 0,
        other => other.least_mode() == Mode::Publishing,
    };
    let is_refused_anyway = changes && depot.settings.mode < Mode::Publishing;
    if !call.operation.is_offered(call.version, depot.settings.mode, &depot.settings.disabled) && !is_refused_anyway {
        return Err(HttpError::not_found("this depot does not offer that operation"));
    }
    let reads = matches!(request.method, Method::GET | Method::HEAD);
    if !(reads || sends && (changes || call.operation == Operation::Search)) {
        return Err(HttpError::new(StatusCode::METHOD_NOT_ALLOWED, "this operation takes another method"));
    }
    if !changes
        && matches!(call.operation, Operation::Info | Operation::Manifest | Operation::P5i)
        && call.argument.starts_with("pkg:/")
    {
        call.argument = depot.blocking(move |depot| depot.with_slash_restored(call.argument)).await?;
    }
    match call.operation {
        // pkg5's client does not show the reason for a refusal, so the error log has it.
        _ if changes => publishing::change(&depot, call, request, body).await.map_err(HttpError::logged),
        Operation::Catalog | Operation::File | Operation::Manifest => objects::get(&depot, call, &request).await,
        Operation::Search => search::answer(&depot, call, &request, body).await,
        Operation::Info => depot.heavy(move |depot| describe::info(depot, &call)).await,
        Operation::P5i => depot.heavy(move |depot| describe::p5i(depot, &call)).await,
        Operation::Publisher => depot.blocking(move |depot| describe::publishers(depot, &call)).await,
        Operation::Status => depot.blocking(describe::status).await,
        _ => Ok(describe::plain(operation::versions(depot.settings.mode, &depot.settings.disabled))),
    }
}

/// Logs a request, and keeps browsers from taking package text for anything else.
async fn observe(State(depot): State<Arc<Depot>>, request: Request, next: Next) -> Response {
    let (method, uri) = (request.method().clone(), request.uri().clone());
    let logged = depot.settings.request_log.as_ref().map(|log| {
        let quoted = |name: HeaderName| {
            request.headers().get(name).map_or_else(|| "-".into(), |it| it.as_bytes().escape_ascii().to_string())
        };
        let peer = request.extensions().get::<Peer>().map_or_else(|| "-".into(), |peer| peer.address.to_string());
        let (time, target) = (jiff::Timestamp::now().strftime("%d/%b/%Y:%T +0000"), uri.to_string());
        let start =
            format!("{peer} - - [{time}] \"{method} {} {:?}\"", target.as_bytes().escape_ascii(), request.version());
        (log, start, format!("\"{}\" \"{}\"", quoted(header::REFERER), quoted(header::USER_AGENT)), Instant::now())
    });
    let mut response = next.run(request).await;
    response.headers_mut().insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    let error = response.extensions().get::<HttpError>();
    tracing::debug!(%method, %uri, status = response.status().as_u16(), error = error.map(|error| error.message.as_str()), "answered");
    if let Some(cause) = error.and_then(|error| error.cause.as_ref()) {
        depot.log_error(&format!("{method} {uri}: {cause}"));
    }
    if let Some((log, start, end, began)) = logged {
        let declared = response.headers().get(header::CONTENT_LENGTH).and_then(|it| it.to_str().ok()?.parse().ok());
        let size = declared.unwrap_or_else(|| hyper::body::Body::size_hint(response.body()).lower());
        log(&format!("{start} {} {size} {end} {:.3}", response.status().as_u16(), began.elapsed().as_secs_f64()));
    }
    response
}
