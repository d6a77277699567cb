//! One transaction on a depot, and finding out how it ended when the answer to its `close` does not say.

use std::collections::{BTreeMap, HashSet};
use std::fs::File;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use fatpkg_manifest::{Fmri, Kind, Manifest, Publisher, Timestamp, attr};
use fatpkg_net::{Request, sleep_with_jitter};
use rayon::prelude::*;

use super::steps::Steps;
use super::{Depot, refusal};
use crate::backend::{Backend, Purpose};
use crate::error::{At, Result};
use crate::layout::Object;
use crate::{PayloadHash, Repository};

/// How far a depot's clock may be from this machine's, in seconds, for a package that no catalog lists to be found.
const CLOCK_SKEW: i64 = 10;

/// What is to be published.
pub(super) struct Content<'a> {
    pub(super) repository: &'a Repository,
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
    steps: Steps<'a>,
}

impl<'a> Transaction<'a> {
    pub(super) fn start(depot: &'a Depot, purpose: Purpose, content: &'a Content<'a>) -> Result<Self> {
        Ok(Self { depot, content, steps: Steps::open(depot, content.fmri, purpose)? })
    }

    /// Sends the actions and their payloads. Returns the hashes of those that waited in the spool.
    pub(super) fn upload(&self) -> Result<Vec<PayloadHash>> {
        let Content { publisher, fmri, actions, .. } = self.content;
        let (manifest, mut waiting) = (Manifest::parse(fmri.name(), actions)?, BTreeMap::new());
        for hash in manifest.actions.iter().flat_map(PayloadHash::all_in).flatten() {
            if let Some(path) = self.depot.spool.path_of(publisher, &hash) {
                waiting.insert(hash, path);
            }
        }
        if self.takes_manifests()? {
            waiting.iter().par_bridge().try_for_each(|(hash, path)| self.steps.add_payload(hash, path))?;
            self.steps.add_manifest(actions)?;
        } else {
            self.upload_each_action(&manifest)?;
        }
        Ok(waiting.into_keys().collect())
    }

    fn takes_manifests(&self) -> Result<bool> {
        Ok(self.depot.connection.supports("manifest", 1)? && self.depot.connection.supports("file", 1)?)
    }

    /// An older depot takes one action at a time, and wants its content even if it has that already.
    fn upload_each_action(&self, manifest: &Manifest) -> Result<()> {
        let (Content { repository, publisher, .. }, scratch) = (self.content, self.depot.spool.scratch()?);
        for action in &manifest.actions {
            let mut files = Vec::new();
            for payload in crate::Content::all_in(action) {
                let path = scratch.path().join(files.len().to_string());
                let mut file = File::create(&path).at("write", &path)?;
                repository.unpack(publisher, &payload?.however_compressed(), &mut file, &path.to_string_lossy())?;
                files.push(path);
            }
            let (own, chain) = files.split_at(usize::from(action.payload().is_some()).min(files.len()));
            for certificate in chain {
                self.steps.add_certificate(certificate)?;
            }
            self.steps.add_action(action, own.first().map(PathBuf::as_path))?;
        }
        Ok(())
    }

    /// An older depot describes the payloads by itself, which breaks a signature unless it comes to the same words.
    pub(super) fn warn_of_broken_signatures(&self, published: &Fmri) -> Result<()> {
        let Content { repository, publisher, actions, .. } = self.content;
        if self.takes_manifests()? {
            return Ok(());
        }
        let sent = Manifest::parse(published.name(), actions)?;
        if sent.of_kind(Kind::Signature).next().is_none() {
            return Ok(());
        }
        // No cache on the way may answer.
        self.depot.mark_corrupt(Object::Manifest(publisher, published));
        let stored: HashSet<_> = repository.manifest(published, None)?.actions.into_iter().collect();
        if !sent.actions.iter().all(|action| stored.contains(action)) {
            repository.warn(format_args!(
                "the depot has described the payloads of {published} in its own way, so its signatures no longer hold"
            ));
        }
        Ok(())
    }

    pub(super) fn close(&self) -> Result<Fmri> {
        self.steps.close(self.content.listed)
    }

    /// A depot that cannot be reached expires the transaction itself.
    pub(super) fn abandon(&self) {
        let _ = self.steps.abandon();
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
            let Ok(request) = connection.authorized(Request::get(self.steps.url("abandon/0")).hiding(&self.steps.id))
            else {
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
        let id = percent_encoding::percent_decode_str(&self.steps.id).decode_utf8().ok()?;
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
