//! One certificate revocation list (RFC 5280, sections 5 and 6.3).

use std::collections::HashMap;
use std::sync::{Mutex, PoisonError};

use rustls::pki_types::CertificateRevocationListDer;
use x509_parser::extensions::{
    CRLDistributionPoint, DistributionPointName, GeneralName, IssuingDistributionPoint, ParsedExtension, ReasonFlags,
};
use x509_parser::oid_registry::{self as oid, Oid};
use x509_parser::prelude::{
    CertificateRevocationList, FromDer, ReasonCode, SubjectAlternativeName, X509Certificate, X509Extension, X509Name,
};

use crate::issuance::{self, Verdict};
use crate::name::{is_same_name, quoted};
use crate::{Certificate, Unusable, pem};

/// A bit for each reason that a certificate can be revoked for.
pub(crate) const ALL_REASONS: u16 = 0x1fe;

/// The extensions of a list or an entry that are acted on, or that restrict nothing.
const UNDERSTOOD: [Oid<'static>; 7] = [
    oid::OID_X509_EXT_AUTHORITY_KEY_IDENTIFIER,
    oid::OID_X509_EXT_CRL_NUMBER,
    oid::OID_X509_EXT_DELTA_CRL_INDICATOR,
    oid::OID_X509_EXT_INVALIDITY_DATE,
    oid::OID_X509_EXT_ISSUER,
    oid::OID_X509_EXT_ISSUER_DISTRIBUTION_POINT,
    oid::OID_X509_EXT_REASON_CODE,
];

/// A list that is well formed.
#[derive(Debug)]
pub(crate) struct Crl {
    /// The file or URL that it came from.
    pub(crate) source: String,
    der: Vec<u8>,
    /// By the hashes of a certificate and its issuer, since a list may be long and many packages have one signer.
    statuses: Mutex<HashMap<(String, Option<String>), Status>>,
}

/// What a list says about one certificate.
#[derive(Clone, Debug)]
pub(crate) enum Status {
    /// It is another CA's list.
    Unrelated,
    /// At this time.
    Revoked(i64),
    /// It bears the issuer's name, but cannot be relied on. The text continues "the list at SOURCE".
    Unusable(String),
    /// It does not name the certificate, which rules out these reasons until the list is due to be replaced.
    Unlisted { reasons: u16, until: Option<i64> },
}

impl Crl {
    /// The lists in a PEM or DER file.
    pub(crate) fn all_in(source: &str, bytes: &[u8]) -> Result<Vec<Self>, Unusable> {
        let Some(text) = pem::text_of(bytes) else { return Ok(Vec::from_iter(Self::from_der(source, bytes))) };
        let sections = pem::sections::<CertificateRevocationListDer<'_>>(source, &text)?;
        let lists: Vec<Self> = sections.iter().filter_map(|der| Self::from_der(source, der)).collect();
        // A section whose first line is damaged reads as a comment.
        if lists.len() < sections.len().max(text.matches("-----END X509 CRL").count()) {
            return Err(Unusable::new(source, "a revocation list in it is malformed"));
        }
        Ok(lists)
    }

    fn from_der(source: &str, der: &[u8]) -> Option<Self> {
        let (rest, _) = CertificateRevocationList::from_der(der).ok()?;
        // A download may end in a line break; anything more may be a second list.
        let is_whole = rest.trim_ascii().is_empty();
        is_whole.then(|| Self { source: source.to_owned(), der: der.to_vec(), statuses: Mutex::default() })
    }

    /// `issuer` is the certificate's, if it is known. An anchor with the same name may sign lists for it too.
    pub(crate) fn status(
        &self,
        certificate: &Certificate,
        issuer: Option<&Certificate>,
        anchors: &[Certificate],
    ) -> Status {
        let mut statuses = self.statuses.lock().unwrap_or_else(PoisonError::into_inner);
        let status = statuses.entry((certificate.hash(), issuer.map(Certificate::hash))).or_insert_with(|| {
            match CertificateRevocationList::from_der(&self.der) {
                Ok((_, list)) => status(&list, &certificate.parsed(), issuer, anchors),
                Err(_) => Status::Unusable("is malformed".into()),
            }
        });
        status.clone()
    }
}

