//! What a plan puts at one path, with its owner's names turned into ids.

use std::io::Write;

use fatpkg_manifest::{Fmri, Kind, Timestamp, attr};
use fatpkg_plan::{Claim, LIBRARY, LIBRARY_PATH, Node, PathChange, Plan};

use crate::accounts::Accounts;
use crate::error::{ImageError, IoContext, Result};
use crate::payload::{Payload, Repositories};
use crate::root::{Attrs, is_superuser};

/// One path that a plan delivers.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Entry<'p> {
    /// From the root, with no leading `/`.
    pub path: &'p str,
    /// What is there.
    pub kind: EntryKind<'p>,
    /// Its action and package. An implied directory has none, nor has an account file that no package delivers.
    pub claim: Option<&'p Claim>,
}

/// What is at a path.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum EntryKind<'p> {
    /// A directory.
    Dir(Metadata),
    /// A regular file.
    File(Metadata, FileContent<'p>),
    /// A symbolic link to this target. It belongs to root.
    Symlink(&'p str),
    /// Another name for the entry at this path.
    Hardlink(&'p str),
}

/// The mode, owner and time of a file or directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Metadata {
    /// Its permission bits.
    pub mode: u32,
    /// Its owner's id, by the account files that the plan leaves.
    pub uid: u32,
    /// Its group's id.
    pub gid: u32,
    /// A file's `timestamp`, if its action has one.
    pub modified: Option<Timestamp>,
}

/// The bytes of a file. They are not fetched until they are written.
#[derive(Clone, Debug)]
pub struct FileContent<'p>(Source<'p>);

#[derive(Clone, Debug)]
enum Source<'p> {
    Payload(&'p Claim),
    /// An account file, with the plan's users and groups in it.
    Text(Vec<u8>),
}

impl<'p> Entry<'p> {
    /// What a change leaves at its path, if anything.
    pub(crate) fn of(change: &'p PathChange, accounts: &Accounts) -> Result<Option<Self>> {
        let Some(node) = &change.to else { return Ok(None) };
        let path = change.path.as_str();
        let kind = match node {
            Node::Dir(claim) => EntryKind::Dir(Metadata::of(claim.as_ref(), accounts)?),
            Node::File(claim) => {
                let content = match accounts.delivered(path) {
                    Some(text) => FileContent::text(text),
                    None => FileContent::payload(claim),
                };
                EntryKind::File(Metadata::of(Some(claim), accounts)?, content)
            }
            Node::Link(claim) => EntryKind::Symlink(claim.get(attr::TARGET)),
            Node::Hardlink(_, file) => EntryKind::Hardlink(file.as_str()),
        };
        Ok(Some(Self { path, kind, claim: node.claim() }))
    }

    /// The error for a hard link to nothing.
    pub(crate) fn missing_target(&self, file: &str) -> ImageError {
        let package = self.claim.map(|claim| claim.package.brief()).unwrap_or_default();
        ImageError::Refused(format!("{} of {package} is a hard link to {file}, which is not in the image", self.path))
    }
}

impl Metadata {
    /// A directory that is only implied is root's, and open to all.
    pub(crate) const IMPLIED_DIR: Self = Self { mode: 0o755, uid: 0, gid: 0, modified: None };

    pub(crate) fn of(claim: Option<&Claim>, accounts: &Accounts) -> Result<Self> {
        let Some(claim) = claim else { return Ok(Self::IMPLIED_DIR) };
        let (uid, gid) = accounts.owner(claim).map_err(ImageError::Refused)?;
        let mode = claim.action.mode()?.bits();
        let modified = if claim.action.kind() == Kind::File { claim.action.timestamp() } else { None };
        Ok(Self { mode, uid, gid, modified })
    }

    /// For an account file that is written for the plan's users and groups, rather than from a payload.
    pub(crate) fn of_account_file(path: &str, claim: Option<&Claim>, accounts: &Accounts) -> Result<Self> {
        if claim.is_some() {
            return Ok(Self { modified: None, ..Self::of(claim, accounts)? });
        }
        Ok(Self { mode: if path.ends_with("shadow") { 0o400 } else { 0o644 }, uid: 0, gid: 0, modified: None })
    }

    /// What of this can be set on disk. Only root can give a file away.
    pub(crate) fn attrs(self) -> Attrs {
        let owner = if is_superuser() { Some((self.uid, self.gid)) } else { None };
        Attrs { mode: self.mode, owner, modified: self.modified.map(|time| (time.unix(), 0)) }
    }
}

impl<'p> FileContent<'p> {
    pub(crate) fn payload(file: &'p Claim) -> Self {
        Self(Source::Payload(file))
    }

    pub(crate) fn text(text: Vec<u8>) -> Self {
        Self(Source::Text(text))
    }

    /// The action whose payload it is, unless it is made here.
    pub(crate) fn claim(&self) -> Option<&'p Claim> {
        match self.0 {
            Source::Payload(claim) => Some(claim),
            Source::Text(_) => None,
        }
    }

    /// How many bytes it has.
    pub fn size(&self) -> u64 {
        match &self.0 {
            Source::Payload(claim) => claim.action.size().unwrap_or_default(),
            Source::Text(text) => text.len() as u64,
        }
    }

    /// Writes the bytes, and checks them against the manifest's size and hash. After an error, what has been written
    /// must be thrown away.
    pub fn write_to(&self, repositories: &dyn Repositories, out: &mut dyn Write) -> Result<()> {
        self.write_with(out, |payload, out| {
            let (repository, publisher) = payload.locate(repositories)?;
            Ok(payload.write_to(repository, publisher, out)?)
        })
    }

    /// The same, for an output that has its own way to reach repositories.
    pub(crate) fn write_with<W: Write + ?Sized>(
        &self,
        out: &mut W,
        unpack: impl FnOnce(&Payload<'_>, &mut W) -> Result<()>,
    ) -> Result<()> {
        match &self.0 {
            Source::Text(text) => out.write_all(text).io_context("write", "an account file".as_ref()),
            Source::Payload(claim) => {
                // A file in an isolated package's `so/` is published with its library.
                let library: Option<Fmri> = claim.action.get(LIBRARY).map(str::parse).transpose()?;
                unpack(&Payload::new(library.as_ref().unwrap_or(&claim.package), &claim.action)?, out)
            }
        }
    }
}

/// Where a path is among a plan's changes.
pub(crate) fn position(plan: &Plan, path: &str) -> Option<usize> {
    plan.paths.binary_search_by(|change| change.path.as_str().cmp(path)).ok()
}

/// What a plan puts at a path.
pub(crate) fn node_at<'p>(plan: &'p Plan, path: &str) -> Option<&'p Node> {
    plan.paths[position(plan, path)?].to.as_ref()
}

/// For a file in an isolated package's `so/`, the path of the library's own, whose inode it is to share.
pub(crate) fn library_path<'p>(plan: &Plan, file: &'p Claim) -> Option<&'p str> {
    if plan.after.settings.isolated { file.action.get(LIBRARY_PATH) } else { None }
}

/// Whether a plan writes the payload of `file` at `path`.
pub(crate) fn delivers_same(plan: &Plan, path: &str, file: &Claim) -> bool {
    let planned = position(plan, path).and_then(|at| plan.paths[at].new_content());
    planned.is_some_and(|planned| planned.action.payload() == file.action.payload())
}
