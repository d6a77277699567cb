//! Users and groups, in the image's own files. The host's are never asked.

#[allow(dead_code, reason = "applying a plan is yet to take it")]
mod lock;
mod table;

use std::ops::Range;

use fatpkg_manifest::{Kind, attr};
use fatpkg_plan::{AccountChange, Claim};
#[allow(unused_imports, reason = "applying a plan is yet to take it")]
pub(crate) use lock::{AccountsLock, is_lock_name, lock};
use rustc_hash::FxHashMap;
pub(crate) use table::LineEdit;
use table::Table;

use crate::error::{ImageError, Result};
use crate::root::{FileType, Root};

const PATHS: [&str; 4] = ["etc/passwd", "etc/group", "etc/shadow", "etc/ftpd/ftpusers"];
const PASSWD: usize = 0;
const GROUP: usize = 1;
const SHADOW: usize = 2;
const FTPUSERS: usize = 3;
const WIDTHS: [usize; 4] = [7, 4, 9, 1];
/// The field of a user's or group's number, and that of a user's group or a group's members.
const ID: usize = 2;
const GROUPS: usize = 3;

/// The ids of these names, where the image does not give any, are their positions.
const CUSTOMARY: [&str; 5] = ["root", "daemon", "bin", "sys", "adm"];
/// Where ids are taken from for actions that give none.
const SYSTEM_IDS: Range<u32> = 100..500;

/// A user's attributes with their file, field and default.
const FIELDS: [(&str, usize, usize, &str); 11] = [
    (attr::GCOS_FIELD, PASSWD, 4, "&"),
    (attr::HOME_DIR, PASSWD, 5, "/"),
    (attr::LOGIN_SHELL, PASSWD, 6, ""),
    (attr::PASSWORD, SHADOW, 1, "*LK*"),
    (attr::LASTCHG, SHADOW, 2, ""),
    (attr::MIN, SHADOW, 3, ""),
    (attr::MAX, SHADOW, 4, ""),
    (attr::WARN, SHADOW, 5, ""),
    (attr::INACTIVE, SHADOW, 6, ""),
    (attr::EXPIRE, SHADOW, 7, ""),
    (attr::FLAG, SHADOW, 8, ""),
];

