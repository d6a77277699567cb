//! What all pages share: their frame, links and paging.

use axum::http::header;
use axum::response::{IntoResponse, Response};
use fatpkg_manifest::Fmri;
use maud::{DOCTYPE, Markup, html};

use crate::http_error::HttpResult;

const POLICY: &str =
    "default-src 'none'; style-src 'self'; img-src data:; form-action 'self'; base-uri 'none'; frame-ancestors 'none'";

/// The query of a page's URL.
pub(super) struct Parameters(pub(super) Vec<(String, String)>);

impl Parameters {
    /// A parameter that is given and not blank.
    pub(super) fn get(&self, name: &str) -> Option<&str> {
        self.0.iter().find(|(each, _)| each == name).map(|(_, value)| value.trim()).filter(|it| !it.is_empty())
    }

    /// A link to `page` with these parameters, one of them changed.
    pub(super) fn link(&self, page: &str, name: &str, value: &str) -> String {
        let kept = self.0.iter().map(|(name, value)| (name.as_str(), value.as_str()));
        link(page, kept.filter(|(each, _)| *each != name).chain([(name, value)]))
    }
}

pub(super) fn link<'a>(page: &str, parameters: impl IntoIterator<Item = (&'a str, &'a str)>) -> String {
    format!("{page}?{}", form_urlencoded::Serializer::new(String::new()).extend_pairs(parameters).finish())
}

pub(super) fn package_link(fmri: &Fmri) -> String {
    link("package", [("fmri", fmri.to_string().as_str())])
}

pub(super) fn published(fmri: &Fmri) -> String {
    let time = fmri.version().and_then(|version| jiff::Timestamp::from_second(version.timestamp()?.unix()).ok());
    time.map(|time| time.strftime("%F %R UTC").to_string()).unwrap_or_default()
}

pub(super) fn version(fmri: &Fmri) -> String {
    fmri.version().map(|version| version.short()).unwrap_or_default()
}

/// `1 package`, `2 packages`.
pub(super) fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// One page's worth of a long list.
pub(super) struct Paging {
    number: usize,
    pages: usize,
    size: usize,
}

impl Paging {
    pub(super) fn new(parameters: &Parameters, total: usize, size: usize) -> Self {
        let pages = total.div_ceil(size).max(1);
        Self { number: parameters.get("page").and_then(|it| it.parse().ok()).unwrap_or(1).clamp(1, pages), pages, size }
    }

    pub(super) fn of<'a, T>(&self, all: &'a [T]) -> impl Iterator<Item = &'a T> {
        all.iter().skip((self.number - 1) * self.size).take(self.size)
    }

    pub(super) fn links(&self, page: &str, parameters: &Parameters) -> Markup {
        let to = |number: usize| parameters.link(page, "page", &number.to_string());
        html! {
            @if self.pages > 1 {
                nav.paging aria-label="Pages" {
                    @if self.number > 1 { a rel="prev" href=(to(self.number - 1)) { "Previous" } }
                    span { "Page " (self.number) " of " (self.pages) }
                    @if self.number < self.pages { a rel="next" href=(to(self.number + 1)) { "Next" } }
                }
            }
        }
    }
}

pub(super) struct Page {
    pub(super) title: String,
    pub(super) content: Markup,
}

pub(super) fn respond(page: HttpResult<Page>, parameters: &Parameters) -> Response {
    let (Page { title, content }, failure) = match page {
        Ok(page) => (page, None),
        Err(failure) => {
            let title = failure.status.canonical_reason().unwrap_or("Error").to_owned();
            let content =
                html! { h1 { (title) } p role="alert" { (failure.message) } p { a href="./" { "All packages" } } };
            (Page { title, content }, Some(failure))
        }
    };
    let markup = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (title) " · Package depot" }
                link rel="stylesheet" href="style.css";
                link rel="icon" href="data:,";
            }
            body {
                header {
                    a.home href="./" { "Package depot" }
                    form role="search" action="./" {
                        @if let Some(publisher) = parameters.get("publisher") { input type="hidden" name="publisher" value=(publisher); }
                        input type="search" name="q" value=[parameters.get("q")] placeholder="Search" aria-label="Search";
                        select name="in" aria-label="Search in" {
                            option value="names" { "Names and summaries" }
                            option value="contents" selected[parameters.get("in") == Some("contents")] { "Files and actions" }
                        }
                        button { "Search" }
                    }
                }
                main { (content) }
            }
        }
    };
    let mut response =
        ([(header::CONTENT_SECURITY_POLICY, POLICY), (header::CACHE_CONTROL, "no-cache")], markup).into_response();
    if let Some(failure) = failure {
        *response.status_mut() = failure.status;
        response.extensions_mut().insert(failure);
    }
    response
}
