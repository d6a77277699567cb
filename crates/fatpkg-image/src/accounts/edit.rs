//! What an operation did to an account file, and taking that back from a file that others have changed since.

use std::collections::{BTreeMap, VecDeque};

use rustc_hash::{FxHashMap, FxHashSet};
use serde::{Deserialize, Serialize};

use super::table::{
    Table, field, fields, from_latin1, join_lines, members, name_of, number, set_field, set_listed, split_lines,
    to_latin1,
};
use super::{GROUP, MEMBERS, WIDTHS};

/// The lines that an operation took from a file, with their places, and those that it added. All are in Latin-1.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct LineEdit {
    removed: Vec<(usize, String)>,
    added: Vec<String>,
    /// The last line before, if it had no newline.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    unterminated: Option<String>,
}

fn lines_only_in(table: &Table, other: &Table) -> Vec<(usize, String)> {
    let others: FxHashSet<&[u8]> = other.lines().collect();
    let own = table.lines().enumerate().filter(|(_, line)| !others.contains(line));
    own.map(|(at, line)| (at, to_latin1(line))).collect()
}

impl LineEdit {
    pub(super) fn between(old: &Table, new: &Table) -> Self {
        Self {
            removed: lines_only_in(old, new),
            added: lines_only_in(new, old).into_iter().map(|(_, line)| line).collect(),
            unterminated: old.unterminated.as_deref().map(to_latin1),
        }
    }

    pub(crate) fn between_texts(old: &[u8], new: &[u8]) -> Self {
        Self::between(&Table::parse(old), &Table::parse(new))
    }

    /// `text` without this edit. A field that has been changed again since is left as it is. An account that the edit
    /// made goes whatever its fields are now, or it would be left in some files only; but a group with new members stays.
    pub(crate) fn reversed(&self, text: &[u8]) -> Vec<u8> {
        let (read, unterminated) = split_lines(text);
        let (mut by_text, mut by_name) = (FxHashMap::default(), FxHashMap::default());
        for (at, line) in read.iter().enumerate().rev() {
            by_text.insert(*line, at);
            by_name.extend(name_of(line).map(|name| (name, at)));
        }
        let mut lines: Vec<Option<Vec<u8>>> = read.iter().map(|line| Some(line.to_vec())).collect();
        let mut removed: BTreeMap<_, VecDeque<(usize, Vec<u8>)>> = BTreeMap::new();
        for (at, old) in self.removed.iter().map(|(at, line)| (*at, from_latin1(line))) {
            removed.entry(name_of(&old).map(<[u8]>::to_vec)).or_default().push_back((at, old));
        }
        for new in self.added.iter().map(|line| from_latin1(line)) {
            let earlier = removed.get_mut(&name_of(&new).map(<[u8]>::to_vec)).and_then(VecDeque::pop_front);
            let unchanged = by_text.get(&new[..]);
            let Some(&at) = unchanged.or_else(|| by_name.get(name_of(&new)?)) else { continue };
            let Some(line) = &mut lines[at] else { continue };
            match earlier {
                Some((_, old)) if unchanged.is_some() => *line = old,
                Some((_, old)) => take_back_fields(line, &old, &new),
                None if unchanged.is_none() && has_new_members(line, &new) => {
                    for member in members(field(&new, MEMBERS)) {
                        set_listed(line, WIDTHS[GROUP], MEMBERS, member, false);
                    }
                }
                None => lines[at] = None,
            }
        }

        let staying: Vec<&[u8]> = lines.iter().filter_map(|line| line.as_deref()).collect();
        let names: FxHashSet<&[u8]> = staying.iter().filter_map(|line| name_of(line)).collect();
        let mut returning: Vec<&(usize, Vec<u8>)> = removed.values().flatten().collect();
        returning.retain(|(_, old)| name_of(old).is_none_or(|name| !names.contains(name)));
        returning.sort();
        let (mut staying, mut all) = (staying.into_iter(), Vec::new());
        for (at, old) in returning {
            all.extend(staying.by_ref().take(at.saturating_sub(all.len())));
            all.push(&old[..]);
        }
        all.extend(staying);
        let was_unterminated = self.unterminated.as_deref().map(from_latin1);
        join_lines(&all, unterminated.or(was_unterminated.as_deref()))
    }
}

/// A journal does not say which file it edited, but only `group` and `gshadow` have four fields.
fn is_group(line: &[u8]) -> bool {
    fields(line).count() == WIDTHS[GROUP]
}

fn has_new_members(line: &[u8], earlier: &[u8]) -> bool {
    is_group(earlier)
        && members(field(line, MEMBERS)).any(|name| !members(field(earlier, MEMBERS)).any(|it| it == name))
}

/// Takes the change from `old` to `new` out of a line that has been changed further.
fn take_back_fields(line: &mut Vec<u8>, old: &[u8], new: &[u8]) {
    let width = fields(new).count();
    for index in 1..width {
        let (before, after) = (field(old, index), field(new, index));
        // After the password come a group's number or administrators, and its members.
        let is_list = is_group(new) && (index == MEMBERS || index > 1 && number(after).is_none());
        if field(line, index) == after {
            set_field(line, width, index, before);
        } else if is_list {
            for (list, other, was_listed) in [(after, before, false), (before, after, true)] {
                for name in members(list).filter(|name| !members(other).any(|it| it == *name)) {
                    set_listed(line, width, index, name, was_listed);
                }
            }
        }
    }
}

#[cfg(test)]
#[allow(clippy::unwrap_used)]
mod tests {
    use super::LineEdit;

    #[test]
    fn an_edit_of_a_format_1_journal_is_taken_back_around_later_ones() {
        let json = r#"{"removed":[[1,"staff:x:50:é"],[2,"old:x:7:"]],"added":["staff:x:50:é,web","web:x:80:"]}"#;
        let edit: LineEdit = serde_json::from_str(json).unwrap();
        let text = edit.reversed(b"# ours\nstaff:x:51:\xe9,web,bob\nweb:x:80:\n");
        assert_eq!(text, b"# ours\nstaff:x:51:\xe9,bob\nold:x:7:\n");
    }
}
