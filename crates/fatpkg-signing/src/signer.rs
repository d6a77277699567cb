//! Making signatures.

use std::path::Path;

use aws_lc_rs::signature::{KeyPair, RsaKeyPair};
use fatpkg_manifest::{Action, Kind, Manifest, attr};
use rustls::pki_types::PrivateKeyDer;

use crate::certificate::out_of_date;
use crate::chain::check_fit;
use crate::text::SignedLines;
use crate::trust::{MAX_CHAIN, MAX_SIGNATURES};
use crate::{Algorithm, Certificate, Unusable, pem};

/// What packages are signed with.
#[derive(Debug)]
pub struct Signer {
    algorithm: Algorithm,
    key: Option<RsaKeyPair>,
    /// The key's own certificate, and then its chain.
    certificates: Vec<Certificate>,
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
                if let Some(reason) = out_of_date(&each.parsed()) {
                    return Err(Unusable::new(file.display(), reason));
                }
                if !certificates.contains(&each) {
                    certificates.push(each);
                }
            }
        }
        let unusable = |reason: String| Err(Unusable::new(certificate.display(), reason));
        if *certificates[0].parsed().public_key().subject_public_key.data != *pair.public_key().as_ref() {
            return unusable(format!("it is not the certificate of the key in `{}`", key.display()));
        }
        if certificates[1..].len() > MAX_CHAIN {
            return unusable(format!("a chain has {MAX_CHAIN} certificates at most"));
        }
        if let Err(reason) = check_fit(&certificates[0], &certificates[1..]) {
            return unusable(reason);
        }
        Ok(Self { algorithm: algorithm.with_key(true), key: Some(pair), certificates })
    }

    /// The key's own certificate, and then its chain. A repository must hold them for a signature to be checked.
    pub fn certificates(&self) -> &[Certificate] {
        &self.certificates
    }

    /// A signature without its value, given an action for each of the [`certificates`](Self::certificates) that
    /// describes it as it is stored.
    pub fn template(&self, stored: &[Action]) -> Action {
        let mut blank = stored.first().cloned().unwrap_or_else(|| Action::new(Kind::Signature));
        if let [_, chain @ ..] = stored
            && !chain.is_empty()
        {
            blank.add(attr::CHAIN, &chain.iter().filter_map(Action::payload).collect::<Vec<_>>().join(" "));
            for (name, own) in
                [(attr::CHAIN_SIZES, attr::SIZE), (attr::CHAIN_CSIZES, attr::CSIZE), (attr::CHAIN_CHASHES, attr::CHASH)]
            {
                blank.add(name, &chain.iter().filter_map(|it| it.get(own)).collect::<Vec<_>>().join(" "));
            }
        }
        blank.with(attr::ALGORITHM, &self.algorithm.to_string()).with(attr::VERSION, "0")
    }

    fn value(&self, text: &str) -> Result<String, String> {
        let Some(key) = &self.key else { return Ok(hex::encode(self.algorithm.digest(text))) };
        let (mut value, random) = (vec![0; key.public_modulus_len()], aws_lc_rs::rand::SystemRandom::new());
        key.sign(self.algorithm.padding(), &random, text.as_bytes(), &mut value).map_err(|_| "the key cannot sign")?;
        Ok(hex::encode(value))
    }

    /// A [`template`](Self::template) with its value, or `None` if the manifest has such a signature already.
    pub fn sign(&self, manifest: &Manifest, blank: &Action) -> Result<Option<Action>, String> {
        let covered = SignedLines::of(manifest)?;
        let is_own =
            |it: &&Action| it.payload() == blank.payload() && it.get(attr::ALGORITHM) == blank.get(attr::ALGORITHM);
        match manifest.of_kind(Kind::Signature).find(is_own) {
            Some(earlier) if earlier.get(attr::CHAIN) != blank.get(attr::CHAIN) => {
                Err("it is already signed with this certificate and another chain; publish it again".into())
            }
            // These algorithms give the same value each time.
            Some(earlier) if self.value(&covered.text_for(earlier))? == earlier.key() => Ok(None),
            Some(_) => Err("its manifest was changed after it was signed in this way; publish it again".into()),
            None if manifest.of_kind(Kind::Signature).count() >= MAX_SIGNATURES => {
                Err(format!("it has {MAX_SIGNATURES} signatures, which is the most that are checked"))
            }
            None => Ok(Some(blank.clone().with(attr::VALUE, &self.value(&covered.text_for(blank))?))),
        }
    }
}
