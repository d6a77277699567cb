//! Keeping hard links together on overlayfs.
//!
//! To change a lower layer's file, or link to it, overlayfs copies it up under that one name. Its other names would go
//! on meaning the old file, so they are linked anew.

use rustc_hash::FxHashMap;

use super::script::{PathState, Script};
use super::stage::Staged;
use super::steps::Step;
use crate::error::Result;
use crate::root::{FileType, Stat};

pub(super) fn relink_copied_files(script: &mut Script<'_>) -> Result<()> {
    let image = script.image;
    let mut touched = Vec::new();
    for step in &script.steps {
        if let Step::SetAttrs { path, file_type: FileType::File, .. } = step {
            touched.push(path);
        }
    }
    for (_, staged) in &script.to_stage {
        if let Staged::Hardlink(file) = staged
            && !script.workspace.holds(file)
        {
            touched.push(file);
        }
    }
    let mut copied = FxHashMap::default();
    for file in touched {
        if let Some(found @ Stat { links: 2.., .. }) = image.root.stat(file)?
            && image.root.is_on_overlay(file)?
        {
            copied.insert(found.inode, file.clone());
        }
    }
    if copied.is_empty() {
        return Ok(());
    }
    for claim in image.bin.claims(&image.all_slots(), true)? {
        if claim.hardlink_target().is_some()
            && let Some(path) = claim.path()
            && let Some((link, found)) = image.root.find(path.as_str())?
            && let Some(file) = copied.get(&found.inode)
            && link != *file
            && matches!(script.state_of(&link)?, PathState::Old(_))
        {
            script.unlink(&link, file)?;
            script.put(&link, Staged::Hardlink(file.clone()))?;
        }
    }
    Ok(())
}
