//! What `user` and `group` actions do to the account files.

use std::ops::Range;

use fatpkg_manifest::{Kind, attr};
use fatpkg_plan::{AccountChange, Claim};
use rustc_hash::FxHashSet;

use super::adopted::AdoptedUser;
use super::table::{NameList, field, from_latin1, members, name_of, number, set_field};
use super::{
    ADMINISTRATORS, Accounts, FTPUSERS, GROUP, GSHADOW, ID, MEMBERS, PASSWD, PASSWORD, PRIMARY_GROUP, SHADOW, WIDTHS,
};
use crate::error::{ImageError, Result};

/// Where ids are taken from for actions that give none.
const SYSTEM_IDS: Range<u32> = 100..500;
/// The password field of an account whose password is in a shadow file.
const SHADOWED: &[u8] = b"x";

/// A user's attributes with their file, field and default. Programs that show a full name read `&` as the user's name.
const FIELDS: [(&str, usize, usize, &str); 11] = [
    (attr::GCOS_FIELD, PASSWD, 4, "& User"),
    (attr::HOME_DIR, PASSWD, 5, "/"),
    (attr::LOGIN_SHELL, PASSWD, 6, ""),
    (attr::PASSWORD, SHADOW, PASSWORD, "*LK*"),
    (attr::LASTCHG, SHADOW, 2, ""),
    (attr::MIN, SHADOW, 3, ""),
    (attr::MAX, SHADOW, 4, ""),
    (attr::WARN, SHADOW, 5, ""),
    (attr::INACTIVE, SHADOW, 6, ""),
    (attr::EXPIRE, SHADOW, 7, ""),
    (attr::FLAG, SHADOW, 8, ""),
];

/// Refuses an action whose line would not read back as it was written.
fn check_fields(claim: &Claim) -> Result<(), String> {
    let (action, name) = (&claim.action, claim.action.key());
    let values = FIELDS.iter().filter_map(|(attribute, ..)| action.get(attribute));
    let mut wrong = values.chain([name]).find(|value| value.contains([':', '\n', '\r', '\0']));
    if name_of(name.as_bytes()) != Some(name.as_bytes()) || name.contains(',') {
        wrong = Some(name);
    }
    // The highest id means "leave it as it is" to `chown`.
    if let Some(id) = action.get(if action.kind() == Kind::User { attr::UID } else { attr::GID })
        && !id.is_empty()
        && !id.parse().is_ok_and(|id: u32| id < u32::MAX)
    {
        wrong = Some(id);
    }
    let Some(value) = wrong else { return Ok(()) };
    let (kind, package) = (action.kind(), claim.package.brief());
    Err(format!("the {kind} {name} of {package} has `{}`, which an account file cannot hold", value.escape_debug()))
}

impl Accounts {
    pub(crate) fn change(&mut self, changes: &[AccountChange]) -> Result<()> {
        // An id that an action names must not have been handed out just before, and new lines go in the order of their ids.
        let order = |it: &Claim| {
            let id = it.get(if it.action.kind() == Kind::User { attr::UID } else { attr::GID });
            (it.action.kind(), id.parse().unwrap_or(u32::MAX))
        };
        let mut coming: Vec<_> = changes.iter().filter_map(|it| Some((it.from.as_ref(), it.to.as_ref()?))).collect();
        coming.sort_by_key(|(_, new)| order(new));
        for (old, new) in coming {
            self.add(old, new).map_err(ImageError::Refused)?;
        }
        let going = |kind: Kind| {
            let going = changes.iter().filter(|change| change.to.is_none()).filter_map(|change| change.from.as_ref());
            going.filter(move |old| old.action.kind() == kind)
        };
        // Users go before groups, since a group that has members stays.
        self.remove_users(going(Kind::User));
        self.remove_groups(going(Kind::Group));
        self.index();
        Ok(())
    }

    pub(super) fn add(&mut self, old: Option<&Claim>, new: &Claim) -> Result<(), String> {
        check_fields(new)?;
        if new.action.kind() == Kind::User {
            self.add_user(old, new)?;
        } else {
            let id = self.choose_id(GROUP, new, attr::GID)?;
            self.add_group(new.action.key().as_bytes(), id);
        }
        match self.files.iter().find_map(|file| file.fault.clone().filter(|_| file.is_changed())) {
            Some(fault) => Err(fault),
            None => Ok(()),
        }
    }

