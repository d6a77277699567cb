//! Distinguished names, compared as RFC 5280 (section 7.1) asks.

use std::collections::BTreeSet;

use x509_parser::asn1_rs::Tag;
use x509_parser::prelude::{AttributeTypeAndValue, X509Name};

/// A name for a message. Whoever made the certificate chose it, so it must not control the terminal.
pub(crate) fn quoted(name: &X509Name<'_>) -> String {
    format!("`{}`", name.to_string().replace(char::is_control, "?"))
}

pub(crate) fn is_same_name(a: &X509Name<'_>, b: &X509Name<'_>) -> bool {
    a.as_raw() == b.as_raw() || normalized(a) == normalized(b)
}

/// Whether `name` is `base` or lies below it.
pub(crate) fn starts_with(name: &X509Name<'_>, base: &X509Name<'_>) -> bool {
    normalized(name).starts_with(&normalized(base))
}

/// An attribute's text, whichever string type it has.
pub(crate) fn text(attribute: &AttributeTypeAndValue<'_>) -> Option<String> {
    let bytes = attribute.as_slice();
    let code_point = |unit: &[u8]| char::from_u32(unit.iter().fold(0, |code, byte| code << 8 | u32::from(*byte)));
    match attribute.attr_value().tag() {
        Tag::TeletexString => bytes.chunks(1).map(code_point).collect(),
        Tag::BmpString => bytes.chunks(2).map(code_point).collect(),
        Tag::UniversalString => bytes.chunks(4).map(code_point).collect(),
        _ => attribute.as_str().ok().map(str::to_owned),
    }
}

/// The types and values of each part. String types, case and runs of spaces make no difference.
fn normalized(name: &X509Name<'_>) -> Vec<BTreeSet<(Vec<u8>, Vec<u8>)>> {
    let pair = |attribute: &AttributeTypeAndValue<'_>| {
        let value = match text(attribute) {
            Some(text) => text.to_lowercase().split_whitespace().collect::<Vec<_>>().join(" ").into_bytes(),
            None => attribute.as_slice().to_vec(),
        };
        (attribute.attr_type().as_bytes().to_vec(), value)
    };
    name.iter().map(|part| part.iter().map(pair).collect()).collect()
}
