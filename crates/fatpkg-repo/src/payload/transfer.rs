//! Bringing payloads from other repositories: by hard link, else reflink, else a copy of the compressed bytes.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use fatpkg_manifest::{Manifest, Publisher};
use rayon::prelude::*;
use rustc_hash::FxHashMap;

use super::{Content, Digests, PayloadHash, digest_copy};
use crate::error::{At, Result};
use crate::storage::Sharing;
use crate::{Progress, Repository, Unit};

/// Copies are made durable after about this many bytes, which is the most that an interruption costs.
const BATCH_BYTES: u64 = 128 << 20;

/// A payload that a package from another repository refers to.
#[derive(Clone)]
pub(crate) struct Needed<'s> {
    pub(crate) content: Content,
    pub(crate) source: &'s Repository,
    /// The publisher that has it in the source.
    pub(crate) publisher: Publisher,
    /// What the source's manifest says of the compressed bytes.
    pub(crate) described: Option<Digests>,
    /// The one hash of them that older manifests give, where a copy has to be checked against that.
    pub(crate) chash: Option<Box<str>>,
}

/// How far a file on this machine is checked before it is shared. Whatever is copied is always checked whole.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Scrutiny {
    Size,
    Hash,
}

/// The compressed bytes that a repository really holds.
#[derive(Default)]
pub(crate) struct Held(FxHashMap<Publisher, FxHashMap<PayloadHash, Digests>>);

impl Held {
    pub(crate) fn get(&self, publisher: &Publisher, hash: &PayloadHash) -> Option<&Digests> {
        self.0.get(publisher)?.get(hash)
    }

    /// Makes the actions of `manifest` true to these bytes.
    pub(crate) fn restate(&self, publisher: &Publisher, manifest: &mut Manifest) {
        for action in &mut manifest.actions {
            if let Some(digests) = action.payload().and_then(|hash| self.get(publisher, &hash.parse().ok()?)) {
                digests.describe_stored(action);
            }
        }
    }
}

/// One of each payload, with the publisher that is to get it, in the order of their keys.
pub(crate) fn distinct<'a, 's>(
    wanted: impl Iterator<Item = (&'a Publisher, &'a Needed<'s>)>,
) -> Vec<(&'a Publisher, &'a Needed<'s>)> {
    let mut wanted: Vec<_> = wanted.collect();
    wanted.par_sort_by_key(|(publisher, needed)| (*publisher, needed.content.name()));
    wanted.dedup_by_key(|(publisher, needed)| (*publisher, needed.content.name()));
    wanted
}

enum Arrival {
    Shared(Digests),
    /// The destination had it already, perhaps from another compressor.
    Present,
    /// A copy waits to be adopted.
    Copied(PathBuf, Digests),
}

impl Needed<'_> {
    pub(crate) fn key(&self) -> String {
        self.source.area(&self.publisher).payload(self.content.name())
    }

    fn open(&self) -> Result<(Box<dyn Read + Send>, u64)> {
        self.source.storage.open(&self.key())?.ok_or_else(|| self.source.damaged(&self.key(), "the payload is missing"))
    }

    /// Copies the compressed bytes to a new file, and checks them.
    pub(crate) fn copy_to(&self, copy: &Path) -> Result<Digests> {
        match self.copy_once(copy) {
            Err(crate::RepoError::Damaged { .. }) if self.source.storage.distrust(&self.key()) => self.copy_once(copy),
            result => result,
        }
    }

    fn copy_once(&self, copy: &Path) -> Result<Digests> {
        let (reader, size) = self.open()?;
        let copied = digest_copy(reader.take(size), File::create(copy).at("write", copy)?);
        let (_, digests) = copied.map_err(|source| {
            let place = self.source.storage.describe(&self.key());
            crate::RepoError::Io { verb: "copy", place, source }
        })?;
        self.vouch(copy, digests)
    }

    /// Accepts bytes that are as described. Others were damaged or only compressed again, which their content tells.
    fn vouch(&self, file: &Path, digests: Digests) -> Result<Digests> {
        if self.described.as_ref() != Some(&digests) {
            let packed = (Box::new(File::open(file).at("read", file)?) as Box<dyn Read + Send>, digests.size);
            self.source.unpack_from(&self.key(), packed, &self.content, &mut io::sink(), "")?;
        }
        Ok(digests)
    }

    fn examine(&self, file: &Path, scrutiny: Scrutiny) -> Result<Digests> {
        let has_size = |digests: &&Digests| file.metadata().is_ok_and(|it| it.is_file() && it.len() == digests.size);
        if let Some(described) = self.described.as_ref().filter(|_| scrutiny == Scrutiny::Size).filter(has_size) {
            return Ok(described.clone());
        }
        self.vouch(file, digest_copy(self.open()?.0, io::sink()).at("read", file)?.1)
    }

    /// About how many bytes it takes to move.
    pub(crate) fn cost(&self) -> u64 {
        self.described.as_ref().map(|digests| digests.size).or(self.content.size()).unwrap_or_default()
    }
}

