//! Copying payloads from other repositories: by hard link, else reflink, else a copy of the compressed bytes.

use std::fs::{File, Metadata};
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use fatpkg_manifest::{Manifest, Publisher};
use rayon::prelude::*;
use rustc_hash::FxHashMap;

use super::{Content, Digests, PayloadHash, digest_copy};
use crate::backend::{NewPayload, Session};
use crate::error::{At, RepoError, Result};
use crate::layout::Object;
use crate::store::{CopySource, LinkOutcome, VerifyLevel};
use crate::{Progress, Repository, Unit};

/// Copies are made durable after about this many bytes, which is the most that an interruption costs.
const BATCH_BYTES: u64 = 128 << 20;

/// A payload that a package from another repository refers to.
#[derive(Clone)]
pub(crate) struct PayloadRef<'s> {
    pub(crate) content: Content,
    pub(crate) source: &'s Repository,
    /// The publisher that has it in the source.
    pub(crate) publisher: Publisher,
    /// What the source's manifest says of the compressed bytes.
    pub(crate) described: Option<Digests>,
    /// The one hash of them that older manifests give, where a copy has to be checked against that.
    pub(crate) chash: Option<Box<str>>,
}

/// The compressed bytes that a repository really holds.
#[derive(Default)]
pub(crate) struct StoredPayloads(FxHashMap<Publisher, FxHashMap<PayloadHash, Digests>>);

impl StoredPayloads {
    pub(crate) fn get(&self, publisher: &Publisher, hash: &PayloadHash) -> Option<&Digests> {
        self.0.get(publisher)?.get(hash)
    }

    /// Makes the actions of `manifest` true to these bytes.
    pub(crate) fn update_actions(&self, publisher: &Publisher, manifest: &mut Manifest) {
        for action in &mut manifest.actions {
            if let Some(Ok(hash)) = action.payload().map(str::parse)
                && let Some(digests) = self.get(publisher, &hash)
            {
                digests.describe_stored(action);
            }
        }
    }
}

/// One of each payload, with the publisher that is to get it, in the order of their keys.
pub(crate) fn distinct<'a, 's>(
    wanted: impl Iterator<Item = (&'a Publisher, &'a PayloadRef<'s>)>,
) -> Vec<(&'a Publisher, &'a PayloadRef<'s>)> {
    let mut wanted: Vec<_> = wanted.collect();
    wanted.par_sort_by_key(|(publisher, needed)| (*publisher, needed.content.name()));
    wanted.dedup_by_key(|(publisher, needed)| (*publisher, needed.content.name()));
    wanted
}

/// How a payload got to the destination.
enum CopyOutcome {
    /// By a link, or a copy on the server.
    Stored(Digests),
    /// The destination had it already, perhaps from another compressor.
    Present,
    /// A copy waits in the scratch directory.
    Staged(Digests),
}

impl PayloadRef<'_> {
    /// What it is in its source.
    fn object(&self) -> Object<'_> {
        Object::Payload(&self.publisher, self.content.name())
    }

    /// Copies the compressed bytes to a new file, and checks them.
    pub(crate) fn copy_to(&self, copy: &Path) -> Result<Digests> {
        let result = self.copy_once(copy);
        if matches!(result, Err(RepoError::Damaged { .. })) && self.source.backend.mark_corrupt(self.object()) {
            tracing::debug!(hash = %self.content.name(), "fetching a payload again, since its content was wrong");
            return self.copy_once(copy);
        }
        result
    }

    fn copy_once(&self, copy: &Path) -> Result<Digests> {
        let (reader, size) = self.source.open_payload(self.object(), &self.content)?;
        let copied = digest_copy(reader.take(size), File::create(copy).at("write", copy)?);
        let (_, digests) = copied.map_err(|source| RepoError::Io {
            verb: "copy",
            place: self.source.backend.describe(self.object()),
            source,
        })?;
        self.check_content(copy, &digests)?;
        Ok(digests)
    }

    /// Accepts bytes that are as described. Others were damaged or only compressed again, which their content tells.
    fn check_content(&self, file: &Path, digests: &Digests) -> Result<()> {
        if self.described.as_ref() == Some(digests) {
            return Ok(());
        }
        let packed = File::open(file).at("read", file)?;
        self.source.unpack_from(self.object(), (packed, digests.size), &self.content, &mut io::sink(), "")
    }

    /// Checks the source's own file, before it is linked.
    fn verify_file(&self, file: &Path, info: &Metadata, verify: VerifyLevel) -> Result<Digests> {
        if verify == VerifyLevel::Size
            && let Some(described) = &self.described
            && info.is_file()
            && info.len() == described.size
        {
            return Ok(described.clone());
        }
        let (reader, _) = self.source.open_payload(self.object(), &self.content)?;
        let (_, digests) = digest_copy(reader, io::sink()).at("read", file)?;
        self.check_content(file, &digests)?;
        Ok(digests)
    }

    /// About how many bytes it takes to move.
    pub(crate) fn cost(&self) -> u64 {
        self.described.as_ref().map(|digests| digests.size).or(self.content.size()).unwrap_or_default()
    }
}