    fn get(&self, file: usize, name: &[u8], index: usize) -> Option<&[u8]> {
        self.files[file].now.get(name, index)
    }

    /// Sets a field of an entry, if there is one.
    fn set(&mut self, file: usize, name: &[u8], index: usize, value: &[u8]) {
        if let Some(line) = self.files[file].now.line_mut(name)
            && field(line, index) != value
        {
            set_field(line, WIDTHS[file], index, value);
            self.changes += 1;
        }
    }

    /// Makes an empty entry in a file that is kept up, unless there is one. Says whether it did.
    fn add_entry(&mut self, file: usize, name: &[u8]) -> bool {
        let is_new = self.files[file].is_used && self.files[file].now.add(name, WIDTHS[file]);
        self.changes += usize::from(is_new);
        is_new
    }

    fn set_id(&mut self, file: usize, name: &[u8], index: usize, id: u32) {
        if self.get(file, name, index).and_then(number) != Some(id) {
            self.set(file, name, index, id.to_string().as_bytes());
        }
    }

    /// The id that an account's action names, else the one that it has, else a free one.
    fn choose_id(&mut self, file: usize, claim: &Claim, attribute: &str) -> Result<u32, String> {
        let name = claim.action.key();
        let free = || {
            let ids = self.files[file].now.entries().filter_map(|(_, line)| number(field(line, ID)));
            let taken: FxHashSet<u32> = ids.filter(|id| SYSTEM_IDS.contains(id)).collect();
            SYSTEM_IDS.into_iter().find(|id| !taken.contains(id))
        };
        let known = claim.get(attribute).parse().ok().or_else(|| self.ids[file].get(name.as_bytes()).copied());
        let Some(id) = known.or_else(free) else {
            let (first, last) = (SYSTEM_IDS.start, SYSTEM_IDS.end - 1);
            return Err(format!("no {attribute} from {first} to {last} is free for `{name}`"));
        };
        self.ids[file].insert(name.into(), id);
        Ok(id)
    }

    /// Gives an entry's password to its new line in a shadow file, unless it had none.
    fn move_password(&mut self, name: &[u8], from: usize, to: usize) {
        if let Some(password) = self.files[from].before.get(name, PASSWORD).map(<[u8]>::to_vec)
            && password != SHADOWED
            && (from == PASSWD || !password.is_empty())
        {
            self.set(to, name, PASSWORD, &password);
        }
        self.set(from, name, PASSWORD, SHADOWED);
    }

    fn add_group(&mut self, name: &[u8], id: u32) {
        let is_new = self.add_entry(GROUP, name);
        self.renumber_group(name, id);
        if self.add_entry(GSHADOW, name) {
            let members = self.get(GROUP, name, MEMBERS).unwrap_or_default().to_vec();
            self.set(GSHADOW, name, MEMBERS, &members);
            self.set(GSHADOW, name, PASSWORD, b"!");
            self.move_password(name, GROUP, GSHADOW);
        } else if is_new && self.files[GSHADOW].is_used {
            let members = self.get(GSHADOW, name, MEMBERS).unwrap_or_default().to_vec();
            self.set(GROUP, name, MEMBERS, &members);
            self.set(GROUP, name, PASSWORD, SHADOWED);
        }
    }

    /// The users whose primary group it is go along.
    fn renumber_group(&mut self, name: &[u8], id: u32) {
        let old = self.get(GROUP, name, ID).and_then(number);
        self.set_id(GROUP, name, ID, id);
        if old.is_none() || old == Some(id) {
            return;
        }
        // By the file as it was, so that two groups can trade their numbers.
        let passwd = &self.files[PASSWD].before;
        let users = passwd.entries().filter(|(_, line)| number(field(line, PRIMARY_GROUP)) == old);
        for user in users.map(|(user, _)| user.to_vec()).collect::<Vec<_>>() {
            if self.get(PASSWD, &user, PRIMARY_GROUP).and_then(number) == old {
                self.set_id(PASSWD, &user, PRIMARY_GROUP, id);
            }
        }
    }

