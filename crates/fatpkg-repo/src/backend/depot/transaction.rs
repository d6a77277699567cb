//! One transaction on a depot, and finding out how it ended when the answer to its `close` does not say.

use std::collections::{BTreeMap, HashSet};
use std::io::Write;
use std::time::{Duration, Instant};

use fatpkg_manifest::{Fmri, Manifest, Publisher, Timestamp, attr};
use fatpkg_net::{Request, Response, sleep_with_jitter};
use rayon::prelude::*;

use super::{Depot, refusal};
use crate::PayloadHash;
use crate::backend::Backend;
use crate::error::{RepoError, Result};
use crate::layout::{ESCAPED, Object, escape};

/// How far a depot's clock may be from this machine's, in seconds, for a package that no catalog lists to be found.
const CLOCK_SKEW: i64 = 10;

/// What is to be published.
pub(super) struct Content<'a> {
    pub(super) publisher: &'a Publisher,
    pub(super) fmri: &'a Fmri,
    pub(super) actions: &'a str,
    pub(super) listed: bool,
}

pub(super) enum Outcome {
    Published(Fmri),
    NotPublished,
    Unknown,
}

/// What abandoning a transaction shows.
enum State {
    WasOpen,
    Ended,
    Unknown,
}

pub(super) struct Transaction<'a> {
    depot: &'a Depot,
    content: &'a Content<'a>,
    id: String,
}

impl<'a> Transaction<'a> {
    /// `operation` is `open` or `append`.
    pub(super) fn start(depot: &'a Depot, operation: &str, content: &'a Content<'a>) -> Result<Self> {
        let url = format!("{}{operation}/0/{}", depot.connection.base, escape(&content.fmri.to_string()));
        let opened = depot.connection.command(Request::get(url.clone()), Some(content.fmri))?;
        // It comes escaped already.
        const IN_ID: &percent_encoding::AsciiSet = &ESCAPED.remove(b'%');
        let id = required_header(&url, opened, "Transaction-ID")?;
        Ok(Self { depot, content, id: percent_encoding::utf8_percent_encode(&id, IN_ID).to_string() })
    }

    fn url(&self, operation: &str) -> String {
        format!("{}{operation}/{}", self.depot.connection.base, self.id)
    }

