//! Finding damage in a repository.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use fatpkg_manifest::{Action, Fmri, Manifest, Publisher, with_causes};
use rayon::prelude::*;
use rustc_hash::FxHashMap;

use crate::backend::{StoredPackages, Writer};
use crate::error::{RepoError, Result};
use crate::layout::Object;
use crate::payload::StoredClaim;
use crate::repository::LaterSignatures;
use crate::{Content, PayloadHash, Progress, Repository, Unit};

/// How often damage is looked at again, for as long as writers disturb each look.
const RECHECKS: usize = 10;

/// Something wrong with a repository.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub struct Damage {
    /// The package that suffers, if it is one.
    pub package: Option<Fmri>,
    /// What is wrong, and in which file.
    pub message: String,
    /// The files that `fix` sets aside for it.
    pub(crate) keys: Vec<String>,
}

/// The packages that call for a payload, by what they say of its stored bytes.
pub(crate) type Users = FxHashMap<StoredClaim, BTreeSet<Fmri>>;

/// What a look at one publisher found.
#[derive(Default)]
pub(crate) struct Findings {
    /// Sorted.
    pub(crate) damage: Vec<Damage>,
    /// All that its manifests call for.
    pub(crate) payloads: FxHashMap<Content, Users>,
    /// Payloads with the right content, in other bytes than some manifest describes.
    pub(crate) recompressed: BTreeSet<PayloadHash>,
    /// Payloads without the content that some manifest calls for. Either may be at fault.
    pub(crate) mismatched: BTreeSet<PayloadHash>,
}

/// What a look at one payload found.
enum PayloadState {
    Sound,
    Recompressed,
    Mismatched,
    Unread,
}

/// A file that could not be read just now, for want of a permission or a connection, may be perfectly good.
pub(crate) fn proves_damage(error: &RepoError) -> bool {
    matches!(error, RepoError::Damaged { .. } | RepoError::Manifest(_) | RepoError::Value(_))
}

impl Repository {
    /// Checks the catalogs' signatures, every manifest against the catalog, and every payload against what the
    /// manifests say of its content and of its stored bytes.
    pub fn verify(&self, publishers: &[Publisher], progress: &dyn Progress) -> Result<Vec<Damage>> {
        let mut found = Vec::new();
        if let Err(error) = self.backend.check_record() {
            found.push(Damage { package: None, message: with_causes(&error), keys: Vec::new() });
        }
        for publisher in publishers {
            found.extend(self.with_io_pool(|| self.verify_publisher(publisher, progress))?);
        }
        Ok(found)
    }

    fn verify_publisher(&self, publisher: &Publisher, progress: &dyn Progress) -> Result<Vec<Damage>> {
        self.lasting_damage(self.examine(publisher, &|_| true, progress)?.damage, |damage| {
            let suspects: BTreeSet<&Fmri> = damage.iter().filter_map(|it| it.package.as_ref()).collect();
            // A damaged merge record is not put down to its package.
            let has_others = damage.iter().any(|it| it.package.is_none() && !it.keys.is_empty());
            Ok(self.examine(publisher, &|fmri| has_others || suspects.contains(fmri), &())?.damage)
        })
    }

    /// What looks like damage may be a commit that came between two reads. So it must be seen again, by a look that no
    /// commit disturbs.
    pub(crate) fn lasting_damage(
        &self,
        mut damage: Vec<Damage>,
        look_again: impl Fn(&[Damage]) -> Result<Vec<Damage>>,
    ) -> Result<Vec<Damage>> {
        let catalogs = || {
            let publishers = self.publishers().unwrap_or_default();
            Vec::from_iter(publishers.iter().map(|publisher| self.catalog_status(publisher).ok()))
        };
        for _ in 0..RECHECKS {
            if damage.is_empty() {
                break;
            }
            if self.backend.has_pending_commit() {
                // This waits for its writer.
                Writer::try_to_recover(self);
            }
            let before = catalogs();
            let again = look_again(&damage)?;
            if again == damage && !self.backend.has_pending_commit() && catalogs() == before {
                break;
            }
            damage = again;
        }
        Ok(damage)
    }

