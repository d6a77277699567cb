//! A CA's signature on a certificate or a revocation list.

use aws_lc_rs::signature::{self, UnparsedPublicKey};
use x509_parser::asn1_rs::{Any, BitString, FromDer};
use x509_parser::num_bigint::BigUint;
use x509_parser::oid_registry as oid;
use x509_parser::prelude::{AlgorithmIdentifier, SubjectPublicKeyInfo, X509Certificate, X509Error};

/// The orders of the curves P-256, P-384 and P-521.
const CURVE_ORDERS: [&str; 3] = [
    "ffffffff00000000ffffffffffffffffbce6faada7179e84f3b9cac2fc632551",
    "ffffffffffffffffffffffffffffffffffffffffffffffffc7634d81f4372ddf581a0db248b0a77aecec196accc52973",
    "01fffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffa\
     51868783bf2f966b7fcc0148f709a5d03bb5c9b8899c47aebb6fb71e91386409",
];

const INTEGER: u8 = 0x02;
const BIT_STRING: u8 = 0x03;
const SEQUENCE: u8 = 0x30;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Valid,
    Invalid,
    UnknownAlgorithm,
}

pub(crate) fn verify(
    key: &SubjectPublicKeyInfo<'_>,
    algorithm: &AlgorithmIdentifier<'_>,
    value: &BitString<'_>,
    signed: &[u8],
) -> Verdict {
    // x509-parser lacks these pairs of a curve and a hash.
    let more = [
        (oid::OID_EC_P256, oid::OID_SIG_ECDSA_WITH_SHA512, &signature::ECDSA_P256_SHA512_ASN1),
        (oid::OID_NIST_EC_P384, oid::OID_SIG_ECDSA_WITH_SHA512, &signature::ECDSA_P384_SHA512_ASN1),
        (oid::OID_NIST_EC_P521, oid::OID_SIG_ECDSA_WITH_SHA256, &signature::ECDSA_P521_SHA256_ASN1),
        (oid::OID_NIST_EC_P521, oid::OID_SIG_ECDSA_WITH_SHA384, &signature::ECDSA_P521_SHA384_ASN1),
        (oid::OID_NIST_EC_P521, oid::OID_SIG_ECDSA_WITH_SHA512, &signature::ECDSA_P521_SHA512_ASN1),
    ];
    let own_curve = key.algorithm.parameters.as_ref().and_then(|parameters| parameters.as_oid().ok());
    for (curve, hash, verifier) in more {
        if own_curve == Some(curve) && algorithm.algorithm == hash {
            let checked = UnparsedPublicKey::new(verifier, &key.subject_public_key.data).verify(signed, &value.data);
            return if checked.is_ok() { Verdict::Valid } else { Verdict::Invalid };
        }
    }
    match x509_parser::verify::verify_signature(key, algorithm, value, signed) {
        Ok(()) => Verdict::Valid,
        Err(X509Error::SignatureUnsupportedAlgorithm) => Verdict::UnknownAlgorithm,
        Err(_) => Verdict::Invalid,
    }
}

pub(crate) fn is_sha1(algorithm: &AlgorithmIdentifier<'_>) -> bool {
    [oid::OID_PKCS1_SHA1WITHRSA, oid::OID_SHA1_WITH_RSA].contains(&algorithm.algorithm)
}

/// The encodings that a certificate may have had when it was issued. Anybody can change the bytes that its signature
/// does not cover, or negate an ECDSA signature, and so give a valid certificate another hash.
pub(crate) fn original_encodings(certificate: &X509Certificate<'_>) -> Vec<Vec<u8>> {
    let signed = certificate.tbs_certificate.as_ref();
    let Some(algorithm) = elements(signed).into_iter().find(|field| field[0] == SEQUENCE) else { return Vec::new() };
    let mut values = vec![certificate.signature_value.data.to_vec()];
    if let [r, s] = elements(&certificate.signature_value.data)[..]
        && let Ok((_, s)) = Any::from_der(s)
    {
        let s = BigUint::from_bytes_be(s.data);
        let orders = CURVE_ORDERS.iter().filter_map(|order| BigUint::parse_bytes(order.as_bytes(), 16));
        for order in orders.filter(|order| *order > s) {
            let mut negated = (order - &s).to_bytes_be();
            if negated[0] >= 0x80 {
                negated.insert(0, 0);
            }
            values.push(encoded(SEQUENCE, &[r, &encoded(INTEGER, &[&negated])]));
        }
    }
    values.iter().map(|value| encoded(SEQUENCE, &[signed, algorithm, &encoded(BIT_STRING, &[&[0], value])])).collect()
}

/// The encoded members of a DER sequence.
fn elements(sequence: &[u8]) -> Vec<&[u8]> {
    let mut rest = Any::from_der(sequence).map(|(_, whole)| whole.data).unwrap_or_default();
    let mut elements = Vec::new();
    while let Ok((after, _)) = Any::from_der(rest) {
        elements.push(&rest[..rest.len() - after.len()]);
        rest = after;
    }
    elements
}

fn encoded(tag: u8, parts: &[&[u8]]) -> Vec<u8> {
    let content = parts.concat();
    let mut length = BigUint::from(content.len()).to_bytes_be();
    if content.len() >= 0x80 {
        length.insert(0, 0x80 | length.len() as u8);
    }
    [vec![tag], length, content].concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_certificate_in_another_encoding_leads_back_to_the_original() {
        for algorithm in
            [&rcgen::PKCS_ECDSA_P256_SHA256, &rcgen::PKCS_ECDSA_P384_SHA384, &rcgen::PKCS_ECDSA_P521_SHA512]
        {
            let key = rcgen::KeyPair::generate_for(algorithm).unwrap();
            let original = rcgen::CertificateParams::default().self_signed(&key).unwrap().der().to_vec();
            let mut others = original_encodings(&X509Certificate::from_der(&original).unwrap().1);
            others.push(encoded(SEQUENCE, &[&elements(&original).concat(), &[5, 0]]));
            let mut valid = 0;
            for other in others.iter().filter(|other| **other != original) {
                let (_, it) = X509Certificate::from_der(other).unwrap();
                let signed = it.tbs_certificate.as_ref();
                if verify(it.public_key(), &it.signature_algorithm, &it.signature_value, signed) == Verdict::Valid {
                    assert!(original_encodings(&it).contains(&original));
                    valid += 1;
                }
            }
            assert_eq!(valid, 2, "the negated signature and the trailing field");
        }
    }
}
