//! Packages on their way: manifests that have been read and checked, and the payloads that they need.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use fatpkg_manifest::lineage::{Lineage, shown_name};
use fatpkg_manifest::{Fmri, Kind, Manifest, Publisher, attr, text};
use rayon::prelude::*;

use super::SourcePublishers;
use crate::backend::{NewPackage, Stamp};
use crate::error::{RepoError, Result};
use crate::labels::may_be_label;
use crate::layout::Object;
use crate::payload::Digests;
use crate::payload::copy::{PayloadRef, distinct};
use crate::store::VerifyLevel;
use crate::{CatalogEntry, Content, PayloadHash, Progress, Repository, RepositoryVersion, Unit};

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
pub struct Transfer<'s> {
    pub(super) items: Vec<TransferItem<'s>>,
    pub(super) publishers: SourcePublishers,
}

pub(super) struct TransferItem<'s> {
    /// In the destination.
    pub(super) publisher: Publisher,
    pub(super) package: NewPackage,
    pub(super) payloads: Vec<PayloadRef<'s>>,
    pub(super) is_signed: bool,
    pub(super) dropped_signatures: bool,
}

impl PayloadRef<'_> {
    /// Whether the manifest says something of the compressed bytes that is not true of `held`.
    pub(super) fn misdescribes(&self, held: Option<&Digests>) -> bool {
        match (&self.described, held) {
            (Some(described), _) => Some(described) != held,
            (None, Some(held)) => self.chash.as_deref().is_some_and(|chash| chash != held.sha1),
            (None, None) => false,
        }
    }
}

impl<'s> Transfer<'s> {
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
        let read = |entry| {
            let item = TransferItem::read(source, entry, transform)?;
            progress.advance(1);
            Ok(item)
        };
        let mut items: Vec<TransferItem<'_>> =
            source.with_io_pool(|| entries.par_iter().map(read).collect::<Result<_>>())?;
        items.retain(|item| !present.contains(&item.package.fmri));
        let mut seen = BTreeSet::new();
        for fmri in items.iter().map(|item| &item.package.fmri) {
            if !seen.insert(fmri) {
                return Err(RepoError::Refused(format!("the transforms make two packages into {fmri}")));
            }
        }
        let mut publishers = SourcePublishers::default();
        publishers.add(source)?;
        let transfer = Self { items, publishers };
        if let Some(destination) = destination {
            transfer.check_full_versions(source, destination)?;
        }
        Ok(transfer)
    }

    /// Refuses a package on a label whose full version `destination` has for one that did not come from `source`.
    pub(super) fn check_full_versions(&self, source: &Repository, destination: &Repository) -> Result<()> {
        let mut arriving = BTreeMap::new();
        for NewPackage { fmri, body, .. } in self.items.iter().map(|item| &item.package) {
            if fmri.publisher().is_some_and(may_be_label)
                && body.contains(attr::setting::LINEAGE)
                && let Some(version) = Lineage::of(fmri, &Manifest::parse_kinds(fmri.name(), body, &[Kind::Set])?)
            {
                arriving.insert((fmri.name(), version), fmri);
            }
        }
        let labels: BTreeSet<&Publisher> = arriving.values().filter_map(|fmri| fmri.publisher()).collect();
        if labels.is_empty() {
            return Ok(());
        }
        for publisher in destination.publishers()?.iter().filter(|publisher| labels.contains(publisher)) {
            for held in destination.catalog(publisher)? {
                if let Some((version, _)) = held.labelled()
                    && arriving.get(&(held.fmri.name(), version.clone())).is_some_and(|own| **own != held.fmri)
                    && source.lacks_any([&held.fmri])
                {
                    let version = format!("{}={version}", shown_name(held.fmri.name()));
                    return Err(RepoError::FullVersionTaken { repository: destination.name(), version });
                }
            }
        }
        Ok(())
    }

    /// A package of another publisher than the source's default, which has that name too.
    pub(super) fn contested_name(&self) -> Option<Fmri> {
        let default = self.publishers.default_publisher()?;
        let (own, others): (Vec<_>, Vec<_>) = self.packages().partition(|fmri| fmri.publisher() == Some(default));
        let names: BTreeSet<&str> = own.into_iter().map(Fmri::name).collect();
        others.into_iter().find(|fmri| names.contains(fmri.name())).cloned()
    }

    /// The packages, as the destination will name them.
    pub fn packages(&self) -> impl ExactSizeIterator<Item = &Fmri> {
        self.items.iter().map(|item| &item.package.fmri)
    }

    /// The payloads that `destination` lacks, or all of them.
    pub fn volume(&self, destination: Option<&Repository>) -> Result<Volume> {
        let mut payloads = self.payloads();
        if let Some(destination) = destination {
            payloads = missing_from(destination, payloads)?;
        }
        let bytes = payloads.iter().map(|(_, needed)| needed.cost()).fold(0, u64::saturating_add);
        Ok(Volume { files: payloads.len() as u64, bytes })
    }

    /// Opens the cache for [`cache_in`](Self::cache_in) that is kept in `directory`, or starts one.
    pub fn open_cache(directory: &Path) -> Result<Repository> {
        let location = directory.join("fatpkg-recv").as_path().into();
        match Repository::open(&location) {
            Err(RepoError::NotARepository(_)) => Repository::create(&location, RepositoryVersion::V4),
            opened => opened,
        }
    }

    /// Fetches the payloads that `destination` lacks into `cache`, and takes them from there from now on.
    pub fn cache_in(
        &mut self,
        cache: &'s Repository,
        destination: Option<&Repository>,
        progress: &dyn Progress,
    ) -> Result<()> {
        let mut missing = self.payloads();
        if let Some(destination) = destination {
            missing = missing_from(destination, missing)?;
        }
        // The cache keeps each under the publisher that has it in the source.
        let wanted = distinct(missing.into_iter().map(|(_, needed)| (&needed.publisher, needed)));
        let held = cache.copy_payloads(&*cache.begin()?, &wanted, VerifyLevel::Hash, progress)?;
        for needed in self.items.iter_mut().flat_map(|item| &mut item.payloads) {
            if held.get(&needed.publisher, needed.content.name()).is_some() {
                needed.source = cache;
            }
        }
        Ok(())
    }

    pub(super) fn payloads(&self) -> Vec<(&Publisher, &PayloadRef<'s>)> {
        distinct(self.items.iter().flat_map(|item| item.payloads.iter().map(|it| (&item.publisher, it))))
    }
}

