//! Adding signatures to published packages.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use fatpkg_manifest::with_causes;
use fatpkg_manifest::{Action, Fmri, FmriPattern, Kind, Publisher, attr};
use fatpkg_signing::{Certificate, Signer};
use rayon::prelude::*;

use crate::backend::{NewPayload, Session};
use crate::error::{At, Result};
use crate::layout::Object;
use crate::payload::{Compression, Source};
use crate::{CatalogEntry, Progress, Repository, Unit};

/// What became of one package.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SignOutcome {
    /// It has been signed.
    Signed,
    /// It had this signature already.
    AlreadySigned,
    /// It could not be signed, for this reason.
    Failed(String),
}

/// Compresses to the very bytes that pkg5 would. Its pkgsign signs the hash of its own compression but publishes that
/// of the stored copy, so a certificate stored in another way would spoil every signature that it later makes with it.
pub(crate) fn pack_certificate(plain: &Path, packed: &Path) -> Result<()> {
    Source::read(plain)?.compress(packed, Compression::Pkg5)?;
    Ok(())
}

impl Repository {
    /// Signs every version that a pattern matches, in one commit; on a depot, one package at a time. Nothing is
    /// signed if a pattern matches none.
    pub fn sign(
        &self,
        patterns: &[FmriPattern],
        signer: &Signer,
        dry_run: bool,
        progress: &dyn Progress,
    ) -> Result<Vec<(Fmri, SignOutcome)>> {
        let session = if dry_run { None } else { Some(self.begin()?) };
        let entries = self.matching(patterns)?;
        let mut templates = BTreeMap::new();
        for publisher in entries.iter().filter_map(|entry| entry.fmri.publisher()).collect::<BTreeSet<_>>() {
            let mut stored = Vec::new();
            for certificate in signer.certificates() {
                stored.push(self.store_certificate(session.as_deref(), publisher, certificate)?);
            }
            templates.insert(Some(publisher), signer.template(&stored));
        }

        progress.stage("Signing", entries.len() as u64, Unit::Items);
        let sign = |CatalogEntry { fmri, manifest_hash, .. }: &CatalogEntry| {
            progress.advance(1);
            let manifest = self.manifest(fmri, manifest_hash.as_deref()).map_err(|error| with_causes(&error))?;
            signer.sign(&manifest, &templates[&fmri.publisher()])
        };
        let signatures: Vec<_> = self.with_io_pool(|| entries.par_iter().map(sign).collect());
        let mut new = BTreeMap::new();
        for (entry, signature) in entries.iter().zip(&signatures) {
            if let Ok(Some(action)) = signature {
                new.insert(entry.fmri.clone(), std::slice::from_ref(action));
            }
        }
        let failures = match &session {
            Some(session) => session.add_signatures(&new)?,
            None => BTreeMap::new(),
        };

        let mut outcomes = Vec::new();
        for (entry, signature) in entries.into_iter().zip(signatures) {
            let outcome = match (signature, failures.get(&entry.fmri)) {
                (Err(reason), _) => SignOutcome::Failed(reason),
                (_, Some(error)) => SignOutcome::Failed(with_causes(error)),
                (Ok(Some(_)), None) => SignOutcome::Signed,
                (Ok(None), None) => SignOutcome::AlreadySigned,
            };
            outcomes.push((entry.fmri, outcome));
        }
        Ok(outcomes)
    }

    fn matching(&self, patterns: &[FmriPattern]) -> Result<Vec<CatalogEntry>> {
        let mut all =
            self.publishers()?.iter().map(|it| self.entries_for(it, patterns)).collect::<Result<Vec<_>>>()?.concat();
        let mut wanted = BTreeSet::new();
        for pattern in patterns {
            let found = CatalogEntry::named_by(pattern, &all);
            let names = pattern.resolve(found.iter().map(|entry| entry.fmri.name()))?;
            wanted
                .extend(found.iter().filter(|entry| names.contains(entry.fmri.name())).map(|entry| entry.fmri.clone()));
        }
        all.retain(|entry| wanted.contains(&entry.fmri));
        Ok(all)
    }

    /// Returns an action that describes it as it is stored. Without a session, nothing is stored.
    fn store_certificate(
        &self,
        session: Option<&dyn Session>,
        publisher: &Publisher,
        certificate: &Certificate,
    ) -> Result<Action> {
        let (text, hash) = (certificate.to_pem(), certificate.hash());
        let mut action = Action::new(Kind::Signature).with(attr::SIZE, &text.len().to_string());
        action.set_payload(&hash);
        let Some(session) = session else { return Ok(action) };
        let hash = hash.parse()?;
        let object = Object::Payload(publisher, &hash);
        if self.backend.size(object)?.is_none() {
            let scratch = session.scratch()?;
            let (plain, packed) = (scratch.path().join("plain"), scratch.path().join("packed"));
            std::fs::write(&plain, text).at("write", &plain)?;
            pack_certificate(&plain, &packed)?;
            session.add_payloads(&[NewPayload { file: packed, publisher, hash: hash.clone() }])?;
        }
        self.stored_digests(object)?.ok_or_else(|| self.damaged(object, "it is missing"))?.describe_stored(&mut action);
        Ok(action)
    }
}