fn status(
    list: &CertificateRevocationList<'_>,
    certificate: &X509Certificate<'_>,
    issuer: Option<&Certificate>,
    anchors: &[Certificate],
) -> Status {
    let revoked = revocation_time(list, certificate).map(Status::Revoked);
    if !is_same_name(list.issuer(), certificate.issuer()) {
        return revoked.unwrap_or(Status::Unrelated);
    }
    let name = quoted(list.issuer());
    let Some(issuer) = issuer.map(Certificate::parsed) else {
        return revoked.unwrap_or(Status::Unusable(format!("cannot be checked without the certificate of {name}")));
    };
    let signed_by = |ca: &X509Certificate<'_>| {
        issuance::verify(ca.public_key(), &list.signature_algorithm, &list.signature_value, list.tbs_cert_list.as_ref())
    };
    let verdict = signed_by(&issuer);
    if verdict != Verdict::Valid {
        let mut namesakes =
            anchors.iter().map(Certificate::parsed).filter(|it| is_same_name(it.subject(), list.issuer()));
        return if namesakes.any(|ca| signed_by(&ca) == Verdict::Valid) {
            revoked.unwrap_or(Status::Unrelated)
        } else if verdict == Verdict::UnknownAlgorithm {
            revoked.unwrap_or(Status::Unusable("is signed with an algorithm that cannot be checked".into()))
        } else {
            Status::Unusable(format!("is damaged, or was not signed with the key of {name}"))
        };
    }
    if let Some(revoked) = revoked {
        return revoked;
    }
    let mut extensions =
        list.extensions().iter().chain(list.iter_revoked_certificates().flat_map(|it| it.extensions()));
    if let Some(extension) = extensions.find(|it| !is_understood(it)) {
        return Status::Unusable(format!("has the extension {}, which is not understood", extension.oid));
    }
    if issuer.key_usage().ok().flatten().is_some_and(|usage| !usage.value.crl_sign()) {
        return Status::Unusable(format!("is from {name}, which may not sign revocation lists"));
    }
    Status::Unlisted { reasons: reasons_covered(list, certificate), until: list.next_update().map(|it| it.timestamp()) }
}

fn is_understood(extension: &X509Extension<'_>) -> bool {
    if extension.oid == oid::OID_X509_EXT_ISSUER_DISTRIBUTION_POINT {
        return extension.parsed_extension().error().is_none();
    }
    !extension.critical || UNDERSTOOD.contains(&extension.oid)
}

/// An entry counts whatever the list's scope or age.
fn revocation_time(list: &CertificateRevocationList<'_>, certificate: &X509Certificate<'_>) -> Option<i64> {
    let mut is_about_issuer = is_same_name(list.issuer(), certificate.issuer());
    for entry in list.iter_revoked_certificates() {
        // In an indirect list, this names the issuer of the entries from here on. It is encoded as alternative names are.
        if let Some(extension) = entry.extensions().iter().find(|it| it.oid == oid::OID_X509_EXT_ISSUER) {
            is_about_issuer = match SubjectAlternativeName::from_der(extension.value) {
                Ok((_, names)) => has_name(&names.general_names, certificate.issuer()),
                Err(_) => true,
            };
        }
        let is_released = entry.reason_code().is_some_and(|(_, reason)| reason == ReasonCode::RemoveFromCRL);
        if is_about_issuer && *entry.serial() == certificate.serial && !is_released {
            return Some(entry.revocation_date.timestamp());
        }
    }
    None
}

fn has_name(names: &[GeneralName<'_>], name: &X509Name<'_>) -> bool {
    names.iter().any(|each| matches!(each, GeneralName::DirectoryName(each) if is_same_name(each, name)))
}

/// The reasons for which the certificate would be in the list, had it been revoked.
fn reasons_covered(list: &CertificateRevocationList<'_>, certificate: &X509Certificate<'_>) -> u16 {
    let mut reasons = ALL_REASONS;
    for extension in list.extensions() {
        if extension.oid == oid::OID_X509_EXT_DELTA_CRL_INDICATOR {
            return 0;
        }
        if let ParsedExtension::IssuingDistributionPoint(scope) = extension.parsed_extension() {
            reasons &= reasons_in_scope(scope, certificate);
        }
    }
    reasons
}

fn reasons_in_scope(scope: &IssuingDistributionPoint<'_>, certificate: &X509Certificate<'_>) -> u16 {
    let is_for_others = if certificate.is_ca() { scope.only_contains_user_certs } else { scope.only_contains_ca_certs };
    if is_for_others || scope.only_contains_attribute_certs {
        return 0;
    }
    let mask = |reasons: &Option<ReasonFlags>| reasons.as_ref().map_or(ALL_REASONS, |it| it.flags);
    let own = mask(&scope.only_some_reasons);
    let Some(name) = &scope.distribution_point else { return own };
    if matches!(name, DistributionPointName::FullName(names) if has_name(names, certificate.issuer())) {
        return own;
    }
    let is_named = |point: &&CRLDistributionPoint<'_>| match (name, &point.distribution_point) {
        (DistributionPointName::FullName(ours), Some(DistributionPointName::FullName(theirs))) => {
            ours.iter().any(|name| theirs.contains(name))
        }
        (ours, theirs) => Some(ours) == theirs.as_ref(),
    };
    distribution_points(certificate).iter().filter(is_named).fold(0, |all, point| all | own & mask(&point.reasons))
}

/// Where a certificate says that its lists are.
pub(crate) fn distribution_points<'c>(certificate: &'c X509Certificate<'_>) -> &'c [CRLDistributionPoint<'c>] {
    for extension in certificate.extensions() {
        if let ParsedExtension::CRLDistributionPoints(points) = extension.parsed_extension() {
            return points;
        }
    }
    &[]
}