/// Those of `payloads` that `destination` lacks.
fn missing_from<'a, 's>(
    destination: &Repository,
    payloads: Vec<(&'a Publisher, &'a PayloadRef<'s>)>,
) -> Result<Vec<(&'a Publisher, &'a PayloadRef<'s>)>> {
    let size = |(publisher, needed): &(&Publisher, &PayloadRef<'_>)| {
        destination.backend.size(Object::Payload(publisher, needed.content.name()))
    };
    let sizes: Vec<_> = destination.with_io_pool(|| payloads.par_iter().map(size).collect::<Result<_>>())?;
    Ok(payloads.into_iter().zip(sizes).filter(|(_, size)| size.is_none()).map(|(payload, _)| payload).collect())
}

impl<'s> TransferItem<'s> {
    fn read(source: &'s Repository, entry: &CatalogEntry, transform: Option<&Transform<'_>>) -> Result<Self> {
        let (fmri, publisher) = (&entry.fmri, source.publisher_of(&entry.fmri)?);
        let file = source.backend.describe(Object::Manifest(publisher, fmri));
        let bytes = source.manifest_bytes(fmri, entry.manifest_hash.as_deref())?;
        let mut manifest = Manifest::parse(&file, &text::decode(&file, &bytes)?)?;
        let body = String::from_utf8(bytes)
            .map_err(|_| source.damaged(Object::Manifest(publisher, fmri), "it is not UTF-8"))?;
        let is_signed = manifest.of_kind(Kind::Signature).next().is_some();
        // Only a merge leaves such a record, and a merge always declares a variant.
        let is_fat = manifest.actions.iter().any(fatpkg_manifest::Action::declares_variant);
        let provenance = if is_fat && transform.is_none() {
            source.backend.read(Object::Provenance(publisher, fmri))?.map(|(bytes, _)| bytes)
        } else {
            None
        };
        let mut package = NewPackage { fmri: fmri.clone(), stamp: Stamp::Copied, body, provenance };
        if let Some(transform) = transform {
            (package, manifest) = transformed(fmri, manifest, transform)?;
        }

        let mut payloads = BTreeMap::new();
        for action in &manifest.actions {
            for (position, content) in Content::all_in(action).enumerate() {
                let content = content.map_err(|error| action.problem(error))?;
                // An action describes its own payload, but not the certificates of its chain.
                let own = if position == 0 && action.payload().is_some() { Some(action) } else { None };
                payloads.entry(content.name().clone()).or_insert_with(|| PayloadRef {
                    content,
                    source,
                    publisher: publisher.clone(),
                    described: own.and_then(Digests::of_stored),
                    chash: own.and_then(|action| action.get(attr::CHASH)).map(Box::from),
                });
            }
        }
        Ok(Self {
            publisher: package.fmri.publisher().unwrap_or(publisher).clone(),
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
    manifest.normalize_flavors();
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
