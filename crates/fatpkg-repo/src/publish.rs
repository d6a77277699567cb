//! Publishing one package from its manifest and files.

use std::cmp::Reverse;
use std::collections::hash_map::Entry;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use fatpkg_flavor::Flavor;
use fatpkg_manifest::attr::{self, setting};
use fatpkg_manifest::{Action, Fmri, Kind, Manifest, Problem, Problems, Publisher, Timestamp, Wildcard};
use rayon::prelude::*;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::backend::{NewPackage, NewPayload, Session, Stamp};
use crate::error::{At, RepoError, Result};
use crate::layout::{Object, check_fits};
use crate::payload::{Compression, ContentInfo, Digests, Source};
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
pub(crate) struct PayloadFile {
    pub(crate) position: usize,
    pub(crate) file: PathBuf,
    size: u64,
}

/// A checked manifest, less its FMRI, whose payloads have been found.
pub(crate) struct Prepared {
    pub(crate) fmri: Fmri,
    publisher: Publisher,
    pub(crate) manifest: Manifest,
    payloads: Vec<PayloadFile>,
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
                Ok(build) if seen.insert((build.publisher.clone(), build.fmri.brief())) => builds.push(build),
                Ok(build) => {
                    problems
                        .push(Problem { origin, message: format!("another manifest is also {}", build.fmri.brief()) });
                }
                Err(RepoError::Manifest(found)) => problems.extend(found.0),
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
        // A manifest may be reused for other content, so what it says of the old does not have to be sound.
        for action in manifest.actions.iter_mut().filter(|action| action.kind().has_payload()) {
            action.retain(|name, _| !attr::describes_payload(name));
        }
        self.warn_of_misspellings(&manifest);
        let mut problems = manifest.problems().0;
        let fmri = match versioned_fmri(&manifest) {
            Ok(fmri) => Some(fmri),
            Err(problem) => {
                problems.push(problem);
                None
            }
        };
        if let Some(flavor) = &options.flavor
            && problems.is_empty()
        {
            manifest.build_as(flavor)?;
        }
        manifest.actions.retain(|action| !action.sets(setting::FMRI) && !action.sets(setting::OLD_FMRI));
        if problems.is_empty() {
            manifest.normalize_flavors();
            if let Err(found) = manifest.declare_components() {
                problems.extend(found.0);
            }
        }
        let payloads = find_payloads(&mut manifest, find, options, &mut problems);
        problems.sort_by(|a, b| a.origin.cmp(&b.origin));
        let (Some(mut fmri), true) = (fmri, problems.is_empty()) else { return Err(Problems(problems).into()) };
        if let Some(default) = self.default_publisher()?
            && fmri.publisher().is_none()
        {
            fmri = fmri.with_publisher(default);
        }
        let publisher = self.publisher_of(&fmri)?.clone();
        self.check_accepts(&publisher)?;
        Ok(Prepared { fmri, publisher, manifest, payloads })
    }

    fn publish_prepared(
        &self,
        mut builds: Vec<Prepared>,
        options: &PublishOptions,
        progress: &dyn Progress,
    ) -> Result<Vec<Fmri>> {
        // A bad SOURCE_DATE_EPOCH is refused before any payload is stored.
        crate::clock::now()?;
        let session = self.begin()?;
        for run in builds.chunk_by_mut(|a, b| a.publisher == b.publisher) {
            self.with_io_pool(|| self.store_payloads(&*session, run, progress))?;
        }
        let finish = |Prepared { fmri, manifest, .. }| {
            let has_time = fmri.version().is_some_and(|version| version.timestamp().is_some());
            let stamp = if options.keep_timestamp && has_time { Stamp::Exact } else { Stamp::Fresh };
            NewPackage { fmri, stamp, body: manifest.to_string(), provenance: None }
        };
        session.commit_packages(&builds.into_par_iter().map(finish).collect::<Vec<_>>(), !options.defer_catalog)
    }

    /// Puts the payloads of one publisher's builds in the repository, and has their actions describe them.
    pub(crate) fn store_payloads(
        &self,
        session: &dyn Session,
        builds: &mut [Prepared],
        progress: &dyn Progress,
    ) -> Result<()> {
        let publisher = &builds[0].publisher.clone();
        let numbered =
            builds.iter().enumerate().flat_map(|(number, it)| it.payloads.iter().map(move |it| (number, it)));
        let mut payloads: Vec<(usize, &PayloadFile)> = numbered.collect();
        progress.stage("Publishing", payloads.iter().map(|(_, it)| it.size).sum(), Unit::Bytes);
        // Largest first and handed out one at a time, so that no core is left with a big file at the end.
        payloads.sort_by_key(|(_, it)| Reverse(it.size));
        let scratch = session.scratch()?;
        let (claimed, compression) = (Mutex::default(), self.compression()?);
        let pack = |&(number, payload): &(usize, &PayloadFile)| {
            let packed = self.pack(publisher, &payload.file, scratch.path(), compression, &claimed);
            progress.advance(payload.size);
            packed.map(|(content_info, stored)| ((number, payload.position), content_info, stored))
        };
        let packed: Vec<_> = payloads.iter().par_bridge().map(pack).collect::<Result<_>>()?;

        let (mut stored, mut new_payloads) = (FxHashMap::default(), Vec::new());
        for (_, content_info, outcome) in &packed {
            let Some((digests, file)) = outcome else { continue };
            if let Some(file) = file {
                new_payloads.push(NewPayload { file: file.clone(), publisher, hash: content_info.hash() });
            }
            stored.insert(content_info.hash(), digests.clone());
        }
        for (new, was_added) in new_payloads.iter().zip(session.add_payloads(&new_payloads)?) {
            // If another publisher got there first, it may have used another compressor.
            if !was_added && let Some(digests) = self.stored_digests(new.object())? {
                stored.insert(new.hash.clone(), digests);
            }
        }
        for ((number, position), content_info, _) in &packed {
            let action = &mut builds[*number].manifest.actions[*position];
            content_info.describe(action);
            stored[&content_info.hash()].describe_stored(action);
        }
        Ok(())
    }

    /// Hashes a file. The first thread to meet its content also finds or makes the compressed form, and returns its
    /// digests, with the new file if it made one.
    fn pack(
        &self,
        publisher: &Publisher,
        file: &Path,
        scratch: &Path,
        compression: Compression,
        claimed: &Mutex<FxHashMap<PayloadHash, ContentInfo>>,
    ) -> Result<(ContentInfo, Option<Packed>)> {
        let source = Source::read(file)?;
        let (content_info, hash) = (source.info.clone(), source.info.hash());
        match claimed.lock().unwrap_or_else(PoisonError::into_inner).entry(hash.clone()) {
            Entry::Vacant(entry) => drop(entry.insert(content_info.clone())),
            Entry::Occupied(entry) if entry.get().is_same_content(&content_info) => return Ok((content_info, None)),
            Entry::Occupied(_) => {
                let clash =
                    format!("`{}` differs from another payload that has the same SHA-1, {hash}", file.display());
                return Err(RepoError::Refused(clash));
            }
        }
        let packed = match self.stored_digests(Object::Payload(publisher, &hash))? {
            Some(digests) => {
                // Inflating is cheap beside compressing, and a new package must not inherit an old one's damage.
                if self.backend.local_path(Object::Payload(publisher, &hash)).is_some() {
                    self.unpack(publisher, &content_info.content(), &mut std::io::sink(), "")?;
                }
                (digests, None)
            }
            None => {
                let new = scratch.join(hash.as_str());
                (source.compress(&new, compression)?, Some(new))
            }
        };
        Ok((content_info, Some(packed)))
    }
}

