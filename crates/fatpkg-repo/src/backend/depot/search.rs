//! Having a depot search.

use fatpkg_manifest::Publisher;
use fatpkg_net::Request;

use super::{Connection, DOCUMENT_LIMIT};
use crate::error::{RepoError, Result};
use crate::layout::{escape, unescape};
use crate::search::{Found, Hit, Query};

/// `NUMBER 1 FMRI`, or `NUMBER 2 FMRI MATCHED ACTION`.
fn hit(line: &str, publisher: &Publisher) -> Option<Hit> {
    let (fmri, found) = match line.splitn(5, ' ').collect::<Vec<_>>()[..] {
        [_, "1", fmri] => (fmri, None),
        [_, "2", fmri, matched, action] => {
            (fmri, Some(Found { action: action.parse().ok()?, matched: unescape(matched) }))
        }
        _ => return None,
    };
    Some(Hit { fmri: fmri.parse::<fatpkg_manifest::Fmri>().ok()?.with_publisher(publisher.clone()), found })
}

/// `None` if it does not offer searching.
pub(super) fn search(connection: &Connection, publisher: &Publisher, query: &Query) -> Result<Option<Vec<Hit>>> {
    if !connection.supports("search", 1)? {
        return Ok(None);
    }
    let url = connection.url(publisher, &format!("search/1/{}", escape(&query.for_depot())));
    let request = Request::get(url.clone()).with("Cache-Control", "no-cache");
    let response = connection.client.send(&request)?;
    match response.status() {
        200 => {}
        204 => return Ok(Some(Vec::new())),
        404 => return Ok(None),
        _ => return Err(request.refused(&response.into_refusal()).into()),
    }
    let body = connection.body(request, response, DOCUMENT_LIMIT)?;
    let text = String::from_utf8_lossy(&body);
    let lines = text.strip_prefix("Return from search v1\n").map(str::lines);
    let hits = lines.and_then(|lines| lines.map(|line| hit(line, publisher)).collect());
    hits.map(Some).ok_or_else(|| RepoError::Refused(format!("the answer to `{url}` is not a list of results")))
}
