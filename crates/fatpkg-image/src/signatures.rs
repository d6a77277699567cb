//! Holding packages to a signature policy. No image is needed.

use std::ops::Deref;

use fatpkg_manifest::{Action, Fmri, Kind, Manifest, attr, text, with_causes};
use fatpkg_plan::Plan;
use fatpkg_repo::Content;
use fatpkg_repo::signing::{Policy, Trust};

use crate::error::{ImageError, Result};
use crate::payload::{self, Repositories};

/// Fails with [`ImageError::Untrusted`] unless every package that a plan delivers passes `policy`. The certificates
/// that signatures name come from `repositories`. An image does this itself, for the plans that it makes.
pub fn check_signatures(plan: &Plan, repositories: &dyn Repositories, policy: &Policy, trust: &Trust) -> Result<()> {
    for delivery in &plan.deliveries {
        let fmri = &delivery.slot.fmri;
        let certificate = |content: &Content| payload::read_text(repositories, fmri, &certificate_action(content));
        check_manifest(fmri, &delivery.manifest, policy, || Ok(trust), certificate)?;
    }
    Ok(())
}

/// `trust` is called only where it is needed, since most packages are not signed and loading it reads files.
pub(crate) fn check_manifest<T: Deref<Target = Trust>>(
    fmri: &Fmri,
    manifest: &[u8],
    policy: &Policy,
    trust: impl FnOnce() -> Result<T>,
    certificate: impl Fn(&Content) -> Result<Vec<u8>>,
) -> Result<()> {
    let name = fmri.without_build();
    let text = text::decode(&name, manifest)?;
    if *policy == Policy::Ignore || *policy == Policy::Verify && !text.contains(Kind::Signature.name()) {
        return Ok(());
    }
    let fetch = |content: &Content| certificate(content).map_err(|error| with_causes(&error));
    let manifest = Manifest::parse(&name, &text)?;
    trust()?.check(policy, fmri, &manifest, &fetch).map_err(ImageError::Untrusted)
}

/// An action whose payload is a certificate, by which it is fetched and named in errors.
pub(crate) fn certificate_action(content: &Content) -> Action {
    let mut action = Action::new(Kind::Signature).with(attr::VALUE, "certificate");
    action.set_payload(content.name().as_str());
    action
}
