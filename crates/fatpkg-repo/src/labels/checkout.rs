//! A package as a directory of plain files with a manifest, to be edited and committed again.
//!
//! Links stay in the manifest and are never made, so nothing that a package says can lead outside the directory.

use std::collections::BTreeSet;
use std::fs::{self, File, Permissions};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::Path;

use fatpkg_manifest::lineage::SOURCE_SUFFIX;
use fatpkg_manifest::{Action, Fmri, ImagePath, Kind, Manifest, attr};
use rayon::prelude::*;
use tempfile::TempDir;

use super::{Committed, is_lineage_setting};
use crate::error::{At, RepoError, Result};
use crate::{Content, Repository};

/// The manifest's name in a checked-out directory.
pub const CHECKOUT_MANIFEST: &str = "checkout.p5m";
/// The name of a group's or fileset's list in a checked-out directory.
pub const CHECKOUT_LIST: &str = "list";
/// Holds licences, and files whose own path is taken.
const OTHERS: &str = "checkout.d";

/// A commit's manifest as its author would write it, but for the payloads.
pub(super) fn editable(commit: &Committed, mut manifest: Manifest) -> Result<Manifest> {
    manifest.actions.retain(|action| !is_lineage_setting(action) && action.kind() != Kind::Signature);
    let name = commit.fmri.name().strip_suffix(SOURCE_SUFFIX).unwrap_or(commit.fmri.name());
    manifest.set_fmri(&Fmri::new(None, name, commit.fmri.version().map(|version| version.at(None)))?);
    Ok(manifest)
}

/// A directory being filled. It takes its name only when it is whole.
pub(super) struct Workspace {
    pub(super) directory: TempDir,
    taken: BTreeSet<String>,
}

impl Workspace {
    /// One that is to become `destination`, or with none to be thrown away.
    pub(super) fn new(destination: Option<&Path>) -> Result<Self> {
        let mut builder = tempfile::Builder::new();
        let directory = match destination {
            Some(path)
                if path.symlink_metadata().is_ok() && !path.read_dir().is_ok_and(|mut it| it.next().is_none()) =>
            {
                return Err(RepoError::Refused(format!(
                    "`{}` already exists, and is not an empty directory",
                    path.display()
                )));
            }
            Some(path) => {
                let parent = std::path::absolute(path).at("write", path)?.parent().unwrap_or(Path::new("/")).to_owned();
                fs::create_dir_all(&parent).at("create", &parent)?;
                builder
                    .prefix(".fatpkg-checkout-")
                    .permissions(Permissions::from_mode(0o777))
                    .tempdir_in(parent)
                    .at("write", path)?
            }
            None => builder.tempdir().at("write in", &std::env::temp_dir())?,
        };
        Ok(Self { directory, taken: BTreeSet::from([CHECKOUT_MANIFEST.into()]) })
    }

    /// Chooses where an action's content goes, and makes the action name that place instead of describing it.
    pub(super) fn place(&mut self, action: &mut Action) -> String {
        let is_free = |path: &ImagePath| {
            let below = format!("{path}/");
            let above = std::iter::successors(Some(path.clone()), ImagePath::parent);
            above.map(|it| it.to_string()).all(|it| it != OTHERS && !self.taken.contains(&it))
                && !self.taken.range(below.clone()..).next().is_some_and(|next| next.starts_with(&below))
        };
        let own = action.get(attr::PATH).and_then(|path| path.parse().ok()).filter(is_free);
        let name = own.map_or_else(|| format!("{OTHERS}/{}", self.taken.len()), |path| path.to_string());
        self.taken.insert(name.clone());
        action.retain(|name, _| !attr::describes_payload(name));
        action.set_payload(&name);
        name
    }

    pub(super) fn create(&self, name: &str, action: &Action) -> Result<File> {
        let path = self.directory.path().join(name);
        let is_executable = action.mode().is_ok_and(|mode| mode.bits() & 0o111 != 0);
        let open =
            || File::options().write(true).create_new(true).mode(if is_executable { 0o777 } else { 0o666 }).open(&path);
        path.parent().map_or(Ok(()), fs::create_dir_all).and_then(|()| open()).at("write", &path)
    }

    /// Adds the file that says what is to be committed, and puts the directory in place.
    pub(super) fn finish(self, name: &str, text: &str, destination: &Path) -> Result<()> {
        let (from, path) = (self.directory.path(), self.directory.path().join(name));
        fs::write(&path, text).at("write", &path)?;
        if !destination.exists() {
            return fs::rename(from, destination).at("write", destination);
        }
        // The empty directory is kept, since a shell may be in it.
        let enter = |entry: std::io::Result<fs::DirEntry>| {
            entry.and_then(|it| fs::rename(it.path(), destination.join(it.file_name())))
        };
        from.read_dir().and_then(|mut entries| entries.try_for_each(enter)).at("write", destination)
    }
}

/// Writes the list of a group or fileset, which is its source, as [`CHECKOUT_LIST`] in a new or empty directory.
pub fn check_out_list(list: &str, destination: &Path) -> Result<()> {
    Workspace::new(Some(destination))?.finish(CHECKOUT_LIST, list, destination)
}

impl Repository {
    /// Writes a commit's files to a new or empty directory, each at its path, with [`CHECKOUT_MANIFEST`] beside them.
    pub fn checkout(&self, commit: &Committed, destination: &Path) -> Result<()> {
        let (mut manifest, mut workspace) =
            (editable(commit, self.manifest_of(commit)?)?, Workspace::new(Some(destination))?);
        let mut files = Vec::new();
        for action in manifest.actions.iter_mut().filter(|action| action.kind().has_payload()) {
            let content = Content::try_from(&*action).map_err(|error| action.problem(error))?;
            files.push((workspace.place(action), content, action.clone()));
        }
        let write = |(name, content, action): &(String, Content, Action)| {
            self.unpack(commit.version.label().publisher(), content, &mut workspace.create(name, action)?, name)
        };
        self.with_io_pool(|| files.par_iter().try_for_each(write))?;
        workspace.finish(CHECKOUT_MANIFEST, &manifest.to_string(), destination)
    }
}
