//! The accounts that were there before a package claimed them, and are to be as they were once it has gone.
//!
//! The record needs no place in the commit. It is written before the operation that first claims a name, and is read
//! only while a package has that name, so what a failed or undone operation leaves in it is never used.

use std::collections::{BTreeMap, BTreeSet};

use fatpkg_manifest::{Kind, attr};
use fatpkg_plan::{Claim, Plan};
use rustc_hash::{FxHashMap, FxHashSet};
use serde::{Deserialize, Serialize};

use super::table::{field, members, number, to_latin1};
use super::{
    Accounts, FTPUSERS, File, GROUP, ID, MEMBERS, PASSWD, PASSWORD, PATHS, PRIMARY_GROUP, WIDTHS, file_of, table,
};
use crate::Image;
use crate::error::{ImageError, Result};
use crate::image::RECORDS;
use crate::root::{FileType, Root, join};

const FILE: &str = "adopted-accounts.json";

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Adopted {
    pub(super) users: BTreeMap<String, AdoptedUser>,
    /// Each group's own id.
    pub(super) groups: BTreeMap<String, u32>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct AdoptedUser {
    /// Its line in `passwd` without the password, in Latin-1.
    pub(super) line: String,
    /// In Latin-1.
    pub(super) primary_group: Option<String>,
    /// The groups that it was a member of.
    pub(super) groups: BTreeSet<String>,
    pub(super) is_barred_from_ftp: bool,
}

impl Adopted {
    pub(super) fn read(root: &Root) -> Result<Self> {
        let Some(path) = root.resolve_as(&join(RECORDS, FILE), FileType::File)? else { return Ok(Self::default()) };
        serde_json::from_slice(&root.read(&path)?).map_err(|error| ImageError::Record {
            place: root.path().join(&path),
            source: format!("{error}; `fatpkg fix` makes it again").into(),
        })
    }
}

/// The account files as they are, with the lookups that their lines do not give.
struct Existing<'a> {
    accounts: &'a Accounts,
    /// The first user, and the first group, with each id.
    names: [FxHashMap<u32, &'a [u8]>; 2],
    /// The groups that list each user.
    groups: FxHashMap<&'a [u8], Vec<&'a [u8]>>,
}

impl<'a> Existing<'a> {
    fn new(accounts: &'a Accounts) -> Self {
        let names = [PASSWD, GROUP].map(|file| {
            let entries = accounts.files[file].now.entries().rev();
            entries.filter_map(|(name, line)| Some((number(field(line, ID))?, name))).collect()
        });
        let mut groups: FxHashMap<_, Vec<_>> = FxHashMap::default();
        for (group, line) in accounts.files[GROUP].now.entries() {
            for member in members(field(line, MEMBERS)) {
                groups.entry(member).or_default().push(group);
            }
        }
        Self { accounts, names, groups }
    }

    fn adopt_user(&self, name: &[u8]) -> Option<AdoptedUser> {
        let mut line = self.accounts.files[PASSWD].now.line(name)?.to_vec();
        table::set_field(&mut line, WIDTHS[PASSWD], PASSWORD, b"");
        let primary_group = number(field(&line, PRIMARY_GROUP)).and_then(|id| self.names[GROUP].get(&id));
        let groups = self.groups.get(name).into_iter().flatten();
        Some(AdoptedUser {
            line: to_latin1(&line),
            primary_group: primary_group.map(|group| to_latin1(group)),
            groups: groups.map(|group| String::from_utf8_lossy(group).into_owned()).collect(),
            is_barred_from_ftp: self.accounts.files[FTPUSERS].now.line(name).is_some(),
        })
    }

    fn listed_id(&self, claim: &Claim) -> Option<u32> {
        self.accounts.files[file_of(claim)].now.get(claim.action.key().as_bytes(), ID).and_then(number)
    }

    /// What the administrator should know of the id that an action names.
    fn id_warning(&self, claim: &Claim, is_first_claim: bool) -> Option<String> {
        let (kind, name, package) = (claim.action.kind(), claim.action.key(), claim.package.brief());
        let id: u32 = claim.get(if kind == Kind::User { attr::UID } else { attr::GID }).parse().ok()?;
        match self.listed_id(claim) {
            Some(own) if own == id => None,
            Some(own) if is_first_claim => Some(format!(
                "the {kind} {name} was there before {package}, which changes its id from {own} to {id}; \
                 files that no package delivers keep {own}"
            )),
            _ => {
                let other = String::from_utf8_lossy(self.names[file_of(claim)].get(&id)?);
                Some(format!("the {kind} {name} of {package} gets the id {id}, which {other} has"))
            }
        }
    }
}

impl Image {
    /// Records which of the accounts that a plan is the first to claim are there already. The lock must be held.
    pub(crate) fn adopt_accounts(&self, plan: &Plan) -> Result<()> {
        if plan.accounts.is_empty() {
            return Ok(());
        }
        let accounts = Accounts::read(Some(&self.root), true, |_| Ok(None))?;
        for fault in accounts.files.iter().filter_map(|file| file.fault.as_ref()) {
            self.warnings.add(format!("{fault}; no account is taken out of it"));
        }
        let (installed, mut adopted) = (self.bin.claims(&self.all_slots(), true)?, accounts.adopted.clone());
        let installed: FxHashSet<_> = installed.iter().map(|it| (it.action.kind(), it.action.key())).collect();
        let existing = Existing::new(&accounts);
        for claim in plan.accounts.iter().filter_map(|change| change.to.as_ref()) {
            let (kind, name) = (claim.action.kind(), claim.action.key());
            let is_first_claim = !installed.contains(&(kind, name));
            if let Some(warning) = existing.id_warning(claim, is_first_claim) {
                self.warnings.add(warning);
            }
            if is_first_claim && kind == Kind::User {
                adopted.users.remove(name);
                adopted.users.extend(existing.adopt_user(name.as_bytes()).map(|user| (name.to_owned(), user)));
            } else if is_first_claim {
                adopted.groups.remove(name);
                adopted.groups.extend(existing.listed_id(claim).map(|id| (name.to_owned(), id)));
            }
        }
        if adopted == accounts.adopted {
            return Ok(());
        }
        self.write_adopted_accounts(&adopted)
    }

    /// Replaces a record that cannot be read, and says whether it did. Nothing else knows which accounts were there
    /// first, so all of them count as that.
    pub(crate) fn repair_adopted_accounts(&self) -> Result<bool> {
        if !matches!(Adopted::read(&self.root), Err(ImageError::Record { .. })) {
            return Ok(false);
        }
        let accounts = Accounts { files: PATHS.map(|path| File::read(&self.root, path)), ..Accounts::default() };
        let (existing, mut adopted) = (Existing::new(&accounts), Adopted::default());
        for claim in self.bin.claims(&self.all_slots(), true)? {
            let name = claim.action.key();
            match claim.action.kind() {
                Kind::User => adopted.users.extend(existing.adopt_user(name.as_bytes()).map(|it| (name.into(), it))),
                Kind::Group => adopted.groups.extend(existing.listed_id(&claim).map(|id| (name.into(), id))),
                _ => {}
            }
        }
        self.write_adopted_accounts(&adopted)?;
        Ok(true)
    }

    fn write_adopted_accounts(&self, adopted: &Adopted) -> Result<()> {
        let path = self.record(FILE);
        let text = serde_json::to_vec(adopted).map_err(|error| self.root.failed("write", &path, error))?;
        self.replace_file(&path, &text)
    }
}
