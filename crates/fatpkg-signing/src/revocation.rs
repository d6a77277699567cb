//! Whether a certificate is revoked: by its hash, by the lists beside the trust anchors, or by those that it points to.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, Mutex, PoisonError};

use fatpkg_manifest::with_causes;
use fatpkg_net::{Client, Settings};
use url::Url;
use x509_parser::extensions::{DistributionPointName, GeneralName};
use x509_parser::oid_registry::OID_X509_EXT_CRL_DISTRIBUTION_POINTS;
use x509_parser::prelude::X509Certificate;

use crate::certificate::date;
use crate::crl::{self, ALL_REASONS, Crl, Status};
use crate::name::{is_same_name, quoted};
use crate::{Certificate, pem};

/// The lists at a URL, or why there are none.
type Download = Result<Arc<[Crl]>, String>;

#[derive(Debug, Default)]
pub(crate) struct Revocation {
    /// Of the certificates that the user has revoked.
    pub(crate) hashes: BTreeSet<String>,
    pub(crate) local: Vec<Crl>,
    /// How to download lists, if that is wanted.
    pub(crate) settings: Option<Settings>,
    /// By URL.
    downloaded: Mutex<HashMap<String, Download>>,
}

/// Which lists may be consulted.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Sources {
    Local,
    All,
}

/// What the lists have said about one certificate.
#[derive(Default)]
struct Findings {
    revoked_at: Option<i64>,
    /// The reasons for revocation that current lists rule out.
    ruled_out: u16,
    /// Lists that could not be checked. Any of them may be the one that revokes it.
    unusable: Vec<String>,
    /// Why not every reason is ruled out. A better list makes up for these.
    gaps: Vec<String>,
}

impl Findings {
    fn add(&mut self, list: &Crl, status: Status) {
        let about = |fault: &str| format!("the list at `{}` {fault}", list.source);
        match status {
            Status::Unrelated => {}
            Status::Revoked(time) => self.revoked_at = Some(time),
            Status::Unusable(fault) => self.unusable.push(about(&fault)),
            Status::Unlisted { until: Some(until), .. } if until < jiff::Timestamp::now().as_second() => {
                self.gaps.push(about("is out of date"));
            }
            Status::Unlisted { reasons, .. } => {
                self.ruled_out |= reasons;
                if reasons != ALL_REASONS {
                    self.gaps.push(about("covers only some certificates, reasons or changes"));
                }
            }
        }
    }

    /// Why it cannot be told whether the certificate is revoked.
    fn doubts(self) -> Vec<String> {
        if self.ruled_out == ALL_REASONS { self.unusable } else { [self.unusable, self.gaps].concat() }
    }
}

impl Revocation {
    /// Fails if `certificate` is revoked, or if there are lists for it that do not show that it is not.
    pub(crate) fn check(
        &self,
        certificate: &Certificate,
        issuer: Option<&Certificate>,
        anchors: &[Certificate],
        sources: Sources,
    ) -> Result<(), String> {
        let parsed = certificate.parsed();
        let subject = quoted(parsed.subject());
        if !self.hashes.is_empty() && certificate.known_hashes().iter().any(|hash| self.hashes.contains(hash)) {
            return Err(format!("the certificate {subject} is revoked for this publisher"));
        }
        let is_root = issuer.is_none() && is_same_name(parsed.subject(), parsed.issuer());
        let issuer = if is_root { Some(certificate) } else { issuer };
        let status_in = |list: &Crl| list.status(certificate, issuer, anchors);

        let mut findings = Findings::default();
        for list in &self.local {
            findings.add(list, status_in(list));
        }
        if let Some(settings) = &self.settings
            && sources == Sources::All
            && !is_root
            && findings.revoked_at.is_none()
        {
            self.consult_distribution_points(&parsed, settings, &status_in, &mut findings);
        }
        if let Some(time) = findings.revoked_at {
            return Err(format!("the certificate {subject} was revoked on {}", date(time)));
        }
        let doubts = findings.doubts();
        // Nobody vouches for a root, so no list need cover it.
        if doubts.is_empty() || is_root {
            return Ok(());
        }
        Err(format!("it cannot be told whether the certificate {subject} is revoked: {}", doubts.join("; ")))
    }

    fn consult_distribution_points(
        &self,
        certificate: &X509Certificate<'_>,
        settings: &Settings,
        status_in: &dyn Fn(&Crl) -> Status,
        findings: &mut Findings,
    ) {
        let urls = list_urls(certificate);
        if urls.is_empty() && certificate.extensions().iter().any(|it| it.oid == OID_X509_EXT_CRL_DISTRIBUTION_POINTS) {
            findings.gaps.push("it points to a revocation list, but not by a URL".into());
        }
        for url in urls {
            let lists = match self.download(url, settings) {
                Ok(lists) => lists,
                Err(reason) => {
                    findings.gaps.push(reason);
                    continue;
                }
            };
            if lists.iter().all(|list| matches!(status_in(list), Status::Unrelated)) {
                findings.gaps.push(format!("`{url}` is not a revocation list from {}", quoted(certificate.issuer())));
            }
            for list in lists.iter() {
                findings.add(list, status_in(list));
            }
        }
    }

    fn download(&self, url: &str, settings: &Settings) -> Download {
        let load = || {
            let bytes = fetch(url, settings)?;
            Crl::all_in(url, &bytes).map(Arc::from).map_err(|error| error.to_string())
        };
        // The lock is kept, so that many packages from one signer cause one download.
        let mut downloaded = self.downloaded.lock().unwrap_or_else(PoisonError::into_inner);
        downloaded.entry(url.to_owned()).or_insert_with(load).clone()
    }
}

fn list_urls<'c>(certificate: &'c X509Certificate<'_>) -> Vec<&'c str> {
    let mut urls = Vec::new();
    for point in crl::distribution_points(certificate) {
        let Some(DistributionPointName::FullName(names)) = &point.distribution_point else { continue };
        for name in names {
            if let GeneralName::URI(url) = name {
                urls.push(*url);
            }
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
