//! Making new files and links at their staged paths. Nothing that a user sees changes yet.

use std::fs::File;
use std::sync::Arc;

use fatpkg_plan::Claim;
use fatpkg_repo::{Progress, Unit};
use rayon::prelude::*;
use rustc_hash::FxHashMap;

use super::content::Digest;
use crate::error::Result;
use crate::files::FileContent;
use crate::origins::Origins;
use crate::root::{Attrs, Root};

/// From this size on, a file starts on its way to the disk at once, while the next is being unpacked.
const EARLY_WRITE_BYTES: u64 = 64 << 10;

/// What is to be made at a staged path.
#[derive(Debug)]
pub(super) enum Staged<'a> {
    File(FileContent<'a>, Attrs),
    /// A copy of the file at a real path.
    Copy(String, Attrs),
    Symlink(&'a str),
    /// A hard link to what is at a real path, or at another staged path.
    Hardlink(String),
}

impl Staged<'_> {
    /// The action whose payload has to be fetched.
    fn claim(&self) -> Option<&Claim> {
        if let Self::File(content, _) = self { content.claim() } else { None }
    }

    /// Tells that action from the plan's others.
    fn address(&self) -> Option<usize> {
        self.claim().map(|claim| Arc::as_ptr(&claim.action).addr())
    }

    /// Its digest, if that is known without reading it.
    pub(super) fn digest(&self) -> Option<Digest> {
        match self {
            Self::Symlink(target) => Some(Digest::of_link(target.as_bytes())),
            _ => self.claim()?.action.payload().map(Digest::of_payload),
        }
    }

    fn bytes_to_fetch(&self) -> u64 {
        match self {
            Self::File(content, _) if content.claim().is_some() => content.size(),
            _ => 0,
        }
    }

    fn create(&self, root: &Root, origins: &Origins, staged_path: &str) -> Result<()> {
        let set_attrs = |file: &File, attrs: &Attrs| {
            let shown = self.claim().map_or(staged_path, |claim| claim.action.key());
            attrs.set_on(file).map_err(|error| root.failed("set the owner and mode of", shown, error))
        };
        match self {
            Self::Symlink(target) => root.symlink(target, staged_path),
            Self::Hardlink(file) => root.link(file, staged_path),
            Self::Copy(from, attrs) => {
                let mut file = root.create(staged_path)?;
                std::io::copy(&mut root.open_file(from)?, &mut file).map_err(|it| root.failed("copy", from, it))?;
                set_attrs(&file, attrs)
            }
            Self::File(content, attrs) => {
                let mut file = root.create(staged_path)?;
                content.write_with(&mut file, |payload, file| origins.unpack(payload, file))?;
                if content.size() >= EARLY_WRITE_BYTES {
                    // Only advice: Linux answers it by starting to write the dirty pages.
                    _ = rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed);
                }
                set_attrs(&file, attrs)
            }
        }
    }
}

/// What an operation has staged so far. It outlasts a script, so that the next need not fetch anything again.
#[derive(Default)]
pub(super) struct Stage {
    /// Each staged path, with the [address](Staged::address) of its action if it holds that action's payload.
    made: Vec<(String, Option<usize>)>,
}

impl Stage {
    /// Makes all that a script needs, and removes what only an earlier one did.
    pub(super) fn fill(
        &mut self,
        root: &Root,
        origins: &Origins,
        staged: &[(String, Staged<'_>)],
        progress: &dyn Progress,
    ) -> Result<()> {
        let earlier = std::mem::replace(&mut self.made, staged.iter().map(|(path, _)| (path.clone(), None)).collect());
        let mut fetched: FxHashMap<usize, &str> =
            earlier.iter().filter_map(|(path, address)| Some(((*address)?, path.as_str()))).collect();
        let mut missing = Vec::new();
        for entry @ (staged_path, item) in staged {
            if let Staged::File(_, attrs) = item
                && let Some(old) = item.address().and_then(|address| fetched.remove(&address))
                && root.rename(old, staged_path).is_ok()
            {
                root.set_attrs(staged_path, *attrs)?;
            } else {
                missing.push(entry);
            }
        }
        for (path, _) in &earlier {
            root.unlink(path)?;
        }
        create_all(root, origins, &missing, progress)?;
        for ((_, address), (_, item)) in self.made.iter_mut().zip(staged) {
            *address = item.address();
        }
        Ok(())
    }
}

fn create_all(root: &Root, origins: &Origins, staged: &[&(String, Staged<'_>)], progress: &dyn Progress) -> Result<()> {
    let total = staged.iter().map(|(_, item)| item.bytes_to_fetch()).fold(0, u64::saturating_add);
    progress.stage("Fetching", total, Unit::Bytes);
    let create = |(staged_path, item): &&(String, Staged<'_>)| -> Result<()> {
        item.create(root, origins, staged_path)?;
        progress.advance(item.bytes_to_fetch());
        Ok(())
    };
    let (links, files): (Vec<_>, Vec<_>) =
        staged.iter().copied().partition(|(_, item)| matches!(item, Staged::Hardlink(_)));
    let packages = files.iter().filter_map(|(_, item)| item.claim()).map(|claim| &*claim.package);
    origins.in_parallel(packages, || files.par_iter().with_max_len(4).try_for_each(create))?;
    // Hard links come last, since their files may be among the staged ones.
    for link in &links {
        create(link)?;
    }
    Ok(())
}
