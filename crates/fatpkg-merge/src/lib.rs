//! Merging the builds of one package into a fat manifest, and projecting a fat manifest back. Nothing here does I/O.
//!
//! Builds with the same variants are merged by flavor first. Then one variant is merged at a time, last name first,
//! which is pkg5's order and so gives its tags. Every merge ends by checking that each build can be had back.
//!
//! ```
//! use fatpkg_manifest::{Manifest, Variants};
//! use fatpkg_merge::{Build, merge};
//!
//! let build = |arch: &str| {
//!     let manifest = Manifest::parse(arch, &format!("link path=sh target=ksh\nlink path=isa target={arch}"));
//!     manifest.map(|manifest| Build::new(arch, Variants::from_iter([("arch", arch)]), manifest))
//! };
//! let fat = merge(vec![build("i386")?, build("sparc")?])?.manifest.to_string();
//! assert!(fat.contains("link path=sh target=ksh\n"));
//! assert!(fat.contains("link path=isa target=sparc variant.arch=sparc\n"));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod append;
mod by_flavor;
mod by_variant;
mod error;
mod identity;
mod index;
mod lineage;
mod project;
mod report;
mod sources;
mod thin;
mod update;

use fatpkg_manifest::attr::{self, setting};
use fatpkg_manifest::{Action, Fmri, Kind, Manifest, Selector, Timestamp, Variants};
use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use crate::index::ActionIndex;
use crate::project::{Blends, untagged};

pub use append::{declared_combinations, join, split, split_as_declared};
pub use error::MergeError;
pub use identity::{carry_identities, track_renames};
pub use project::project;
pub use report::{Sharing, Tally, Warning};
pub use sources::{SourceError, check_sources};
pub use thin::{BaseFlavor, Targets};
pub use update::{HeldPackage, UpdateMode, Updated, update};

/// One build of a package.
#[derive(Clone, Debug)]
pub struct Build {
    source: String,
    variants: Variants,
    manifest: Manifest,
    /// When it was published, which tells two builds for the same machines apart.
    published: Option<Timestamp>,
}

impl Build {
    /// `source` names where it came from, for messages.
    pub fn new(source: &str, variants: Variants, mut manifest: Manifest) -> Self {
        manifest.normalize_flavors();
        Self { source: source.to_owned(), variants, published: lineage::published(&manifest), manifest }
    }

    fn with_manifest(&self, manifest: Manifest) -> Self {
        Self { source: self.source.clone(), variants: self.variants.clone(), manifest, published: self.published }
    }

    /// The actions, other than its own blends, that the fat manifest cannot give back as they were.
    fn tagged(&self, blends: &Blends<'_>) -> impl Iterator<Item = &Action> {
        Selector::partial(&self.variants).select(&self.manifest).filter(|action| {
            let is_tagged = action.variant_tags().any(|(name, _)| self.variants.get(name).is_some());
            (is_tagged || !blends.is_empty() && blends.contains(&untagged(action, &self.variants)))
                && !self.variants.iter().any(|(name, _)| is_blended(action, name))
        })
    }

    fn blended(&self) -> impl Iterator<Item = &Action> {
        let blends = |action: &&Action| self.variants.iter().any(|(name, _)| is_blended(action, name));
        Selector::partial(&self.variants).select(&self.manifest).filter(blends)
    }
}

/// What a fat manifest forgets about one of its builds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Provenance {
    /// The variants that it was merged as.
    pub variants: Variants,
    /// Its flavors.
    pub flavors: Vec<String>,
    /// The actions that it gave to the other builds.
    pub blended: Vec<Action>,
    /// The actions that it got from them.
    #[serde(default)]
    pub gained: Vec<Action>,
    /// Its other actions that were tagged with these variants before the merge, or that another build blends too.
    #[serde(default)]
    pub tagged: Vec<Action>,
    /// When it was published.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub published: Option<Timestamp>,
}

/// The result of a merge.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Merged {
    /// The fat manifest. Its FMRI is the newest of the builds'.
    pub manifest: Manifest,
    /// One entry for each build, in their order.
    pub provenance: Vec<Provenance>,
    /// Whether a build was signed. No signature can hold for the merged manifest, so they are dropped.
    pub dropped_signatures: bool,
    /// What the builds have in common.
    pub sharing: Sharing,
    /// Where a build looks wrong, by path.
    pub warnings: Vec<Warning>,
}

