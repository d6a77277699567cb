//! Freezes: packages that are held within a version.

use std::collections::BTreeMap;

use fatpkg_manifest::{Fmri, FmriPattern, Timestamp, Version};
use fatpkg_plan::Freeze;

use crate::config::Config;
use crate::error::{ImageError, Result};
use crate::image::Image;
use crate::inventory::View;

impl Image {
    /// The entries for [`Config::frozen`] that hold packages at the versions that the patterns give, or else at the
    /// installed ones. A freeze may not rule out what is installed.
    pub fn freezes(&self, patterns: &[FmriPattern], reason: &str) -> Result<Vec<(String, Freeze)>> {
        let (mut freezes, mut chosen) = (Vec::new(), BTreeMap::new());
        for pattern in patterns {
            let versions = match pattern.version() {
                Some(version) => self.freeze_within(pattern, &version.parse()?)?,
                None => self.freeze_as_installed(pattern)?,
            };
            for (name, version) in versions {
                // One pattern may name several slots, but a name has one freeze.
                if let Some((other, earlier)) = chosen.insert(name.clone(), (pattern, version.clone()))
                    && other != pattern
                    && earlier != version
                {
                    return Err(ImageError::Refused(format!(
                        "`{other}` and `{pattern}` freeze {name} at two versions"
                    )));
                }
                freezes.push((name, Freeze { version, reason: reason.to_owned(), since: Timestamp::now() }));
            }
        }
        Ok(freezes)
    }

    fn freeze_as_installed(&self, pattern: &FmriPattern) -> Result<Vec<(String, Version)>> {
        let mut versions = Vec::new();
        for listed in self.inventory(View::Installed, std::slice::from_ref(pattern))?.packages {
            let fmri = listed.package.fmri();
            if let Some(version) = fmri.version() {
                versions.push((fmri.name().to_owned(), version.clone()));
            }
        }
        if versions.is_empty() {
            return Err(ImageError::FreezeNeedsVersion(pattern.to_string()));
        }
        Ok(versions)
    }

    fn freeze_within(&self, pattern: &FmriPattern, version: &Version) -> Result<Vec<(String, Version)>> {
        // The version need not have been published yet, so only the name is looked up.
        let text = pattern.to_string();
        let names = self.resolve_names(&text.split('@').next().unwrap_or_default().parse()?)?;
        for slot in names.iter().flat_map(|name| self.state.slots_of(name)) {
            if slot.fmri.version().is_some_and(|installed| !installed.is_within(version)) {
                return Err(ImageError::FreezeConflict { installed: slot.fmri.brief(), version: version.short() });
            }
        }
        Ok(names.into_iter().map(|name| (name, version.clone())).collect())
    }
}

impl Config {
    /// Removes the freezes that patterns match, and gives their names.
    pub fn unfreeze(&mut self, patterns: &[FmriPattern]) -> Vec<String> {
        let removed = self.frozen.extract_if(.., |name, _| patterns.iter().any(|pattern| pattern.matches_name(name)));
        removed.map(|(name, _)| name).collect()
    }

    /// Whether a freeze holds its package at this version.
    pub fn is_frozen(&self, fmri: &Fmri) -> bool {
        match (self.frozen.get(fmri.name()), fmri.version()) {
            (Some(freeze), Some(version)) => version.is_within(&freeze.version),
            _ => false,
        }
    }
}
