//! The signature policy, which every package passes before it is planned with, and again in `verify`.

use std::collections::BTreeMap;
use std::fs::Permissions;
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::sync::{Arc, Mutex, PoisonError};

use fatpkg_manifest::with_causes;
use fatpkg_manifest::{Action, Fmri, Kind, Manifest, Publisher, text};
use fatpkg_plan::{Claim, Slot};
use fatpkg_repo::Content;
use fatpkg_repo::signing::{Policy, Trust};

use crate::error::{ImageError, Result};
use crate::origins::Origins;
use crate::root::{Root, Shape, join};
use crate::{Config, Finding, Image, Properties};

/// Among the image's records: the certificates of signatures, by hash, so that `verify` needs no network.
const CERTIFICATES: &str = "certs";

pub(crate) struct Judge<'a> {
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

impl<'a> Judge<'a> {
    pub(crate) fn of(image: &'a Image) -> Self {
        let (Image { root, config, origins, .. }, certificates) = (image, join(&image.records, CERTIFICATES));
        Self { root, config, origins, certificates, trust: Mutex::default() }
    }

    pub(crate) fn check(&self, fmri: &Fmri, manifest: &[u8]) -> Result<()> {
        // A publisher's own policy can only ask for more.
        let own = fmri.publisher().and_then(|name| self.config.publisher(name)).map(|it| &it.properties);
        let own = own.filter(|it| !it.get("signature-policy").is_empty()).map_or(Ok(Policy::Ignore), policy_in)?;
        let (policy, name) = (policy_in(&self.config.properties)?.and(own), fmri.without_build());
        let text = text::decode(&name, manifest)?;
        if policy == Policy::Ignore || policy == Policy::Verify && !text.contains(Kind::Signature.name()) {
            return Ok(());
        }
        let fetch = |content: &Content| self.certificate(fmri, content).map_err(|error| with_causes(&error));
        let manifest = Manifest::parse(&name, &text)?;
        self.trust_for(fmri)?.check(&policy, fmri, &manifest, &fetch).map_err(ImageError::Untrusted)
    }

    fn trust_for(&self, fmri: &Fmri) -> Result<Arc<Trust>> {
        let mut known = self.trust.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(trust) = known.get(&fmri.publisher().cloned()) {
            return Ok(Arc::clone(trust));
        }
        let (mut trust, properties) = (Trust::default(), &self.config.properties);
        if let Some(directory) = self.root.resolve_as(properties.effective("trust-anchor-directory"), Shape::Dir)? {
            for name in self.root.list(&directory)? {
                let path = join(&directory, &name.to_string_lossy());
                if let Some(real) = self.root.resolve_as(&path, Shape::File)? {
                    trust.add_file(&self.root.path().join(&path).display().to_string(), &self.root.read(&real)?);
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
        let mut action = Action::new(Kind::Signature).with("value", "certificate");
        action.set_payload(content.name().as_str());
        let bytes = self.origins.text(fmri, &action)?;
        // It is only a copy, checked whenever it is read, and the user may have no right to write here.
        let _ = self.keep(&path, &bytes);
        Ok(bytes)
    }

    fn keep(&self, path: &str, bytes: &[u8]) -> Result<()> {
        let failed = |error| self.root.failed("write", path, error);
        self.root.make_dirs(&self.certificates)?;
        self.root.open_file(&self.certificates)?.set_permissions(Permissions::from_mode(0o755)).map_err(failed)?;
        let mut file =
            self.root.create(path).or_else(|_| self.root.unlink(path).and_then(|_| self.root.create(path)))?;
        file.write_all(bytes).and_then(|()| file.set_permissions(Permissions::from_mode(0o644))).map_err(failed)
    }
}

impl Image {
    /// The installed packages that today's signature policy and authorities would not let in.
    pub fn verify_signatures(&self, slots: &[&Slot]) -> Result<Vec<Finding>> {
        let (judge, mut findings) = (Judge::of(self), Vec::new());
        for fmri in slots.chunk_by(|a, b| a.fmri == b.fmri).map(|same| &same[0].fmri) {
            match judge.check(fmri, &self.bin.manifest(fmri)?.unwrap_or_default()) {
                Err(ImageError::Untrusted(untrusted)) => {
                    let action = Action::new(Kind::Signature).with("value", "policy").into();
                    let claim = Claim { package: fmri.clone().into(), action };
                    findings.push(Finding { claim, errors: vec![untrusted.reason], notes: Vec::new(), repair: None });
                }
                other => other?,
            }
        }
        Ok(findings)
    }
}
