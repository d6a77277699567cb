//! What the planner needs to be told.

use std::collections::BTreeSet;
use std::sync::Arc;

use fatpkg_manifest::attr::{self, Mark};
use fatpkg_manifest::lineage::Lineage;
use fatpkg_manifest::{DependKind, Dependency, Fmri, FmriPattern, ImagePath, Kind, Manifest, Problems, Selector};

use crate::{Claim, Slot};

/// Whatever kept a [`Source`] from answering.
pub type SourceError = Box<dyn miette::Diagnostic + Send + Sync>;

/// One version of a package, as a catalog describes it.
#[derive(Debug)]
pub struct Package {
    fmri: Fmri,
    settings: Manifest,
    lineage: Option<Box<Lineage>>,
    /// Dependencies are parsed only for the few versions that the solver tries.
    text: String,
}

impl Package {
    /// `actions` has its `set` and `depend` actions, one a line.
    pub fn new(fmri: Fmri, actions: String) -> Result<Self, Problems> {
        let settings = Manifest::parse_kinds(fmri.name(), &actions, &[Kind::Set])?;
        Ok(Self { lineage: Lineage::of(&fmri, &settings).map(Box::new), settings, fmri, text: actions })
    }

    /// Its full version, if it is on a label.
    pub fn lineage(&self) -> Option<&Lineage> {
        self.lineage.as_deref()
    }

    /// Whether a pattern stands for it.
    pub fn is_named_by(&self, pattern: &FmriPattern) -> bool {
        pattern.matches_version_tree(&self.fmri, self.lineage())
    }

    /// Orders the versions of a name, oldest first: by their numbers, but on a label by their commits.
    pub fn recency(&self) -> impl Ord {
        self.fmri.recency(self.lineage())
    }

    /// Whether going to it from `installed` is going back. Between branches there is no such thing.
    pub fn is_older_than(&self, installed: &Self) -> bool {
        match (self.lineage(), installed.lineage()) {
            (None, None) => self.fmri.version() < installed.fmri.version(),
            (Some(own), Some(other)) => own.shares_branch(other) && self.recency() < installed.recency(),
            _ => false,
        }
    }

    /// With publisher and version.
    pub fn fmri(&self) -> &Fmri {
        &self.fmri
    }

    /// Its `set` actions.
    pub fn settings(&self) -> &Manifest {
        &self.settings
    }

    /// The value that it sets `name` to for a target.
    pub fn setting(&self, name: &str, target: Selector<'_>) -> Option<&str> {
        self.settings.actions.iter().find(|action| action.sets(name) && target.admits(action))?.get(attr::VALUE)
    }

    /// Every value that it sets `name` to for a target.
    pub(crate) fn setting_values(&self, name: &str, target: Selector<'_>) -> Vec<&str> {
        let actions = self.settings.actions.iter().filter(|action| action.sets(name) && target.admits(action));
        actions.flat_map(|action| action.values(attr::VALUE)).collect()
    }

    /// Whether it marks the end of the package.
    pub fn is_obsolete(&self, target: Selector<'_>) -> bool {
        self.settings.is_marked(Mark::Obsolete, target)
    }

    /// Whether it only points to the package's new name.
    pub fn is_renamed(&self, target: Selector<'_>) -> bool {
        self.settings.is_marked(Mark::Renamed, target)
    }

    /// Its dependencies for a target.
    pub fn dependencies(&self, target: Selector<'_>) -> Result<Vec<Dependency>, Problems> {
        self.depend_actions()?.select(target)
    }

    pub(crate) fn depend_actions(&self) -> Result<DependActions, Problems> {
        Ok(DependActions(Manifest::parse_kinds(self.fmri.name(), &self.text, &[Kind::Depend])?))
    }

    /// Whether it is worth parsing for such a dependency. `false` is certain, and `true` is not.
    pub(crate) fn may_have(&self, kind: DependKind) -> bool {
        self.text.contains(&format!("{}={kind}", attr::TYPE))
    }
}

/// A package's `depend` actions, for every target.
pub(crate) struct DependActions(Manifest);

impl DependActions {
    pub(crate) fn select(&self, target: Selector<'_>) -> Result<Vec<Dependency>, Problems> {
        target.select(&self.0).map(|action| Ok(Dependency::try_from(action)?)).collect()
    }

    pub(crate) fn any_has(&self, attribute: &str) -> bool {
        self.0.actions.iter().any(|action| action.has(attribute))
    }

    pub(crate) fn vary_by_component(&self) -> bool {
        self.any_has(attr::COMPONENT)
    }
}

/// The packages that are available or installed, which is all that the solver needs.
pub trait Source {
    /// The names that [match](FmriPattern::matches_name) a pattern.
    fn names(&self, pattern: &FmriPattern) -> Result<Vec<String>, SourceError>;

    /// Every version of a package, installed ones included, in any order.
    fn versions(&self, name: &str) -> Result<Vec<Arc<Package>>, SourceError>;

    /// The FMRIs of [`versions`](Self::versions). A source with a long history should give them without reading more.
    fn fmris(&self, name: &str) -> Result<Vec<Fmri>, SourceError> {
        Ok(self.versions(name)?.iter().map(|package| package.fmri().clone()).collect())
    }

    /// Those of [`versions`](Self::versions) that are wanted. Such a source should read no others.
    fn versions_among(&self, name: &str, wanted: &BTreeSet<Fmri>) -> Result<Vec<Arc<Package>>, SourceError> {
        let mut versions = self.versions(name)?;
        versions.retain(|package| wanted.contains(package.fmri()));
        Ok(versions)
    }
}

/// What packages deliver, which a plan needs for those that change and their surroundings.
pub trait Contents {
    /// The manifests of these packages, as they were published.
    fn manifests(&self, packages: &[&Fmri]) -> Result<Vec<Vec<u8>>, SourceError>;

    /// What installed slots, which are to stay as they are, deliver around `paths`. It must include all their hard
    /// links, mediated links, users and groups; everything at one of `paths`, or at the path or target of such a link,
    /// or at a directory above those; and for each of all these paths one claim below it, if there is any.
    fn neighbours(&self, slots: &[&Slot], paths: &BTreeSet<ImagePath>) -> Result<Vec<Claim>, SourceError>;

    /// What an installed slot was recorded to deliver at its paths, in order, if a record is kept.
    fn recorded(&self, _slot: &Slot) -> Result<Option<Vec<Claim>>, SourceError> {
        Ok(None)
    }
}
