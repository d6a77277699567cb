//! Reading what a merge's destination has.

use std::collections::BTreeMap;

use fatpkg_manifest::attr::setting;
use fatpkg_manifest::lineage::SOURCE_SUFFIX;
use fatpkg_manifest::{Fmri, Publisher, Timestamp};

use super::history::Stored;
use super::select::Job;
use crate::error::Result;
use crate::labels::may_be_label;
use crate::{CatalogEntry, Repository};

/// A destination's catalogs, of the publishers that are being merged, or that a group may pin.
pub(super) struct HeldCatalogs<'r> {
    repository: &'r Repository,
    catalogs: BTreeMap<Publisher, Vec<CatalogEntry>>,
    /// Whether to look for packages that the catalogs lack too. That takes a listing for each name, so it is left until
    /// a commit has found something new.
    pub(super) with_unlisted: bool,
}

impl<'r> HeldCatalogs<'r> {
    pub(super) fn read(repository: &'r Repository, jobs: &[Job]) -> Result<Self> {
        let mut catalogs = BTreeMap::new();
        for publisher in repository.publishers()? {
            if jobs.iter().any(|job| job.publisher == publisher || job.builds[0].1.fmri.is_group()) {
                let read = if may_be_label(&publisher) { Repository::catalog } else { Repository::manifest_hashes };
                catalogs.insert(publisher.clone(), read(repository, &publisher)?);
            }
        }
        Ok(Self { repository, catalogs, with_unlisted: false })
    }

    fn listed(&self, publisher: &Publisher, name: &str) -> &[CatalogEntry] {
        let all = self.catalogs.get(publisher).map_or(&[][..], Vec::as_slice);
        let rest = &all[all.partition_point(|entry| entry.fmri.name() < name)..];
        &rest[..rest.partition_point(|entry| entry.fmri.name() == name)]
    }

    /// Every version of a name, in the order of their numbers.
    pub(super) fn versions(&self, publisher: &Publisher, name: &str) -> Result<Vec<Stored>> {
        let listed = self.listed(publisher, name);
        if !self.with_unlisted {
            return Ok(listed.iter().map(Stored::from).collect());
        }
        let mut stored = self.repository.backend.stored_versions(publisher, name)?;
        stored.sort();
        let describe = |version| {
            let fmri = Fmri::new(Some(publisher.clone()), name, Some(version))?;
            match listed.binary_search_by(|entry| entry.fmri.cmp(&fmri)) {
                Ok(position) => Ok(Stored::from(&listed[position])),
                Err(_) => Ok(Stored::new(fmri.clone(), &self.repository.manifest(&fmri, None)?)),
            }
        };
        stored.into_iter().map(describe).collect()
    }

    /// When the source that a package was built from was committed, if it is here.
    pub(super) fn source_time(&self, publisher: &Publisher, package: &Stored) -> Option<Timestamp> {
        let named = package.settings.setting(setting::BUILT_FROM)?;
        let name = format!("{}{SOURCE_SUFFIX}", named.split_once(':')?.0);
        let revision = package.lineage.as_ref()?.revision().upstream();
        let sources = self.listed(publisher, &name).iter().filter(|entry| entry.actions.contains(revision));
        sources.map(Stored::from).find(|source| source.shown() == named)?.time()
    }
}
