//! Adding packages and signatures to an object store, each time in one commit.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use fatpkg_manifest::{Action, Fmri, Kind, Manifest};
use rayon::prelude::*;
use tempfile::TempDir;

use super::{Change, Writer};
use crate::Repository;
use crate::backend::{NewPackage, NewPayload, Session};
use crate::error::{RepoError, Result};
use crate::layout::{Object, check_fits};
use crate::store::{CopySource, LinkOutcome};

impl Session for Writer<'_> {
    fn scratch(&self) -> Result<TempDir> {
        self.store.scratch()
    }

    fn add_payloads(&self, files: &[NewPayload<'_>]) -> Result<Vec<bool>> {
        let files: Vec<_> = files.iter().map(|new| (new.file.clone(), self.repository.key(new.object()))).collect();
        self.store.add_files(&files)
    }

    fn link_payload(&self, file: &Path, payload: Object<'_>) -> Result<LinkOutcome> {
        self.store.link_file(file, &self.repository.key(payload))
    }

    fn reader_bits(&self) -> Result<u32> {
        self.store.reader_bits()
    }

    fn copy_on_server(&self, source: &CopySource<'_>, payload: Object<'_>) -> Result<bool> {
        self.store.copy_on_server(source, &self.repository.key(payload))
    }

    fn commit_packages(&self, packages: &[NewPackage], listed: bool) -> Result<Vec<Fmri>> {
        let (repository, mut fmris) = (self.repository, Vec::new());
        for package in packages {
            check_fits(&package.fmri)?;
        }
        self.commit(|| {
            for package in packages {
                repository.check_succession(package)?;
            }
            let mut change = Change::staging();
            fmris = repository
                .with_io_pool(|| packages.par_iter().map(|it| repository.stamp(it)).collect::<Result<_>>())?;
            repository.with_io_pool(|| self.stage(&mut change, packages, &fmris))?;
            if listed {
                change.listed = fmris.clone();
            }
            Ok(change)
        })?;
        Ok(fmris)
    }

    fn add_signatures(&self, signatures: &BTreeMap<Fmri, &[Action]>) -> Result<BTreeMap<Fmri, RepoError>> {
        let repository = self.repository;
        self.commit(|| {
            let mut change = Change::staging();
            let sign = |(fmri, actions): (&Fmri, &&[Action])| with_signatures(repository, fmri, actions);
            let texts: Vec<_> = repository.with_io_pool(|| signatures.par_iter().map(sign).collect::<Result<_>>())?;
            for (fmri, text) in signatures.keys().zip(texts) {
                if let Some(text) = text {
                    self.stage_manifest(&change, change.staged.len(), fmri, &text)?;
                    change.staged.push(fmri.clone());
                }
            }
            for publisher in change.staged.iter().filter_map(Fmri::publisher).collect::<BTreeSet<_>>() {
                let listed = repository.packages(publisher)?;
                change.listed.extend(change.staged.iter().filter(|it| listed.binary_search(it).is_ok()).cloned());
            }
            // Clients learn of a manifest's new hash by seeing its package leave the catalog and come back.
            change.removed.clone_from(&change.listed);
            Ok(change)
        })?;
        Ok(BTreeMap::new())
    }
}

/// A stored manifest with those of `signatures` that it lacks; `None` if it has them all.
fn with_signatures(repository: &Repository, fmri: &Fmri, signatures: &[Action]) -> Result<Option<Vec<u8>>> {
    let mut bytes = repository.manifest_bytes(fmri, None)?;
    let earlier = Manifest::parse_kinds(&fmri.to_string(), &String::from_utf8_lossy(&bytes), &[Kind::Signature])?;
    let new: Manifest = signatures.iter().filter(|it| !earlier.actions.contains(it)).cloned().collect();
    if new.actions.is_empty() {
        return Ok(None);
    }
    if !bytes.ends_with(b"\n") {
        bytes.push(b'\n');
    }
    bytes.extend(new.to_string().into_bytes());
    Ok(Some(bytes))
}
