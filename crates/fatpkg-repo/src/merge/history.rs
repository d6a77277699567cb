//! What a destination has of one package, and where a merge's result goes among that.
//!
//! A *release* is a version less its timestamp, and on a label less its build count too. Each merge that changes a
//! release adds a package to it, which has all of its builds.

use std::collections::BTreeSet;

use fatpkg_manifest::attr::setting;
use fatpkg_manifest::lineage::{Count, Lineage, Revision, shown_name};
use fatpkg_manifest::{Action, Fmri, Kind, Manifest, Recency, Timestamp, Version, attr};

use crate::CatalogEntry;
use crate::backend::no_later_timestamp;
use crate::error::{RepoError, Result};

/// The seconds that are left free before a new release on a label, for late builds of the one before it.
const GAP: i64 = 60;

/// A version of a package, in a destination or a source.
pub(super) struct Stored {
    pub(super) fmri: Fmri,
    pub(super) manifest_hash: Option<String>,
    pub(super) lineage: Option<Lineage>,
    /// Its `set` actions, if it is on a label.
    pub(super) settings: Manifest,
}

impl From<&CatalogEntry> for Stored {
    fn from(entry: &CatalogEntry) -> Self {
        let (lineage, settings) = entry.labelled().unzip();
        let (fmri, manifest_hash) = (entry.fmri.clone(), entry.manifest_hash.clone());
        Self { fmri, manifest_hash, lineage, settings: settings.unwrap_or_default() }
    }
}

impl Stored {
    pub(super) fn new(fmri: Fmri, manifest: &Manifest) -> Self {
        let lineage = Lineage::of(&fmri, manifest);
        let settings = manifest.of_kind(Kind::Set).filter(|_| lineage.is_some()).cloned().collect();
        Self { fmri, manifest_hash: None, lineage, settings }
    }

    pub(super) fn time(&self) -> Option<Timestamp> {
        self.fmri.version()?.timestamp()
    }

    /// When the first of its builds was published.
    pub(super) fn first_built(&self) -> Option<Timestamp> {
        self.settings.setting(setting::BUILD_TIMES).and_then(|text| text.parse().ok()).or(self.time())
    }

    /// When the last of its builds was published, which is what a merge records of it.
    pub(super) fn last_built(&self) -> Option<Timestamp> {
        let times = self.settings.actions.iter().find(|action| action.sets(setting::BUILD_TIMES));
        times.and_then(|times| times.values(attr::VALUE).nth(1)?.parse().ok()).or(self.time())
    }

    pub(super) fn has_release_of(&self, other: &Self) -> bool {
        self.shares_branch(other) && self.release() == other.release()
    }

    fn recency(&self) -> Recency<'_> {
        self.fmri.recency(self.lineage.as_ref())
    }

    fn short(&self) -> Option<String> {
        self.fmri.version().map(Version::short)
    }

    /// Its upstream version and source count.
    fn source(&self) -> Option<(&str, &Count)> {
        self.lineage.as_ref().map(|it| (it.revision().upstream(), it.revision().source()))
    }

    fn shares_branch(&self, other: &Self) -> bool {
        match (&self.lineage, &other.lineage) {
            (Some(own), Some(other)) => own.shares_branch(other),
            (own, other) => own.is_none() && other.is_none(),
        }
    }

    /// What tells its release from the others on its branch.
    fn release(&self) -> (Option<String>, Option<(&str, &Count)>) {
        (self.short(), self.source())
    }

    /// How messages name it.
    pub(super) fn shown(&self) -> String {
        match &self.lineage {
            Some(lineage) => format!("{}={lineage}", shown_name(self.fmri.name())),
            None => self.fmri.brief(),
        }
    }
}

/// Where a release stands in a destination.
pub(super) struct History<'a> {
    /// Every version of the name.
    all: &'a [Stored],
    /// One of the builds that are being merged.
    build: &'a Stored,
    /// The release's own packages, newest first.
    pub(super) packages: Vec<&'a Stored>,
    /// On a label: the last package of each release of its branch up to itself, newest first.
    pub(super) before: Vec<&'a Stored>,
    /// On a label: the last package of the release that must stay newer.
    pub(super) next: Option<&'a Stored>,
    /// When the release's first build was published.
    first_built: Option<Timestamp>,
}

