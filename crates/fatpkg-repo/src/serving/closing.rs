//! Turning a transaction into a published package.

use std::collections::{BTreeMap, BTreeSet};

use fatpkg_manifest::attr::{self, setting};
use fatpkg_manifest::{Action, Fmri, Kind, Manifest, Problem, Problems, Publisher};
use rayon::prelude::*;

use super::transaction::Result;
use super::upload::Upload;
use super::{Transaction, TransactionError};
use crate::backend::{NewPackage, Session, Stamp};
use crate::in_flight::{Direction, Turn};
use crate::layout::Object;
use crate::payload::StoredClaim;
use crate::{Content, PayloadHash, RepoError};

type Uploads = BTreeMap<PayloadHash, Upload>;

fn lost(what: &str) -> TransactionError {
    TransactionError::Refused(format!("{what} of this transaction was lost in a crash; publish the package again"))
}

impl Transaction<'_> {
    /// Publishes what was sent, whole or not at all, and returns the package's full FMRI. If `listed` is false, the
    /// catalog is left to a later refresh. After a refusal the transaction is still open.
    pub fn close(self, listed: bool) -> Result<Fmri> {
        let session = self.repository.begin()?;
        self.claim()?;
        let published = self.publish(&*session, listed);
        // What is left if this fails is swept away later, and must not hide how publishing went.
        let _ = match published {
            // A transaction that is still open is taken not to have published anything.
            Ok(_) | Err(TransactionError::Repository(RepoError::MaybeCommitted { .. })) => self.discard(),
            Err(_) => self.store.remove(&self.key("closing")).map_err(Into::into),
        };
        published
    }

    fn publish(&self, session: &dyn Session, listed: bool) -> Result<Fmri> {
        let (repository, fmri) = (self.repository, &self.purpose.fmri);
        let (mut manifest, _turn) = self.manifest()?;
        manifest.problems().or(())?;
        repository.warn_of_misspellings(&manifest);
        manifest.actions.retain(|action| !action.sets(setting::FMRI) && !action.sets(setting::OLD_FMRI));
        let has_time = fmri.version().is_some_and(|version| version.timestamp().is_some());
        // A package that has its timestamp is a copy, and must stay as it is.
        if !has_time && manifest.of_kind(Kind::Signature).next().is_none() {
            manifest.normalize_flavors();
            manifest.declare_components()?;
        }
        let publisher = repository.publisher_of(fmri)?;
        let uploads = repository.with_io_pool(|| self.store_uploads(publisher, &manifest))?;
        if self.purpose.append {
            return match session.add_signatures(&[(fmri.clone(), &manifest.actions[..])].into())?.remove(fmri) {
                Some(error) => Err(error.into()),
                None => Ok(fmri.clone()),
            };
        }
        repository.with_io_pool(|| self.describe_stored(publisher, &mut manifest, &uploads))?;
        let stamp = if has_time { Stamp::Exact } else { Stamp::Fresh };
        let package = NewPackage { fmri: fmri.clone(), stamp, body: manifest.to_string(), provenance: None };
        Ok(session.commit_packages(&[package], listed)?.pop().unwrap_or_else(|| fmri.clone()))
    }

    /// The actions that were sent, in order. A request that was repeated counts once.
    fn manifest(&self) -> Result<(Manifest, Option<Turn>)> {
        let mut names = self.store.list(&self.key("actions"))?;
        names.sort();
        let sizes = names.iter().filter_map(|name| name.rsplit('-').next()?.parse().ok());
        let turn = Direction::Upload.turn_for(sizes.fold(0, u64::saturating_add));
        let (mut text, mut size, mut seen) = (Vec::new(), 0, BTreeSet::new());
        for name in names {
            let part = self.store.read(&self.key(&format!("actions/{name}")))?.map(|(bytes, _)| bytes);
            let part = part.filter(|it| name.ends_with(&format!("-{}", it.len()))).ok_or_else(|| lost("an action"))?;
            if seen.insert(crate::payload::sha1_hex(&part)) {
                size += part.len() as u64;
                text.extend(part);
                if !text.ends_with(b"\n") {
                    text.push(b'\n');
                }
            }
            if size > self.limits.manifest_bytes {
                return Err(TransactionError::TooLarge { what: "manifest", limit: self.limits.manifest_bytes });
            }
        }
        Ok((Manifest::read("manifest", &text)?, turn))
    }

    /// Moves the uploads that `manifest` needs into the store, once it is sure that none is missing or misdescribed.
    fn store_uploads(&self, publisher: &Publisher, manifest: &Manifest) -> Result<Uploads> {
        let store = self.store;
        let names = store.list(&self.key("file"))?;
        let mut uploads: Uploads =
            names.iter().filter_map(|name| Upload::from_name(name)).map(|it| (it.hash.clone(), it)).collect();
        let examine = |action| self.payload_problem(publisher, action, &uploads).transpose();
        Problems(manifest.actions.par_iter().filter_map(examine).collect::<Result<_>>()?).or(())?;
        let needed: BTreeSet<_> = manifest.actions.iter().flat_map(PayloadHash::all_in).flatten().collect();
        uploads.retain(|hash, _| needed.contains(hash));

        let (mut files, mut objects) = (Vec::new(), Vec::new());
        for upload in uploads.values() {
            let (from, to) = (
                self.key(&format!("file/{}", upload.name())),
                self.repository.key(Object::Payload(publisher, &upload.hash)),
            );
            match store.local_path(&from) {
                Some(_) if store.size(&from)? != Some(upload.packed_size) => return Err(lost("a payload")),
                Some(file) => files.push((file, to)),
                None => objects.push((from, to)),
            }
        }
        store.add_files(&files)?;
        objects.par_iter().try_for_each(|(from, to)| store.add_object(from, to))?;
        Ok(uploads)
    }

    fn payload_problem(&self, publisher: &Publisher, action: &Action, uploads: &Uploads) -> Result<Option<Problem>> {
        if matches!(action.kind(), Kind::File | Kind::License) && action.payload().is_none() {
            return Ok(Some(action.problem("it names no payload")));
        }
        for hash in PayloadHash::all_in(action) {
            let hash = hash.map_err(|error| action.problem(error))?;
            if !uploads.contains_key(&hash)
                && self.repository.backend.size(Object::Payload(publisher, &hash))?.is_none()
            {
                return Ok(Some(action.problem(format!("its payload {hash} was not uploaded"))));
            }
        }
        let Some(upload) = action.payload().and_then(|name| uploads.get(&name.parse().ok()?)) else { return Ok(None) };
        let mut hashes = action.values(attr::CONTENT_HASH).filter_map(|it| it.strip_prefix("file:sha512t_256:"));
        let differs = action.get(attr::SIZE).is_some_and(|size| size.parse() != Ok(upload.size))
            || hashes.any(|it| it != upload.sha512);
        Ok(differs.then(|| action.problem("its size or content hash is not that of the payload that was uploaded")))
    }

    /// Checks each action against the content that the repository holds, and has it describe the compressed bytes,
    /// which another compressor may have made.
    fn describe_stored(&self, publisher: &Publisher, manifest: &mut Manifest, uploads: &Uploads) -> Result<()> {
        let repository = self.repository;
        // Any change would break a signature.
        let is_signed = manifest.of_kind(Kind::Signature).next().is_some();
        let describe = |action: &mut Action| {
            let content = Content::try_from(&*action)?.however_compressed();
            let payload = Object::Payload(publisher, content.name());
            // An upload was measured as it came, but only by this hash.
            let is_checked = uploads
                .get(content.name())
                .is_some_and(|upload| [upload.sha512.as_str(), upload.hash.as_str()].contains(&content.digest()));
            let stored = if is_checked {
                repository.stored_digests(payload)?.ok_or_else(|| lost("a payload"))?
            } else {
                repository.check_payload(publisher, &content).map_err(|error| match error {
                    RepoError::Damaged { reason, .. } => {
                        action.problem(format!("the payload differs: {reason}")).into()
                    }
                    other => TransactionError::from(other),
                })?
            };
            let false_attribute = repository.false_attribute(payload, &StoredClaim::of(action), &stored)?;
            if is_signed {
                if let Some(name) = false_attribute {
                    let text = format!("`{name}` is not true of the stored payload, so pkg5 clients will refuse it");
                    repository.warn(format_args!("{}: {}", self.purpose.fmri, action.problem(text)));
                }
            } else if false_attribute.is_some() || !action.has(attr::CHASH) || !action.has(attr::CSIZE) {
                stored.describe_stored(action);
            }
            Ok(())
        };
        manifest
            .actions
            .par_iter_mut()
            .filter(|it| matches!(it.kind(), Kind::File | Kind::License))
            .try_for_each(describe)
    }
}
