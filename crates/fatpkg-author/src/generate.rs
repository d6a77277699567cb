//! Describing a directory, a tar archive or an SVR4 package as actions.

mod svr4;

use std::collections::HashMap;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use fatpkg_manifest::{Action, ImagePath, Kind, Manifest, Mode, Timestamp, Wildcard};
use tar::EntryType;

use crate::archive::{self, Archive};

/// A directory or archive that cannot be packaged.
#[derive(Debug, thiserror::Error, miette::Diagnostic)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages describe the variants")]
pub enum SourceError {
    #[error("cannot read `{}`", path.display())]
    Unreadable { path: PathBuf, source: io::Error },

    #[error("cannot package {path:?}: {reason}")]
    Unfit { path: PathBuf, reason: String },

    /// `manifest` describes all the rest.
    #[error("`{}` needs scripts, which a manifest cannot express:\n  {}", path.display(), scripts.join("\n  "))]
    Scripted { path: PathBuf, scripts: Vec<String>, manifest: Manifest },

    #[error(transparent)]
    Malformed(#[from] fatpkg_manifest::Problems),
}

pub(crate) fn unreadable(path: &Path) -> impl Fn(io::Error) -> SourceError {
    move |source| SourceError::Unreadable { path: path.to_owned(), source }
}

fn unfit(path: &Path, reason: impl ToString) -> SourceError {
    SourceError::Unfit { path: path.to_owned(), reason: reason.to_string() }
}

fn text(path: &Path) -> Result<&str, SourceError> {
    match path.to_str() {
        Some(text) if text.contains(['\n', '\r']) => Err(unfit(path, "a manifest cannot express a line break")),
        Some(text) => Ok(text),
        None => Err(unfit(path, "the name is not UTF-8")),
    }
}

fn image_path(path: &Path) -> Result<ImagePath, SourceError> {
    text(path)?.parse().map_err(|error| unfit(path, error))
}

fn link(kind: Kind, path: &ImagePath, target: &str) -> Action {
    Action::new(kind).with("path", path.as_str()).with("target", target)
}

/// How to describe a source.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Generate {
    /// Files and directories whose names match keep their modification time.
    pub timestamped: Vec<Wildcard>,
    /// Among paths that share an inode, these are the files and the others hard links to them.
    pub targets: Vec<ImagePath>,
    /// Whether a directory's entries keep their owners, instead of `root` and `bin`. An archive's always do.
    pub real_owners: bool,
}

impl Generate {
    /// The actions for everything in a directory, in name order, or in a tar archive or SVR4 package, in its order.
    /// Devices, sockets and pipes have no action and are left out.
    pub fn describe(&self, source: &Path) -> Result<Manifest, SourceError> {
        if source.metadata().map_err(unreadable(source))?.is_dir() {
            return if svr4::is_package(source) { self.svr4_directory(source) } else { self.directory(source) };
        }
        match archive::open(source).map_err(archive::unreadable).map_err(unreadable(source))? {
            Archive::Tar(tar) => self.tar(source, *tar),
            Archive::Datastream(stream) => self.svr4_datastream(source, stream),
        }
    }

    fn directory(&self, root: &Path) -> Result<Manifest, SourceError> {
        let mut originals: HashMap<(u64, u64), ImagePath> = HashMap::new();
        for target in &self.targets {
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
            if info.is_symlink() {
                actions.push(link(Kind::Link, &path, text(&on_disk.read_link().map_err(unreadable(on_disk))?)?));
            } else if info.is_file()
                && info.nlink() > 1
                && !self.targets.contains(&path)
                && let original = originals.entry((info.dev(), info.ino())).or_insert_with(|| path.clone())
                && *original != path
            {
                actions.push(link(Kind::Hardlink, &path, &path.route_to(original)));
            } else if info.is_file() || info.is_dir() {
                let (owner, group) = self.owners(on_disk, info.uid(), info.gid())?;
                let kind = if info.is_dir() { Kind::Dir } else { Kind::File };
                actions.push(
                    self.entry(kind, &path, info.mode(), info.mtime()).with("owner", &owner).with("group", &group),
                );
            }
        }
        Ok(Manifest { actions })
    }

    fn owners(&self, path: &Path, uid: u32, gid: u32) -> Result<(String, String), SourceError> {
        if !self.real_owners {
            return Ok(("root".into(), "bin".into()));
        }
        let user = uzers::get_user_by_uid(uid).ok_or_else(|| unfit(path, format!("its owner, {uid}, has no name")))?;
        let group =
            uzers::get_group_by_gid(gid).ok_or_else(|| unfit(path, format!("its group, {gid}, has no name")))?;
        Ok((user.name().to_string_lossy().into(), group.name().to_string_lossy().into()))
    }

    fn tar(&self, source: &Path, mut tar: tar::Archive<impl io::Read>) -> Result<Manifest, SourceError> {
        let damaged = |error| unreadable(source)(archive::unreadable(error));
        let mut actions = Vec::new();
        for entry in tar.entries().map_err(damaged)? {
            let entry = entry.map_err(damaged)?;
            let (header, name) = (entry.header(), entry.path().map_err(damaged)?);
            let target = entry.link_name().map_err(damaged)?.unwrap_or_default();
            let kind = match header.entry_type() {
                EntryType::Directory if text(&name)?.trim_matches('/').len() < 2 && name.file_name().is_none() => {
                    continue;
                }
                EntryType::Directory => Kind::Dir,
                EntryType::Regular | EntryType::Continuous | EntryType::GNUSparse => Kind::File,
                EntryType::Symlink => Kind::Link,
                EntryType::Link => Kind::Hardlink,
                _ => continue,
            };
            let path = image_path(&name)?;
            actions.push(match kind {
                Kind::Link => link(kind, &path, text(&target)?),
                Kind::Hardlink => link(kind, &path, &path.route_to(&image_path(&target)?)),
                _ => {
                    let named = |name: Option<&[u8]>, default| {
                        let usable = |name: &&str| !name.is_empty() && !name.contains(char::is_control);
                        name.and_then(|name| str::from_utf8(name).ok()).filter(usable).unwrap_or(default).to_owned()
                    };
                    let modified = i64::try_from(header.mtime().map_err(damaged)?).unwrap_or(i64::MAX);
                    self.entry(kind, &path, header.mode().map_err(damaged)?, modified)
                        .with("owner", &named(header.username_bytes(), "root"))
                        .with("group", &named(header.groupname_bytes(), "bin"))
                }
            });
        }
        Ok(Manifest { actions })
    }

    fn entry(&self, kind: Kind, path: &ImagePath, mode: u32, modified: i64) -> Action {
        let mut action = Action::new(kind).with("path", path.as_str()).with("mode", &Mode::from_bits(mode).to_string());
        if kind == Kind::File {
            action.set_payload(path.as_str());
        }
        if self.timestamped.iter().any(|pattern| pattern.matches(path.file_name())) {
            action.add("timestamp", &Timestamp::from_unix(modified).to_string());
        }
        action
    }
}
