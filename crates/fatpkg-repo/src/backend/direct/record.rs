//! The commit record, `fatpkg/commit.json`, and the change that it holds while one is pending.

use std::collections::BTreeSet;

use fatpkg_manifest::{Fmri, Publisher};
use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Serialize};

use crate::PayloadHash;
use crate::catalog::Addition;
use crate::error::{RepoError, Result};
use crate::layout::{RECORD, SCRATCH};
use crate::store::{ETag, ReadStore, Swap};

const FORMAT: u32 = 1;

/// `C` is `IgnoredAny` where it only matters whether a change is pending: one can list a whole catalog.
#[derive(Serialize, Deserialize)]
pub(super) struct Record<C = Change> {
    pub(super) format: u32,
    /// Rises with every commit, so that no two states of the record are alike.
    pub(super) sequence: u64,
    pub(super) pending: Option<C>,
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Change {
    /// Microseconds since 1970.
    pub(super) time: i64,
    /// The directory under `fatpkg/tmp` whose numbered files are the manifests of `staged`.
    pub(super) staging: String,
    pub(super) staged: Vec<Fmri>,
    /// To be added to the catalog.
    pub(crate) listed: Vec<Fmri>,
    /// The catalog entries of `listed`, where whoever commits has them at hand.
    #[serde(skip)]
    pub(crate) described: Vec<Addition>,
    /// To leave the catalog and, unless a new manifest is staged for it, the repository.
    pub(crate) removed: Vec<Fmri>,
    /// Payloads that only the removed packages had.
    pub(crate) orphans: Vec<(Publisher, PayloadHash)>,
    /// Publishers whose catalogs start again, with just `listed`.
    pub(crate) rebuilt: Vec<Publisher>,
    /// Files that are the whole new catalog of a rebuilt publisher, in the order to write them. They are staged after
    /// the manifests.
    #[serde(default)]
    pub(super) cloned: Vec<(Publisher, String)>,
}

impl Change {
    /// A change that has a place to stage files.
    pub(crate) fn staging() -> Self {
        let staging = format!("{}-{}", std::process::id(), jiff::Timestamp::now().as_nanosecond());
        Self { staging, ..Self::default() }
    }

    pub(super) fn publishers(&self) -> BTreeSet<&Publisher> {
        self.listed.iter().chain(&self.removed).filter_map(Fmri::publisher).chain(&self.rebuilt).collect()
    }

    /// Whether it frees more room than it takes.
    pub(super) fn only_removes(&self) -> bool {
        !self.removed.is_empty() && self.staged.is_empty() && self.listed.is_empty() && self.rebuilt.is_empty()
    }

    pub(super) fn staged_key(&self, number: usize) -> String {
        format!("{SCRATCH}/{}/{number}", self.staging)
    }
}

impl<C: DeserializeOwned> Record<C> {
    /// The record and its tag. A repository that has had no commit has neither file nor tag.
    fn read_as(store: &dyn ReadStore) -> Result<(Self, Option<ETag>)> {
        #[derive(Deserialize)]
        struct Header {
            format: u32,
        }
        let Some((bytes, tag)) = store.read(RECORD)? else {
            return Ok((Self { format: FORMAT, sequence: 0, pending: None }, None));
        };
        let record = serde_json::from_slice::<Self>(&bytes);
        // A later format need not parse, and must not be taken for damage.
        let format = match &record {
            Ok(record) => record.format,
            Err(_) => serde_json::from_slice::<Header>(&bytes).map_or(FORMAT, |header| header.format),
        };
        if format != FORMAT {
            return Err(RepoError::UnknownFormat { place: store.describe(RECORD), version: format.to_string() });
        }
        Ok((record.map_err(|error| store.damaged(RECORD, &error))?, Some(tag)))
    }
}

impl Record {
    pub(super) fn read(store: &dyn ReadStore) -> Result<(Self, Option<ETag>)> {
        Self::read_as(store)
    }

    /// The swap that replaces the stored record, unless that is no longer as `expected`.
    pub(super) fn swap(&self, store: &dyn ReadStore, expected: Option<ETag>) -> Result<Swap> {
        let bytes = serde_json::to_vec(self).map_err(|error| store.damaged(RECORD, &error))?;
        Ok(Swap { key: RECORD.into(), expected, bytes })
    }

    /// The tag of the stored record, if that still holds this change.
    pub(super) fn pending_tag(&self, store: &dyn ReadStore) -> Result<Option<ETag>> {
        let (current, tag) = Record::<IgnoredAny>::read_as(store)?;
        Ok(if current.sequence == self.sequence && current.pending.is_some() { tag } else { None })
    }
}
