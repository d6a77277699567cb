//! Users and groups, in the image's own files. The machine that fatpkg runs on is never asked.

mod adopted;
mod change;
mod edit;
mod lock;
mod table;

use std::collections::BTreeMap;

pub(crate) use edit::LineEdit;
use fatpkg_manifest::{Kind, attr, with_causes};
use fatpkg_plan::{Claim, Plan};
pub(crate) use lock::{AccountsLock, is_lock_name, is_pid_lock_name, lock};
use rustc_hash::FxHashMap;

use self::adopted::Adopted;
use self::table::{NameList, Table, field, number};
use crate::error::{ImageError, Result};
use crate::image::RECORDS;
use crate::root::{FileType, Root, is_within};

pub(crate) const PATHS: [&str; 5] = ["etc/passwd", "etc/group", "etc/shadow", "etc/gshadow", "etc/ftpd/ftpusers"];
const PASSWD: usize = 0;
const GROUP: usize = 1;
const SHADOW: usize = 2;
const GSHADOW: usize = 3;
const FTPUSERS: usize = 4;
/// How many fields a line of each file has.
const WIDTHS: [usize; 5] = [7, 4, 9, 4, 1];

const PASSWORD: usize = 1;
/// The field of a user's or group's number.
const ID: usize = 2;
/// In `passwd`.
const PRIMARY_GROUP: usize = 3;
/// In `gshadow`.
const ADMINISTRATORS: usize = 2;
/// In `group` and `gshadow`.
const MEMBERS: usize = 3;

/// A line takes memory however short it is.
const MAX_LINES: usize = 1_000_000;

/// The ids of these names, where the image does not give any, are their positions.
const CUSTOMARY: [&str; 5] = ["root", "daemon", "bin", "sys", "adm"];

#[derive(Clone, Debug, Default)]
struct File {
    before: Table,
    now: Table,
    /// Whether it is kept up at all.
    is_used: bool,
    /// Whether `before` is a payload that is about to be installed.
    is_delivered: bool,
    /// Why it cannot be edited. That stops only what needs it, so that the package that broke it can be removed.
    fault: Option<String>,
    /// Whether it has content that could not be read, so that no name can be looked up.
    is_unreadable: bool,
}

impl File {
    fn parse(bytes: &[u8]) -> Result<Self, String> {
        if bytes.contains(&0) {
            return Err("it is binary or UTF-16, which no login reads".into());
        }
        if bytes.split_inclusive(|byte| *byte == b'\n').nth(MAX_LINES).is_some() {
            return Err(format!("it has more than {MAX_LINES} lines"));
        }
        let table = Table::parse(bytes);
        Ok(Self { before: table.clone(), now: table, is_used: true, ..Self::default() })
    }

    fn read(root: &Root, path: &str) -> Self {
        Self::try_read(root, path).unwrap_or_else(|error| Self::faulty(root, path, &with_causes(&error), true))
    }

    fn try_read(root: &Root, path: &str) -> Result<Self> {
        let Some(real) = root.resolve_as(path, FileType::File)? else {
            let is_absent = root.find(path)?.is_none();
            return Ok(if is_absent { Self::default() } else { Self::faulty(root, path, "it is not a file", false) });
        };
        if root.resolve(RECORDS)?.is_some_and(|records| is_within(&real, &records)) {
            return Ok(Self::faulty(root, path, "it leads into the image's own records", false));
        }
        Self::parse(&root.read(&real)?).map_err(ImageError::Refused)
    }

    fn faulty(root: &Root, path: &str, reason: &str, is_unreadable: bool) -> Self {
        let fault = Some(format!("cannot read `{}`: {reason}", root.path().join(path).display()));
        Self { is_used: true, fault, is_unreadable, ..Self::default() }
    }