/// How many of these payloads make the next batch. One that is larger than a batch goes alone.
fn batch_length(payloads: &[(&Publisher, &PayloadRef<'_>)]) -> usize {
    let mut total = 0u64;
    for (count, (_, needed)) in payloads.iter().enumerate() {
        total = total.saturating_add(needed.cost());
        if total > BATCH_BYTES {
            return count.max(1);
        }
    }
    payloads.len()
}

impl Repository {
    /// Copies in whichever of the [`distinct`] payloads this repository lacks. Those that arrive whole are kept even
    /// if others fail, so that the next attempt need not fetch them again.
    pub(crate) fn copy_payloads(
        &self,
        session: &dyn Session,
        wanted: &[(&Publisher, &PayloadRef<'_>)],
        verify: VerifyLevel,
        progress: &dyn Progress,
    ) -> Result<StoredPayloads> {
        let total = wanted.iter().map(|(_, needed)| needed.cost()).fold(0, u64::saturating_add);
        progress.stage("Transferring", total, Unit::Bytes);
        let (copier, mut held, mut rest) =
            (Copier { destination: self, session, verify }, StoredPayloads::default(), wanted);
        while !rest.is_empty() {
            let batch;
            (batch, rest) = rest.split_at(batch_length(rest));
            let sources: Vec<_> = batch.iter().map(|(_, needed)| needed.source).collect();
            let copied = self.with_io_pool_for(&sources, || copier.copy_batch(batch, progress))?;
            for ((publisher, needed), digests) in batch.iter().zip(copied) {
                held.0.entry((*publisher).clone()).or_default().insert(needed.content.name().clone(), digests);
            }
        }
        Ok(held)
    }
}

struct Copier<'a> {
    destination: &'a Repository,
    session: &'a dyn Session,
    verify: VerifyLevel,
}

impl Copier<'_> {
    /// Gives the digests of what the destination then holds for each payload.
    fn copy_batch(&self, batch: &[(&Publisher, &PayloadRef<'_>)], progress: &dyn Progress) -> Result<Vec<Digests>> {
        let scratch = self.session.scratch()?;
        let staged_path = |number: usize| scratch.path().join(number.to_string());
        // After the first failure no more are started, but those that have arrived are still stored.
        let first_error = OnceLock::new();
        let copy = |(number, (publisher, needed)): (usize, &(&Publisher, &PayloadRef<'_>))| {
            if first_error.get().is_some() {
                return None;
            }
            let result = self.copy_one(publisher, needed, || staged_path(number));
            progress.advance(needed.cost());
            match result {
                Ok(outcome) => Some(outcome),
                Err(error) => {
                    first_error.get_or_init(|| error);
                    None
                }
            }
        };
        let mut outcomes: Vec<Option<CopyOutcome>> = batch.par_iter().enumerate().map(copy).collect();

        let (mut numbers, mut staged) = (Vec::new(), Vec::new());
        for (number, (publisher, needed)) in batch.iter().enumerate() {
            if let Some(CopyOutcome::Staged(_)) = outcomes[number] {
                numbers.push(number);
                staged.push(NewPayload { file: staged_path(number), publisher, hash: needed.content.name().clone() });
            }
        }
        let added = self.session.add_payloads(&staged);
        if let Some(error) = first_error.into_inner() {
            return Err(error);
        }
        for (number, was_added) in numbers.into_iter().zip(added?) {
            if !was_added {
                // Another writer stored it meanwhile.
                outcomes[number] = Some(CopyOutcome::Present);
            }
        }
        let digests = |(outcome, (publisher, needed)): (_, &(&Publisher, &PayloadRef<'_>))| match outcome {
            Some(CopyOutcome::Stored(digests) | CopyOutcome::Staged(digests)) => Ok(digests),
            _ => self.present_digests(publisher, needed),
        };
        outcomes.into_par_iter().zip(batch).map(digests).collect()
    }

    /// The digests of a payload that was here before. Unless they are the source's, its content is checked.
    fn present_digests(&self, publisher: &Publisher, needed: &PayloadRef<'_>) -> Result<Digests> {
        let (destination, payload) = (self.destination, Object::Payload(publisher, needed.content.name()));
        let digests = destination
            .stored_digests(payload)?
            .ok_or_else(|| destination.damaged(payload, "the payload is missing"))?;
        if needed.described.as_ref() != Some(&digests) {
            destination.check_payload(publisher, &needed.content.clone().however_compressed())?;
        }
        Ok(digests)
    }

    /// The source's own file, if the destination could share it. A link has the same mode, which must let all the
    /// destination's readers in.
    fn linkable_file(&self, needed: &PayloadRef<'_>) -> Result<Option<(PathBuf, Metadata)>> {
        if self.destination.has_local_files()
            && let Some(file) = needed.source.backend.local_path(needed.object())
            && let Ok(info) = file.metadata()
            && self.session.reader_bits()? & !info.mode() == 0
        {
            return Ok(Some((file, info)));
        }
        Ok(None)
    }

    /// Takes the cheapest way that works.
    fn copy_one(
        &self,
        publisher: &Publisher,
        needed: &PayloadRef<'_>,
        staged_path: impl Fn() -> PathBuf,
    ) -> Result<CopyOutcome> {
        let (backend, payload) = (&self.destination.backend, Object::Payload(publisher, needed.content.name()));
        let local = self.linkable_file(needed)?;
        // Trying a link finds out as much as asking would, so asking first pays only if it saves reading the payload.
        if (local.is_none() || self.verify == VerifyLevel::Hash) && backend.size(payload)?.is_some() {
            return Ok(CopyOutcome::Present);
        }
        if let Some((file, info)) = local {
            let digests = needed.verify_file(&file, &info, self.verify)?;
            match self.session.link_payload(&file, payload)? {
                LinkOutcome::Linked => return Ok(CopyOutcome::Stored(digests)),
                LinkOutcome::Unsupported if backend.size(payload)?.is_none() => {}
                LinkOutcome::Unsupported | LinkOutcome::Exists => return Ok(CopyOutcome::Present),
            }
            if reflink_copy::reflink(&file, staged_path()).is_ok() {
                return Ok(CopyOutcome::Staged(digests));
            }
        }
        if let Some(expected) = &needed.described {
            let (location, key) = (needed.source.location(), needed.source.key(needed.object()));
            if self.session.copy_on_server(&CopySource { location, key, expected, verify: self.verify }, payload)? {
                return Ok(CopyOutcome::Stored(expected.clone()));
            }
        }
        Ok(CopyOutcome::Staged(needed.copy_to(&staged_path())?))
    }
}