    fn add_user(&mut self, old: Option<&Claim>, new: &Claim) -> Result<(), String> {
        let name = new.action.key().as_bytes();
        let (uid, gid) = (self.choose_id(PASSWD, new, attr::UID)?, self.id(GROUP, new.get(attr::GROUP), new)?);
        let (is_new, is_new_in_shadow) = (self.add_entry(PASSWD, name), self.add_entry(SHADOW, name));
        self.set_id(PASSWD, name, ID, uid);
        self.set_id(PASSWD, name, PRIMARY_GROUP, gid);
        let adopted = old.and_then(|old| self.adopted.users.get(old.action.key())).cloned();
        let has_shadow = self.files[SHADOW].is_used;
        for (attribute, home, index, default) in FIELDS {
            let file = if index == PASSWORD && !has_shadow { PASSWD } else { home };
            let default = match &adopted {
                Some(user) if home == PASSWD => field(&from_latin1(&user.line), index).to_vec(),
                _ => default.as_bytes().to_vec(),
            };
            let value_in = |claim: &Claim| claim.action.get(attribute).map_or_else(|| default.clone(), Vec::from);
            // What the administrator has changed stays. With no earlier action, that may be any password or its age.
            let is_the_packages = match old {
                Some(_) if home == SHADOW && adopted.is_some() => false,
                // Earlier releases gave a user its own name as its comment.
                Some(old) if attribute == attr::GCOS_FIELD && !old.action.has(attribute) && adopted.is_none() => {
                    self.get(file, name, index).is_some_and(|now| now == default || now == name)
                }
                Some(old) => self.get(file, name, index) == Some(&value_in(old)),
                None => home == PASSWD && new.action.get(attribute).is_some(),
            };
            let is_empty = if file == PASSWD { is_new } else { is_new_in_shadow };
            if is_empty || is_the_packages {
                self.set(file, name, index, &value_in(new));
            }
        }
        if has_shadow && (is_new || is_new_in_shadow) {
            self.move_password(name, PASSWD, SHADOW);
        }
        if let Some(old) = old {
            self.leave_groups(old, Some(new), adopted.as_ref());
        }
        for group in new.action.values(attr::GROUP_LIST) {
            let id = self.id(GROUP, group, new)?;
            // A customary group has no line until it has a member.
            if self.get(GROUP, group.as_bytes(), ID).is_none() {
                self.add_group(group.as_bytes(), id);
            }
            self.set_member(group, name, true);
        }
        match new.action.flag(attr::FTPUSER) {
            Some(may_use_ftp) => self.set_barred_from_ftp(name, !may_use_ftp),
            None if old.is_some_and(|old| old.action.flag(attr::FTPUSER) == Some(false)) => {
                self.set_barred_from_ftp(name, adopted.is_some_and(|user| user.is_barred_from_ftp));
            }
            // A new user may use FTP, whatever an earlier one of its name might.
            None if is_new => self.set_barred_from_ftp(name, false),
            None => {}
        }
        Ok(())
    }

    fn set_barred_from_ftp(&mut self, name: &[u8], is_barred: bool) {
        if is_barred {
            self.add_entry(FTPUSERS, name);
        } else if self.files[FTPUSERS].now.remove(name) {
            self.changes += 1;
        }
    }

    fn set_member(&mut self, group: &str, user: &[u8], is_member: bool) {
        for file in [GROUP, GSHADOW] {
            if let Some(line) = self.files[file].now.line(group.as_bytes()) {
                let list = self.members.entry((file, group.into()));
                let list = list.or_insert_with(|| NameList::parse(field(line, MEMBERS)));
                self.changes += usize::from(list.set(user, is_member));
            }
        }
    }

    /// Writes the lists that [`set_member`](Self::set_member) has changed.
    fn write_members(&mut self) {
        for ((file, group), list) in std::mem::take(&mut self.members) {
            if let Some(text) = list.into_changed() {
                self.set(file, &group, MEMBERS, &text);
            }
        }
    }

    /// Takes a user out of the groups that only `old` put it in.
    fn leave_groups(&mut self, old: &Claim, new: Option<&Claim>, adopted: Option<&AdoptedUser>) {
        for group in old.action.values(attr::GROUP_LIST) {
            let is_kept = new.is_some_and(|new| new.action.values(attr::GROUP_LIST).any(|kept| kept == group));
            if !is_kept && !adopted.is_some_and(|user| user.groups.contains(group)) {
                self.set_member(group, old.action.key().as_bytes(), false);
            }
        }
    }

