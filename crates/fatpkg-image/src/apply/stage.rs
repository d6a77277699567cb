//! Filling slots with what is to go into the image. Nothing that a user sees changes yet.

use std::io::Write;

use fatpkg_manifest::Fmri;
use fatpkg_plan::{Claim, LIBRARY};
use fatpkg_repo::{Progress, Unit};
use rayon::prelude::*;

use crate::error::Result;
use crate::origins::Origins;
use crate::root::{Attrs, Root};

/// From this size on, a file starts on its way to the disk at once, while the next is being unpacked.
const EARLY_WRITE_BYTES: u64 = 64 << 10;

#[derive(Debug)]
pub(super) enum Fill<'a> {
    Payload(&'a Claim, Attrs),
    /// A copy of the file at a real path.
    Copy(String, Attrs),
    Text(Vec<u8>, Attrs),
    Symlink(&'a str),
    /// A hard link to what is at a real path or in another slot.
    Hardlink(String),
}

impl Fill<'_> {
    fn payload(&self) -> Option<&Claim> {
        if let Self::Payload(claim, _) = self { Some(claim) } else { None }
    }

    fn size(&self) -> u64 {
        self.payload().and_then(|claim| claim.get("pkg.size").parse().ok()).unwrap_or_default()
    }

    fn stage(&self, root: &Root, origins: &Origins, slot: &str) -> Result<()> {
        let attrs = match self {
            Self::Symlink(target) => return root.symlink(target, slot),
            Self::Hardlink(file) => return root.link(file, slot),
            Self::Payload(_, attrs) | Self::Copy(_, attrs) | Self::Text(_, attrs) => attrs,
        };
        let mut file = root.create(slot)?;
        match self {
            Self::Payload(claim, _) => {
                let library: Option<Fmri> = claim.action.get(LIBRARY).map(str::parse).transpose()?;
                origins.unpack(library.as_ref().unwrap_or(&claim.package), &claim.action, &file)?;
            }
            Self::Copy(from, _) => {
                std::io::copy(&mut root.open_file(from)?, &mut file).map_err(|it| root.failed("copy", from, it))?;
            }
            Self::Text(text, _) => file.write_all(text).map_err(|error| root.failed("write", slot, error))?,
            Self::Symlink(_) | Self::Hardlink(_) => {}
        }
        if self.size() >= EARLY_WRITE_BYTES {
            // Only advice: Linux answers it by starting to write the dirty pages.
            _ = rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed);
        }
        let shown = self.payload().map_or(slot, |claim| claim.action.key());
        attrs.set_on(&file).map_err(|error| root.failed("set the owner and mode of", shown, error))
    }
}

pub(super) fn all(root: &Root, origins: &Origins, fills: &[(String, Fill<'_>)], progress: &dyn Progress) -> Result<()> {
    progress.stage(
        "Fetching",
        fills.iter().fold(0, |sum: u64, (_, fill)| sum.saturating_add(fill.size())),
        Unit::Bytes,
    );
    let (links, files): (Vec<_>, Vec<_>) = fills.iter().partition(|(_, fill)| matches!(fill, Fill::Hardlink(_)));
    let stage =
        |(slot, fill): &&(String, Fill<'_>)| fill.stage(root, origins, slot).map(|()| progress.advance(fill.size()));
    let packages = fills.iter().filter_map(|(_, fill)| Some(&*fill.payload()?.package));
    origins.in_parallel(packages, || files.par_iter().with_max_len(4).try_for_each(stage))?;
    links.iter().try_for_each(stage)
}
