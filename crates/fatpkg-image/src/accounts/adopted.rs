//! The accounts that were there before a package claimed them, and are to be as they were once it has gone.
//!
//! The record needs no place in the commit. It is written before the operation that first claims a name, and is read
//! only while a package has that name, so what a failed or undone operation leaves in it is never used.

use std::collections::{BTreeMap, BTreeSet};

use fatpkg_manifest::{Kind, attr};
use fatpkg_plan::{Claim, Plan};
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

impl Accounts {
    fn adopt_user(&self, name: &[u8]) -> Option<AdoptedUser> {
        let mut line = self.files[PASSWD].now.line(name)?.to_vec();
        table::set_field(&mut line, WIDTHS[PASSWD], PASSWORD, b"");
        let (mut groups, mut primary_group) = (BTreeSet::new(), None);
        for (group, entry) in self.files[GROUP].now.entries() {
            if members(field(entry, MEMBERS)).any(|member| member == name) {
                groups.insert(String::from_utf8_lossy(group).into_owned());
            }
            if field(entry, ID) == field(&line, PRIMARY_GROUP) {
                primary_group.get_or_insert(to_latin1(group));
            }
        }
        let is_barred_from_ftp = self.files[FTPUSERS].now.line(name).is_some();
        Some(AdoptedUser { line: to_latin1(&line), primary_group, groups, is_barred_from_ftp })
    }

    fn listed_id(&self, claim: &Claim) -> Option<u32> {
        self.files[file_of(claim)].now.get(claim.action.key().as_bytes(), ID).and_then(number)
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
                let mut entries = self.files[file_of(claim)].now.entries();
                let (other, _) = entries.find(|(_, line)| number(field(line, ID)) == Some(id))?;
                let other = String::from_utf8_lossy(other);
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
        for claim in plan.accounts.iter().filter_map(|change| change.to.as_ref()) {
            let (kind, name) = (claim.action.kind(), claim.action.key());
            let is_first_claim = !installed.iter().any(|it| (it.action.kind(), it.action.key()) == (kind, name));
            if let Some(warning) = accounts.id_warning(claim, is_first_claim) {
                self.warnings.add(warning);
            }
            if is_first_claim && kind == Kind::User {
                adopted.users.remove(name);
                adopted.users.extend(accounts.adopt_user(name.as_bytes()).map(|user| (name.to_owned(), user)));
            } else if is_first_claim {
                adopted.groups.remove(name);
                adopted.groups.extend(accounts.listed_id(claim).map(|id| (name.to_owned(), id)));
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
        let mut adopted = Adopted::default();
        for claim in self.bin.claims(&self.all_slots(), true)? {
            let name = claim.action.key();
            match claim.action.kind() {
                Kind::User => adopted.users.extend(accounts.adopt_user(name.as_bytes()).map(|it| (name.into(), it))),
                Kind::Group => adopted.groups.extend(accounts.listed_id(&claim).map(|id| (name.into(), id))),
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
