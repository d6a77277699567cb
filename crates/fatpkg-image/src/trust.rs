//! An image's signature policy and certificates. Every package passes them before it is planned with, and again in `verify`.

use std::collections::BTreeMap;
use std::fs::Permissions;
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::sync::{Arc, Mutex, PoisonError};

use fatpkg_manifest::{Action, Fmri, Kind, Publisher, attr};
use fatpkg_plan::{Claim, Slot};
use fatpkg_repo::Content;
use fatpkg_repo::signing::{Policy, Trust};

use crate::error::{ImageError, Result};
use crate::origins::Origins;
use crate::root::{FileType, Root, join};
use crate::signatures::{certificate_action, check_manifest};
use crate::{Config, Finding, Image, Properties};

/// Among the image's records: the certificates of signatures, by hash, so that `verify` needs no network.
const CERTIFICATES: &str = "certs";

pub(crate) struct SignatureChecker<'a> {
    root: &'a Root,
    config: &'a Config,
    origins: &'a Origins,
    certificates: String,
    /// Read when a publisher's first signature is met.
    trust: Mutex<BTreeMap<Option<Publisher>, Arc<Trust>>>,
}

fn policy_in(properties: &Properties) -> Result<Policy> {
    Ok(Policy::new(properties.effective("signature-policy"), properties.get("signature-required-names"))?)
}

impl<'a> SignatureChecker<'a> {
    pub(crate) fn of(image: &'a Image) -> Self {
        let (Image { root, config, origins, .. }, certificates) = (image, join(&image.records, CERTIFICATES));
        Self { root, config, origins, certificates, trust: Mutex::default() }
    }

    pub(crate) fn check(&self, fmri: &Fmri, manifest: &[u8]) -> Result<()> {
        let mut policy = policy_in(&self.config.properties)?;
        // A publisher's own policy can only ask for more.
        if let Some(publisher) = fmri.publisher().and_then(|name| self.config.publisher(name))
            && !publisher.properties.get("signature-policy").is_empty()
        {
            policy = policy.and(policy_in(&publisher.properties)?);
        }
        check_manifest(fmri, manifest, &policy, || self.trust_for(fmri), |content| self.certificate(fmri, content))
    }

    fn trust_for(&self, fmri: &Fmri) -> Result<Arc<Trust>> {
        let mut known = self.trust.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(trust) = known.get(&fmri.publisher().cloned()) {
            return Ok(Arc::clone(trust));
        }
        let (mut trust, properties) = (Trust::default(), &self.config.properties);
        if let Some(directory) = self.root.resolve_as(properties.effective("trust-anchor-directory"), FileType::Dir)? {
            for name in self.root.list(&directory)? {
                let path = join(&directory, &name.to_string_lossy());
                let shown = self.root.path().join(&path).display().to_string();
                if let Some(real) = self.root.resolve_as(&path, FileType::File)? {
                    trust.add_file(&shown, &self.root.read(&real)?);
                } else if self.root.resolve_as(&path, FileType::Dir)?.is_none() {
                    // A broken link may have led to a revocation list.
                    trust.add_file(&shown, &[]);
                }
            }
        }
        for (hash, pem) in
            fmri.publisher().and_then(|it| self.config.publisher(it)).iter().flat_map(|it| &it.authorities)
        {
            match pem {
                Some(pem) => trust.add_file(hash, pem.as_bytes()),
                None => trust.revoke(hash),
            }
        }
        if properties.effective("check-certificate-revocation") == "True" {
            trust.download_revocation_lists(self.config.access());
        }
        Ok(Arc::clone(known.entry(fmri.publisher().cloned()).or_insert(trust.into())))
    }

    fn certificate(&self, fmri: &Fmri, content: &Content) -> Result<Vec<u8>> {
        let path = join(&self.certificates, content.name().as_str());
        let is_intact = |bytes: &Vec<u8>| content.digest_of(&bytes[..]).is_ok_and(|digest| digest == content.digest());
        if let Some(kept) = self.root.read(&path).ok().filter(is_intact) {
            return Ok(kept);
        }
        let bytes = self.origins.text(fmri, &certificate_action(content))?;
        // It is only a copy, checked whenever it is read, and the user may have no right to write here.
        let _ = self.keep(&path, &bytes);
        Ok(bytes)
    }

    fn keep(&self, path: &str, bytes: &[u8]) -> Result<()> {
        let failed = |error| self.root.failed("write", path, error);
        self.root.make_dirs(&self.certificates)?;
        self.root.open_file(&self.certificates)?.set_permissions(Permissions::from_mode(0o755)).map_err(failed)?;
        self.root.unlink(path)?;
        let mut file = self.root.create(path)?;
        file.write_all(bytes).map_err(failed)?;
        file.set_permissions(Permissions::from_mode(0o644)).map_err(failed)
    }
}

impl Image {
    /// What is set among the image's own properties but does not have the effect that was probably meant.
    pub fn property_warnings(&self) -> Result<Vec<String>> {
        let properties = &self.config.properties;
        let mut warnings = properties.warnings();
        if let [directory] = properties.get("trust-anchor-directory")
            && self.root.resolve_as(directory, FileType::Dir)?.is_none()
        {
            warnings.push(format!(
                "the image has no directory `{directory}`, so no trust anchors or revocation lists are read from it"
            ));
        }
        Ok(warnings)
    }

    /// The installed packages that today's signature policy and CA certificates would not let in.
    pub fn verify_signatures(&self, slots: &[&Slot]) -> Result<Vec<Finding>> {
        let (checker, mut findings) = (SignatureChecker::of(self), Vec::new());
        for fmri in slots.chunk_by(|a, b| a.fmri == b.fmri).map(|same| &same[0].fmri) {
            match checker.check(fmri, &self.bin.manifest(fmri)?.unwrap_or_default()) {
                Err(ImageError::Untrusted(untrusted)) => {
                    let action = Action::new(Kind::Signature).with(attr::VALUE, "policy").into();
                    let claim = Claim { package: fmri.clone().into(), action };
                    findings.push(Finding { claim, errors: vec![untrusted.reason], notes: Vec::new(), repair: None });
                }
                other => other?,
            }
        }
        Ok(findings)
    }
}