    fn is_changed(&self) -> bool {
        self.is_used && self.now.lines().ne(self.before.lines())
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Accounts {
    files: [File; 5],
    /// The ids of users, and of groups.
    ids: [FxHashMap<Vec<u8>, u32>; 2],
    adopted: Adopted,
    /// The member lists that are being changed, by file and group.
    members: FxHashMap<(usize, Vec<u8>), NameList>,
    /// How many changes have been made to the files.
    changes: usize,
}

/// The file that defines an action's account.
fn file_of(claim: &Claim) -> usize {
    if claim.action.kind() == Kind::User { PASSWD } else { GROUP }
}

impl Accounts {
    /// Reads names and ids, and with `whole` the rest too. `delivered` gives a file's text if it is to be replaced.
    /// With no `root`, there are no other files.
    pub(crate) fn read(
        root: Option<&Root>,
        whole: bool,
        delivered: impl Fn(&str) -> Result<Option<Vec<u8>>>,
    ) -> Result<Self> {
        let mut accounts = Self::default();
        for (file, path) in accounts.files.iter_mut().zip(PATHS).take(if whole { PATHS.len() } else { SHADOW }) {
            if let Some(bytes) = delivered(path)? {
                let refused = |reason| ImageError::Refused(format!("cannot read the packaged `{path}`: {reason}"));
                *file = File { is_delivered: true, ..File::parse(&bytes).map_err(refused)? };
            } else if let Some(root) = root {
                *file = File::read(root, path);
            }
        }
        if whole && let Some(root) = root {
            accounts.adopted = Adopted::read(root)?;
        }
        // An image that has users and no shadow file does without one.
        accounts.files[SHADOW].is_used |= whole && !accounts.files[PASSWD].is_used;
        (accounts.files[PASSWD].is_used, accounts.files[GROUP].is_used) = (true, true);
        accounts.index();
        Ok(accounts)
    }

    /// Counts a faulty file as absent if the plan removes it, or it could keep its own package from going.
    pub(crate) fn forget_removed(&mut self, plan: &Plan) {
        for (file, path) in self.files.iter_mut().zip(PATHS) {
            if file.fault.is_some() && plan.paths.iter().any(|it| it.path.as_str() == path && it.to.is_none()) {
                *file = File::default();
            }
        }
    }

    fn index(&mut self) {
        for (ids, file) in self.ids.iter_mut().zip(&self.files) {
            *ids = CUSTOMARY.iter().map(|name| name.as_bytes().to_vec()).zip(0..).collect();
            ids.extend(numbers(&file.now).into_iter().map(|(name, id)| (name.to_vec(), id)));
        }
    }

    fn id(&self, file: usize, name: &str, claim: &Claim) -> Result<u32, String> {
        let File { fault, is_unreadable, .. } = &self.files[file];
        match (self.ids[file].get(name.as_bytes()), fault) {
            (Some(id), _) if !is_unreadable => Ok(*id),
            (_, Some(fault)) => Err(fault.clone()),
            _ => {
                let (what, kind, key) = (["user", "group"][file], claim.action.kind(), claim.action.key());
                let (package, path) = (claim.package.brief(), PATHS[file]);
                Err(format!(
                    "the {kind} {key} of {package} needs the {what} `{name}`, which is not in the image's {path}"
                ))
            }
        }
    }

    /// The ids of a file's or directory's owner and group.
    pub(crate) fn owner(&self, claim: &Claim) -> Result<(u32, u32), String> {
        Ok((self.id(PASSWD, claim.get(attr::OWNER), claim)?, self.id(GROUP, claim.get(attr::GROUP), claim)?))
    }

    pub(crate) fn paths(&self) -> impl Iterator<Item = &'static str> + use<> {
        PATHS.into_iter()
    }

    /// The text for a file that the plan installs, with the plan's accounts in it.
    pub(crate) fn delivered(&self, path: &str) -> Option<Vec<u8>> {
        let file = &self.files[PATHS.iter().position(|it| *it == path)?];
        (file.is_delivered && file.is_changed()).then(|| file.now.bytes())
    }

    /// The other files that have changed, with their new text.
    pub(crate) fn edits(&self) -> impl Iterator<Item = (&'static str, Vec<u8>, LineEdit)> {
        let changed = PATHS.into_iter().zip(&self.files).filter(|(_, file)| !file.is_delivered && file.is_changed());
        changed.map(|(path, file)| (path, file.now.bytes(), LineEdit::between(&file.before, &file.now)))
    }

    /// Whether the plan gives a user or group another id.
    pub(crate) fn renumbers(&self) -> bool {
        self.files[..SHADOW].iter().any(|file| {
            let now = numbers(&file.now);
            numbers(&file.before).iter().any(|(name, old)| now.get(name).is_some_and(|new| new != old))
        })
    }

    /// What keeps the files from being in line with each of these user and group actions, if anything.
    pub(crate) fn faults<'c>(&self, claims: impl Iterator<Item = &'c Claim>) -> Vec<(&'c Claim, String)> {
        let (mut fixed, mut faults) = (self.clone(), Vec::new());
        for claim in claims {
            let before = fixed.changes;
            match fixed.add(None, claim) {
                Ok(()) if fixed.changes == before => {}
                Ok(()) => faults.push((claim, "it is missing from the image's account files, or differs there".into())),
                Err(fault) => {
                    faults.push((claim, fault));
                    // An action that is refused may have been carried out in part.
                    if fixed.changes != before {
                        fixed = self.clone();
                    }
                }
            }
        }
        faults
    }
}

/// The id of each name in `passwd` or `group`.
fn numbers(table: &Table) -> BTreeMap<&[u8], u32> {
    table.entries().rev().filter_map(|(name, line)| Some((name, number(field(line, ID))?))).collect()
}
