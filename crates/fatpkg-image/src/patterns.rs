//! Which of an image's packages a user's patterns name.

use std::collections::BTreeSet;

use fatpkg_manifest::{FmriPattern, ImagePath, NameMatch};
use fatpkg_plan::{Claim, Slot};

use crate::error::{ImageError, Result};
use crate::image::Image;
use crate::inventory::View;

impl Image {
    /// The installed slots that patterns name; with none, all. Each pattern must match something.
    pub fn installed_slots(&self, patterns: &[FmriPattern]) -> Result<Vec<&Slot>> {
        if patterns.is_empty() {
            return Ok(self.all_slots());
        }
        let inventory = self.inventory(View::Installed, patterns)?;
        if let Some(pattern) = inventory.unmatched.first() {
            return Err(ImageError::NotInstalled(pattern.to_string()));
        }
        let named: BTreeSet<_> = inventory.packages.iter().filter_map(|it| it.slot.as_ref()).map(Slot::key).collect();
        Ok(self.state.slots.iter().filter(|slot| named.contains(&slot.key())).collect())
    }

    /// The image's paths that a user's stand for. In an isolated image, one that no package delivers may be a manifest's.
    pub fn resolve_paths(&self, slots: &[&Slot], paths: &[ImagePath]) -> Result<Vec<ImagePath>> {
        let mut resolved = paths.to_vec();
        for path in resolved.iter_mut().filter(|_| self.is_isolated()) {
            if !self.owners(std::slice::from_ref(path))?.is_empty() {
                continue;
            }
            let at_home = Vec::from_iter(slots.iter().filter_map(|slot| slot.home.as_ref()?.path_of(path).ok()));
            let delivered: BTreeSet<ImagePath> = self.owners(&at_home)?.iter().filter_map(Claim::path).collect();
            if delivered.len() > 1 {
                let listed: String = delivered.iter().map(|each| format!("\n  {each}")).collect();
                return Err(ImageError::Refused(format!("several packages have {path}; name one:{listed}")));
            }
            if let Some(only) = delivered.into_iter().next() {
                *path = only;
            }
        }
        Ok(resolved)
    }

    /// The names that a pattern stands for, installed or not.
    pub(crate) fn resolve_names(&self, pattern: &FmriPattern) -> Result<BTreeSet<String>> {
        let packages = self.inventory(View::All, std::slice::from_ref(pattern))?.packages;
        let matches = packages.iter().map(|listed| {
            let mut found = NameMatch::from(listed.package.fmri().name());
            found.is_installed = listed.slot.is_some();
            found
        });
        Ok(pattern.resolve(matches)?.into_iter().map(str::to_owned).collect())
    }
}
