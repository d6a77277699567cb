//! Giving the destination of a merge its payloads: by hard link, else reflink, else a copy of the compressed bytes.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};

use fatpkg_manifest::{Manifest, Publisher};
use rayon::prelude::*;

use super::{Draft, MergeSource};
use crate::commit::NewPackage;
use crate::error::{At, Result};
use crate::payload::Digests;
use crate::storage::Sharing;
use crate::{Content, PayloadHash, Progress, Repository, Unit};

/// A payload of a fat package.
pub(super) struct Needed {
    pub(super) content: Content,
    /// The position of a source that has it.
    pub(super) source: usize,
    /// What that source's manifest, and so the draft, says of the compressed bytes.
    pub(super) described: Option<Digests>,
}

enum Arrival {
    /// The destination has the bytes that the source's manifest describes.
    AsDescribed,
    /// It has other bytes, or the manifest does not say.
    Unknown,
    /// A copy waits to be adopted; the flag says whether it is as described.
    Copied(PathBuf, bool),
}

impl Repository {
    /// Brings in every payload, and returns the packages with their actions true to the bytes that are really held.
    pub(super) fn share_payloads(
        &self,
        drafts: Vec<Draft>,
        sources: &[MergeSource],
        progress: &dyn Progress,
    ) -> Result<Vec<NewPackage>> {
        let mut distinct: BTreeMap<(&Publisher, &PayloadHash), &Needed> = BTreeMap::new();
        for draft in &drafts {
            for (publisher, needed) in draft.package.fmri.publisher().into_iter().cycle().zip(&draft.payloads) {
                distinct.entry((publisher, needed.content.name())).or_insert(needed);
            }
        }
        let distinct: Vec<_> = distinct.into_iter().map(|((publisher, _), needed)| (publisher, needed)).collect();
        let key_of = |(publisher, needed): &(&Publisher, &Needed)| self.area(publisher).payload(needed.content.name());

        progress.stage("Sharing payloads", distinct.len() as u64, Unit::Items);
        let scratch = self.storage.scratch()?;
        let bring = |(number, (publisher, needed)): (usize, &(&Publisher, &Needed))| {
            progress.advance(1);
            self.bring(&sources[needed.source].repository, publisher, needed, &scratch.path().join(number.to_string()))
        };
        let arrivals: Vec<Arrival> = distinct.par_iter().enumerate().map(bring).collect::<Result<_>>()?;
        let copies = distinct.iter().zip(&arrivals).filter_map(|(payload, arrival)| match arrival {
            Arrival::Copied(file, _) => Some((file.clone(), key_of(payload))),
            _ => None,
        });
        let mut adopted = self.storage.adopt(&copies.collect::<Vec<_>>())?.into_iter();
        let as_described = arrivals.iter().map(|arrival| match arrival {
            Arrival::Copied(_, as_described) => adopted.next() == Some(true) && *as_described,
            other => matches!(other, Arrival::AsDescribed),
        });
        let measure = |(payload, as_described): (&(&Publisher, &Needed), bool)| {
            let digests =
                if as_described { payload.1.described.clone() } else { self.stored_digests(&key_of(payload))? };
            Ok(((payload.0.clone(), payload.1.content.name().clone()), digests))
        };
        let held: Held =
            distinct.par_iter().zip(as_described.collect::<Vec<_>>()).map(measure).collect::<Result<_>>()?;
        drafts.into_par_iter().map(|draft| restate(draft, &held)).collect()
    }

    fn bring(&self, source: &Repository, publisher: &Publisher, needed: &Needed, copy: &Path) -> Result<Arrival> {
        let hash = needed.content.name();
        let (from, to) = (source.area(publisher).payload(hash), self.area(publisher).payload(hash));
        let missing = || source.damaged(&from, "the payload is missing");
        let size = source.storage.size(&from)?.ok_or_else(missing)?;
        let as_described = needed.described.as_ref().is_some_and(|digests| digests.size == size);
        if !as_described {
            // It was damaged, or only compressed again; which, only its content can tell.
            source.unpack(publisher, &needed.content, &mut io::sink(), "")?;
        }
        let local = source.storage.local_path(&from);
        match local.as_ref().map_or(Ok(Sharing::Impossible), |file| self.storage.share(file, &to))? {
            Sharing::Shared if as_described => return Ok(Arrival::AsDescribed),
            Sharing::Impossible if self.storage.size(&to)?.is_none() => {}
            _ => return Ok(Arrival::Unknown),
        }
        if local.is_none_or(|file| reflink_copy::reflink(file, copy).is_err()) {
            let (mut reader, _) = source.storage.open(&from)?.ok_or_else(missing)?;
            std::fs::File::create(copy).and_then(|mut file| io::copy(&mut reader, &mut file)).at("write", copy)?;
        }
        Ok(Arrival::Copied(copy.to_owned(), as_described))
    }
}

type Held = rustc_hash::FxHashMap<(Publisher, PayloadHash), Option<Digests>>;

/// Corrects a draft where the destination holds other compressed bytes than it describes.
fn restate(draft: Draft, held: &Held) -> Result<NewPackage> {
    let Draft { mut package, payloads, .. } = draft;
    let digests = |hash: &PayloadHash| held.get(&(package.fmri.publisher()?.clone(), hash.clone()))?.as_ref();
    if payloads.iter().any(|needed| needed.described.as_ref() != digests(needed.content.name())) {
        let mut manifest = Manifest::parse(package.fmri.name(), &package.body)?;
        for action in &mut manifest.actions {
            if let Some(digests) = action.payload().and_then(|hash| digests(&hash.parse().ok()?)) {
                digests.describe_stored(action);
            }
        }
        package.body = manifest.to_string();
    }
    Ok(package)
}
