//! The options of `set-publisher` that say whose signatures are trusted for one publisher.

use std::path::PathBuf;

use fatpkg_image::PublisherConfig;
use fatpkg_repo::PayloadHash;
use fatpkg_repo::signing::Certificate;

#[derive(clap::Args)]
pub(super) struct CaCerts {
    /// Trust the CA certificates in this file for the publisher's signatures
    #[arg(long, value_name = "FILE")]
    approve_ca_cert: Vec<PathBuf>,
    /// Distrust a certificate and all that it issued, given its hash or its file
    #[arg(long, value_name = "HASH")]
    revoke_ca_cert: Vec<String>,
    /// Forget that a certificate was approved or revoked, given its hash or its file
    #[arg(long, value_name = "HASH")]
    unset_ca_cert: Vec<String>,
}

/// Of a file, only the first certificate is meant: the rest are its chain.
fn hash_of(text: &str) -> miette::Result<String> {
    match text.to_lowercase().parse::<PayloadHash>() {
        Ok(hash) => Ok(hash.to_string()),
        Err(_) => Ok(Certificate::read(text.as_ref())?.iter().take(1).map(Certificate::hash).collect()),
    }
}

impl CaCerts {
    pub(super) fn give_to(&self, publisher: &mut PublisherConfig) -> miette::Result<()> {
        for file in &self.approve_ca_cert {
            publisher.authorities.extend(Certificate::read(file)?.iter().map(|it| (it.hash(), Some(it.to_pem()))));
        }
        for text in &self.revoke_ca_cert {
            publisher.authorities.insert(hash_of(text)?, None);
        }
        for text in &self.unset_ca_cert {
            if publisher.authorities.remove(&hash_of(text)?).is_none() {
                miette::bail!("`{text}` is neither approved nor revoked for {}", publisher.name);
            }
        }
        Ok(())
    }
}
