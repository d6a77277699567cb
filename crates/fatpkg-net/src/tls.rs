//! Which servers are trusted, and the certificate that is presented to them.

use std::path::Path;
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use ureq::tls::{Certificate, ClientCert, PrivateKey, RootCerts, TlsConfig};

use crate::Settings;
use crate::error::{Error, Result};
use crate::pem::{self, FileError};

pub(crate) fn config(settings: &Settings) -> Result<TlsConfig> {
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let roots = match &settings.ca_file {
        Some(path) => certificates_at(path)?,
        None => rustls_native_certs::load_native_certs().certs,
    };
    let for_ureq = |all: &[CertificateDer<'_>]| -> Vec<_> {
        all.iter().map(|certificate| Certificate::from_der(certificate).to_owned()).collect()
    };
    let identity = match (&settings.client_certificate, &settings.client_key) {
        (None, None) => None,
        (None, Some(key)) => return Err(unusable(key, "a client key needs its certificate too")),
        (Some(file), key_file) => {
            let (chain, key_file) = (certificates(file)?, key_file.as_ref().unwrap_or(file));
            let (pem, no_key) =
                (pem::read(key_file)?, || unusable(key_file, "it holds no unencrypted PEM private key"));
            let key = PrivateKeyDer::from_pem_slice(pem.as_bytes()).map_err(|_| no_key())?;
            // ureq panics on a pair that rustls will not take.
            rustls::sign::CertifiedKey::from_der(chain.clone(), key, &provider)
                .map_err(|error| unusable(key_file, &format!("it is not a key for `{}` ({error})", file.display())))?;
            let key = PrivateKey::from_pem(pem.as_bytes()).map_err(|_| no_key())?;
            Some(ClientCert::new_with_certs(&for_ureq(&chain), key))
        }
    };
    Ok(TlsConfig::builder()
        .unversioned_rustls_crypto_provider(provider)
        .root_certs(RootCerts::new_with_certs(&for_ureq(&roots)))
        .client_cert(identity)
        .build())
}

fn unusable(file: &Path, reason: &str) -> Error {
    FileError::new(file, reason).into()
}

/// The certificates of a PEM file, or of those in a directory, in DER. There is one at least.
pub fn ca_certificates(path: &Path) -> Result<Vec<Vec<u8>>> {
    Ok(certificates_at(path)?.iter().map(|der| der.to_vec()).collect())
}

fn certificates_at(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let Ok(entries) = path.read_dir() else { return certificates(path) };
    let files = entries.flatten().map(|entry| entry.path()).filter(|file| file.is_file());
    let all: Vec<_> = files.flat_map(|file| certificates(&file).unwrap_or_default()).collect();
    if all.is_empty() { Err(unusable(path, "no file in it holds a PEM certificate")) } else { Ok(all) }
}

fn certificates(file: &Path) -> Result<Vec<CertificateDer<'static>>> {
    match CertificateDer::pem_slice_iter(pem::read(file)?.as_bytes()).collect::<Result<Vec<_>, _>>() {
        Ok(all) if all.is_empty() => Err(unusable(file, "it holds no PEM certificate")),
        Ok(all) if all.iter().all(|it| x509_parser::parse_x509_certificate(it).is_ok()) => Ok(all),
        _ => Err(unusable(file, "a certificate in it is damaged")),
    }
}
