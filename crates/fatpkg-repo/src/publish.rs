//! Publishing one package from its manifest and files.

use std::cmp::Reverse;
use std::collections::hash_map::Entry;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use fatpkg_flavor::Flavor;
use fatpkg_manifest::{Action, Fmri, Kind, Manifest, Problem, Problems, Timestamp, Wildcard};
use rayon::prelude::*;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::commit::{NewPackage, Stamp};
use crate::error::{At, RepoError, Result};
use crate::layout::Area;
use crate::payload::{Digests, Facts, Source};
use crate::storage::Hold;
use crate::{PayloadHash, Progress, Repository, Unit};

/// Finds the file with an action's content, or says in a sentence why it cannot.
pub type FindPayload<'a> = dyn Fn(&Action) -> Result<PathBuf, String> + 'a;

/// How to publish.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct PublishOptions {
    /// The flavor that this build was made with.
    pub flavor: Option<Flavor>,
    /// Files whose names match keep their modification time.
    pub timestamped: Vec<Wildcard>,
    /// Leave the catalog to a later [`Repository::refresh`].
    pub defer_catalog: bool,
    /// Use the timestamp in the manifest's FMRI, if it has one, instead of the present time.
    pub keep_timestamp: bool,
}

/// A payload to be published, and the action that names it.
struct Wanted {
    position: usize,
    file: PathBuf,
    size: u64,
}

/// A checked manifest, less its FMRI, whose payloads have been found.
pub(crate) struct Prepared {
    pub(crate) fmri: Fmri,
    area: Area,
    pub(crate) manifest: Manifest,
    wanted: Vec<Wanted>,
}

impl Repository {
    /// Publishes a package, whole or not at all, and returns its full FMRI. Signature actions are left out, since
    /// publishing changes what they signed.
    pub fn publish(
        &self,
        manifest: Manifest,
        find: &FindPayload<'_>,
        options: &PublishOptions,
        progress: &dyn Progress,
    ) -> Result<Fmri> {
        let build = self.prepare(manifest, find, options)?;
        let fmri = build.fmri.clone();
        Ok(self.publish_prepared(vec![build], options, progress)?.pop().unwrap_or(fmri))
    }

    /// [`publish`](Self::publish) for many packages in one commit: all of them, or none. `find` is also given the
    /// position of the manifest.
    pub fn publish_each(
        &self,
        manifests: Vec<Manifest>,
        find: &(dyn Fn(usize, &Action) -> Result<PathBuf, String> + Sync),
        options: &PublishOptions,
        progress: &dyn Progress,
    ) -> Result<Vec<Fmri>> {
        let prepare = |(number, manifest): (usize, Manifest)| {
            let origin = manifest.actions.first().and_then(|action| action.origin().cloned());
            (origin, self.prepare(manifest, &|action| find(number, action), options))
        };
        let (mut builds, mut problems, mut seen) = (Vec::new(), Vec::new(), FxHashSet::default());
        for (origin, result) in manifests.into_par_iter().enumerate().map(prepare).collect::<Vec<_>>() {
            match result {
                Ok(build) if seen.insert((build.area.publisher.clone(), build.fmri.brief())) => builds.push(build),
                Ok(build) => {
                    problems
                        .push(Problem { origin, message: format!("another manifest is also {}", build.fmri.brief()) });
                }
                Err(RepoError::Manifest(faults)) => problems.extend(faults.0),
                Err(other) => return Err(other),
            }
        }
        self.publish_prepared(Problems(problems).or(builds)?, options, progress)
    }

    /// Checks a manifest and finds its payloads. Nothing is written.
    pub(crate) fn prepare(
        &self,
        mut manifest: Manifest,
        find: &FindPayload<'_>,
        options: &PublishOptions,
    ) -> Result<Prepared> {
        manifest.actions.retain(|action| action.kind() != Kind::Signature);
        let mut problems = manifest.problems().0;
        let fmri = versioned_fmri(&manifest).map_err(|problem| problems.push(problem)).ok();
        if let Some(flavor) = options.flavor.as_ref().filter(|_| problems.is_empty()) {
            manifest.build_as(flavor)?;
        }
        manifest.actions.retain(|action| !action.sets("pkg.fmri") && !action.sets("fmri"));
        if problems.is_empty() {
            manifest.settle_flavors();
            problems.extend(manifest.settle_components().err().into_iter().flat_map(|it| it.0));
        }
        let wanted = locate(&mut manifest, find, options, &mut problems);
        problems.sort_by(|a, b| a.origin.cmp(&b.origin));
        let (Some(mut fmri), true) = (fmri, problems.is_empty()) else { return Err(Problems(problems).into()) };
        if let Some(default) = self.default_publisher()?.filter(|_| fmri.publisher().is_none()) {
            fmri = fmri.with_publisher(default);
        }
        let area = self.area_of(&fmri)?;
        self.check_accepts(&area.publisher)?;
        Ok(Prepared { fmri, area, manifest, wanted })
    }

    fn publish_prepared(
        &self,
        mut builds: Vec<Prepared>,
        options: &PublishOptions,
        progress: &dyn Progress,
    ) -> Result<Vec<Fmri>> {
        crate::clock::now()?;
        let _session = self.begin(Hold::Shared)?;
        for run in builds.chunk_by_mut(|a, b| a.area.publisher == b.area.publisher) {
            self.widened(&[], || self.store(run, progress))?;
        }
        let finish = |Prepared { fmri, manifest, .. }| {
            let has_time = fmri.version().is_some_and(|version| version.timestamp().is_some());
            let stamp = if options.keep_timestamp && has_time { Stamp::Exact } else { Stamp::Fresh };
            NewPackage { fmri, stamp, body: manifest.to_string(), provenance: None }
        };
        self.commit_packages(&builds.into_par_iter().map(finish).collect::<Vec<_>>(), !options.defer_catalog)
    }

