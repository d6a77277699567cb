//! Finding published packages. This crate knows no repositories: its caller supplies them as a [`PackageSource`].

use std::collections::BTreeSet;

use fatpkg_manifest::lineage::Lineage;
use fatpkg_manifest::{Fmri, FmriPattern, Manifest, PatternError, Problem, Problems, Version};

/// Why a package cannot be found or read.
#[derive(Debug, thiserror::Error, miette::Diagnostic)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages describe the variants")]
pub enum LookupError {
    #[error(transparent)]
    Pattern(#[from] PatternError),

    #[error("its newest version keeps none")]
    NoList,

    #[error(transparent)]
    Malformed(#[from] Problems),

    /// Whatever kept a [`PackageSource`] from answering.
    #[error(transparent)]
    #[diagnostic(transparent)]
    Source(Box<dyn miette::Diagnostic + Send + Sync>),
}

impl From<Problem> for LookupError {
    fn from(problem: Problem) -> Self {
        Self::Malformed(problem.into())
    }
}

/// One version of a package, as a catalog describes it.
#[derive(Clone, Debug)]
pub struct CatalogEntry {
    pub(crate) fmri: Fmri,
    pub(crate) manifest_hash: Option<String>,
    pub(crate) actions: String,
}

impl CatalogEntry {
    /// `actions` has at least its `set` actions, one a line.
    pub fn new(fmri: Fmri, manifest_hash: Option<String>, actions: String) -> Self {
        Self { fmri, manifest_hash, actions }
    }
}

/// A repository, as far as the authoring tools read one.
pub trait PackageSource: Sync {
    /// Every version of every package of every publisher.
    fn packages(&self) -> Result<Vec<Fmri>, LookupError>;

    /// The same with all that the catalog says of each, which takes longer to read.
    fn catalog(&self) -> Result<Vec<CatalogEntry>, LookupError>;

    /// A package's manifest, checked against `hash` if there is one.
    fn manifest(&self, fmri: &Fmri, hash: Option<&str>) -> Result<Manifest, LookupError>;
}

/// The manifest of the newest version of the one package that `pattern` [matches](FmriPattern::matches).
pub fn newest_manifest(source: &impl PackageSource, pattern: &FmriPattern) -> Result<Manifest, LookupError> {
    let all = source.packages()?;
    let mut found: Vec<&Fmri> = all.iter().filter(|fmri| pattern.matches(fmri)).collect();
    let name = pattern.resolve_one(found.iter().map(|fmri| fmri.name()))?;
    found.retain(|fmri| fmri.name() == name);
    only_one(pattern, found.iter().map(|fmri| fmri.stem()))?;
    let fmri = newest(&found, &|fmri| lineage(source, fmri)).ok_or_else(|| no_match(pattern))?;
    source.manifest(fmri, None)
}

pub(crate) fn no_match(pattern: &FmriPattern) -> PatternError {
    PatternError::NoMatch { pattern: pattern.to_string() }
}

/// Refuses a name that is in several publishers or branches, each of which has a spelling in `choices`.
pub(crate) fn only_one(pattern: &FmriPattern, choices: impl Iterator<Item = String>) -> Result<(), PatternError> {
    let choices: BTreeSet<String> = choices.collect();
    if choices.len() > 1 {
        return Err(PatternError::Ambiguous { pattern: pattern.to_string(), choices: choices.into_iter().collect() });
    }
    Ok(())
}

/// A package's place in the version tree, by its manifest. One that cannot be read has none.
pub(crate) fn lineage(source: &impl PackageSource, fmri: &Fmri) -> Option<Lineage> {
    Lineage::of(fmri, &source.manifest(fmri, None).ok()?)
}

/// The newest of one name's versions. A `lineage` costs a manifest, so only the highest version and the last published
/// are compared, and only if they differ.
pub(crate) fn newest<'a>(versions: &[&'a Fmri], lineage: &dyn Fn(&Fmri) -> Option<Lineage>) -> Option<&'a Fmri> {
    let highest = versions.iter().copied().max()?;
    let last = versions.iter().copied().max_by_key(|fmri| (fmri.version().and_then(Version::timestamp), *fmri))?;
    if last == highest {
        return Some(highest);
    }
    [highest, last].into_iter().max_by_key(|&fmri| fmri.recency(lineage(fmri).as_ref()))
}
