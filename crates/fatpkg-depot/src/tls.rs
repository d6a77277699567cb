//! HTTPS, and client certificates.

use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use fatpkg_repo::signing::read_pem;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{RootCertStore, ServerConfig};
use tokio_rustls::TlsAcceptor;

use crate::ServeError;

/// The PEM files that HTTPS needs.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Tls {
    /// The depot's certificate, and after it its chain.
    pub certificate: PathBuf,
    /// That certificate's key, not encrypted.
    pub key: PathBuf,
    /// CA certificates. A client certificate that one of them issued lets a client publish. Readers need none.
    pub client_authorities: Option<PathBuf>,
}

fn unusable(file: &Path, reason: impl Display) -> ServeError {
    ServeError::Tls { file: file.to_owned(), reason: reason.to_string() }
}

fn certificates(file: &Path) -> Result<Vec<CertificateDer<'static>>, ServeError> {
    let all: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(read_pem(file)?.as_bytes()).collect();
    all.ok().filter(|all| !all.is_empty()).ok_or_else(|| unusable(file, "it holds no PEM certificate"))
}

impl Tls {
    /// A certificate and its key.
    pub fn new(certificate: PathBuf, key: PathBuf) -> Self {
        Self { certificate, key, client_authorities: None }
    }

    pub(crate) fn acceptor(&self) -> Result<TlsAcceptor, ServeError> {
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let builder = ServerConfig::builder_with_provider(Arc::clone(&provider)).with_safe_default_protocol_versions();
        let builder = builder.map_err(|error| unusable(&self.certificate, error))?;
        let builder = match &self.client_authorities {
            None => builder.with_no_client_auth(),
            Some(file) => {
                let mut roots = RootCertStore::empty();
                for certificate in certificates(file)? {
                    roots.add(certificate).map_err(|error| unusable(file, error))?;
                }
                let verifier = WebPkiClientVerifier::builder_with_provider(roots.into(), provider);
                builder.with_client_cert_verifier(
                    verifier.allow_unauthenticated().build().map_err(|it| unusable(file, it))?,
                )
            }
        };
        let no_key = "it holds no PEM private key, or an encrypted one; `openssl pkey` decrypts a key";
        let key =
            PrivateKeyDer::from_pem_slice(read_pem(&self.key)?.as_bytes()).map_err(|_| unusable(&self.key, no_key))?;
        let config = builder.with_single_cert(certificates(&self.certificate)?, key);
        let mismatch =
            |error| unusable(&self.key, format!("it does not fit `{}`: {error}", self.certificate.display()));
        Ok(Arc::new(config.map_err(mismatch)?).into())
    }
}
