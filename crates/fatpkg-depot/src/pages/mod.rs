//! Pages for people. They run no script and load nothing from elsewhere.
//!
//! All are at the top of the depot and link relatively, so they work under any prefix behind a proxy.

mod browse;
mod builds;
mod layout;
mod package;

use std::sync::Arc;

use axum::Router;
use axum::extract::{Path, Query, State};
use axum::response::Redirect;
use axum::routing::{MethodRouter, get};

use self::layout::{Page, Parameters, link, respond};
use crate::depot::Depot;
use crate::describe::uncached;
use crate::http_error::{HttpError, HttpResult};

fn page(render: fn(&Depot, &Parameters) -> HttpResult<Page>) -> MethodRouter<Arc<Depot>> {
    get(move |State(depot): State<Arc<Depot>>, Query(parameters)| async move {
        let parameters = Parameters(parameters);
        depot.heavy(move |depot| Ok(respond(render(depot, &parameters), &parameters))).await
    })
}

/// A publisher's origin leads to its packages.
async fn origin(State(depot): State<Arc<Depot>>, Path(name): Path<String>) -> HttpResult<Redirect> {
    let publisher = name.parse().map_err(|_| HttpError::not_found("there is no such page"))?;
    depot.blocking(move |depot| depot.scope(Some(&publisher))).await?;
    Ok(Redirect::to(&link("../", [("publisher", name.as_str())])))
}

/// Links to pkg5's own pages lead to the list of packages, or to the same search.
async fn classic_page(Query(parameters): Query<Vec<(String, String)>>) -> Redirect {
    match Parameters(parameters).get("token") {
        Some(query) => Redirect::to(&link("../", [("q", query)])),
        None => Redirect::to("../"),
    }
}

pub(crate) fn router() -> Router<Arc<Depot>> {
    let classic = ["advanced_search", "catalog", "index", "search", "stats"].map(|name| format!("/en/{name}.shtml"));
    classic
        .iter()
        .fold(Router::new(), |router, path| router.route(path, get(classic_page)))
        .route("/index.shtml", get(async || Redirect::to("./")))
        .route("/", page(browse::page))
        .route("/package", page(package::page))
        .route("/{publisher}/", get(origin))
        .route("/style.css", get(async || uncached("text/css; charset=utf-8", include_str!("style.css").into())))
}