    /// Puts the payloads of one publisher's builds in the repository, and has their actions describe them.
    pub(crate) fn store(&self, builds: &mut [Prepared], progress: &dyn Progress) -> Result<()> {
        let area = &builds[0].area.clone();
        let numbered = builds.iter().enumerate().flat_map(|(number, it)| it.wanted.iter().map(move |it| (number, it)));
        let mut wanted: Vec<(usize, &Wanted)> = numbered.collect();
        progress.stage("Publishing", wanted.iter().map(|(_, it)| it.size).sum(), Unit::Bytes);
        // Largest first and handed out one at a time, so that no core is left with a big file at the end.
        wanted.sort_by_key(|(_, it)| Reverse(it.size));
        let scratch = self.storage.scratch()?;
        let claimed = Mutex::default();
        let pack = |&(number, wanted): &(usize, &Wanted)| {
            let packed = self.pack(area, &wanted.file, scratch.path(), &claimed);
            progress.advance(wanted.size);
            packed.map(|(facts, stored)| ((number, wanted.position), facts, stored))
        };
        let packed: Vec<_> = wanted.iter().par_bridge().map(pack).collect::<Result<_>>()?;

        let (mut stored, mut new_hashes, mut new_files) = (FxHashMap::default(), Vec::new(), Vec::new());
        for (_, facts, outcome) in &packed {
            let (hash, Some((digests, file))) = (facts.hash(), outcome) else { continue };
            if let Some(file) = file {
                new_files.push((file.clone(), area.payload(&hash)));
                new_hashes.push(hash.clone());
            }
            stored.insert(hash, digests.clone());
        }
        for (hash, _) in new_hashes.into_iter().zip(self.storage.adopt(&new_files)?).filter(|(_, taken)| !taken) {
            // Another publisher got there first, perhaps with another compressor.
            stored.extend(self.stored_digests(&area.payload(&hash))?.map(|digests| (hash, digests)));
        }
        for ((number, position), facts, _) in &packed {
            let action = &mut builds[*number].manifest.actions[*position];
            facts.describe(action);
            stored[&facts.hash()].describe_stored(action);
        }
        Ok(())
    }

    /// Hashes a file. The first thread to meet its content also finds or makes the compressed form, and returns its
    /// digests, with the new file if it made one.
    fn pack(
        &self,
        area: &Area,
        file: &Path,
        scratch: &Path,
        claimed: &Mutex<FxHashMap<PayloadHash, Facts>>,
    ) -> Result<(Facts, Option<Packed>)> {
        let source = Source::read(file)?;
        let (facts, hash) = (source.facts.clone(), source.facts.hash());
        match claimed.lock().unwrap_or_else(PoisonError::into_inner).entry(hash.clone()) {
            Entry::Vacant(entry) => drop(entry.insert(facts.clone())),
            Entry::Occupied(entry) if entry.get().is_same_content(&facts) => return Ok((facts, None)),
            Entry::Occupied(_) => {
                let clash =
                    format!("`{}` differs from another payload that has the same SHA-1, {hash}", file.display());
                return Err(RepoError::Refused(clash));
            }
        }
        let packed = match self.stored_digests(&area.payload(&hash))? {
            Some(digests) => {
                // Inflating is cheap beside compressing, and a new package must not inherit an old one's damage.
                if self.storage.local_path(&area.payload(&hash)).is_some() {
                    self.unpack(&area.publisher, &facts.content(), &mut std::io::sink(), "")?;
                }
                (digests, None)
            }
            None => {
                let new = scratch.join(hash.as_str());
                (source.compress(&new)?, Some(new))
            }
        };
        Ok((facts, Some(packed)))
    }
}

type Packed = (Digests, Option<PathBuf>);

fn versioned_fmri(manifest: &Manifest) -> Result<Fmri, Problem> {
    let fmri = manifest.fmri()?;
    let mut settings = manifest.actions.iter().filter(|action| action.sets("pkg.fmri"));
    match (settings.next(), settings.find(|later| later.get("value") != manifest.setting("pkg.fmri"))) {
        (_, Some(later)) => Err(later.problem(format!("pkg.fmri is already set, to {}", fmri.brief()))),
        (Some(first), _) if fmri.version().is_none() => Err(first.problem("pkg.fmri needs a version, as in NAME@1.0")),
        _ => Ok(fmri),
    }
}

/// Finds the file of each action that has a payload, and gives those that match `timestamped` their time.
fn locate(
    manifest: &mut Manifest,
    find: &FindPayload<'_>,
    options: &PublishOptions,
    problems: &mut Vec<Problem>,
) -> Vec<Wanted> {
    let mut wanted = Vec::new();
    for (position, action) in manifest.actions.iter_mut().enumerate().filter(|(_, it)| it.kind().has_payload()) {
        let examine =
            |file: PathBuf| file.metadata().at("read", &file).map(|info| (file, info)).map_err(|it| it.to_string());
        match find(action).and_then(examine) {
            Ok((file, info)) => {
                let name = action.get("path").and_then(|path| path.rsplit('/').next());
                if name.is_some_and(|name| options.timestamped.iter().any(|pattern| pattern.matches(name))) {
                    action.set("timestamp", &Timestamp::from_unix(info.mtime()).to_string());
                }
                wanted.push(Wanted { position, file, size: info.len() });
            }
            Err(reason) => problems.push(action.problem(reason)),
        }
    }
    wanted
}
