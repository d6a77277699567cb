//! Which of a plan's licences must be shown, and which must be accepted. No image is needed.

use fatpkg_manifest::attr;
use fatpkg_plan::{Claim, Plan};

use crate::error::{ImageError, Result};
use crate::payload::text_bytes;

/// What the user has said about the licences that a plan brings.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct LicensePolicy {
    /// They accept them all.
    pub accept: bool,
    /// They want to see them all.
    pub show_all: bool,
}

impl LicensePolicy {
    /// The licences whose text the user must see before the plan is carried out.
    pub fn to_show(self, plan: &Plan) -> impl Iterator<Item = &Claim> {
        let is_shown = move |license: &&Claim| {
            self.show_all || self.is_unaccepted(license, plan) || license.action.is_true(attr::MUST_DISPLAY)
        };
        plan.licenses.iter().filter(is_shown)
    }

    /// Fails with [`ImageError::LicenseNotAccepted`] if a licence must be accepted and has not been.
    pub fn check(self, plan: &Plan) -> Result<()> {
        let mut unaccepted = Vec::new();
        for license in &plan.licenses {
            if self.is_unaccepted(license, plan) {
                unaccepted.push((license.action.key().to_owned(), (*license.package).clone()));
            }
        }
        if unaccepted.is_empty() { Ok(()) } else { Err(ImageError::LicenseNotAccepted(unaccepted)) }
    }

    fn is_unaccepted(self, license: &Claim, plan: &Plan) -> bool {
        let was_accepted = |old: &Claim| {
            (old.package.name(), old.action.key()) == (license.package.name(), license.action.key())
                && old.action.payload() == license.action.payload()
                && old.action.is_true(attr::MUST_ACCEPT)
        };
        !self.accept && license.action.is_true(attr::MUST_ACCEPT) && !plan.replaced_licenses.iter().any(was_accepted)
    }
}

/// Refuses a plan whose new licences could not all be held in memory, as they are to be shown.
pub(crate) fn check_total_size(plan: &Plan) -> Result<()> {
    const MAX_BYTES: u64 = 128 << 20;
    let sizes = plan.licenses.iter().map(|license| text_bytes(&license.action));
    if sizes.fold(0, u64::saturating_add) > MAX_BYTES {
        let limit = MAX_BYTES >> 20;
        return Err(ImageError::Refused(format!(
            "the packages' licences come to more than {limit} MiB; install fewer packages at once"
        )));
    }
    Ok(())
}
