//! Adding signatures to published packages.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::path::Path;

use aws_lc_rs::signature::{KeyPair, RsaKeyPair};
use fatpkg_manifest::with_causes;
use fatpkg_manifest::{Action, Fmri, FmriPattern, Kind, Manifest, Publisher};
use rayon::prelude::*;
use rustls::pki_types::PrivateKeyDer;

use super::certificate::out_of_date;
use super::chain::unfit_to_sign;
use super::text::Covered;
use super::trust::{MAX_CHAIN, MAX_SIGNATURES};

use super::{Algorithm, Certificate, Unusable, pem};
use crate::error::{At, RepoError, Result};
use crate::storage::Hold;
use crate::{CatalogEntry, Progress, Repository, Unit};

/// What packages are signed with.
#[derive(Debug)]
pub struct Signer {
    algorithm: Algorithm,
    key: Option<RsaKeyPair>,
    /// The key's own certificate, and then its chain.
    certificates: Vec<Certificate>,
}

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

fn read_key(path: &Path) -> Result<RsaKeyPair, Unusable> {
    let (file, bytes) = (path.display().to_string(), pem::read_file(path)?);
    let der = match pem::text_of(&bytes) {
        Some(text) if text.contains("ENCRYPTED") && !text.contains("BEGIN PRIVATE KEY") => {
            return Err(Unusable::new(file, "the key is encrypted; give it as -k <(openssl pkey -in FILE)"));
        }
        Some(text) => pem::sections::<PrivateKeyDer<'_>>(&file, &text)?.first().map(|key| key.secret_der().to_vec()),
        None => PrivateKeyDer::try_from(bytes).ok().map(|key| key.secret_der().to_vec()),
    };
    let der = der.ok_or_else(|| Unusable::new(&file, "it holds no private key"))?;
    let key = RsaKeyPair::from_pkcs8(&der).or_else(|_| RsaKeyPair::from_der(&der));
    key.map_err(|_| Unusable::new(&file, "it is not an RSA key of 2048 to 8192 bits"))
}

/// Compresses to the very bytes that pkg5 would. Its pkgsign signs the hash of its own compression but publishes that
/// of the stored copy, so a certificate stored in another way would spoil every signature that it later makes with it.
pub(crate) fn pack_certificate(plain: &Path, packed: &Path) -> Result<()> {
    let pack = || {
        let mut encoder = flate2::write::GzEncoder::new(File::create_new(packed)?, flate2::Compression::best());
        std::io::copy(&mut File::open(plain)?, &mut encoder).and_then(|_| encoder.try_finish())
    };
    pack().at("write", packed)
}

impl Signer {
    /// Signs with the algorithm's hash alone.
    pub fn without_key(algorithm: Algorithm) -> Self {
        Self { algorithm: algorithm.with_key(false), key: None, certificates: Vec::new() }
    }

    /// Signs with an RSA key. Further certificates in the file of its own are taken for part of the chain.
    pub fn with_key(algorithm: Algorithm, key: &Path, certificate: &Path, chain: &[&Path]) -> Result<Self, Unusable> {
        let (pair, mut certificates) = (read_key(key)?, Vec::new());
        for file in [certificate].iter().chain(chain) {
            for each in Certificate::read(file)? {
                out_of_date(&each.parsed()).map_or(Ok(()), |reason| Err(Unusable::new(file.display(), reason)))?;
                certificates.extend((!certificates.contains(&each)).then_some(each));
            }
        }
        let own = certificates[0].parsed();
        let mismatch = *own.public_key().subject_public_key.data != *pair.public_key().as_ref();
        let fault = mismatch.then(|| format!("it is not the certificate of the key in `{}`", key.display()));
        let too_long =
            || (certificates.len() > MAX_CHAIN).then(|| format!("a chain has {MAX_CHAIN} certificates at most"));
        match fault.or_else(|| unfit_to_sign(&own)).or_else(too_long) {
            Some(reason) => Err(Unusable::new(certificate.display(), reason)),
            None => {
                Ok(Self { algorithm: algorithm.with_key(true), key: Some(pair), certificates: certificates.clone() })
            }
        }
    }

