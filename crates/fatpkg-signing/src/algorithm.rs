//! The algorithms that pkg5 has.

use std::fmt;
use std::str::FromStr;

use aws_lc_rs::{digest, signature};
use fatpkg_manifest::BadValue;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Hash {
    Sha256,
    Sha384,
    Sha512,
}

const HASHES: [(Hash, &str); 3] = [(Hash::Sha256, "sha256"), (Hash::Sha384, "sha384"), (Hash::Sha512, "sha512")];

/// `rsa-sha256`, `rsa-sha384` or `rsa-sha512`, or one of these hashes alone, which shows damage but no signer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Algorithm {
    hash: Hash,
    has_key: bool,
}

impl Algorithm {
    /// `rsa-sha256` with a key, and `sha256` without.
    pub fn usual(has_key: bool) -> Self {
        Self { hash: Hash::Sha256, has_key }
    }

    /// Whether it takes a key and a certificate.
    pub fn has_key(self) -> bool {
        self.has_key
    }

    pub(crate) fn with_key(self, has_key: bool) -> Self {
        Self { has_key, ..self }
    }

    pub(crate) fn digest(self, text: &str) -> digest::Digest {
        digest::digest([&digest::SHA256, &digest::SHA384, &digest::SHA512][self.hash as usize], text.as_bytes())
    }

    pub(crate) fn padding(self) -> &'static dyn signature::RsaEncoding {
        [&signature::RSA_PKCS1_SHA256, &signature::RSA_PKCS1_SHA384, &signature::RSA_PKCS1_SHA512][self.hash as usize]
    }

    pub(crate) fn verifies(self, public_key: &[u8], text: &str, value: &[u8]) -> bool {
        let parameters = match self.hash {
            Hash::Sha256 => &signature::RSA_PKCS1_2048_8192_SHA256,
            Hash::Sha384 => &signature::RSA_PKCS1_2048_8192_SHA384,
            Hash::Sha512 => &signature::RSA_PKCS1_2048_8192_SHA512,
        };
        signature::UnparsedPublicKey::new(parameters, public_key).verify(text.as_bytes(), value).is_ok()
    }
}

impl FromStr for Algorithm {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        let known = HASHES.iter().find(|(_, name)| text.strip_prefix("rsa-").unwrap_or(text) == *name);
        let expected = "expected rsa-sha256, rsa-sha384, rsa-sha512, sha256, sha384 or sha512";
        let (hash, _) = known.ok_or_else(|| BadValue::new(text, "a signature algorithm", expected))?;
        Ok(Self { hash: *hash, has_key: text.starts_with("rsa-") })
    }
}

impl fmt::Display for Algorithm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", if self.has_key { "rsa-" } else { "" }, HASHES[self.hash as usize].1)
    }
}
