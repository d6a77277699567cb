//! Certificate revocation lists: those kept beside the trust anchors, and those that certificates point to.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};

use fatpkg_manifest::with_causes;
use fatpkg_net::{Client, Settings};
use rustls::pki_types::CertificateRevocationListDer;
use url::Url;
use x509_parser::extensions::{DistributionPointName, GeneralName, ParsedExtension};
use x509_parser::prelude::{CertificateRevocationList, FromDer, X509Certificate};

use crate::certificate::{date, is_same_name, quoted};
use crate::{Unusable, pem};

/// Well-formed lists, in DER.
type Lists = Vec<Vec<u8>>;

#[derive(Debug, Default)]
pub(crate) struct Revocation {
    local: Lists,
    /// How to download lists, if that is wanted.
    pub(crate) settings: Option<Settings>,
    /// By URL.
    downloaded: Mutex<HashMap<String, Result<Arc<Lists>, String>>>,
}

fn lists_in(file: &str, bytes: &[u8]) -> Result<Lists, Unusable> {
    let is_list = |der: &[u8]| CertificateRevocationList::from_der(der).is_ok();
    let Some(text) = pem::text_of(bytes) else { return Ok(Vec::from_iter(is_list(bytes).then(|| bytes.to_vec()))) };
    let sections = pem::sections::<CertificateRevocationListDer<'_>>(file, &text)?;
    let all: Option<Lists> = sections.iter().map(|der| is_list(der).then(|| der.to_vec())).collect();
    all.ok_or_else(|| Unusable::new(file, "a revocation list in it is malformed"))
}

/// Those of `lists` that `issuer` signed.
fn issued_by<'l>(lists: &'l Lists, issuer: &X509Certificate<'_>) -> Vec<CertificateRevocationList<'l>> {
    let parsed = lists.iter().filter_map(|der| CertificateRevocationList::from_der(der).ok()).map(|(_, list)| list);
    parsed
        .filter(|it| is_same_name(it.issuer(), issuer.subject()) && it.verify_signature(issuer.public_key()).is_ok())
        .collect()
}

fn check_unlisted(certificate: &X509Certificate<'_>, lists: &[CertificateRevocationList<'_>]) -> Result<(), String> {
    let mut entries = lists.iter().flat_map(CertificateRevocationList::iter_revoked_certificates);
    let Some(entry) = entries.find(|entry| *entry.serial() == certificate.serial) else { return Ok(()) };
    let when = date(entry.revocation_date.timestamp());
    Err(format!("the certificate {} was revoked on {when}", quoted(certificate.subject())))
}

fn distribution_points<'c>(certificate: &X509Certificate<'c>) -> Vec<&'c str> {
    let mut urls = Vec::new();
    for extension in certificate.extensions() {
        let ParsedExtension::CRLDistributionPoints(points) = extension.parsed_extension() else { continue };
        for point in points.iter() {
            let Some(DistributionPointName::FullName(names)) = &point.distribution_point else { continue };
            urls.extend(
                names.iter().filter_map(|name| if let GeneralName::URI(url) = name { Some(*url) } else { None }),
            );
        }
    }
    urls
}

fn fetch(url: &str, settings: &Settings) -> Result<Vec<u8>, String> {
    if let Ok(parsed) = Url::parse(url) {
        if matches!(parsed.scheme(), "http" | "https") {
            let fetched = Client::new(settings).and_then(|client| client.fetch(url, pem::MAX_FILE_BYTES));
            return fetched.map_err(|error| with_causes(&error));
        }
        if parsed.scheme() == "file"
            && let Ok(path) = parsed.to_file_path()
            && path.is_file()
        {
            return pem::read_file(&path).map_err(|error| error.to_string());
        }
    }
    Err(format!("`{url}` cannot be fetched"))
}

impl Revocation {
    /// Takes the lists in a file, and says how many there were.
    pub(crate) fn add(&mut self, file: &str, bytes: &[u8]) -> Result<usize, Unusable> {
        let lists = lists_in(file, bytes)?;
        let count = lists.len();
        self.local.extend(lists);
        Ok(count)
    }

    /// Fails if `issuer` has revoked `certificate`, or if lists are to be downloaded and none that is current can be had.
    pub(crate) fn check(&self, certificate: &X509Certificate<'_>, issuer: &X509Certificate<'_>) -> Result<(), String> {
        let now = jiff::Timestamp::now().as_second();
        let is_current =
            |list: &CertificateRevocationList<'_>| list.next_update().is_none_or(|it| it.timestamp() >= now);
        let local = issued_by(&self.local, issuer);
        check_unlisted(certificate, &local)?;
        let Some(settings) = &self.settings else { return Ok(()) };
        let (mut errors, mut is_known) = (Vec::new(), local.iter().any(is_current));
        for url in distribution_points(certificate) {
            let downloaded = self.download(url, settings);
            let lists = downloaded.as_ref().map(|lists| issued_by(lists, issuer)).unwrap_or_default();
            check_unlisted(certificate, &lists)?;
            is_known |= lists.iter().any(is_current);
            errors.push(match &downloaded {
                Err(reason) => reason.clone(),
                Ok(_) if lists.is_empty() => {
                    format!("`{url}` is not a revocation list from {}", quoted(issuer.subject()))
                }
                Ok(_) => format!("the list at `{url}` is out of date"),
            });
        }
        if is_known || errors.is_empty() {
            return Ok(());
        }
        Err(format!(
            "it cannot be told whether the certificate {} is revoked: {}",
            quoted(certificate.subject()),
            errors.join("; ")
        ))
    }

    fn download(&self, url: &str, settings: &Settings) -> Result<Arc<Lists>, String> {
        let load = || {
            let bytes = fetch(url, settings)?;
            lists_in(url, &bytes).map(Arc::new).map_err(|error| error.to_string())
        };
        // The lock is kept, so that many packages from one signer cause one download.
        let mut downloaded = self.downloaded.lock().unwrap_or_else(PoisonError::into_inner);
        downloaded.entry(url.to_owned()).or_insert_with(load).clone()
    }
}
