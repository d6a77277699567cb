//! An account file: lines of fields between colons, the first of which is a name.

use serde::{Deserialize, Serialize};

/// Bytes are kept one to a character, so that lines in any encoding come back as they were.
fn decode_latin1(bytes: &[u8]) -> String {
    bytes.iter().copied().map(char::from).collect()
}

fn name_of(line: &str) -> &str {
    line.trim_start_matches("\u{ef}\u{bb}\u{bf}").split(':').next().unwrap_or_default().trim()
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Table(Vec<String>);

impl Table {
    pub(super) fn parse(bytes: &[u8]) -> Self {
        Self(decode_latin1(bytes).split_terminator('\n').map(str::to_owned).collect())
    }

    pub(super) fn bytes(&self) -> Vec<u8> {
        self.0.iter().flat_map(|line| line.chars().map(|it| it as u8).chain([b'\n'])).collect()
    }

    fn position(&self, name: &str) -> Option<usize> {
        let name = decode_latin1(name.as_bytes());
        self.0.iter().position(|line| name_of(line) == name)
    }

    /// Every entry's name with its field at `index`.
    pub(super) fn column(&self, index: usize) -> impl Iterator<Item = (String, &str)> {
        let entries = self.0.iter().filter(|line| !line.starts_with(['#', '+', '-']));
        entries.filter_map(move |line| Some((to_utf8(name_of(line)), line.split(':').nth(index)?.trim())))
    }

    pub(super) fn get(&self, name: &str, index: usize) -> Option<String> {
        Some(to_utf8(self.0[self.position(name)?].split(':').nth(index).unwrap_or_default().trim_end_matches('\r')))
    }

    /// Sets one field of an entry. A new entry has `width` fields, and goes before any that defer to a name service.
    pub(super) fn set(&mut self, name: &str, width: usize, index: usize, value: &str) {
        let at = self.position(name).unwrap_or_else(|| {
            let at = self.0.iter().position(|line| line.starts_with('+')).unwrap_or(self.0.len());
            self.0.insert(at, decode_latin1(name.as_bytes()) + &":".repeat(width - 1));
            at
        });
        if self.get(name, index).as_deref() != Some(value) {
            let mut fields: Vec<String> = self.0[at].trim_end_matches('\r').split(':').map(str::to_owned).collect();
            fields.resize(fields.len().max(width), String::new());
            fields[index] = decode_latin1(value.as_bytes());
            self.0[at] = fields.join(":");
        }
    }

    pub(super) fn remove(&mut self, name: &str) {
        if let Some(at) = self.position(name) {
            self.0.remove(at);
        }
    }

    /// What it takes to get from `old` to this.
    pub(super) fn since(&self, old: &Self) -> LineEdit {
        let lacking = |from: &Self, other: &Self| -> Vec<(usize, String)> {
            let others: rustc_hash::FxHashSet<&String> = other.0.iter().collect();
            from.0.iter().cloned().enumerate().filter(|(_, line)| !others.contains(line)).collect()
        };
        LineEdit { removed: lacking(old, self), added: lacking(self, old).into_iter().map(|(_, line)| line).collect() }
    }
}

fn to_utf8(text: &str) -> String {
    String::from_utf8_lossy(&text.chars().map(|it| it as u8).collect::<Vec<_>>()).into_owned()
}

/// The lines that an operation took from a file, with their places, and those that it added.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct LineEdit {
    removed: Vec<(usize, String)>,
    added: Vec<String>,
}

impl LineEdit {
    /// `text` without this edit. A line that has been changed again since is left as it is.
    pub(crate) fn reversed(&self, text: &[u8]) -> Vec<u8> {
        let mut table = Table::parse(text);
        table.0.retain(|line| !self.added.contains(line));
        for (at, line) in &self.removed {
            if !table.0.iter().any(|other| name_of(other) == name_of(line)) {
                table.0.insert(table.0.len().min(*at), line.clone());
            }
        }
        table.bytes()
    }
}
