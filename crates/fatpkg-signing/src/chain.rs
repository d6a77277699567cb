//! SignatureStatus a path from a signer's certificate to a CA that is trusted.

use std::cell::Cell;

use x509_parser::oid_registry::{OID_PKCS1_SHA1WITHRSA, OID_SHA1_WITH_RSA};
use x509_parser::prelude::{ParsedExtension, X509Certificate};

use crate::Certificate;
use crate::certificate::{is_same_name, out_of_date, quoted};

/// The most certificates in a path, and the most that are tried in looking for one.
const MAX_LENGTH: usize = 12;
const MAX_TRIES: usize = 200;

/// Why there is no path.
#[derive(Debug)]
pub(crate) enum ChainError {
    /// There would be one, but for the date.
    OutOfDate(String),
    Other(String),
}

/// Why a certificate may not sign packages.
pub(crate) fn why_cannot_sign(certificate: &X509Certificate<'_>) -> Option<String> {
    let forbids = certificate.extensions().iter().any(|extension| match extension.parsed_extension() {
        ParsedExtension::KeyUsage(usage) => !usage.digital_signature(),
        ParsedExtension::ExtendedKeyUsage(usage) => extension.critical && !usage.code_signing && !usage.any,
        _ => false,
    });
    if forbids {
        return Some(format!(
            "the key usage of the certificate {} does not allow signing",
            quoted(certificate.subject())
        ));
    }
    unknown_critical_extension(certificate)
}

/// Why a certificate may not issue one that has `below` other CAs under it.
fn why_cannot_issue(certificate: &X509Certificate<'_>, below: usize, is_anchor: bool) -> Option<String> {
    let reason = match (certificate.basic_constraints(), certificate.key_usage()) {
        // Old roots have no extensions at all.
        (Ok(None), _) if !is_anchor => "is not a CA",
        (Ok(Some(constraints)), _) if !constraints.value.ca => "is not a CA",
        (Ok(Some(constraints)), _)
            if constraints.value.path_len_constraint.is_some_and(|most| below > most as usize) =>
        {
            "allows fewer CAs below it"
        }
        (_, Ok(Some(usage))) if !usage.value.key_cert_sign() => "may not sign certificates",
        (Err(_), _) | (_, Err(_)) => "has a malformed extension",
        _ => return unknown_critical_extension(certificate),
    };
    Some(format!("the certificate {} {reason}", quoted(certificate.subject())))
}

/// A critical extension that is not understood may be a restriction.
fn unknown_critical_extension(certificate: &X509Certificate<'_>) -> Option<String> {
    let extension = certificate.extensions().iter().find(|extension| match extension.parsed_extension() {
        ParsedExtension::BasicConstraints(_) | ParsedExtension::KeyUsage(_) | ParsedExtension::ExtendedKeyUsage(_) => {
            false
        }
        _ => extension.critical,
    })?;
    Some(format!(
        "the certificate {} has the critical extension {}, which is not understood",
        quoted(certificate.subject()),
        extension.oid
    ))
}

/// Whether the second of two certificates has revoked the first, or the first is revoked anyway, and how.
pub(crate) type Revoked<'a> = dyn Fn(&Certificate, &Certificate) -> Result<(), String> + 'a;

pub(crate) struct PathSearch<'a> {
    anchors: &'a [&'a Certificate],
    others: &'a [Certificate],
    revoked: &'a Revoked<'a>,
    tries: Cell<usize>,
}

impl<'a> PathSearch<'a> {
    /// `revoked` is asked only about paths that end at an anchor, so a stranger's certificate never causes a download.
    pub(crate) fn new(anchors: &'a [&'a Certificate], others: &'a [Certificate], revoked: &'a Revoked<'a>) -> Self {
        Self { anchors, others, revoked, tries: Cell::new(0) }
    }

    /// The common names on a path from `signer` to an anchor, and of the anchors above that.
    pub(crate) fn names(&self, signer: &'a Certificate) -> Result<Vec<String>, ChainError> {
        if let Some(reason) = why_cannot_sign(&signer.parsed()) {
            return Err(ChainError::Other(reason));
        }
        let mut path = self.extend(&[signer])?;
        while let Some(above) =
            self.anchors.iter().find(|it| !path.contains(it) && has_issued(it, path[path.len() - 1]))
        {
            path.push(above);
        }
        let names = |certificate: &Certificate| {
            let parsed = certificate.parsed();
            parsed
                .subject()
                .iter_common_name()
                .filter_map(|name| Some(name.as_str().ok()?.to_owned()))
                .collect::<Vec<_>>()
        };
        Ok(path.into_iter().flat_map(names).collect())
    }

    /// Tries each issuer of the last certificate, since one may have been renewed or cross-signed.
    fn extend(&self, path: &[&'a Certificate]) -> Result<Vec<&'a Certificate>, ChainError> {
        let last = path[path.len() - 1];
        let parsed = last.parsed();
        let (subject, issuer) = (quoted(parsed.subject()), quoted(parsed.issuer()));
        let is_trusted_itself = self.anchors.contains(&last);
        if is_trusted_itself && (path.len() > 1 || is_same_name(parsed.subject(), parsed.issuer())) {
            return self.accept(path);
        } else if [OID_PKCS1_SHA1WITHRSA, OID_SHA1_WITH_RSA].contains(&parsed.signature_algorithm.algorithm) {
            return Err(ChainError::Other(format!(
                "the certificate {subject} is signed with SHA-1, which can be forged"
            )));
        }
        let mut first_error = None;
        for candidate in self.anchors.iter().copied().chain(self.others).filter(|it| !path.contains(it)) {
            if !is_same_name(candidate.parsed().subject(), parsed.issuer()) {
                continue;
            } else if path.len() >= MAX_LENGTH || self.tries.replace(self.tries.get() + 1) >= MAX_TRIES {
                return Err(ChainError::Other("its chain of certificates is too long".into()));
            } else if !has_issued(candidate, last) {
                continue;
            }
            let extended =
                match why_cannot_issue(&candidate.parsed(), path.len() - 1, self.anchors.contains(&candidate)) {
                    Some(reason) => Err(ChainError::Other(reason)),
                    None => self.extend(&[path, &[candidate]].concat()),
                };
            match extended {
                Ok(whole) => return Ok(whole),
                Err(broken) => first_error = first_error.or(Some(broken)),
            }
        }
        if let Some(error) = first_error {
            return Err(error);
        }
        if is_same_name(parsed.subject(), parsed.issuer()) {
            return Err(ChainError::Other(format!("the certificate {subject} is not a trust anchor")));
        }
        Err(ChainError::Other(format!(
            "the certificate {subject} was issued by {issuer}, which is neither a trust anchor nor in the signature's chain"
        )))
    }

    fn accept(&self, path: &[&'a Certificate]) -> Result<Vec<&'a Certificate>, ChainError> {
        // From the anchor down, each with its issuer, so that a revoked CA's own lists are never fetched.
        for (position, certificate) in path.iter().enumerate().rev() {
            (self.revoked)(certificate, path.get(position + 1).unwrap_or(certificate)).map_err(ChainError::Other)?;
        }
        for certificate in path {
            if let Some(reason) = out_of_date(&certificate.parsed()) {
                return Err(ChainError::OutOfDate(reason));
            }
        }
        Ok(path.to_vec())
    }
}

fn has_issued(issuer: &Certificate, certificate: &Certificate) -> bool {
    let (issuer, certificate) = (issuer.parsed(), certificate.parsed());
    is_same_name(issuer.subject(), certificate.issuer())
        && certificate.verify_signature(Some(issuer.public_key())).is_ok()
}
