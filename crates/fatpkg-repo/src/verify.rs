//! Finding damage in a repository, and setting it aside.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use fatpkg_manifest::with_causes;
use fatpkg_manifest::{Fmri, Publisher, Timestamp};
use rayon::prelude::*;
use rustc_hash::FxHashMap;

use crate::error::{RepoError, Result};
use crate::layout::Area;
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
fn is_proof(error: &RepoError) -> bool {
    matches!(error, RepoError::Damaged { .. } | RepoError::Manifest(_) | RepoError::Value(_))
}

impl Repository {
    /// Checks the catalogs' signatures, every manifest against the catalog, and every payload against its hash.
    pub fn verify(&self, publishers: &[Publisher], progress: &dyn Progress) -> Result<Vec<Damage>> {
        let found = publishers.iter().map(|it| self.widened(&[], || self.verify_area(&self.area(it), progress)));
        Ok([self.verify_record(), found.collect::<Result<Vec<_>>>()?.concat()].concat())
    }

    /// Moves damaged packages to each publisher's `pkg5-quarantine`, rebuilds the catalogs, and returns what was wrong.
    pub fn fix(&self, publishers: &[Publisher], progress: &dyn Progress) -> Result<Vec<Damage>> {
        let mut all = self.verify_record();
        let _session = self.begin_mending()?;
        // The record may have held a change that was only partly carried out.
        let lost_record = !all.is_empty();
        for area in publishers.iter().map(|publisher| self.area(publisher)) {
            let damage = self.verify_area(&area, progress)?;
            if let Some(unread) = damage.iter().find(|it| it.package.is_some() && it.keys.is_empty()) {
                return Err(RepoError::Refused(format!("nothing was set aside: {}", unread.message)));
            }
            let quarantine = area.key(&format!("pkg5-quarantine/fix-{}", Timestamp::now()));
            for key in damage.iter().flat_map(|it| &it.keys) {
                self.storage.rename(key, &format!("{quarantine}/{}", &key[area.key("").len()..]))?;
            }
            if lost_record || !damage.is_empty() {
                self.rebuild_catalogs(std::slice::from_ref(&area.publisher))?;
            }
            all.extend(damage);
        }
        Ok(all)
    }

    fn verify_record(&self) -> Vec<Damage> {
        let damage = |error| Damage { package: None, message: with_causes(&error), keys: Vec::new() };
        self.check_record().err().map(damage).into_iter().collect()
    }

    fn verify_area(&self, area: &Area, progress: &dyn Progress) -> Result<Vec<Damage>> {
        let (stored, strays) = self.stored_packages(area)?;
        let stray =
            |key: String| (format!("`{}` is not named like a manifest", self.storage.describe(&key)), vec![key]);
        let mut found: Vec<Damage> =
            strays.into_iter().map(stray).map(|(message, keys)| Damage { package: None, message, keys }).collect();
        let listed =
            self.check_catalog(area).and_then(|()| self.manifest_hashes(&area.publisher)).unwrap_or_else(|error| {
                found.push(Damage { package: None, message: with_causes(&error), keys: Vec::new() });
                Vec::new()
            });
        let mut hashes: BTreeMap<Fmri, Option<String>> = stored.into_iter().map(|fmri| (fmri, None)).collect();
        hashes.extend(listed.into_iter().map(|entry| (entry.fmri, entry.manifest_hash)));

        let read = |(fmri, hash): (&Fmri, &Option<String>)| self.contents_of(fmri, hash.as_deref());
        let mut users: FxHashMap<Content, BTreeSet<&Fmri>> = FxHashMap::default();
        for (fmri, contents) in hashes.keys().zip(hashes.par_iter().map(read).collect::<Vec<_>>()) {
            match contents {
                Ok(contents) => {
                    contents.into_iter().for_each(|content| users.entry(content).or_default().extend([fmri]))
                }
                Err(error) => found.push(Damage {
                    package: Some(fmri.clone()),
                    message: with_causes(&error),
                    keys: Vec::from_iter(is_proof(&error).then(|| area.manifest(fmri))),
                }),
            }
        }

        progress.stage("Verifying", users.len() as u64, Unit::Items);
        found.par_extend(users.par_iter().flat_map_iter(|(content, users)| {
            let check = |content: &Content| self.unpack(&area.publisher, content, &mut io::sink(), "");
            let error = check(content).err();
            let (message, is_proven) = (error.as_ref().map(|it| with_causes(it)), error.as_ref().is_some_and(is_proof));
            progress.advance(1);
            // If the payload is what its name says, it is the manifest that is wrong, and other packages may need the file.
            let is_bad = is_proven && check(&content.name().clone().into()).is_err_and(|error| is_proof(&error));
            let payload = is_bad.then(|| area.payload(content.name()));
            users.iter().filter_map(move |fmri| {
                let keys = [area.manifest(fmri)].into_iter().chain(payload.clone()).filter(|_| is_proven).collect();
                Some(Damage { package: Some((*fmri).clone()), message: message.clone()?, keys })
            })
        }));
        found.sort();
        Ok(found)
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
