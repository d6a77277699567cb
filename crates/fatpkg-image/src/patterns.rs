//! Which of an image's packages a user's patterns name.

use std::collections::BTreeSet;

use fatpkg_manifest::{FmriPattern, ImagePath, NameMatch};
use fatpkg_plan::Slot;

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

    /// Those of `slots` that deliver one of `paths`. Each path must be delivered by one of them.
    pub fn slots_delivering<'a>(&self, slots: &[&'a Slot], paths: &[ImagePath]) -> Result<Vec<&'a Slot>> {
        let mut claims = self.owners(paths)?;
        claims.retain(|claim| slots.iter().any(|slot| slot.fmri == *claim.package));
        for path in paths {
            if !claims.iter().any(|claim| claim.path().as_ref() == Some(path)) {
                return Err(ImageError::Refused(format!("no such installed package delivers {path}")));
            }
        }
        Ok(slots.iter().copied().filter(|slot| claims.iter().any(|claim| *claim.package == slot.fmri)).collect())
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
