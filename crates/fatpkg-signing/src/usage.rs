//! What a certificate's extensions allow it to do (RFC 5280, section 4.2).

use x509_parser::oid_registry::{self as oid, Oid};
use x509_parser::prelude::{ParsedExtension, X509Certificate, X509Version};

use crate::name::{is_same_name, quoted};
use crate::{Certificate, name_constraints};

/// The extensions that are acted on wherever they are met.
const UNDERSTOOD: [Oid<'static>; 5] = [
    oid::OID_X509_EXT_BASIC_CONSTRAINTS,
    oid::OID_X509_EXT_KEY_USAGE,
    oid::OID_X509_EXT_EXTENDED_KEY_USAGE,
    oid::OID_X509_EXT_NAME_CONSTRAINTS,
    oid::OID_X509_EXT_SUBJECT_ALT_NAME,
];

/// Fails if a certificate may not sign packages.
pub(crate) fn check_signer(certificate: &X509Certificate<'_>) -> Result<(), String> {
    check_extensions(certificate)?;
    if certificate.key_usage().ok().flatten().is_some_and(|usage| !usage.value.digital_signature()) {
        return Err(format!(
            "the key usage of the certificate {} does not allow signing",
            quoted(certificate.subject())
        ));
    }
    Ok(())
}

/// Fails if a certificate may not stand above `path`, which starts with a signer.
pub(crate) fn check_issuer(issuer: &Certificate, path: &[&Certificate], is_anchor: bool) -> Result<(), String> {
    let issuer = issuer.parsed();
    check_extensions(&issuer)?;
    let unfit = |reason: &str| Err(format!("the certificate {} {reason}", quoted(issuer.subject())));
    let constraints = issuer.basic_constraints().ok().flatten().map(|it| it.value);
    let signs_certificates = issuer.key_usage().ok().flatten().map(|it| it.value.key_cert_sign());
    let is_ca = match constraints {
        Some(constraints) => constraints.ca,
        // Old roots have no basic constraints.
        None => is_anchor && (issuer.version() == X509Version::V1 || signs_certificates == Some(true)),
    };
    if !is_ca {
        return unfit("is not a CA");
    }
    if signs_certificates == Some(false) {
        return unfit("may not sign certificates");
    }

    // A CA's certificate for its own next key counts towards neither constraint.
    let mut below: Vec<_> = path[1..].iter().map(|it| it.parsed()).collect();
    below.retain(|it| !is_same_name(it.subject(), it.issuer()));
    if constraints.and_then(|it| it.path_len_constraint).is_some_and(|most| below.len() > most as usize) {
        return unfit("allows fewer CAs below it");
    }
    if let Ok(Some(names)) = issuer.name_constraints() {
        for certificate in below.iter().chain([&path[0].parsed()]) {
            if !name_constraints::allow(names.value, certificate) {
                return unfit(&format!("has name constraints that {} does not meet", quoted(certificate.subject())));
            }
        }
    }
    Ok(())
}

/// What is asked of signers and CAs alike. A restriction that cannot be read is never taken to be absent.
fn check_extensions(certificate: &X509Certificate<'_>) -> Result<(), String> {
    let unfit = |reason: &str| Err(format!("the certificate {} {reason}", quoted(certificate.subject())));
    if certificate.extensions_map().is_err() {
        return unfit("has an extension twice");
    }
    for extension in certificate.extensions() {
        let is_understood = UNDERSTOOD.contains(&extension.oid);
        let is_malformed = match extension.parsed_extension() {
            ParsedExtension::ParseError { .. } => is_understood,
            ParsedExtension::NameConstraints(names) => !name_constraints::is_whole(names, extension.value),
            _ => false,
        };
        if is_malformed {
            return unfit(&format!("has the malformed extension {}", extension.oid));
        }
        if extension.critical && !is_understood {
            return unfit(&format!("has the critical extension {}, which is not understood", extension.oid));
        }
        match extension.parsed_extension() {
            ParsedExtension::ExtendedKeyUsage(usage) if !usage.code_signing && !usage.any => {
                return unfit("is not for code signing, by its extended key usage");
            }
            ParsedExtension::PolicyConstraints(policy) if policy.require_explicit_policy.is_some() => {
                return unfit("requires certificate policies, which are not checked");
            }
            _ => {}
        }
    }
    Ok(())
}
