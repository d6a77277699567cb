//! X.509 certificates.

use std::path::Path;
use std::sync::Arc;

use base64::Engine;
use rustls::pki_types::CertificateDer;
use sha1::{Digest, Sha1};
use x509_parser::prelude::{FromDer, X509Certificate};

use crate::issuance::{self, Verdict};
use crate::name::{is_same_name, quoted};
use crate::{Unusable, pem};

/// A certificate that is well formed. Whether it can be trusted is another matter.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Certificate(Arc<[u8]>);

impl Certificate {
    /// The certificates in a PEM or DER file, of which there is at least one.
    pub fn read(path: &Path) -> Result<Vec<Self>, Unusable> {
        Self::parse(&path.display().to_string(), &pem::read_file(path)?)
    }

    /// [`read`](Self::read), given the bytes of `file`.
    pub fn parse(file: &str, bytes: &[u8]) -> Result<Vec<Self>, Unusable> {
        let all = Self::all_in(file, bytes)?;
        if all.is_empty() { Err(Unusable::new(file, "it holds no certificate")) } else { Ok(all) }
    }

    pub(crate) fn all_in(file: &str, bytes: &[u8]) -> Result<Vec<Self>, Unusable> {
        let Some(text) = pem::text_of(bytes) else { return Ok(Vec::from_iter(Self::from_der(bytes))) };
        let all = pem::sections::<CertificateDer<'_>>(file, &text)?.iter().map(|der| Self::from_der(der)).collect();
        Option::ok_or_else(all, || Unusable::new(file, "a certificate in it is malformed"))
    }

    fn from_der(der: &[u8]) -> Option<Self> {
        X509Certificate::from_der(der).is_ok_and(|(rest, _)| rest.is_empty()).then(|| Self(der.into()))
    }

    /// As a repository stores it.
    pub fn to_pem(&self) -> String {
        let lines = self.0.chunks(48).map(|chunk| base64::engine::general_purpose::STANDARD.encode(chunk) + "\n");
        format!("-----BEGIN CERTIFICATE-----\n{}-----END CERTIFICATE-----\n", lines.collect::<String>())
    }

    /// The SHA-1 of [`to_pem`](Self::to_pem), by which signatures and images name it.
    pub fn hash(&self) -> String {
        hex::encode(Sha1::digest(self.to_pem()))
    }

    /// Every SHA-1 by which a user may have named it: of its PEM or its DER, as it is or as it was issued.
    pub(crate) fn known_hashes(&self) -> Vec<String> {
        let originals = issuance::original_encodings(&self.parsed()).into_iter().map(|der| Self(der.into()));
        originals.chain([self.clone()]).flat_map(|it| [it.hash(), hex::encode(Sha1::digest(&it.0))]).collect()
    }

    pub(crate) fn signed_by(&self, issuer: &Self) -> Verdict {
        let (own, issuer) = (self.parsed(), issuer.parsed());
        issuance::verify(
            issuer.public_key(),
            &own.signature_algorithm,
            &own.signature_value,
            own.tbs_certificate.as_ref(),
        )
    }

    pub(crate) fn has_issued(&self, certificate: &Self) -> bool {
        is_same_name(self.parsed().subject(), certificate.parsed().issuer())
            && certificate.signed_by(self) == Verdict::Valid
    }

    #[allow(clippy::expect_used, reason = "it was parsed when it was made")]
    pub(crate) fn parsed(&self) -> X509Certificate<'_> {
        X509Certificate::from_der(&self.0).expect("a checked certificate parses").1
    }
}

/// Why a certificate is not valid at present.
pub(crate) fn out_of_date(certificate: &X509Certificate<'_>) -> Option<String> {
    let (validity, now) = (certificate.validity(), jiff::Timestamp::now().as_second());
    let (what, time) = match (validity.not_before.timestamp(), validity.not_after.timestamp()) {
        (start, _) if now < start => ("is not valid before", start),
        (_, end) if now > end => ("expired on", end),
        _ => return None,
    };
    Some(format!("the certificate {} {what} {}", quoted(certificate.subject()), date(time)))
}

pub(crate) fn date(seconds: i64) -> String {
    jiff::Timestamp::from_second(seconds).unwrap_or_default().strftime("%F %R UTC").to_string()
}
