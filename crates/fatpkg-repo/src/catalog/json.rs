//! The one spelling of JSON that catalog signatures are made over: keys sorted, no spaces, only ASCII with capital
//! hex digits, and a final newline. Clients check a signature by spelling the data this way again.

use std::io::{self, Write};

use serde::Serialize;
use serde_json::ser::{CharEscape, CompactFormatter, Formatter, Serializer};
use serde_json::value::RawValue;
use sha1::{Digest, Sha1};

use crate::payload::sha1_hex;

struct Ascii;

fn write_ascii<W: ?Sized + Write>(writer: &mut W, text: &str) -> io::Result<()> {
    if text.is_ascii() {
        return writer.write_all(text.as_bytes());
    }
    text.encode_utf16().try_for_each(|unit| match u8::try_from(unit) {
        Ok(byte) if byte.is_ascii() => writer.write_all(&[byte]),
        _ => write!(writer, "\\u{unit:04X}"),
    })
}

impl Formatter for Ascii {
    fn write_string_fragment<W: ?Sized + Write>(&mut self, writer: &mut W, fragment: &str) -> io::Result<()> {
        write_ascii(writer, fragment)
    }

    fn write_raw_fragment<W: ?Sized + Write>(&mut self, writer: &mut W, fragment: &str) -> io::Result<()> {
        write_ascii(writer, fragment)
    }

    fn write_char_escape<W: ?Sized + Write>(&mut self, writer: &mut W, escape: CharEscape) -> io::Result<()> {
        match escape {
            CharEscape::AsciiControl(byte) => write!(writer, "\\u{byte:04X}"),
            other => CompactFormatter.write_char_escape(writer, other),
        }
    }
}

/// `value`, whose keys must already be in order.
pub(super) fn to_canonical(value: &impl Serialize) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(1000);
    // Writing maps with string keys to memory cannot fail.
    let _ = value.serialize(&mut Serializer::with_formatter(&mut bytes, Ascii));
    bytes
}

/// [`to_canonical`], to be made part of a file later.
pub(super) fn raw(value: &impl Serialize) -> serde_json::Result<Box<RawValue>> {
    serde_json::from_slice(&to_canonical(value))
}

/// A catalog file for an object, and its signature.
pub(super) fn signed(object: &impl Serialize) -> (Vec<u8>, String) {
    let mut bytes = to_canonical(object);
    bytes.push(b'\n');
    let signature = sha1_hex(&bytes);
    bytes.truncate(bytes.len() - 2);
    let comma = if bytes.len() > 1 { "," } else { "" };
    bytes.extend(format!("{comma}\"_SIGNATURE\":{{\"sha-1\":\"{signature}\"}}}}\n").as_bytes());
    (bytes, signature)
}

pub(super) fn has_signature(file: &[u8], signature: &str) -> bool {
    let ending = format!(",\"_SIGNATURE\":{{\"sha-1\":\"{signature}\"}}}}\n");
    let as_written = |body| hex::encode(Sha1::new().chain_update(body).chain_update("}\n").finalize()) == signature;
    let reserialized = |mut object: serde_json::Map<String, serde_json::Value>| {
        object.remove("_SIGNATURE");
        signed(&object).1 == signature
    };
    file.strip_suffix(ending.as_bytes()).is_some_and(as_written) || serde_json::from_slice(file).is_ok_and(reserialized)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_is_spelled_in_ascii_with_capital_digits() {
        assert_eq!(to_canonical(&"ü\u{1f}😀\n"), br#""\u00FC\u001F\uD83D\uDE00\n""#);
    }

    #[test]
    fn a_signature_holds_for_the_data_and_not_its_layout() {
        let (file, signature) = signed(&serde_json::json!({"a": 1}));
        assert!(has_signature(&file, &signature));
        assert!(has_signature(b"{ \"a\" : 1 }", &signature));
        assert!(!has_signature(&String::from_utf8(file).unwrap().replacen('1', "2", 1).into_bytes(), &signature));
    }
}
