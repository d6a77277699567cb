//! What an operation did to an account file, and taking that back from a file that others have changed since.

use rustc_hash::FxHashSet;
use serde::{Deserialize, Serialize};

use super::table::{Table, field, fields, from_latin1, members, name_of, number, set_field, set_listed, to_latin1};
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
    let others: FxHashSet<&Vec<u8>> = other.lines.iter().collect();
    let own = table.lines.iter().enumerate().filter(|(_, line)| !others.contains(line));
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
        let mut table = Table::parse(text);
        let mut removed: Vec<(usize, Vec<u8>)> = self.removed.iter().map(|(at, it)| (*at, from_latin1(it))).collect();
        for new in self.added.iter().map(|line| from_latin1(line)) {
            let earlier = removed.iter().position(|(_, old)| name_of(old) == name_of(&new));
            let earlier = earlier.map(|at| removed.remove(at));
            let unchanged = table.lines.iter().position(|line| *line == new);
            let Some(at) = unchanged.or_else(|| position_of_entry(&table, &new)) else { continue };
            match earlier {
                Some((_, old)) if unchanged.is_some() => table.lines[at] = old,
                Some((_, old)) => take_back_fields(&mut table.lines[at], &old, &new),
                None if has_new_members(&table.lines[at], &new) => {
                    for member in members(field(&new, MEMBERS)) {
                        set_listed(&mut table.lines[at], WIDTHS[GROUP], MEMBERS, member, false);
                    }
                }
                None => drop(table.lines.remove(at)),
            }
        }
        removed.retain(|(_, old)| position_of_entry(&table, old).is_none());
        for (at, old) in removed {
            table.lines.insert(table.lines.len().min(at), old);
        }
        if let Some(line) = &self.unterminated {
            table.unterminated.get_or_insert(from_latin1(line));
        }
        table.bytes()
    }
}

/// Where the account that `line` defines is.
fn position_of_entry(table: &Table, line: &[u8]) -> Option<usize> {
    let name = name_of(line)?;
    table.lines.iter().position(|other| name_of(other) == Some(name))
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
