//! Unpacking a source archive, all of which must stay inside one directory.

use std::io;
use std::path::{Component, Path};

use crate::archive::{self, Archive};
use crate::error::{SourceError, unreadable};

const MAX_MEMBERS: usize = 2_000_000;
const MAX_BYTES: u64 = 64 << 30;

/// Whether `path`, followed from a directory that is `depth` below the top, stays below the top.
fn stays_inside(path: &Path, depth: usize) -> bool {
    let step = |depth: usize, part| match part {
        Component::Normal(_) => Some(depth + 1),
        Component::CurDir => Some(depth),
        Component::ParentDir => depth.checked_sub(1),
        Component::RootDir | Component::Prefix(_) => None,
    };
    path.components().try_fold(depth, step).is_some()
}

fn leads_outside(path: &Path, top: &Path) -> bool {
    path.canonicalize().is_ok_and(|real| !real.starts_with(top))
}

/// Unpacks a tar archive (plain, gzip, bzip2 or xz) into `directory`, which exists and is empty. A member or link that
/// leads outside it is an error. Devices and pipes are left out, and so are set-id bits.
pub fn unpack(source: &Path, directory: &Path) -> Result<(), SourceError> {
    let damaged = &archive::damaged(source);
    let refused = |reason: String| unreadable(source)(io::Error::other(reason));
    let outside = |name: &Path| refused(format!("its member {name:?} reaches outside its directory"));
    let Archive::Tar(mut tar) = archive::open(source).map_err(damaged)? else {
        return Err(refused("it is not a tar archive".into()));
    };
    let (top, mut bytes, mut links) = (directory.canonicalize().map_err(unreadable(directory))?, 0_u64, Vec::new());
    for (count, entry) in tar.entries().map_err(damaged)?.enumerate() {
        let mut entry = entry.map_err(damaged)?;
        let (name, kind) = (entry.path().map_err(damaged)?.into_owned(), entry.header().entry_type());
        let target = entry.link_name().map_err(damaged)?.unwrap_or_default().into_owned();
        let parents = name.components().filter(|part| matches!(part, Component::Normal(_))).count().saturating_sub(1);
        bytes = bytes.saturating_add(entry.size());
        if count == MAX_MEMBERS || bytes > MAX_BYTES {
            return Err(refused(format!("it has more than {MAX_MEMBERS} members or {} GiB", MAX_BYTES >> 30)));
        } else if name.components().any(|part| !matches!(part, Component::Normal(_) | Component::CurDir))
            || !stays_inside(&target, if kind.is_symlink() { parents } else { 0 })
        {
            return Err(outside(&name));
        } else if kind.is_dir() {
            // Its own mode could keep its members, or a later clean-up, out.
            let mut ancestors = name.ancestors().map(|it| top.join(it));
            if ancestors.any(|path| leads_outside(&path, &top)) {
                return Err(outside(&name));
            }
            std::fs::create_dir_all(top.join(&name)).map_err(unreadable(source))?;
        } else if !(kind.is_character_special() || kind.is_block_special() || kind.is_fifo()) {
            // This refuses to write through a link that leads outside.
            entry.unpack_in(&top).map_err(unreadable(source))?;
            if kind.is_symlink() {
                links.push(name);
            }
        }
    }
    // Links that each look harmless can still lead out through one another.
    for name in &links {
        if leads_outside(&top.join(name), &top) {
            return Err(outside(name));
        }
    }
    Ok(())
}