/// Merges builds of one package version. All must name the same variants.
pub fn merge(mut builds: Vec<Build>) -> Result<Merged, MergeError> {
    lineage::unify(&mut builds)?;
    let fmri = common_fmri(&builds)?;
    let mut same_variants: IndexMap<&Variants, Vec<&Build>> = IndexMap::new();
    builds.iter().for_each(|build| same_variants.entry(&build.variants).or_default().push(build));
    let mut parts = same_variants.values().map(|builds| by_flavor::merge(builds)).collect::<Result<Vec<_>, _>>()?;

    for (variant, _) in builds.iter().take(1).flat_map(|build| build.variants.iter().rev()) {
        let mut groups: IndexMap<Variants, (usize, Vec<Build>)> = IndexMap::new();
        for (position, part) in parts.into_iter().enumerate() {
            let rest: Variants = part.variants.iter().filter(|(name, _)| *name != variant).collect();
            let (last, group) = groups.entry(rest).or_default();
            *last = position;
            group.push(part);
        }
        // A group stands where its last build does, which orders the declared values as pkg5 does when the sources are
        // named in the order that they were built.
        groups.sort_by_cached_key(|_, (last, _)| *last);
        parts = groups
            .into_iter()
            .map(|(rest, (_, group))| by_variant::merge(variant, rest, group))
            .collect::<Result<_, _>>()?;
    }

    let mut manifest = parts.pop().map(|part| part.manifest).unwrap_or_default();
    manifest.normalize_flavors();
    manifest.actions.sort_by(|a, b| (a.kind(), a.key()).cmp(&(b.kind(), b.key())));
    if let Some(fmri) = &fmri {
        manifest.set_fmri(fmri);
    }
    let like = builds.first().map(|build| build.variants.clone()).unwrap_or_default();
    let (index, blends) = (ActionIndex::new(&manifest, &like), project::blends(&builds));
    project::check(&index, &builds, &blends)?;
    let provenance = builds.iter().map(|build| Provenance {
        variants: build.variants.clone(),
        flavors: build.flavors().iter().map(ToString::to_string).collect(),
        blended: build.blended().cloned().collect(),
        tagged: build.tagged(&blends).cloned().collect(),
        gained: if blends.is_empty() { Vec::new() } else { append::gained(&index, build) },
        published: build.published,
    });
    let provenance = provenance.collect();
    let (sharing, warnings) = (report::sharing(&manifest, &index, &builds), report::warnings(&manifest, &builds));
    let dropped_signatures = builds.iter().any(|build| build.manifest.of_kind(Kind::Signature).next().is_some());
    Ok(Merged { manifest, provenance, dropped_signatures, sharing, warnings })
}

/// The newest of the builds' FMRIs, which may differ in their timestamps only. Manifest files need not have one.
fn common_fmri(builds: &[Build]) -> Result<Option<Fmri>, MergeError> {
    let mut held = Vec::new();
    for build in builds.iter().filter(|build| build.manifest.setting(setting::FMRI).is_some()) {
        held.push((build.source.clone(), build.manifest.fmri()?));
    }
    let untimed = |fmri: &Fmri| (fmri.name().to_owned(), fmri.version().map(|version| version.at(None)));
    if held.windows(2).any(|pair| untimed(&pair[0].1) != untimed(&pair[1].1)) {
        return Err(MergeError::VersionsDiffer { held });
    }
    Ok(held.into_iter().map(|(_, fmri)| fmri).max())
}

/// Whether an action of a build takes part in a merge at all.
fn is_carried(action: &Action) -> bool {
    action.kind() != Kind::Signature && !action.sets(setting::FMRI)
}

/// Whether `value` of the blend attribute names the variant with this full name.
fn names_variant(value: &str, variant: &str) -> bool {
    variant == value || variant.strip_prefix(attr::VARIANT_PREFIX) == Some(value)
}

fn is_blended(action: &Action, variant: &str) -> bool {
    action.values(attr::BLEND).any(|value| names_variant(value, variant))
}
