//! Groups in a merge. A group that was made beside its members pins their builds, and has to pin their fat packages.

use std::collections::{BTreeMap, BTreeSet};

use fatpkg_manifest::{Action, Fmri, Kind, Manifest, Version, attr};

use super::MergeSource;
use super::held::HeldCatalogs;
use super::history::Stored;
use super::select::Job;
use crate::Repository;
use crate::error::Result;

/// For builds, each with the position of its source, the fat package that this merge has put them in.
pub(super) type MergedBuilds = BTreeMap<(usize, Fmri), Fmri>;

/// The exact package that an action pins, if it is a pin.
fn pinned(action: &Action) -> Option<Fmri> {
    if action.kind() != Kind::Depend || action.get(attr::TYPE) != Some("incorporate") {
        return None;
    }
    action.key().parse().ok().filter(|fmri: &Fmri| fmri.version().and_then(Version::timestamp).is_some())
}

/// The jobs in rounds, with each group in a later one than its members.
pub(super) fn in_rounds<'j>(jobs: &'j [Job], sources: &[MergeSource]) -> Vec<Vec<&'j Job>> {
    let name = |job: &'j Job| job.builds[0].1.fmri.name();
    let members = |job: &Job| -> BTreeSet<String> {
        // A manifest that cannot be read is reported when it is merged.
        let manifests = job.builds.iter().filter_map(|(number, entry)| {
            sources[*number].repository.manifest(&entry.fmri, entry.manifest_hash.as_deref()).ok()
        });
        let actions = manifests.flat_map(|manifest| manifest.actions);
        actions.filter_map(|action| Some(pinned(&action)?.name().to_owned())).collect()
    };
    let (groups, others): (Vec<&Job>, Vec<&Job>) = jobs.iter().partition(|job| job.builds[0].1.fmri.is_group());
    let mut waiting: Vec<_> = groups.into_iter().map(|job| (job, members(job))).collect();
    let mut rounds = vec![others];
    while !waiting.is_empty() {
        let names: BTreeSet<&str> = waiting.iter().map(|(job, _)| name(job)).collect();
        let is_ready = |members: &BTreeSet<String>| names.iter().all(|name| !members.contains(*name));
        // Groups that name each other pin earlier versions, which are not being merged.
        let is_circle = !waiting.iter().any(|(_, members)| is_ready(members));
        let ready = waiting.extract_if(.., |(_, members)| is_circle || is_ready(members));
        rounds.push(ready.map(|(job, _)| job).collect());
    }
    rounds
}

impl Repository {
    /// Moves the pins of one build of a group, from the source at `position`. Gives a sentence for each pinned build
    /// that is in no fat package.
    pub(super) fn move_pins(
        &self,
        group: &mut Manifest,
        (position, source): (usize, &MergeSource),
        held: &HeldCatalogs<'_>,
        merged: &MergedBuilds,
    ) -> Result<Vec<String>> {
        let (own, mut unmerged) = (group.fmri()?, Vec::new());
        let mut builds = BTreeSet::new();
        for publisher in source.repository.publishers()? {
            builds.extend(source.repository.packages(&publisher)?);
        }
        for action in &mut group.actions {
            let Some(mut pin) = pinned(action) else { continue };
            // Older groups name no publisher.
            if let (None, Some(publisher)) = (pin.publisher(), own.publisher()) {
                pin = pin.with_publisher(publisher.clone());
            }
            if !builds.contains(&pin) {
                continue;
            }
            // The first package that had the build comes first, so that merging again gives the same group.
            match self.first_with_build(&pin, source, held)?.or_else(|| merged.get(&(position, pin.clone())).cloned()) {
                Some(fat) => action.set(attr::FMRI, &fat.to_string()),
                None => unmerged.push(format!(
                    "{} pins {} of {}, which has not been merged; merge that version first, or make the group again",
                    own.brief(),
                    pin.without_build(),
                    source.repository.name()
                )),
            }
        }
        Ok(unmerged)
    }

    fn first_with_build(&self, build: &Fmri, source: &MergeSource, held: &HeldCatalogs<'_>) -> Result<Option<Fmri>> {
        let mut versions = held.versions(self.publisher_of(build)?, build.name())?;
        versions.retain(|stored| stored.fmri.brief() == build.brief());
        if versions.is_empty() {
            return Ok(None);
        }
        let build = Stored::new(build.clone(), &source.repository.manifest(build, None)?);
        for stored in versions.into_iter().filter(|stored| stored.has_release_of(&build)) {
            let has_build = match self.provenance(&stored.fmri)? {
                Some(all) => all.iter().any(|it| it.variants == source.variants && it.published == build.last_built()),
                // It was copied here, and not merged.
                None => stored.fmri == build.fmri,
            };
            if has_build {
                return Ok(Some(stored.fmri));
            }
        }
        Ok(None)
    }
}