impl Repository {
    /// Brings in whichever of the [`distinct`] payloads this repository lacks. Those that arrive whole are kept even
    /// if others fail, so that the next attempt need not fetch them again.
    pub(crate) fn bring_payloads(
        &self,
        wanted: &[(&Publisher, &Needed<'_>)],
        scrutiny: Scrutiny,
        progress: &dyn Progress,
    ) -> Result<Held> {
        progress.stage(
            "Transferring",
            wanted.iter().map(|(_, needed)| needed.cost()).fold(0, u64::saturating_add),
            Unit::Bytes,
        );
        let (mut held, mut rest) = (Held::default(), wanted);
        while !rest.is_empty() {
            let mut total = 0u64;
            let fitting = rest.iter().take_while(|(_, needed)| {
                total = total.saturating_add(needed.cost());
                total <= BATCH_BYTES
            });
            let batch;
            (batch, rest) = rest.split_at(fitting.count().max(1));
            let sources: Vec<_> = batch.iter().map(|(_, needed)| needed.source).collect();
            let brought = self.widened(&sources, || self.bring_batch(batch, scrutiny, progress))?;
            for ((publisher, needed), digests) in batch.iter().zip(brought) {
                held.0.entry((*publisher).clone()).or_default().insert(needed.content.name().clone(), digests);
            }
        }
        Ok(held)
    }

    fn bring_batch(
        &self,
        batch: &[(&Publisher, &Needed<'_>)],
        scrutiny: Scrutiny,
        progress: &dyn Progress,
    ) -> Result<Vec<Digests>> {
        let scratch = self.storage.scratch()?;
        let key_of = |number: usize| self.area(batch[number].0).payload(batch[number].1.content.name());
        let failure = std::sync::OnceLock::new();
        let bring = |(number, (_, needed)): (usize, &(&Publisher, &Needed<'_>))| {
            failure.get().is_none().then_some(())?;
            let arrival = self.bring(needed, &key_of(number), scrutiny, || scratch.path().join(number.to_string()));
            progress.advance(needed.cost());
            arrival.map_err(|error| failure.set(error)).ok()
        };
        let mut arrivals: Vec<Option<Arrival>> = batch.par_iter().enumerate().map(bring).collect();
        let copies = arrivals.iter().enumerate().filter_map(|(number, arrival)| match arrival {
            Some(Arrival::Copied(file, _)) => Some((number, (file.clone(), key_of(number)))),
            _ => None,
        });
        let (numbers, files): (Vec<_>, Vec<_>) = copies.unzip();
        let adopted = self.storage.adopt(&files);
        failure.into_inner().map_or(Ok(()), Err)?;
        for (number, _) in numbers.into_iter().zip(adopted?).filter(|(_, taken)| !taken) {
            arrivals[number] = Some(Arrival::Present);
        }
        let measure = |(number, arrival)| match arrival {
            Some(Arrival::Shared(digests) | Arrival::Copied(_, digests)) => Ok(digests),
            _ => self.present_digests(&key_of(number), batch[number].1),
        };
        arrivals.into_par_iter().enumerate().map(measure).collect()
    }

    /// The digests of a payload that was here before. Unless they are the source's, its content is checked.
    fn present_digests(&self, key: &str, needed: &Needed<'_>) -> Result<Digests> {
        let missing = || self.damaged(key, "the payload is missing");
        let digests = self.stored_digests(key)?.ok_or_else(missing)?;
        if needed.described.as_ref() != Some(&digests) {
            self.unpack_from(key, self.storage.open(key)?.ok_or_else(missing)?, &needed.content, &mut io::sink(), "")?;
        }
        Ok(digests)
    }

    fn bring(&self, needed: &Needed<'_>, to: &str, scrutiny: Scrutiny, copy: impl Fn() -> PathBuf) -> Result<Arrival> {
        let is_present = || self.storage.size(to).map(|size| size.is_some());
        let local = needed.source.storage.local_path(&needed.key()).filter(|_| self.storage.local_path(to).is_some());
        if (local.is_none() || scrutiny == Scrutiny::Hash) && is_present()? {
            return Ok(Arrival::Present);
        }
        if let Some(file) = local {
            let digests = needed.examine(&file, scrutiny)?;
            match self.storage.share(&file, to)? {
                Sharing::Shared => return Ok(Arrival::Shared(digests)),
                Sharing::Impossible if !is_present()? => {}
                _ => return Ok(Arrival::Present),
            }
            if reflink_copy::reflink(&file, copy()).is_ok() {
                return Ok(Arrival::Copied(copy(), digests));
            }
        }
        if let (Some(own), Some(source), Some(described)) =
            (self.storage.bucket(), needed.source.storage.bucket(), &needed.described)
            && own.copy_from(source, &needed.key(), to, described, scrutiny)?
        {
            return Ok(Arrival::Shared(described.clone()));
        }
        needed.copy_to(&copy()).map(|digests| Arrival::Copied(copy(), digests))
    }
}
