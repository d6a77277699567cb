//! Reading the publishers' catalogs into `src`.

use fatpkg_manifest::{Publisher, with_causes};
use fatpkg_repo::CatalogStatus;
use tracing::debug;

use crate::Image;
use crate::db::{Db, Src};
use crate::error::{ImageError, Result};
use crate::origins::{Endpoint, Origins};

/// Brings one publisher up to date, and says why any origin could not be read. It fails if none could.
pub(crate) fn load(src: &Src, origins: &Origins, publisher: &Publisher, full: bool) -> Result<Vec<String>> {
    let (mut reached, mut reasons) = (Vec::new(), Vec::new());
    for endpoint in origins.of(publisher) {
        match endpoint.ask(|repository| repository.catalog_status(publisher)) {
            Ok(status) => reached.push((endpoint, status)),
            Err(reason) => {
                debug!(%publisher, origin = %endpoint.location, %reason, "origin failed");
                reasons.push(reason);
            }
        }
    }
    let line = |(endpoint, status): &(&Endpoint, CatalogStatus)| {
        format!("{} {} {}", endpoint.location, status.versions, status.revision)
    };
    let revision = reached.iter().map(line).collect::<Vec<_>>().join("\n");
    if !full
        && reasons.is_empty()
        && let Some(known) = src.revision(publisher)?
    {
        if known == revision && !reached.is_empty() {
            debug!(%publisher, "the catalog is unchanged");
            return Ok(reasons);
        }
        if let [(endpoint, status)] = &reached[..]
            && follow(src, endpoint, publisher, status, [&known, &revision])?
        {
            debug!(%publisher, origin = %endpoint.location, "refreshed from the update logs");
            return Ok(reasons);
        }
    }
    let mut catalogs = Vec::new();
    for (endpoint, _) in &reached {
        match endpoint.ask(|repository| repository.catalog(publisher)) {
            Ok(entries) => catalogs.push(entries),
            Err(reason) => {
                debug!(%publisher, origin = %endpoint.location, %reason, "origin failed");
                reasons.push(reason);
            }
        }
    }
    if catalogs.is_empty() && !reasons.is_empty() {
        return Err(ImageError::Unavailable { what: format!("the catalog of {publisher}"), reasons });
    }
    let mut catalogs = catalogs.into_iter();
    let mut entries = catalogs.next().unwrap_or_default();
    for more in catalogs {
        entries.extend(more);
        entries.sort_by(|a, b| a.fmri.cmp(&b.fmri));
        entries.dedup_by(|a, b| a.fmri == b.fmri);
    }
    let updated = reached.iter().map(|(_, status)| status.updated.as_str()).max().unwrap_or_default();
    // With an origin missing the list may be partial, so it gets no revision, and nothing is removed.
    let revision = if reasons.is_empty() { Some(revision.as_str()) } else { None };
    src.load(publisher, &entries, revision, updated)?;
    debug!(%publisher, packages = entries.len(), "read the whole catalog");
    Ok(reasons)
}

/// Goes from one revision of a publisher's only origin to the next by its logs, and says whether they led there.
fn follow(
    src: &Src,
    endpoint: &Endpoint,
    publisher: &Publisher,
    status: &CatalogStatus,
    [known, next]: [&str; 2],
) -> Result<bool> {
    let earlier = known.strip_prefix(&format!("{} ", endpoint.location)).filter(|rest| !rest.contains('\n'));
    let Some((count, earlier)) = earlier.and_then(|rest| rest.split_once(' ')) else { return Ok(false) };
    match (count.parse::<i64>(), endpoint.ask(|repository| Ok(repository.catalog_changes(publisher, earlier, status))))
    {
        (Ok(count), Ok(Some(changes))) => {
            src.follow(publisher, &changes, status.versions as i64 - count, next, &status.updated)
        }
        _ => Ok(false),
    }
}

impl Image {
    /// Whether this user may [refresh](Self::refresh) the image.
    pub fn can_refresh(&self) -> bool {
        self.src.is_stand_in() || self.src.0.is_writable()
    }

    /// Reads what a publisher now offers, unless its catalogs are unchanged and `full` is false. It needs no lock.
    /// Gives a sentence for each origin that could not be read, and fails if none could.
    pub fn refresh(&self, publisher: &Publisher, full: bool) -> Result<Vec<String>> {
        self.config.rank(publisher)?;
        if full {
            self.src.check_integrity()?;
        }
        let loaded = load(&self.src, &self.origins, publisher, full);
        self.refill_src();
        loaded
    }

    /// Asks `src`. If it has had to be emptied, the catalogs are read first, so that the answer is not that nothing is offered.
    pub(crate) fn ask_src<T>(&self, question: impl Fn(&Src) -> Result<T>) -> Result<T> {
        let answer = question(&self.src)?;
        if self.refill_src() { question(&self.src) } else { Ok(answer) }
    }

    /// [`ask_src`](Self::ask_src), of its database.
    pub(crate) fn read_src<T>(&self, question: impl Fn(&Db) -> Result<T>) -> Result<T> {
        self.ask_src(|src| src.repairing(&question))
    }

    /// `src`, checked, for what only it would hold.
    pub(crate) fn durable_src(&self) -> Result<&Db> {
        let db = self.src.durable()?;
        self.refill_src();
        Ok(db)
    }

    /// Reads the catalogs if `src` has had to be emptied, and says whether it had.
    pub(crate) fn refill_src(&self) -> bool {
        let was_emptied = self.src.take_emptied();
        if was_emptied {
            self.reload_catalogs(false);
        }
        was_emptied
    }

    /// Reads every catalog that can be had, and says whether all could. What is installed must be removable without them.
    pub(crate) fn reload_catalogs(&self, full: bool) -> bool {
        let mut is_whole = true;
        for publisher in self.config.publishers.iter().filter(|it| it.enabled) {
            if let Err(error) = load(&self.src, &self.origins, &publisher.name, full) {
                self.warnings.add(with_causes(&error));
                is_whole = false;
            }
        }
        is_whole
    }
}
