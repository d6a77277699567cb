//! Ways to move things that never destroy what is at the destination.

use std::ffi::CString;
use std::fs::File;
use std::io;
use std::os::fd::AsFd;

use rustix::fs::{self, AtFlags, Mode, OFlags, RenameFlags};
use rustix::io::Errno;
use rustix::path::Arg;

use super::{FileType, Root, Stat, stat_at};
use crate::error::Result;

impl Root {
    /// Renames, unless something is at `to`, and says whether it did.
    pub(crate) fn rename_if_free(&self, from: &str, to: &str) -> Result<bool> {
        self.between(from, to, |source, old, target, new| rename_if_free(source, old, target, new))
    }

    /// Swaps two names in one step. Gives `false` if the file system cannot, as NFS cannot.
    pub(crate) fn exchange(&self, from: &str, to: &str) -> Result<bool> {
        self.between(from, to, |source, old, target, new| {
            match fs::renameat_with(source, old, target, new, RenameFlags::EXCHANGE) {
                Ok(()) => Ok(true),
                // overlayfs says this of a lower layer's directory.
                Err(Errno::XDEV) => Ok(false),
                Err(error) if is_unsupported(error) => Ok(false),
                Err(error) => Err(error),
            }
        })
    }

    /// Moves a directory's entries into another, which is made if need be, and removes it. An entry whose name is
    /// taken stays, and so does the directory then. Says whether all of it has moved.
    pub(crate) fn merge_directory(&self, from: &str, to: &str) -> Result<bool> {
        let merged = self.between(from, to, |source, old, target, new| merge(source, old, target, new));
        self.forget_directories();
        merged
    }

    /// Gives a file a second name. Not every file system has hard links, and a user may not link to another's file;
    /// then the name is a copy's.
    pub(crate) fn link_or_copy(&self, from: &str, to: &str) -> Result<()> {
        let Err(error) = self.link(from, to) else { return Ok(()) };
        match self.stat(from)? {
            Some(found @ Stat { file_type: FileType::File, .. }) => {
                let draft = format!("{to}.copy");
                self.unlink(&draft)?;
                let mut copy = self.create(&draft)?;
                let copied = self.open_file(from).and_then(|mut file| {
                    let copied = io::copy(&mut file, &mut copy).and_then(|_| found.attrs().set_on(&copy));
                    copied.and_then(|()| copy.sync_all()).map_err(|error| self.failed("copy", from, error))
                });
                copied.and_then(|()| self.rename(&draft, to)).inspect_err(|_| _ = self.unlink(&draft))
            }
            Some(Stat { file_type: FileType::Link, .. }) => {
                let target = self.read_link(from)?;
                self.attempt("create", to, |parent, name| fs::symlinkat(&target, parent, name))
            }
            _ => Err(error),
        }
    }
}

fn is_unsupported(error: Errno) -> bool {
    matches!(error, Errno::INVAL | Errno::NOSYS | Errno::OPNOTSUPP)
}

fn rename_if_free<N: Arg + Copy>(source: impl AsFd, old: N, target: impl AsFd, new: N) -> Result<bool, Errno> {
    match fs::renameat_with(&source, old, &target, new, RenameFlags::NOREPLACE) {
        Ok(()) => Ok(true),
        Err(Errno::EXIST) => Ok(false),
        Err(error) if is_unsupported(error) => match stat_at(&target, new) {
            Ok(_) => Ok(false),
            Err(Errno::NOENT) => fs::renameat(source, old, target, new).map(|()| true),
            Err(error) => Err(error),
        },
        Err(error) => Err(error),
    }
}

fn open_directory(parent: impl AsFd, name: impl Arg) -> Result<File, Errno> {
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    fs::openat(parent, name, flags, Mode::empty()).map(File::from)
}

/// It works from handles, since what users have put in a directory may have any name.
fn merge<N: Arg + Copy>(source: &dyn AsFd, old: N, target: &dyn AsFd, new: N) -> Result<bool, Errno> {
    let attrs = stat_at(source, old)?.attrs();
    let is_new = match fs::mkdirat(target, new, Mode::RWXU) {
        Err(Errno::EXIST) => false,
        made => made.map(|()| true)?,
    };
    let (from, to) = (open_directory(source, old)?, open_directory(target, new)?);
    if is_new {
        attrs.set_on(&to).map_err(|error| Errno::from_io_error(&error).unwrap_or(Errno::IO))?;
    }
    let entries = fs::Dir::read_from(&from)?.map(|entry| Ok(entry?.file_name().to_owned()));
    let names: Vec<CString> = entries.collect::<Result<_, Errno>>()?;
    for name in names.iter().map(CString::as_c_str).filter(|name| ![c".", c".."].contains(name)) {
        let is_dir = |parent: &File| stat_at(parent, name).is_ok_and(|found| found.file_type == FileType::Dir);
        match rename_if_free(&from, name, &to, name) {
            Err(Errno::XDEV) if is_dir(&from) => _ = merge(&from, name, &to, name)?,
            Ok(false) if is_dir(&from) && is_dir(&to) => _ = merge(&from, name, &to, name)?,
            moved => _ = moved?,
        }
    }
    match fs::unlinkat(source, old, AtFlags::REMOVEDIR) {
        Err(Errno::NOTEMPTY | Errno::EXIST) => Ok(false),
        removed => removed.map(|()| true),
    }
}
