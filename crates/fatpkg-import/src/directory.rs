//! Describing a directory tree.

use std::collections::HashMap;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use fatpkg_manifest::{ImagePath, Kind, Manifest, attr};

use crate::error::{SourceError, unfit, unreadable};
use crate::importer::{Importer, image_path, link, text};

pub(crate) fn describe(importer: &Importer, root: &Path) -> Result<Manifest, SourceError> {
    // For each device and inode, the path that is the file. Its other paths are hard links.
    let mut originals: HashMap<(u64, u64), ImagePath> = HashMap::new();
    for target in &importer.targets {
        // With several sources, a target is in just one of them.
        if let Ok(info) = root.join(target.as_str()).symlink_metadata() {
            originals.insert((info.dev(), info.ino()), target.clone());
        }
    }
    let mut actions = Vec::new();
    for entry in walkdir::WalkDir::new(root).min_depth(1).sort_by_file_name() {
        let entry = entry.map_err(|error| {
            let path = error.path().unwrap_or(root).to_owned();
            unreadable(&path)(error.into_io_error().unwrap_or_else(|| io::ErrorKind::Other.into()))
        })?;
        let on_disk = entry.path();
        let path = image_path(on_disk.strip_prefix(root).unwrap_or(on_disk))?;
        let info = on_disk.symlink_metadata().map_err(unreadable(on_disk))?;
        if info.is_file() && info.nlink() > 1 && !importer.targets.contains(&path) {
            let original = originals.entry((info.dev(), info.ino())).or_insert_with(|| path.clone());
            if *original != path {
                actions.push(link(Kind::Hardlink, &path, &path.route_to(original)));
                continue;
            }
        }
        if info.is_symlink() {
            let target = on_disk.read_link().map_err(unreadable(on_disk))?;
            actions.push(link(Kind::Link, &path, text(&target)?));
        } else if info.is_file() || info.is_dir() {
            let (owner, group) = owners(importer, on_disk, info.uid(), info.gid())?;
            let kind = if info.is_dir() { Kind::Dir } else { Kind::File };
            let action = importer.entry(kind, &path, info.mode(), info.mtime());
            actions.push(action.with(attr::OWNER, &owner).with(attr::GROUP, &group));
        }
    }
    Ok(Manifest { actions })
}

fn owners(importer: &Importer, path: &Path, uid: u32, gid: u32) -> Result<(String, String), SourceError> {
    if !importer.real_owners {
        return Ok(("root".into(), "bin".into()));
    }
    let user = uzers::get_user_by_uid(uid).ok_or_else(|| unfit(path, format!("its owner, {uid}, has no name")))?;
    let group = uzers::get_group_by_gid(gid).ok_or_else(|| unfit(path, format!("its group, {gid}, has no name")))?;
    Ok((user.name().to_string_lossy().into(), group.name().to_string_lossy().into()))
}
