//! Merging builds into a release that is there already, so that no build is lost and none gives way to an older one.

use std::collections::{BTreeMap, BTreeSet};

use fatpkg_flavor::Flavor;
use fatpkg_manifest::{Manifest, Selector, Timestamp, Variants};

use crate::append::{declared_combinations, put, split, split_as_declared};
use crate::index::ActionIndex;
use crate::{Build, MergeError, Merged, Provenance, lineage, merge};

/// A package that a destination has for the release that is being merged.
#[derive(Clone, Debug)]
pub struct HeldPackage {
    source: String,
    manifest: Manifest,
    provenance: Option<Vec<Provenance>>,
}

/// How new builds may change a release.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum UpdateMode {
    /// They are added. One that differs from the release's for its variants and flavor is refused, unless it is older.
    Append,
    /// They are added, or take the place of older ones.
    Replace,
    /// The same, and they may be merged over other variants than the release was, if that loses no build.
    Merge,
}

/// The result of [`update`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Updated {
    /// The release with all of its builds.
    pub merged: Merged,
    /// False if it is as it was.
    pub is_new: bool,
    /// Whether it keeps builds of which it is not known what they blended.
    pub blends_unknown: bool,
    /// The sources of builds that were left out because the release has later ones, and that it never had.
    pub outdated: Vec<String>,
}

impl From<Merged> for Updated {
    /// The first merge of a release.
    fn from(merged: Merged) -> Self {
        Self { merged, is_new: true, blends_unknown: false, outdated: Vec::new() }
    }
}

/// The builds of a held package, over the variants of the new ones.
struct HeldBuilds {
    /// Empty if it was not merged over those.
    builds: Vec<Build>,
    /// Whether they are as they were published. Otherwise they are what each machine gets, blends included.
    is_exact: bool,
}

impl HeldPackage {
    /// `source` names where it is, for messages, and `provenance` is what its merge gave, if that was kept.
    pub fn new(source: &str, manifest: Manifest, provenance: Option<Vec<Provenance>>) -> Self {
        Self { source: source.to_owned(), manifest, provenance }
    }

    fn builds(&self, late: &[Build]) -> Result<HeldBuilds, MergeError> {
        let declared = self.manifest.declared_variants();
        let is_boolean = |name| late.iter().all(|build| matches!(build.variants.effective(name), "true" | "false"));
        let (added, known): (Vec<_>, Vec<_>) =
            late[0].variants.iter().partition(|(name, _)| !declared.contains_key(name) && is_boolean(name));
        if known.is_empty() || known.iter().any(|(name, _)| !declared.contains_key(name)) {
            return Ok(HeldBuilds { builds: Vec::new(), is_exact: false });
        }
        let known = Variants::from_iter(known);
        let recorded = self.provenance.as_ref().filter(|all| all.iter().all(|it| names(&it.variants) == names(&known)));
        let mut builds = match recorded {
            Some(recorded) => split(&self.source, &self.manifest, recorded),
            None => split_as_declared(&self.source, &self.manifest, &known)?,
        };
        // What was built before a variant came into use is what a machine that does not set it gets.
        for build in &mut builds {
            for (name, _) in &added {
                build.variants.set(name, "false");
            }
        }
        Ok(HeldBuilds { builds, is_exact: recorded.is_some() })
    }

    /// The variants of each of its builds, as far as they are known.
    fn combinations(&self) -> Vec<Variants> {
        match &self.provenance {
            Some(recorded) => recorded.iter().map(|build| build.variants.clone()).collect(),
            None => {
                declared_combinations(&self.manifest, &Vec::from_iter(self.manifest.declared_variants().into_keys()))
            }
        }
    }

    fn other_variants(&self, late: &Variants) -> MergeError {
        let own = self.combinations().pop().unwrap_or_default();
        let variant = names(&own).symmetric_difference(&names(late)).next().map(|name| (*name).to_owned());
        MergeError::OtherVariants { from: self.source.clone(), variant: variant.unwrap_or_default() }
    }