    fn value(&self, text: &str) -> Result<String, String> {
        let Some(key) = &self.key else { return Ok(hex::encode(self.algorithm.digest(text))) };
        let (mut value, random) = (vec![0; key.public_modulus_len()], aws_lc_rs::rand::SystemRandom::new());
        key.sign(self.algorithm.padding(), &random, text.as_bytes(), &mut value).map_err(|_| "the key cannot sign")?;
        Ok(hex::encode(value))
    }

    /// `blank` with its value, unless the manifest has such a signature.
    fn signature(&self, manifest: &Manifest, blank: &Action) -> Result<Option<Action>, String> {
        let covered = Covered::of(manifest)?;
        let is_own = |it: &&Action| it.payload() == blank.payload() && it.get("algorithm") == blank.get("algorithm");
        match manifest.of_kind(Kind::Signature).find(is_own) {
            Some(earlier) if earlier.get("chain") != blank.get("chain") => {
                Err("it is already signed with this certificate and another chain; publish it again".into())
            }
            // These algorithms give the same value each time.
            Some(earlier) if self.value(&covered.text_for(earlier))? == earlier.key() => Ok(None),
            Some(_) => Err("its manifest was changed after it was signed in this way; publish it again".into()),
            None if manifest.of_kind(Kind::Signature).count() >= MAX_SIGNATURES => {
                Err(format!("it has {MAX_SIGNATURES} signatures, which is the most that are checked"))
            }
            None => Ok(Some(blank.clone().with("value", &self.value(&covered.text_for(blank))?))),
        }
    }
}

impl Repository {
    /// Signs every version that a pattern matches, in one commit. Nothing is signed if a pattern matches none.
    pub fn sign(
        &self,
        patterns: &[FmriPattern],
        signer: &Signer,
        dry_run: bool,
        progress: &dyn Progress,
    ) -> Result<Vec<(Fmri, SignOutcome)>> {
        let _session = if dry_run { None } else { self.begin(Hold::Shared)? };
        let entries = self.matching(patterns)?;
        let publishers: BTreeSet<&Publisher> = entries.iter().filter_map(|entry| entry.fmri.publisher()).collect();
        let blank = |publisher| Ok((Some(publisher), self.blank_signature(publisher, signer, dry_run)?));
        let blanks: BTreeMap<_, _> = publishers.into_iter().map(blank).collect::<Result<_>>()?;

        progress.stage("Signing", entries.len() as u64, Unit::Items);
        let sign = |CatalogEntry { fmri, manifest_hash, .. }: &CatalogEntry| {
            progress.advance(1);
            let manifest = self.manifest(fmri, manifest_hash.as_deref()).map_err(|error| with_causes(&error))?;
            let signature = signer.signature(&manifest, &blanks[&fmri.publisher()])?;
            // A depot takes one package at a time, and may fail on any.
            if let Some((depot, signature)) = self.storage.depot().zip(signature.as_ref()).filter(|_| !dry_run) {
                depot.append(fmri, &signature.to_string()).map_err(|error| with_causes(&error))?;
            }
            Ok::<_, String>(signature)
        };
        let signatures: Vec<_> = match self.storage.depot() {
            Some(_) => entries.iter().map(sign).collect(),
            None => self.widened(&[], || entries.par_iter().map(sign).collect()),
        };
        if !dry_run && self.storage.depot().is_none() {
            let made = entries.iter().zip(&signatures).filter_map(|(entry, signature)| {
                Some((entry.fmri.clone(), std::slice::from_ref(signature.as_ref().ok()?.as_ref()?)))
            });
            self.add_signatures(&made.collect())?;
        }
        let outcome = |signature: Result<Option<Action>, String>| {
            signature
                .map_or_else(SignOutcome::Failed, |it| it.map_or(SignOutcome::AlreadySigned, |_| SignOutcome::Signed))
        };
        Ok(entries.into_iter().map(|entry| entry.fmri).zip(signatures.into_iter().map(outcome)).collect())
    }

