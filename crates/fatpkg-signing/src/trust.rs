//! Signature policies, and the CAs that they go by.

use std::collections::{BTreeSet, HashMap};
use std::path::Path;
use std::sync::{Mutex, PoisonError};

use fatpkg_manifest::{Action, BadValue, Fmri, Kind, Manifest, attr};
use fatpkg_net::Settings;

use crate::chain::{ChainError, PathSearch};
use crate::crl::Crl;
use crate::name::quoted;
use crate::revocation::Revocation;
use crate::text::SignedLines;
use crate::{Algorithm, Certificate, Unusable, pem};

pub(crate) const MAX_SIGNATURES: usize = 32;
pub(crate) const MAX_CHAIN: usize = 32;
/// The most that a certificate in a repository may have.
pub const MAX_CERTIFICATE_BYTES: usize = 64 << 10;

/// What is asked of a package's signatures, from least to most.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Policy {
    /// Nothing.
    Ignore,
    /// Those that it has must hold.
    Verify,
    /// And one must be made with a key.
    RequireSignatures,
    /// And each of these must be the common name of a signer, or of a CA above one.
    RequireNames(BTreeSet<String>),
}

impl Policy {
    /// From the properties `signature-policy` and `signature-required-names`.
    pub fn new(name: &str, required_names: &[String]) -> Result<Self, BadValue> {
        let bad = |reason| Err(BadValue::new(name, "a signature policy", reason));
        match name {
            "ignore" => Ok(Self::Ignore),
            "verify" => Ok(Self::Verify),
            "require-signatures" => Ok(Self::RequireSignatures),
            "require-names" if required_names.is_empty() => bad("it needs signature-required-names"),
            "require-names" => Ok(Self::RequireNames(required_names.iter().cloned().collect())),
            _ => bad("expected ignore, verify, require-signatures or require-names"),
        }
    }

    /// The policy that asks all that either does.
    #[must_use]
    pub fn and(self, other: Self) -> Self {
        match (self, other) {
            (Self::RequireNames(a), Self::RequireNames(b)) => Self::RequireNames(&a | &b),
            (a, b) => a.max(b),
        }
    }
}

/// A package that its policy does not accept.
#[derive(Debug, thiserror::Error, miette::Diagnostic)]
#[error("{} is not trusted: {reason}", package.without_build())]
#[non_exhaustive]
pub struct Untrusted {
    /// The package.
    pub package: Box<Fmri>,
    /// Why not.
    pub reason: String,
}

/// Gets the checked bytes of a certificate that a signature names by this hash, or says why it cannot. It must refuse
/// one of more than [`MAX_CERTIFICATE_BYTES`].
pub type FetchCertificate<'a> = dyn Fn(&Action, &str) -> Result<Vec<u8>, String> + 'a;

/// The CAs that are trusted, and the certificates that are not.
#[derive(Debug, Default)]
pub struct Trust {
    anchors: Vec<Certificate>,
    revocation: Revocation,
    /// Files among the anchors that could not be read. Any of them may have been a revocation list.
    unusable: Vec<Unusable>,
    fetched: Mutex<HashMap<String, Certificate>>,
}

/// What one signature shows.
enum SignatureStatus {
    /// It is of a kind that is not known, or is only a hash.
    Ignored,
    /// The common names of its signer and the CAs above.
    Signed(Vec<String>),
    /// It held until a certificate expired.
    OutOfDate(String),
}

/// Whether a file in which nothing was found looks like a revocation list, rather than like notes or a key.
fn may_have_been_a_list(file: &str, bytes: &[u8]) -> bool {
    let extension = Path::new(file).extension().unwrap_or_default().to_string_lossy().to_lowercase();
    // OpenSSL's hashed directories call them `HASH.r0`.
    if extension == "crl" || extension.strip_prefix('r').is_some_and(|number| number.parse::<u8>().is_ok()) {
        return true;
    }
    match pem::text_of(bytes) {
        Some(text) => ["CRL-----", "PKCS7-----", "CMS-----"].iter().any(|label| text.contains(label)),
        None => matches!(extension.as_str(), "pem" | "der") || matches!(bytes, [0x30, 0x80..=0x84, ..]),
    }
}

impl Trust {
    /// Takes the certificates and revocation lists in one file of a directory of trust anchors.
    pub fn add_file(&mut self, file: &str, bytes: &[u8]) {
        if let Err(error) = self.try_add_file(file, bytes) {
            self.unusable.push(error);
        }
    }

    fn try_add_file(&mut self, file: &str, bytes: &[u8]) -> Result<(), Unusable> {
        let certificates = Certificate::all_in(file, bytes)?;
        let lists = Crl::all_in(file, bytes)?;
        if certificates.is_empty() && lists.is_empty() && may_have_been_a_list(file, bytes) {
            return Err(Unusable::new(file, "it holds no revocation list or certificate"));
        }
        self.revocation.local.extend(lists);
        self.anchors.extend(certificates);
        Ok(())
    }

    /// Distrusts the certificate with this [hash](Certificate::hash) or SHA-1 fingerprint, and all that it issued.
    pub fn revoke(&mut self, hash: &str) {
        self.revocation.hashes.insert(hash.to_lowercase());
    }

    /// Also consults the revocation lists that certificates point to, and refuses a certificate if it cannot.
    pub fn download_revocation_lists(&mut self, settings: Settings) {
        self.revocation.settings = Some(settings);
    }