    /// Checks a publisher's own files, and those of its packages that are `wanted`.
    pub(crate) fn examine(
        &self,
        publisher: &Publisher,
        wanted: &dyn Fn(&Fmri) -> bool,
        progress: &dyn Progress,
    ) -> Result<Findings> {
        let StoredPackages { packages, strays } = self.backend.stored_packages(publisher)?;
        let mut found = Findings::default();
        for stray in strays {
            let message = format!("`{}` is not named like a manifest", stray.place);
            found.damage.push(Damage { package: None, message, keys: vec![stray.key] });
        }
        if let Err(error) = self.publisher_properties(publisher)
            && proves_damage(&error)
        {
            found.damage.push(self.file_damage(Object::PublisherInfo(publisher), &error));
        }
        let mut hashes: BTreeMap<Fmri, Option<String>> = packages.into_iter().map(|fmri| (fmri, None)).collect();
        match self.snapshot(publisher) {
            Ok((_, listed)) => hashes.extend(listed.into_iter().map(|entry| (entry.fmri, entry.manifest_hash))),
            Err(error) => found.damage.push(Damage { package: None, message: with_causes(&error), keys: Vec::new() }),
        }
        hashes.retain(|fmri, _| wanted(fmri));
        self.examine_manifests(publisher, &hashes, &mut found);

        progress.stage("Verifying", found.payloads.len() as u64, Unit::Items);
        let examine = |(content, users): (&Content, &Users)| {
            let result = self.examine_payload(publisher, content, users);
            progress.advance(1);
            (content.name().clone(), result)
        };
        for (name, (state, damage)) in found.payloads.par_iter().map(examine).collect::<Vec<_>>() {
            found.damage.extend(damage);
            match state {
                PayloadState::Recompressed => _ = found.recompressed.insert(name),
                PayloadState::Mismatched => _ = found.mismatched.insert(name),
                PayloadState::Sound | PayloadState::Unread => {}
            }
        }
        found.damage.sort();
        found.damage.dedup();
        Ok(found)
    }

    fn examine_manifests(&self, publisher: &Publisher, hashes: &BTreeMap<Fmri, Option<String>>, found: &mut Findings) {
        // A signing puts its manifests in place before their new hashes.
        let later = if self.backend.has_pending_commit() { LaterSignatures::Ignored } else { LaterSignatures::Refused };
        let read = |(fmri, hash): (&Fmri, &Option<String>)| {
            let file = self.backend.describe(Object::Manifest(publisher, fmri));
            let manifest = Manifest::read(&file, &self.checked_manifest(fmri, hash.as_deref(), later)?)?;
            let is_fat = manifest.actions.iter().any(Action::declares_variant);
            let record_error = if is_fat { self.provenance(fmri).err().filter(proves_damage) } else { None };
            Ok((payloads_in(&manifest)?, record_error))
        };
        for (fmri, result) in hashes.keys().zip(hashes.par_iter().map(read).collect::<Vec<Result<_>>>()) {
            match result {
                Ok((payloads, record_error)) => {
                    for (content, claim) in payloads {
                        found.payloads.entry(content).or_default().entry(claim).or_default().insert(fmri.clone());
                    }
                    if let Some(error) = record_error {
                        found.damage.push(self.file_damage(Object::Provenance(publisher, fmri), &error));
                    }
                }
                Err(error) => found.damage.push(self.package_damage(publisher, fmri, &error)),
            }
        }
    }

    /// A payload's state, and the damage to each of the packages that use it.
    fn examine_payload(&self, publisher: &Publisher, content: &Content, users: &Users) -> (PayloadState, Vec<Damage>) {
        let (payload, mut found) = (Object::Payload(publisher, content.name()), Vec::new());
        let stored = match self.check_payload(publisher, content) {
            Ok(stored) => stored,
            Err(error) => {
                found.extend(users.values().flatten().map(|fmri| self.package_damage(publisher, fmri, &error)));
                return (if proves_damage(&error) { PayloadState::Mismatched } else { PayloadState::Unread }, found);
            }
        };
        for (claim, packages) in users {
            let error = match self.false_attribute(payload, claim, &stored) {
                Ok(None) => continue,
                Ok(Some(name)) => {
                    self.damaged(payload, format!("its stored bytes do not have the manifest's `{name}`"))
                }
                Err(error) => error,
            };
            found.extend(packages.iter().map(|fmri| self.package_damage(publisher, fmri, &error)));
        }
        (if found.is_empty() { PayloadState::Sound } else { PayloadState::Recompressed }, found)
    }

    /// The damage to a payload whose content does not have the hash that names it. It is read whole, whatever its size.
    pub(crate) fn misnamed(&self, publisher: &Publisher, name: &PayloadHash) -> Option<Damage> {
        let content = Content::from(name.clone()).with_max_size(u64::MAX);
        let error = self.unpack(publisher, &content, &mut io::sink(), "").err().filter(proves_damage)?;
        Some(self.file_damage(Object::Payload(publisher, name), &error))
    }

    /// Damage to a file that can be set aside with no package being lost.
    fn file_damage(&self, file: Object<'_>, error: &RepoError) -> Damage {
        Damage { package: None, message: with_causes(error), keys: vec![self.key(file)] }
    }

    fn package_damage(&self, publisher: &Publisher, fmri: &Fmri, error: &RepoError) -> Damage {
        let keys = if proves_damage(error) { vec![self.key(Object::Manifest(publisher, fmri))] } else { Vec::new() };
        Damage { package: Some(fmri.clone()), message: with_causes(error), keys }
    }
}

fn payloads_in(manifest: &Manifest) -> Result<Vec<(Content, StoredClaim)>> {
    let mut payloads = Vec::new();
    for action in &manifest.actions {
        for content in Content::all_in(action) {
            let content = content.map_err(|error| action.problem(error))?;
            payloads.push((content.however_compressed(), StoredClaim::of(action)));
        }
    }
    Ok(payloads)
}