    fn remove_users<'c>(&mut self, claims: impl Iterator<Item = &'c Claim>) {
        let mut gone = FxHashSet::default();
        for claim in claims {
            if let Some(adopted) = self.adopted.users.get(claim.action.key()).cloned() {
                self.restore_user(claim, &adopted);
                continue;
            }
            let name = claim.action.key().as_bytes();
            for file in [PASSWD, SHADOW, FTPUSERS] {
                self.files[file].now.remove(name);
            }
            gone.insert(name);
        }
        self.write_members();
        for (file, list) in [(GROUP, MEMBERS), (GSHADOW, MEMBERS), (GSHADOW, ADMINISTRATORS)] {
            for line in self.files[file].now.entries_mut() {
                if members(field(line, list)).any(|name| gone.contains(name)) {
                    let staying = Vec::from_iter(members(field(line, list)).filter(|name| !gone.contains(name)));
                    let staying = staying.join(&b',');
                    set_field(line, WIDTHS[file], list, &staying);
                }
            }
        }
    }

    /// Gives a user that was there before any package its own values back, wherever the package's still stand.
    fn restore_user(&mut self, claim: &Claim, adopted: &AdoptedUser) {
        let (name, line) = (claim.action.key().as_bytes(), from_latin1(&adopted.line));
        let gid = self.ids[GROUP].get(claim.get(attr::GROUP).as_bytes()).map(u32::to_string);
        let mut packaged = vec![(ID, claim.action.get(attr::UID)), (PRIMARY_GROUP, gid.as_deref())];
        for (attribute, _, index, _) in FIELDS.into_iter().filter(|(_, file, ..)| *file == PASSWD) {
            packaged.push((index, claim.action.get(attribute)));
        }
        for (index, value) in packaged {
            if self.get(PASSWD, name, index) == value.map(str::as_bytes) {
                self.set(PASSWD, name, index, field(&line, index));
            }
        }
        // Its own group may have another number by now.
        if let Some(group) = &adopted.primary_group
            && self.get(PASSWD, name, PRIMARY_GROUP) == Some(field(&line, PRIMARY_GROUP))
            && let Some(&id) = self.ids[GROUP].get(&from_latin1(group))
        {
            self.set_id(PASSWD, name, PRIMARY_GROUP, id);
        }
        self.leave_groups(claim, None, Some(adopted));
        if claim.action.flag(attr::FTPUSER).is_some() && self.files[FTPUSERS].fault.is_none() {
            self.set_barred_from_ftp(name, adopted.is_barred_from_ftp);
        }
    }

    fn remove_groups<'c>(&mut self, claims: impl Iterator<Item = &'c Claim>) {
        let (adopted, own): (Vec<_>, Vec<_>) = claims.partition(|it| self.adopted.groups.contains_key(it.action.key()));
        for claim in adopted {
            self.restore_group(claim);
        }
        // A group that someone is still in, or may be, stays.
        if self.files[PASSWD].is_unreadable {
            return;
        }
        let users = self.files[PASSWD].now.entries();
        let primary: FxHashSet<Option<u32>> = users.map(|(_, user)| number(field(user, PRIMARY_GROUP))).collect();
        for name in own.iter().map(|claim| claim.action.key().as_bytes()) {
            if let Some(line) = self.files[GROUP].now.line(name)
                && !primary.contains(&number(field(line, ID)))
                && members(field(line, MEMBERS)).next().is_none()
            {
                for file in [GROUP, GSHADOW] {
                    self.files[file].now.remove(name);
                }
            }
        }
    }

    /// Gives a group that was there before any package its own id back.
    fn restore_group(&mut self, claim: &Claim) {
        let name = claim.action.key();
        let (Some(line), Some(&own_id)) = (self.files[GROUP].now.line(name.as_bytes()), self.adopted.groups.get(name))
        else {
            return;
        };
        let id = number(field(line, ID));
        // A number that is not the package's is the group's own, or the administrator's.
        if id == Some(own_id) || id != claim.get(attr::GID).parse().ok() {
            return;
        }
        for user in self.files[PASSWD].now.entries_mut() {
            if number(field(user, PRIMARY_GROUP)) == id {
                set_field(user, WIDTHS[PASSWD], PRIMARY_GROUP, own_id.to_string().as_bytes());
            }
        }
        self.set_id(GROUP, name.as_bytes(), ID, own_id);
    }
}