    /// Whoever knows the id can add to the package, so it stays out of the trace.
    fn send<'r>(&'r self, request: Request<'r>) -> Result<Response> {
        self.depot.connection.command(request.hiding(&self.id), Some(self.content.fmri))
    }

    /// Sends the spooled payloads that the actions name, and then the actions. Returns the payloads' hashes.
    pub(super) fn upload(&self) -> Result<Vec<PayloadHash>> {
        let Content { publisher, fmri, actions, .. } = self.content;
        let mut waiting = BTreeMap::new();
        for hash in Manifest::parse(fmri.name(), actions)?.actions.iter().flat_map(PayloadHash::all_in).flatten() {
            if let Some(path) = self.depot.spool.path_of(publisher, &hash) {
                waiting.insert(hash, path);
            }
        }
        waiting.iter().par_bridge().try_for_each(|(hash, path)| {
            let request = Request::post_file(self.url("file/1"), path);
            self.send(request.with("X-IPkg-SetAttr0", format!("basename={hash}"))).map(Response::discard)
        })?;
        let mut packed = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        // Writing to memory cannot fail.
        let packed = packed.write_all(actions.as_bytes()).and_then(|()| packed.finish()).unwrap_or_default();
        // A depot adds a second manifest to the first, so this too is not repeated blindly.
        self.send(Request::post(self.url("manifest/1"), &packed).committing())?.discard();
        Ok(waiting.into_keys().collect())
    }

    pub(super) fn close(&self) -> Result<Fmri> {
        let close = Request::get(self.url("close/0")).committing();
        let closed = self.send(close.with("X-IPkg-Add-To-Catalog", if self.content.listed { "1" } else { "0" }))?;
        Ok(required_header(&self.url("close/0"), closed, "Package-FMRI")?.parse()?)
    }

    /// A depot that cannot be reached expires the transaction itself.
    pub(super) fn abandon(&self) {
        let _ = self.send(Request::get(self.url("abandon/0")).committing());
    }

    /// Ends a transaction whose `close`, sent at `sent`, may or may not have been carried out, and says which.
    pub(super) fn outcome(&self, sent: jiff::Timestamp) -> Result<Outcome> {
        let state = self.abandon_unless_closing();
        let known = self.full_fmri();
        let candidates = match (&known, &state) {
            (Some(fmri), _) => vec![fmri.clone()],
            (None, State::Ended) => self.possible_fmris(sent)?,
            // An earlier publication of the same content must not pass for this one.
            (None, _) => Vec::new(),
        };
        for fmri in candidates {
            if self.is_stored_as(&fmri)? {
                return Ok(Outcome::Published(fmri));
            }
        }
        Ok(match state {
            State::WasOpen => Outcome::NotPublished,
            State::Ended if known.is_some() => Outcome::NotPublished,
            State::Ended | State::Unknown => Outcome::Unknown,
        })
    }

    /// Waits for a `close` that is still under way, and keeps one that is yet to arrive from publishing.
    fn abandon_unless_closing(&self) -> State {
        let (connection, start) = (&self.depot.connection, Instant::now());
        loop {
            let Ok(request) = connection.authorized(Request::get(self.url("abandon/0")).hiding(&self.id)) else {
                return State::Unknown;
            };
            let Ok(response) = connection.client.send(&request) else { return State::Unknown };
            let status = response.status();
            match (status, refusal::is_being_closed(response.into_refusal().message())) {
                (200, _) => return State::WasOpen,
                (400, false) => return State::Ended,
                (400, true) if connection.client.commit_timeout().is_none_or(|limit| start.elapsed() < limit) => {}
                _ => return State::Unknown,
            }
            sleep_with_jitter((start.elapsed() / 4).clamp(Duration::from_millis(500), Duration::from_secs(15)));
        }
    }

    /// The package's FMRI, if it has its timestamp already. pkg5's depot gives it one at once, and puts it in the id.
    fn full_fmri(&self) -> Option<Fmri> {
        let has_time = |fmri: &Fmri| fmri.version().is_some_and(|version| version.timestamp().is_some());
        if has_time(self.content.fmri) {
            return Some(self.content.fmri.with_publisher(self.content.publisher.clone()));
        }
        let id = percent_encoding::percent_decode_str(&self.id).decode_utf8().ok()?;
        id.split_once('_')?.1.parse().ok().filter(has_time)
    }

    /// The FMRIs that the depot may have given the package as it closed the transaction, newest first.
    fn possible_fmris(&self, sent: jiff::Timestamp) -> Result<Vec<Fmri>> {
        let Content { publisher, fmri, listed, .. } = *self.content;
        let Some(version) = fmri.version() else { return Ok(Vec::new()) };
        let times: Vec<Timestamp> = if listed {
            self.depot.clear_cached_lists();
            let stored = self.depot.stored_versions(publisher, fmri.name())?;
            stored.iter().filter(|it| it.short() == version.short()).filter_map(|it| it.timestamp()).collect()
        } else {
            let seconds = sent.as_second() - CLOCK_SKEW..=jiff::Timestamp::now().as_second() + CLOCK_SKEW;
            seconds.map(Timestamp::from_unix).collect()
        };
        let fmri = fmri.with_publisher(publisher.clone());
        Ok(times.into_iter().rev().map(|time| fmri.with_version(version.at(Some(time)))).collect())
    }

    /// Whether the depot has a package with all the actions that were sent.
    fn is_stored_as(&self, fmri: &Fmri) -> Result<bool> {
        let object = Object::Manifest(self.content.publisher, fmri);
        // No cache on the way may answer.
        self.depot.mark_corrupt(object);
        let Some((bytes, _)) = self.depot.read(object)? else { return Ok(false) };
        let sent = comparable(Manifest::parse(fmri.name(), self.content.actions)?);
        Ok(sent.is_subset(&comparable(Manifest::read(fmri.name(), &bytes)?)))
    }
}

/// The actions, without what a depot rewrites to describe the compressed bytes that it holds.
fn comparable(manifest: Manifest) -> HashSet<String> {
    let mut lines = HashSet::new();
    for mut action in manifest.actions {
        action.retain(|name, _| !matches!(name, attr::CHASH | attr::CSIZE | attr::CONTENT_HASH));
        lines.insert(action.to_string());
    }
    lines
}

fn required_header(url: &str, response: Response, name: &str) -> Result<String> {
    let value = response.header(name).map(str::to_owned);
    response.discard();
    value.ok_or_else(|| RepoError::Refused(format!("the answer to `{url}` has no {name}")))
}
