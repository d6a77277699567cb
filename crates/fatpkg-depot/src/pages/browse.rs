//! The list of packages, and search results.

use fatpkg_manifest::{Kind, Publisher};
use fatpkg_repo::search::{Found, Query};
use maud::{Markup, html};

use super::layout::{Page, Paging, Parameters, counted, link, package_link, published, version};
use crate::cache::Package;
use crate::depot::Depot;
use crate::http_error::HttpResult;
use crate::search;

const ROWS: usize = 100;
const MAX_HITS: usize = 1000;

pub(super) fn page(depot: &Depot, parameters: &Parameters) -> HttpResult<Page> {
    let chosen: Option<Publisher> = parameters.get("publisher").map(str::parse).transpose()?;
    let (catalogs, publishers) = (depot.catalogs(chosen.as_ref())?, depot.publishers()?);
    let by_name = catalogs.iter().flat_map(|catalog| catalog.chunk_by(|a, b| a.fmri.name() == b.fmri.name()));
    let mut newest: Vec<&Package> = by_name.filter_map(<[Package]>::last).collect();
    newest.sort_by_key(|package| package.fmri.name());
    let query = parameters.get("q");
    let results = match query {
        Some(query) if parameters.get("in") == Some("contents") => contents(depot, &newest, query, parameters)?,
        _ => packages(newest, query, parameters),
    };
    let title = query.map_or_else(|| "Packages".to_owned(), |query| format!("Search for “{query}”"));
    let content = html! {
        h1 { (title) }
        @if publishers.len() > 1 {
            nav.chips aria-label="Publishers" {
                a href="./" aria-current=[chosen.is_none().then_some("page")] { "All publishers" }
                @for publisher in publishers.iter() {
                    @let is_chosen = chosen.as_ref() == Some(publisher);
                    a href=(link("./", [("publisher", publisher.as_str())])) aria-current=[is_chosen.then_some("page")] { (publisher) }
                }
            }
        }
        (results)
    };
    Ok(Page { title, content })
}

fn packages(mut packages: Vec<&Package>, query: Option<&str>, parameters: &Parameters) -> Markup {
    if let Some(query) = query.map(str::to_lowercase) {
        packages.retain(|package| {
            let text = format!("{} {}", package.fmri.name(), package.summary).to_lowercase();
            query.split_whitespace().all(|word| text.contains(word))
        });
        packages.sort_by_cached_key(|package| {
            let name = package.fmri.name().to_lowercase();
            (name != query && name.rsplit('/').next() != Some(&query), !name.contains(&query))
        });
    }
    let paging = Paging::new(parameters, packages.len(), ROWS);
    html! {
        @if packages.is_empty() && query.is_some() {
            p { "No name or summary has those words. " a href=(parameters.link("./", "in", "contents")) { "Search in files and actions" } "." }
        } @else if packages.is_empty() {
            p { "Nothing is published here yet. " code { "fatpkg publish -s URL MANIFEST" } " adds a package." }
        } @else {
            p.note { (counted(packages.len(), "package")) }
            div.scroll { table #packages {
                thead { tr { th { "Package" } th { "Version" } th { "Summary" } th { "Publisher" } th { "Published" } } }
                tbody {
                    @for package in paging.of(&packages) {
                        tr {
                            td { a href=(package_link(&package.fmri)) { (package.fmri.name()) } }
                            td { (version(&package.fmri)) }
                            td.text { (package.summary) }
                            td { (package.fmri.publisher().map_or("", Publisher::as_str)) }
                            td.whole { (published(&package.fmri)) }
                        }
                    }
                }
            } }
            (paging.links("./", parameters))
        }
    }
}

fn contents(depot: &Depot, packages: &[&Package], query: &str, parameters: &Parameters) -> HttpResult<Markup> {
    let query = Query::parse(query, false, false)?;
    let mut hits = search::find(depot, packages, &query, MAX_HITS)?;
    let is_cut = hits.len() == MAX_HITS;
    hits.dedup_by(|a, b| {
        a.fmri == b.fmri && a.found.as_ref().map(|it| &it.action) == b.found.as_ref().map(|it| &it.action)
    });
    let paging = Paging::new(parameters, hits.len(), ROWS);
    Ok(html! {
        @if hits.is_empty() {
            p { "Nothing matches. Give a whole file name, path or word, or use wildcards: " code { "libz.so*" } "." }
        } @else {
            p.note { @if is_cut { "The first " } (counted(hits.len(), "result")) " in the newest versions" }
            div.scroll { table #results {
                thead { tr { th { "Package" } th { "Version" } th { "Action" } th { "Name" } th { "Variants" } } }
                tbody {
                    @for hit in paging.of(&hits) {
                        tr {
                            td { a href=(package_link(&hit.fmri)) { (hit.fmri.name()) } }
                            td { (version(&hit.fmri)) }
                            @if let Some(Found { action, matched, .. }) = &hit.found {
                                td { (action.kind()) }
                                td.text { code { (action.key()) } @if action.kind() == Kind::Set { " " (matched) } }
                                td { (super::package::tags(action)) }
                            } @else { td colspan="3" {} }
                        }
                    }
                }
            } }
            (paging.links("./", parameters))
        }
    })
}