    fn matching(&self, patterns: &[FmriPattern]) -> Result<Vec<CatalogEntry>> {
        let mut all =
            self.publishers()?.iter().map(|it| self.entries_for(it, patterns)).collect::<Result<Vec<_>>>()?.concat();
        let mut wanted = BTreeSet::new();
        for pattern in patterns {
            let found = CatalogEntry::named_by(pattern, &all);
            let names: BTreeSet<&str> = found.iter().map(|entry| entry.fmri.name()).collect();
            let refusal = match names.len() {
                0 => format!("no package matches `{pattern}`"),
                2.. if !pattern.has_wildcards() => {
                    format!("`{pattern}` could be {}; start a whole name with `/`", Vec::from_iter(names).join(" or "))
                }
                _ => {
                    wanted.extend(found.into_iter().map(|entry| entry.fmri.clone()));
                    continue;
                }
            };
            return Err(RepoError::Refused(refusal));
        }
        all.retain(|entry| wanted.contains(&entry.fmri));
        Ok(all)
    }

    /// A signature without its value. The certificates that it names are put in the repository.
    fn blank_signature(&self, publisher: &Publisher, signer: &Signer, dry_run: bool) -> Result<Action> {
        let store = |certificate| self.store_certificate(publisher, certificate, dry_run);
        let described: Vec<Action> = signer.certificates.iter().map(store).collect::<Result<_>>()?;
        let mut blank = described.first().cloned().unwrap_or_else(|| Action::new(Kind::Signature));
        if let [_, chain @ ..] = &described[..]
            && !chain.is_empty()
        {
            blank.add("chain", &chain.iter().filter_map(Action::payload).collect::<Vec<_>>().join(" "));
            for (name, own) in [("chain.sizes", "pkg.size"), ("chain.csizes", "pkg.csize"), ("chain.chashes", "chash")]
            {
                blank.add(name, &chain.iter().filter_map(|it| it.get(own)).collect::<Vec<_>>().join(" "));
            }
        }
        Ok(blank.with("algorithm", &signer.algorithm.to_string()).with("version", "0"))
    }

    /// Returns an action that describes it as it is stored.
    fn store_certificate(&self, publisher: &Publisher, certificate: &Certificate, dry_run: bool) -> Result<Action> {
        let (text, hash) = (certificate.to_pem(), certificate.hash());
        let mut action = Action::new(Kind::Signature).with("pkg.size", &text.len().to_string());
        action.set_payload(&hash);
        if dry_run {
            return Ok(action);
        }
        let key = self.area(publisher).payload(&hash.parse()?);
        if self.storage.size(&key)?.is_none() {
            let scratch = self.storage.scratch()?;
            let (plain, packed) = (scratch.path().join("plain"), scratch.path().join("packed"));
            std::fs::write(&plain, text).at("write", &plain)?;
            pack_certificate(&plain, &packed)?;
            self.storage.adopt(&[(packed, key.clone())])?;
        }
        self.stored_digests(&key)?.ok_or_else(|| self.damaged(&key, "it is missing"))?.describe_stored(&mut action);
        Ok(action)
    }

    /// Adds to stored manifests those of their signatures that they lack. The certificates are in place.
    pub(crate) fn add_signatures(&self, signatures: &BTreeMap<Fmri, &[Action]>) -> Result<()> {
        self.commit_rewritten(&Vec::from_iter(signatures.keys().cloned()), |fmri| {
            let bytes = self.manifest_bytes(fmri, None)?;
            let earlier =
                Manifest::parse_kinds(&fmri.to_string(), &String::from_utf8_lossy(&bytes), &[Kind::Signature])?;
            let new: Manifest = signatures[fmri].iter().filter(|it| !earlier.actions.contains(it)).cloned().collect();
            let separator = if bytes.ends_with(b"\n") { "" } else { "\n" };
            Ok((!new.actions.is_empty()).then(|| [bytes, format!("{separator}{new}").into()].concat()))
        })
    }
}