    /// Refuses a manifest that has nothing, or nothing of its own, for one of this package's builds.
    fn check_kept_by(&self, new: &Manifest) -> Result<(), MergeError> {
        let combinations = self.combinations();
        let Some(like) = combinations.first() else { return Ok(()) };
        let (before, after) = (ActionIndex::new(&self.manifest, like), ActionIndex::new(new, like));
        for variants in &combinations {
            let (target, declared) = (Selector::partial(variants), after.declarations(variants));
            let flavors = declared.flavors(target);
            let is_kept = variants.iter().all(|(name, _)| declared.setting(name).is_some())
                && crate::append::supports(&declared, variants)
                && (self.provenance.is_none()
                    || before.declarations(variants).flavors(target).iter().all(|it| flavors.contains(it)));
            if !is_kept {
                return Err(MergeError::LosesBuild { from: self.source.clone(), variants: variants.clone() });
            }
        }
        Ok(())
    }
}

fn names(variants: &Variants) -> BTreeSet<&str> {
    variants.iter().map(|(name, _)| name).collect()
}

fn by_target(builds: &[Build]) -> BTreeMap<(&Variants, Flavor), &Build> {
    let targets = builds.iter().flat_map(|build| build.flavors().into_iter().map(move |flavor| (build, flavor)));
    targets.map(|(build, flavor)| ((&build.variants, flavor), build)).collect()
}

/// How one flavor of a new build stands to the release.
#[derive(Clone, Debug, PartialEq, Eq)]
enum Standing {
    Absent,
    Same,
    /// Published after the release's, from which it differs in this action.
    Newer(String),
    /// The same, but published in the same second.
    Simultaneous(String),
    Older,
    /// An earlier package of the release has it.
    Superseded,
}

struct Candidate {
    /// The position of its build.
    build: usize,
    flavor: Flavor,
    standing: Standing,
}

impl Candidate {
    fn may_be_superseded(&self) -> bool {
        matches!(self.standing, Standing::Simultaneous(_) | Standing::Older)
    }

    fn is_new(&self) -> bool {
        matches!(self.standing, Standing::Absent | Standing::Newer(_) | Standing::Simultaneous(_))
    }
}

/// The builds that are being merged.
struct NewBuilds {
    builds: Vec<Build>,
    /// What each machine would get from them alone. It is worked out when it is first needed.
    blended: Option<Vec<Build>>,
}

impl NewBuilds {
    /// Each build, in the form in which it can be compared with `held`.
    fn comparable_with(&mut self, held: &HeldBuilds) -> Result<&[Build], MergeError> {
        if held.is_exact {
            return Ok(&self.builds);
        }
        if self.blended.is_none() {
            let fat = merge(self.builds.clone())?.manifest;
            let index = ActionIndex::new(&fat, &self.builds[0].variants);
            // Without a record, the release has just one time for all of its builds, so these must have one too.
            let published = self.builds.iter().filter_map(|build| build.published).max();
            let project = |build: &Build| {
                let actions = index.select(&build.variants, Some(&build.flavors())).cloned().collect();
                Build { published, ..build.with_manifest(actions) }
            };
            self.blended = Some(self.builds.iter().map(project).collect());
        }
        Ok(self.blended.as_deref().unwrap_or_default())
    }

    fn candidates(&mut self, held: &HeldBuilds, newest: Option<Timestamp>) -> Result<Vec<Candidate>, MergeError> {
        let (flavors, known) = (Vec::from_iter(self.builds.iter().map(Build::flavors)), by_target(&held.builds));
        let mut candidates = Vec::new();
        for (position, (build, flavors)) in self.comparable_with(held)?.iter().zip(flavors).enumerate() {
            let by_time = |action, rival: Option<Timestamp>| match build.published.cmp(&rival) {
                std::cmp::Ordering::Greater => Standing::Newer(action),
                std::cmp::Ordering::Equal => Standing::Simultaneous(action),
                std::cmp::Ordering::Less => Standing::Older,
            };
            for flavor in flavors {
                let standing = match known.get(&(&build.variants, flavor.clone())) {
                    Some(rival) => match rival.difference(build, &flavor) {
                        Some(action) => by_time(action, rival.published),
                        None => Standing::Same,
                    },
                    // The whole package would give way.
                    None if known.is_empty() => by_time(String::new(), newest),
                    None => Standing::Absent,
                };
                candidates.push(Candidate { build: position, flavor, standing });
            }
        }
        Ok(candidates)
    }

