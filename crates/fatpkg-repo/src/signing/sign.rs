//! Adding signatures to published packages.

use fatpkg_manifest::{Action, Fmri, Manifest};

use crate::Repository;
use crate::error::Result;

impl Repository {
    /// Adds to a stored manifest those of `signatures` that it lacks. Their certificates are in place.
    pub(crate) fn add_signatures(&self, fmri: &Fmri, signatures: &[Action]) -> Result<()> {
        if let Some(depot) = self.storage.depot() {
            return depot.append(fmri, &Manifest::from_iter(signatures.iter().cloned()).to_string());
        }
        self.commit_rewritten(std::slice::from_ref(fmri), |fmri| {
            let bytes = self.manifest_bytes(fmri, None)?;
            let manifest = Manifest::read(&fmri.to_string(), &bytes)?;
            let new: Manifest = signatures.iter().filter(|it| !manifest.actions.contains(it)).cloned().collect();
            let separator = if bytes.ends_with(b"\n") { "" } else { "\n" };
            Ok((!new.actions.is_empty()).then(|| [bytes, format!("{separator}{new}").into()].concat()))
        })
    }
}
