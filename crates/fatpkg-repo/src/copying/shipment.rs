//! Packages on their way: manifests that have been read and checked, and the payloads that they need.

use std::collections::{BTreeMap, BTreeSet};

use fatpkg_manifest::{Fmri, Kind, Manifest, Publisher, text};
use rayon::prelude::*;

use crate::commit::{NewPackage, Stamp};
use crate::error::{RepoError, Result};
use crate::payload::Digests;
use crate::payload::transfer::{Needed, Scrutiny, distinct};
use crate::storage::Hold;
use crate::{CatalogEntry, Content, PayloadHash, Progress, Repository, Unit};

/// Changes a manifest on its way, or says in a sentence why it cannot.
pub type Transform<'a> = dyn Fn(&Fmri, Manifest) -> Result<Manifest, String> + Sync + 'a;

/// How much is to be moved.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Volume {
    /// The number of payloads.
    pub files: u64,
    /// Their compressed size, as far as the manifests give it.
    pub bytes: u64,
}

/// Packages that are ready to be received or exported.
pub struct Shipment<'s> {
    pub(super) parcels: Vec<Parcel<'s>>,
}

pub(super) struct Parcel<'s> {
    /// In the destination.
    pub(super) publisher: Publisher,
    pub(super) package: NewPackage,
    pub(super) payloads: Vec<Needed<'s>>,
    pub(super) is_signed: bool,
    pub(super) dropped_signatures: bool,
}

impl Needed<'_> {
    /// Whether the manifest says something of the compressed bytes that is not true of `held`.
    pub(super) fn misdescribes(&self, held: Option<&Digests>) -> bool {
        match (&self.described, held) {
            (Some(described), _) => Some(described) != held,
            (None, Some(held)) => self.chash.as_deref().is_some_and(|chash| chash != held.sha1),
            (None, None) => false,
        }
    }
}

impl<'s> Shipment<'s> {
    /// Reads the manifests of `entries` from `source`, but for those that `destination` has already.
    pub fn prepare(
        source: &'s Repository,
        mut entries: Vec<CatalogEntry>,
        destination: Option<&Repository>,
        transform: Option<&Transform<'_>>,
        progress: &dyn Progress,
    ) -> Result<Self> {
        let mut present = BTreeSet::new();
        if let Some(destination) = destination {
            for publisher in destination.publishers()? {
                present.extend(destination.packages(&publisher)?);
            }
        }
        entries.retain(|entry| transform.is_some() || !present.contains(&entry.fmri));
        progress.stage("Reading manifests", entries.len() as u64, Unit::Items);
        let read = |entry| Parcel::read(source, entry, transform).inspect(|_| progress.advance(1));
        let mut parcels: Vec<Parcel<'_>> =
            source.widened(&[], || entries.par_iter().map(read).collect::<Result<_>>())?;
        parcels.retain(|parcel| !present.contains(&parcel.package.fmri));
        let mut seen = BTreeSet::new();
        if let Some(twice) = parcels.iter().map(|parcel| &parcel.package.fmri).find(|fmri| !seen.insert(*fmri)) {
            return Err(RepoError::Refused(format!("the transforms make two packages into {twice}")));
        }
        Ok(Self { parcels })
    }

    /// The packages, as the destination will name them.
    pub fn packages(&self) -> impl ExactSizeIterator<Item = &Fmri> {
        self.parcels.iter().map(|parcel| &parcel.package.fmri)
    }

    /// The payloads that `destination` lacks, or all of them.
    pub fn volume(&self, destination: Option<&Repository>) -> Result<Volume> {
        let measure = |(publisher, needed): (&Publisher, &Needed<'_>)| {
            let held = destination.map(|it| it.storage.size(&it.area(publisher).payload(needed.content.name())));
            Ok(held.transpose()?.flatten().is_none().then(|| needed.cost()))
        };
        let measure_all = || self.payloads().into_par_iter().map(measure).collect::<Result<Vec<Option<u64>>>>();
        let sizes = destination.map_or_else(measure_all, |destination| destination.widened(&[], measure_all))?;
        let sizes = sizes.into_iter().flatten();
        Ok(Volume { files: sizes.clone().count() as u64, bytes: sizes.fold(0, u64::saturating_add) })
    }