type Packed = (Digests, Option<PathBuf>);

fn versioned_fmri(manifest: &Manifest) -> Result<Fmri, Problem> {
    let fmri = manifest.fmri()?;
    let mut settings = manifest.actions.iter().filter(|action| action.sets(setting::FMRI));
    match (settings.next(), settings.find(|later| later.get(attr::VALUE) != manifest.setting(setting::FMRI))) {
        (_, Some(later)) => Err(later.problem(format!("pkg.fmri is already set, to {}", fmri.brief()))),
        (Some(first), _) if fmri.version().is_none() => Err(first.problem("pkg.fmri needs a version, as in NAME@1.0")),
        (Some(first), _) => check_fits(&fmri).map(|()| fmri).map_err(|error| first.problem(error)),
        _ => Ok(fmri),
    }
}

/// Finds the file of each action that has a payload, and gives those that match `timestamped` their time.
pub(crate) fn find_payloads(
    manifest: &mut Manifest,
    find: &FindPayload<'_>,
    options: &PublishOptions,
    problems: &mut Vec<Problem>,
) -> Vec<PayloadFile> {
    let mut payloads = Vec::new();
    for (position, action) in manifest.actions.iter_mut().enumerate().filter(|(_, it)| it.kind().has_payload()) {
        // A signature that is only a hash has no certificate.
        if action.kind() == Kind::Signature && action.payload().is_none() {
            continue;
        }
        let examine =
            |file: PathBuf| file.metadata().at("read", &file).map(|info| (file, info)).map_err(|it| it.to_string());
        match find(action).and_then(examine) {
            Ok((file, info)) => {
                let name = action.get(attr::PATH).and_then(|path| path.rsplit('/').next());
                if name.is_some_and(|name| options.timestamped.iter().any(|pattern| pattern.matches(name))) {
                    action.set(attr::TIMESTAMP, &Timestamp::from_unix(info.mtime()).to_string());
                }
                payloads.push(PayloadFile { position, file, size: info.len() });
            }
            Err(reason) => problems.push(action.problem(reason)),
        }
    }
    payloads
}
