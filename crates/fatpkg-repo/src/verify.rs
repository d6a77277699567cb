//! Finding damage in a repository, and setting it aside.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use fatpkg_manifest::with_causes;
use fatpkg_manifest::{Fmri, Publisher};
use rayon::prelude::*;
use rustc_hash::FxHashMap;

use crate::backend::{StoredPackages, Writer};
use crate::error::{RepoError, Result};
use crate::layout::Object;
use crate::{Content, Progress, Repository, Unit};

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

/// A file that could not be read just now, for want of a permission or a connection, may be perfectly good.
fn proves_damage(error: &RepoError) -> bool {
    matches!(error, RepoError::Damaged { .. } | RepoError::Manifest(_) | RepoError::Value(_))
}

impl Repository {
    /// Checks the catalogs' signatures, every manifest against the catalog, and every payload against its hash.
    pub fn verify(&self, publishers: &[Publisher], progress: &dyn Progress) -> Result<Vec<Damage>> {
        let mut found = self.verify_record();
        for publisher in publishers {
            found.extend(self.with_io_pool(|| self.verify_publisher(publisher, progress))?);
        }
        Ok(found)
    }

    /// Moves damaged packages to each publisher's `pkg5-quarantine`, rebuilds the catalogs, and returns what was wrong.
    pub fn fix(&self, publishers: &[Publisher], progress: &dyn Progress) -> Result<Vec<Damage>> {
        let mut all = self.verify_record();
        let writer = Writer::begin_repair(self)?;
        // The record may have held a change that was only partly carried out.
        let lost_record = !all.is_empty();
        for publisher in publishers {
            let damage = self.verify_publisher(publisher, progress)?;
            if let Some(unread) = damage.iter().find(|it| it.package.is_some() && it.keys.is_empty()) {
                return Err(RepoError::Refused(format!("nothing was set aside: {}", unread.message)));
            }
            writer.quarantine(publisher, damage.iter().flat_map(|it| &it.keys))?;
            if lost_record || !damage.is_empty() {
                writer.rebuild(std::slice::from_ref(publisher))?;
            }
            all.extend(damage);
        }
        Ok(all)
    }

    fn verify_record(&self) -> Vec<Damage> {
        match self.backend.check_record() {
            Ok(()) => Vec::new(),
            Err(error) => vec![Damage { package: None, message: with_causes(&error), keys: Vec::new() }],
        }
    }

    fn verify_publisher(&self, publisher: &Publisher, progress: &dyn Progress) -> Result<Vec<Damage>> {
        let StoredPackages { packages, strays } = self.backend.stored_packages(publisher)?;
        let mut found = Vec::new();
        for stray in strays {
            let message = format!("`{}` is not named like a manifest", stray.place);
            found.push(Damage { package: None, message, keys: vec![stray.key] });
        }
        let mut hashes: BTreeMap<Fmri, Option<String>> = packages.into_iter().map(|fmri| (fmri, None)).collect();
        match self.check_catalog(publisher).and_then(|()| self.manifest_hashes(publisher)) {
            Ok(listed) => hashes.extend(listed.into_iter().map(|entry| (entry.fmri, entry.manifest_hash))),
            Err(error) => found.push(Damage { package: None, message: with_causes(&error), keys: Vec::new() }),
        }

        let read = |(fmri, hash): (&Fmri, &Option<String>)| self.contents_of(fmri, hash.as_deref());
        let mut users: FxHashMap<Content, BTreeSet<&Fmri>> = FxHashMap::default();
        for (fmri, contents) in hashes.keys().zip(hashes.par_iter().map(read).collect::<Vec<_>>()) {
            match contents {
                Ok(contents) => {
                    for content in contents {
                        users.entry(content).or_default().insert(fmri);
                    }
                }
                Err(error) => found.push(self.package_damage(publisher, fmri, &error)),
            }
        }

        progress.stage("Verifying", users.len() as u64, Unit::Items);
        found.par_extend(users.par_iter().flat_map_iter(|(content, users)| {
            let damage = self.verify_payload(publisher, content, users);
            progress.advance(1);
            damage
        }));
        found.sort();
        Ok(found)
    }

    /// The damage to each of the packages that use a payload, if it is not what they call for.
    fn verify_payload(&self, publisher: &Publisher, content: &Content, users: &BTreeSet<&Fmri>) -> Vec<Damage> {
        let check = |content: &Content| self.unpack(publisher, content, &mut io::sink(), "");
        let Err(error) = check(content) else { return Vec::new() };
        // If the payload is what its name says, it is the manifest that is wrong, and other packages may need the file.
        let is_bad =
            proves_damage(&error) && check(&content.name().clone().into()).is_err_and(|error| proves_damage(&error));
        let mut found = Vec::new();
        for fmri in users {
            let mut damage = self.package_damage(publisher, fmri, &error);
            if is_bad {
                damage.keys.push(self.key(Object::Payload(publisher, content.name())));
            }
            found.push(damage);
        }
        found
    }

    fn package_damage(&self, publisher: &Publisher, fmri: &Fmri, error: &RepoError) -> Damage {
        let keys = if proves_damage(error) { vec![self.key(Object::Manifest(publisher, fmri))] } else { Vec::new() };
        Damage { package: Some(fmri.clone()), message: with_causes(error), keys }
    }

    fn contents_of(&self, fmri: &Fmri, manifest_hash: Option<&str>) -> Result<Vec<Content>> {
        let mut contents = Vec::new();
        for action in &self.manifest(fmri, manifest_hash)?.actions {
            for content in Content::all_in(action) {
                contents.push(content.map_err(|error| action.problem(error))?);
            }
        }
        Ok(contents)
    }
}