    /// Fetches the payloads that `destination` lacks into `cache`, and takes them from there from now on.
    pub fn cache_in(
        &mut self,
        cache: &'s Repository,
        destination: Option<&Repository>,
        progress: &dyn Progress,
    ) -> Result<()> {
        let mut lacking = Vec::new();
        for (publisher, needed) in self.payloads() {
            let held = destination.map(|it| it.storage.size(&it.area(publisher).payload(needed.content.name())));
            lacking.extend(held.transpose()?.flatten().is_none().then_some((&needed.publisher, needed)));
        }
        let _session = cache.begin(Hold::Shared)?;
        let held = cache.bring_payloads(&distinct(lacking.into_iter()), Scrutiny::Hash, progress)?;
        for needed in self.parcels.iter_mut().flat_map(|parcel| &mut parcel.payloads) {
            if held.get(&needed.publisher, needed.content.name()).is_some() {
                needed.source = cache;
            }
        }
        Ok(())
    }

    pub(super) fn payloads(&self) -> Vec<(&Publisher, &Needed<'s>)> {
        distinct(self.parcels.iter().flat_map(|parcel| parcel.payloads.iter().map(|it| (&parcel.publisher, it))))
    }
}

impl<'s> Parcel<'s> {
    fn read(source: &'s Repository, entry: &CatalogEntry, transform: Option<&Transform<'_>>) -> Result<Self> {
        let (fmri, area) = (&entry.fmri, source.area_of(&entry.fmri)?);
        let file = source.storage.describe(&area.manifest(fmri));
        let bytes = source.manifest_bytes(fmri, entry.manifest_hash.as_deref())?;
        let mut manifest = Manifest::parse(&file, &text::decode(&file, &bytes)?)?;
        let body = String::from_utf8(bytes).map_err(|_| source.damaged(&area.manifest(fmri), "it is not UTF-8"))?;
        let is_signed = manifest.of_kind(Kind::Signature).next().is_some();
        // Only a merge leaves such a record, and a merge always declares a variant.
        let is_fat = manifest.of_kind(Kind::Set).any(|action| action.key().starts_with("variant."));
        let provenance = match is_fat && transform.is_none() {
            true => source.storage.read(&area.provenance(fmri))?.map(|(bytes, _)| bytes),
            false => None,
        };
        let mut package = NewPackage { fmri: fmri.clone(), stamp: Stamp::Copied, body, provenance };
        if let Some(transform) = transform {
            (package, manifest) = transformed(fmri, manifest, transform)?;
        }

        let mut payloads = BTreeMap::new();
        for action in &manifest.actions {
            for (position, content) in Content::all_in(action).enumerate() {
                let content = content.map_err(|error| action.problem(error))?;
                let own = Some(action).filter(|_| position == 0 && action.payload().is_some());
                payloads.entry(content.name().clone()).or_insert_with(|| Needed {
                    content,
                    source,
                    publisher: area.publisher.clone(),
                    described: own.and_then(Digests::of_stored),
                    chash: own.and_then(|action| action.get("chash")).map(Box::from),
                });
            }
        }
        Ok(Self {
            publisher: package.fmri.publisher().unwrap_or(&area.publisher).clone(),
            package,
            payloads: payloads.into_values().collect(),
            is_signed: is_signed && transform.is_none(),
            dropped_signatures: is_signed && transform.is_some(),
        })
    }
}

fn transformed(fmri: &Fmri, mut manifest: Manifest, transform: &Transform<'_>) -> Result<(NewPackage, Manifest)> {
    let refuse = |reason: String| RepoError::Refused(format!("cannot transform {fmri}: {reason}"));
    manifest.actions.retain(|action| action.kind() != Kind::Signature);
    manifest.set_fmri(fmri);
    let known: BTreeSet<PayloadHash> = manifest.actions.iter().flat_map(PayloadHash::all_in).flatten().collect();
    let mut manifest = transform(fmri, manifest).map_err(refuse)?;
    let is_known = |hash: &str| hash.parse().is_ok_and(|hash| known.contains(&hash));
    if let Some(new) = manifest.actions.iter().find(|it| it.kind().has_payload() && !it.payload().is_some_and(is_known))
    {
        return Err(refuse(format!("a transform cannot add content, as `{new}` does")));
    }
    manifest.problems().or(()).map_err(|problems| refuse(problems.to_string()))?;
    manifest.settle_flavors();
    let mut renamed = manifest.fmri().map_err(|problem| refuse(problem.message))?;
    if let (None, Some(publisher)) = (renamed.publisher(), fmri.publisher()) {
        renamed = renamed.with_publisher(publisher.clone());
    }
    let version = renamed.version().ok_or_else(|| refuse("pkg.fmri has lost its version".into()))?;
    // With the source's timestamp, a second run finds the package already there.
    renamed = renamed.with_version(version.at(version.timestamp().or(fmri.version().and_then(|it| it.timestamp()))));
    manifest.set_fmri(&renamed);
    Ok((NewPackage { fmri: renamed, stamp: Stamp::Copied, body: manifest.to_string(), provenance: None }, manifest))
}
