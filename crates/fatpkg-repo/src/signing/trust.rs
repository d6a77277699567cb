//! Checking signatures whose certificates are payloads in a repository.

use fatpkg_manifest::{Action, Fmri, Manifest};
use fatpkg_signing::{MAX_CERTIFICATE_BYTES, Policy, Untrusted};

use crate::{Access, Content, PayloadHash};

/// Gets the checked content of a payload from the package's publisher, or says why it cannot.
pub type FetchCertificate<'a> = dyn Fn(&Content) -> Result<Vec<u8>, String> + 'a;

/// The CAs that are trusted, and the certificates that are not.
#[derive(Debug, Default)]
pub struct Trust(fatpkg_signing::Trust);

impl Trust {
    /// Takes the certificates and revocation lists in one file of a directory of trust anchors.
    pub fn add_file(&mut self, file: &str, bytes: &[u8]) {
        self.0.add_file(file, bytes);
    }

    /// Distrusts the certificate with this [hash](super::Certificate::hash), and all that it issued.
    pub fn revoke(&mut self, hash: &str) {
        self.0.revoke(hash);
    }

    /// Also consults the revocation lists that certificates point to, and refuses a certificate if it cannot.
    pub fn download_revocation_lists(&mut self, access: Access) {
        self.0.download_revocation_lists(access.network());
    }

    /// Checks the whole manifest of a package, before anything is selected from it, against a policy.
    pub fn check(
        &self,
        policy: &Policy,
        fmri: &Fmri,
        manifest: &Manifest,
        fetch: &FetchCertificate<'_>,
    ) -> Result<(), Untrusted> {
        self.0.check(policy, fmri, manifest, &|signature, hash| fetch(&certificate_content(signature, hash)?))
    }
}

fn certificate_content(signature: &Action, hash: &str) -> Result<Content, String> {
    // A signature gives a size and a stronger hash for its own certificate only.
    let content = if signature.payload() == Some(hash) {
        Content::try_from(signature)
    } else {
        hash.parse::<PayloadHash>().map(Content::from)
    };
    let content = content.map_err(|error| error.to_string())?;
    if content.size().is_some_and(|size| size > MAX_CERTIFICATE_BYTES as u64) {
        return Err(format!("the certificate {hash} is larger than 64 KiB"));
    }
    Ok(content)
}