    /// Checks the whole manifest of a package, before anything is selected from it, against a policy.
    pub fn check(
        &self,
        policy: &Policy,
        fmri: &Fmri,
        manifest: &Manifest,
        fetch: &FetchCertificate<'_>,
    ) -> Result<(), Untrusted> {
        self.evaluate(policy, fmri, manifest, fetch)
            .map_err(|reason| Untrusted { package: fmri.clone().into(), reason })
    }

    fn evaluate(
        &self,
        policy: &Policy,
        fmri: &Fmri,
        manifest: &Manifest,
        fetch: &FetchCertificate<'_>,
    ) -> Result<(), String> {
        let signatures: Vec<&Action> = manifest.of_kind(Kind::Signature).collect();
        match (policy, signatures.len()) {
            (Policy::Ignore, _) | (Policy::Verify, 0) => return Ok(()),
            (_, 0) => return Err("it is not signed, and the signature policy requires it".into()),
            (_, count) if count > MAX_SIGNATURES => {
                return Err(format!("it has more than {MAX_SIGNATURES} signatures"));
            }
            _ => {}
        }
        let (covered, mut names, mut out_of_date) = (SignedLines::of(manifest)?, None::<BTreeSet<String>>, None);
        for signature in signatures {
            match self.check_signature(signature, &covered, fetch)? {
                SignatureStatus::Ignored => {}
                SignatureStatus::Signed(own) => names.get_or_insert_default().extend(own),
                SignatureStatus::OutOfDate(reason) => out_of_date = Some(reason),
            }
        }
        // Otherwise a repository could pass off any signed package, such as an old one with a known flaw, as this one.
        if let Ok(own) = manifest.fmri()
            && (own.name(), own.version()) != (fmri.name(), fmri.version())
        {
            return Err(format!("the manifest that was signed is that of {own}"));
        }
        // A signature cannot be taken off, so one that has expired is overlooked once the package is signed again.
        match (policy, names, out_of_date) {
            (_, None, Some(reason)) => Err(reason),
            (Policy::Verify, ..) | (Policy::RequireSignatures, Some(_), _) => Ok(()),
            (Policy::RequireNames(required), Some(names), _) => match required.difference(&names).next() {
                Some(name) => {
                    Err(format!("no valid signature has the name `{name}`, which the signature policy requires"))
                }
                None => Ok(()),
            },
            _ => Err("it has no signature made with a key, and the signature policy requires one".into()),
        }
    }

    fn check_signature(
        &self,
        signature: &Action,
        covered: &SignedLines,
        fetch: &FetchCertificate<'_>,
    ) -> Result<SignatureStatus, String> {
        // As in pkg5, what a later version may write counts neither for a package nor against it.
        let is_known =
            signature.get(attr::VERSION).is_none_or(|it| it == "0") && signature.variant_tags().next().is_none();
        let algorithm = signature.get(attr::ALGORITHM).and_then(|name| name.parse::<Algorithm>().ok());
        let (true, Some(algorithm)) = (is_known, algorithm) else { return Ok(SignatureStatus::Ignored) };
        let (text, value) = (covered.text_for(signature), hex::decode(signature.key()).unwrap_or_default());
        if !algorithm.has_key() {
            let holds = algorithm.digest(&text).as_ref() == value;
            return if holds {
                Ok(SignatureStatus::Ignored)
            } else {
                Err(format!("its manifest was changed after its {algorithm} signature was made"))
            };
        }
        let chain: Vec<&str> = signature.get(attr::CHAIN).unwrap_or_default().split_whitespace().collect();
        let Some(own) = signature.payload() else {
            return Err(format!("its {algorithm} signature names no certificate"));
        };
        let signer = self.certificate(signature, own, fetch)?;
        let parsed = signer.parsed();
        if !algorithm.verifies(&parsed.public_key().subject_public_key.data, &text, &value) {
            let is_weak = parsed.public_key().parsed().is_ok_and(|key| key.key_size() < 2048);
            let name = quoted(parsed.subject());
            return Err(if is_weak {
                format!("the key of {name} is not an RSA key of 2048 bits or more")
            } else {
                format!("its manifest was changed after {name} signed it")
            });
        } else if chain.len() > MAX_CHAIN {
            return Err(format!("a signature has more than {MAX_CHAIN} certificates in its chain"));
        }
        let chain = chain.iter().map(|hash| self.certificate(signature, hash, fetch)).collect::<Result<Vec<_>, _>>()?;
        match (PathSearch::new(&self.anchors, &chain, &self.revocation).names(&signer), self.unusable.first()) {
            (_, Some(unusable)) => Err(format!("among the trust anchors, {unusable}")),
            (Ok(names), _) => Ok(SignatureStatus::Signed(names)),
            (Err(ChainError::OutOfDate(reason)), _) => Ok(SignatureStatus::OutOfDate(reason)),
            (Err(ChainError::Other(reason)), _) => Err(reason),
        }
    }

    fn certificate(&self, signature: &Action, hash: &str, fetch: &FetchCertificate<'_>) -> Result<Certificate, String> {
        let fetched = || self.fetched.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(known) = fetched().get(hash) {
            return Ok(known.clone());
        }
        let certificate = Certificate::parse(hash, &fetch(signature, hash)?).map_err(|it| it.to_string())?.remove(0);
        fetched().insert(hash.to_owned(), certificate.clone());
        Ok(certificate)
    }
}