impl<'a> History<'a> {
    /// The place of the release of `builds`, which are at least one. `committed` gives the time at which the
    /// destination got the source that a package names.
    pub(super) fn new(
        all: &'a [Stored],
        builds: &'a [Stored],
        committed: impl Fn(&Stored) -> Option<Timestamp>,
    ) -> Self {
        let build = &builds[0];
        let mut on_branch: Vec<&Stored> = all.iter().filter(|it| it.shares_branch(build)).collect();
        on_branch.sort_by(|a, b| b.recency().cmp(&a.recency()));
        let packages: Vec<&Stored> = on_branch.iter().copied().filter(|it| it.release() == build.release()).collect();
        let first_built = builds.iter().chain(packages.first().copied()).filter_map(Stored::first_built).min();

        let mut seen = BTreeSet::new();
        let mut releases = on_branch;
        releases.retain(|it| it.lineage.is_some() && seen.insert(it.release()));
        let is_newer = |other: &&Stored| match (build.source(), other.source()) {
            (Some(own), Some(theirs)) if own.0 == theirs.0 && own.1 != theirs.1 => theirs.1 > own.1,
            _ => match committed(build).zip(committed(other)).filter(|(own, theirs)| own != theirs) {
                Some((own, theirs)) => theirs > own,
                None => (other.first_built(), other.fmri.version()) > (first_built, build.fmri.version()),
            },
        };
        let newer = match releases.iter().position(|it| it.release() == build.release()) {
            Some(own) => own,
            None => releases.iter().rposition(is_newer).map_or(0, |oldest| oldest + 1),
        };
        let before = releases.split_off(newer);
        Self { all, build, packages, before, next: releases.pop(), first_built }
    }

    /// `wanted`, a fat package's name with the time of its last build, with the timestamp that gives it its place.
    pub(super) fn stamp(&self, wanted: &Fmri) -> Result<Fmri> {
        let version = wanted.version().ok_or_else(|| RepoError::Refused(format!("{wanted} has no version")))?;
        let own = match version.timestamp() {
            Some(time) => time.unix(),
            None => crate::clock::now()?.as_second(),
        };
        let at = |time| wanted.with_version(version.at(Some(Timestamp::from_unix(time))));
        let seconds = |stored: &Stored| stored.time().map(Timestamp::unix);
        let same_version = self.all.iter().filter(|it| it.short() == self.build.short());
        let taken: BTreeSet<i64> = same_version.filter_map(seconds).collect();
        let lineage = self.build.lineage.as_ref();
        let Some(next) = self.next else {
            let last =
                if lineage.is_some() { self.all.iter().filter_map(seconds).max() } else { taken.last().copied() };
            let step = if lineage.is_some() && self.packages.is_empty() { GAP } else { 1 };
            return match last {
                Some(last) if at(last + step) == at(last) => Err(no_later_timestamp(&at(last))),
                Some(last) => Ok(at(own.max(last + step))),
                None => Ok(at(own)),
            };
        };

        // Right after the package before it, which leaves the most room for later ones.
        let (previous, end) = (self.before.first(), seconds(next).unwrap_or(own));
        let start = previous.and_then(|it| seconds(it)).map_or(own.min(end - GAP), |time| time + 1);
        let fits = |fmri: &Fmri| {
            let own = fmri.recency(lineage);
            own < next.recency() && previous.is_none_or(|it| it.recency() < own)
        };
        let halfway = if self.packages.is_empty() && previous.is_some() { start.midpoint(end) } else { start };
        let mut free = (halfway..=end).chain(start - 1..halfway).filter(|time| !taken.contains(time)).map(at);
        free.find(fits).ok_or_else(|| {
            RepoError::Refused(format!(
                "it must stay older than {}, and no timestamp before that one's is free; build it from a new source version",
                next.shown()
            ))
        })
    }

    /// On a label, gives a fat manifest a full version that names nothing else, and the times of its builds.
    pub(super) fn label(&self, fat: &mut Manifest, last_built: Option<Timestamp>) -> Result<()> {
        let Some(merged) = Lineage::of(&self.build.fmri, fat) else { return Ok(()) };
        let Some(position) = fat.actions.iter().position(|action| action.sets(setting::LINEAGE)) else { return Ok(()) };
        let same_source =
            self.all.iter().filter(|it| it.shares_branch(self.build) && it.source() == self.build.source());
        let highest = same_source.filter_map(|it| it.lineage.as_ref()?.revision().build()).max();
        let (branch, revision) = (merged.branch(), merged.revision());
        if let Some(highest) = highest
            && revision.build() <= Some(highest)
        {
            let count = highest.next(branch.depth());
            let free = branch.at(Revision::new(revision.upstream(), revision.source().clone(), Some(count))?)?;
            fat.actions[position].set(attr::VALUE, &free.to_string());
        }
        if let (Some(first), Some(last)) = (self.first_built, last_built) {
            let times = Action::setting(setting::BUILD_TIMES, [first, last].map(|time| time.to_string()));
            fat.actions.insert(position + 1, times);
        }
        Ok(())
    }
}