#[derive(Clone, Debug, Default)]
struct File {
    before: Table,
    now: Table,
    /// Whether it is kept up at all.
    is_used: bool,
    /// Whether `before` is a payload that is about to be installed.
    is_delivered: bool,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Accounts {
    files: [File; 4],
    ids: [FxHashMap<String, u32>; 2],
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
            let mut bytes = delivered(path)?;
            file.is_delivered = bytes.is_some();
            if bytes.is_none()
                && let Some(root) = root
                && let Some(real) = root.resolve_as(path, FileType::File)?
            {
                bytes = Some(root.read(&real)?);
            }
            if bytes.as_ref().is_some_and(|bytes| bytes.contains(&0)) {
                let place = root.map_or_else(|| path.into(), |root| root.path().join(path));
                let source = std::io::Error::other("it is binary or UTF-16, which no login reads");
                return Err(ImageError::Io { verb: "read", place, source });
            }
            file.is_used = bytes.is_some();
            file.before = Table::parse(&bytes.unwrap_or_default());
            file.now = file.before.clone();
        }
        // An image that has users and no shadow file does without one.
        accounts.files[SHADOW].is_used |= whole && !accounts.files[PASSWD].is_used;
        (accounts.files[PASSWD].is_used, accounts.files[GROUP].is_used) = (true, true);
        accounts.index();
        Ok(accounts)
    }

    fn index(&mut self) {
        for (ids, file) in self.ids.iter_mut().zip(&self.files) {
            let listed: Vec<_> = file.now.column(ID).filter_map(|(name, id)| Some((name, id.parse().ok()?))).collect();
            *ids = CUSTOMARY.iter().map(|name| (*name).to_owned()).zip(0..).chain(listed.into_iter().rev()).collect();
        }
    }

    fn id(&self, file: usize, name: &str, claim: &Claim) -> Result<u32, String> {
        self.ids[file].get(name).copied().ok_or_else(|| {
            let (what, kind, key) = (["user", "group"][file], claim.action.kind(), claim.action.key());
            let package = claim.package.brief();
            format!(
                "the {kind} {key} of {package} needs the {what} `{name}`, which is not in the image's {}",
                PATHS[file]
            )
        })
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
        (file.is_delivered && file.now != file.before).then(|| file.now.bytes())
    }

    /// The other files that have changed, with their new text.
    pub(crate) fn edits(&self) -> impl Iterator<Item = (&'static str, Vec<u8>, LineEdit)> {
        let changed =
            PATHS.into_iter().zip(&self.files).filter(|(_, it)| it.is_used && !it.is_delivered && it.now != it.before);
        changed.map(|(path, file)| (path, file.now.bytes(), file.now.since(&file.before)))
    }

    /// Each user or group whose number the plan changes, with its name, old id and new id.
    #[allow(dead_code, reason = "plans are yet to show it")]
    pub(crate) fn renumbered(&self) -> Vec<(Kind, String, u32, u32)> {
        let mut renumbered = Vec::new();
        for (kind, file) in [(Kind::User, PASSWD), (Kind::Group, GROUP)] {
            let before: Vec<_> = self.files[file].before.column(ID).collect();
            for (name, old) in before.into_iter().rev().collect::<std::collections::BTreeMap<_, _>>() {
                if let (Ok(old), Some(&new)) = (old.parse(), self.ids[file].get(&name))
                    && old != new
                    && self.files[file].now.get(&name, ID).is_some()
                {
                    renumbered.push((kind, name, old, new));
                }
            }
        }
        renumbered
    }

    /// Whether the files would change if they were brought into line with a user or group action.
    pub(crate) fn differs_from(&self, claim: &Claim) -> Result<bool> {
        let mut fixed = self.clone();
        fixed.add(None, claim).map_err(ImageError::Refused)?;
        Ok(fixed.edits().next().is_some())
    }

    pub(crate) fn change(&mut self, changes: &[AccountChange]) -> Result<()> {
        // An id that an action names must not have been handed out just before.
        let names_id = |it: &Claim| (it.action.kind(), it.get(attr::UID).is_empty() && it.get(attr::GID).is_empty());
        let mut coming: Vec<_> = changes.iter().filter_map(|it| Some((it.from.as_ref(), it.to.as_ref()?))).collect();
        coming.sort_by_key(|(_, new)| names_id(new));
        for (old, new) in coming {
            self.add(old, new).map_err(ImageError::Refused)?;
        }
        // Users go before groups, since a group that has members stays.
        for change in changes.iter().rev() {
            if let (Some(old), None) = (&change.from, &change.to) {
                self.remove(old);
            }
        }
        self.index();
        Ok(())
    }

    fn set(&mut self, file: usize, name: &str, field: usize, value: &str) {
        self.files[file].now.set(name, WIDTHS[file], field, value);
    }

    /// Gives an account the id that its action names, else the one that it has, else a free one.
    fn number(&mut self, file: usize, claim: &Claim, attribute: &str) -> Result<u32, String> {
        let name = claim.action.key();
        let free = || SYSTEM_IDS.into_iter().find(|id| !self.ids[file].values().any(|used| used == id));
        let id = claim.get(attribute).parse().ok().or_else(|| self.ids[file].get(name).copied()).or_else(free);
        let id = id.ok_or_else(|| format!("no {attribute} from 100 to 499 is free for `{name}`"))?;
        self.set(file, name, ID, &id.to_string());
        self.ids[file].insert(name.to_owned(), id);
        Ok(id)
    }

    fn add(&mut self, old: Option<&Claim>, new: &Claim) -> Result<(), String> {
        if new.action.kind() == Kind::User {
            return self.add_user(old, new);
        }
        let before = self.files[GROUP].now.get(new.action.key(), ID);
        let after = self.number(GROUP, new, attr::GID)?.to_string();
        let members = self.files[PASSWD].now.column(GROUPS).filter(|(_, id)| Some(*id) == before.as_deref());
        for user in members.map(|(name, _)| name).collect::<Vec<_>>() {
            self.set(PASSWD, &user, GROUPS, &after);
        }
        Ok(())
    }

    fn add_user(&mut self, old: Option<&Claim>, new: &Claim) -> Result<(), String> {
        let name = new.action.key();
        let is_new = [PASSWD, GROUP, SHADOW].map(|file| self.files[file].now.get(name, 0).is_none());
        self.number(PASSWD, new, attr::UID)?;
        self.set(PASSWD, name, GROUPS, &self.id(GROUP, new.get(attr::GROUP), new)?.to_string());
        if is_new[PASSWD] {
            self.set(
                PASSWD,
                name,
                1,
                if self.files[SHADOW].is_used { "x" } else { new.action.get(attr::PASSWORD).unwrap_or("*LK*") },
            );
        }
        for (attribute, file, field, default) in FIELDS {
            let value_in =
                |claim: &Claim| claim.action.get(attribute).map_or_else(|| default.replace('&', name), str::to_owned);
            // What the administrator has changed stays. With no earlier action, that may be any password or its age.
            let is_the_packages = match old {
                Some(old) => self.files[file].now.get(name, field) == Some(value_in(old)),
                None => file == PASSWD && new.action.get(attribute).is_some(),
            };
            if is_new[file] || is_the_packages {
                self.set(file, name, field, &value_in(new));
            }
        }
        for group in old.into_iter().flat_map(|old| old.action.values(attr::GROUP_LIST)) {
            if !new.action.values(attr::GROUP_LIST).any(|kept| kept == group) {
                self.set_member(group, name, false);
            }
        }
        for group in new.action.values(attr::GROUP_LIST) {
            let id = self.id(GROUP, group, new)?;
            self.set(GROUP, group, ID, &id.to_string());
            self.set_member(group, name, true);
        }
        // That file lists who may *not* use FTP.
        match new.action.flag(attr::FTPUSER) {
            Some(false) => self.set(FTPUSERS, name, 0, name),
            Some(true) => self.files[FTPUSERS].now.remove(name),
            None if old.is_some_and(|old| old.action.flag(attr::FTPUSER) == Some(false)) => {
                self.files[FTPUSERS].now.remove(name)
            }
            None => {}
        }
        Ok(())
    }

    fn set_member(&mut self, group: &str, user: &str, is_member: bool) {
        let Some(listed) = self.files[GROUP].now.get(group, GROUPS) else { return };
        let mut members: Vec<&str> = listed.split(',').filter(|it| !it.is_empty()).collect();
        if members.contains(&user) != is_member {
            members.retain(|member| *member != user);
            if is_member {
                members.push(user);
            }
            self.set(GROUP, group, GROUPS, &members.join(","));
        }
    }

    fn remove(&mut self, claim: &Claim) {
        let name = claim.action.key();
        if claim.action.kind() == Kind::User {
            for file in [PASSWD, SHADOW, FTPUSERS] {
                self.files[file].now.remove(name);
            }
            let groups: Vec<String> = self.files[GROUP].now.column(GROUPS).map(|(group, _)| group).collect();
            for group in &groups {
                self.set_member(group, name, false);
            }
        } else if let Some(id) = self.files[GROUP].now.get(name, ID) {
            // A group that someone is still in stays.
            let has_members = self.files[GROUP].now.get(name, GROUPS).is_some_and(|members| !members.is_empty());
            if !has_members && !self.files[PASSWD].now.column(GROUPS).any(|(_, group)| group == id) {
                self.files[GROUP].now.remove(name);
            }
        }
    }
}