    /// Marks those of `candidates` that `package` has.
    fn find_superseded(&mut self, candidates: &mut [Candidate], package: &HeldPackage) -> Result<(), MergeError> {
        let held = package.builds(&self.builds)?;
        let (known, builds) = (by_target(&held.builds), self.comparable_with(&held)?);
        for candidate in candidates.iter_mut().filter(|it| it.may_be_superseded()) {
            let build = &builds[candidate.build];
            if let Some(rival) = known.get(&(&build.variants, candidate.flavor.clone()))
                && rival.difference(build, &candidate.flavor).is_none()
            {
                candidate.standing = Standing::Superseded;
            }
        }
        Ok(())
    }
}

/// Refuses builds that could not be in one merge, whatever becomes of each.
fn check_together(builds: &[Build]) -> Result<(), MergeError> {
    lineage::common(builds)?;
    crate::common_fmri(builds)?;
    let mut owners = BTreeMap::new();
    for build in builds {
        for flavor in build.flavors() {
            if let Some(first) = owners.insert((&build.variants, flavor.clone()), &build.source) {
                let (first, second) = (first.clone(), build.source.clone());
                return Err(MergeError::SameFlavor { first, second, flavor: flavor.to_string() });
            }
        }
    }
    Ok(())
}

/// Merges `late` with the builds of `newest`, the last package of their release. The release's `earlier` packages are
/// read only if a build may be one that has been replaced since.
pub fn update<E: From<MergeError>>(
    newest: &HeldPackage,
    mut earlier: impl Iterator<Item = Result<HeldPackage, E>>,
    late: Vec<Build>,
    mode: UpdateMode,
) -> Result<Updated, E> {
    let Some(like) = late.first().map(|build| build.variants.clone()) else {
        return Ok(Updated { is_new: false, ..merge(late)?.into() });
    };
    check_together(&late)?;
    let held = newest.builds(&late)?;
    let changes_variants = held.builds.is_empty() || !held.is_exact && newest.provenance.is_some();
    if changes_variants && mode != UpdateMode::Merge {
        return Err(newest.other_variants(&like).into());
    }

    let mut late = NewBuilds { builds: late, blended: None };
    let mut candidates = late.candidates(&held, lineage::published(&newest.manifest))?;
    while candidates.iter().any(Candidate::may_be_superseded)
        && let Some(package) = earlier.next()
    {
        late.find_superseded(&mut candidates, &package?)?;
    }
    let (late, mut outdated) = (late.builds, BTreeSet::new());
    let mut taken = vec![Vec::new(); late.len()];
    let is_new = candidates.iter().any(Candidate::is_new);
    for Candidate { build, flavor, standing } in candidates {
        let Build { source, variants, .. } = &late[build];
        match standing {
            Standing::Newer(action) | Standing::Simultaneous(action) if mode == UpdateMode::Append => {
                let (from, variants) = (source.clone(), variants.clone());
                return Err(MergeError::AlreadyMerged { from, variants, action }.into());
            }
            Standing::Absent | Standing::Newer(_) | Standing::Simultaneous(_) => taken[build].push(flavor),
            // The new copy still knows what it blends.
            Standing::Same if is_new && !held.is_exact => taken[build].push(flavor),
            Standing::Same | Standing::Superseded => {}
            Standing::Older => drop(outdated.insert(source.clone())),
        }
    }

    let (mut builds, mut blends_unknown) = (held.builds, false);
    if builds.is_empty() {
        builds = late;
    } else if is_new {
        let mut arriving = Vec::new();
        for (mut build, flavors) in late.into_iter().zip(taken).filter(|(_, flavors)| !flavors.is_empty()) {
            build.cut_to(&flavors)?;
            arriving.push(build);
        }
        let count = arriving.len();
        put(&mut builds, arriving)?;
        blends_unknown = !held.is_exact && builds.len() > count;
    }
    let merged = merge(builds)?;
    if is_new && changes_variants {
        newest.check_kept_by(&merged.manifest)?;
    }
    Ok(Updated { merged, is_new, blends_unknown, outdated: outdated.into_iter().collect() })
}
