//! An account file: lines of fields between colons, the first of which is a name. It has no encoding, only bytes.

const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";

pub(super) fn fields(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    line.strip_suffix(b"\r").unwrap_or(line).split(|byte| *byte == b':')
}

/// A field that a short line lacks is empty.
pub(super) fn field(line: &[u8], index: usize) -> &[u8] {
    fields(line).nth(index).unwrap_or_default()
}

/// The names in a field such as a group's members.
pub(super) fn members(list: &[u8]) -> impl Iterator<Item = &[u8]> {
    list.split(|byte| *byte == b',').map(<[u8]>::trim_ascii).filter(|name| !name.is_empty())
}

pub(super) fn number(field: &[u8]) -> Option<u32> {
    str::from_utf8(field).ok()?.trim_ascii().parse().ok()
}

/// The account that a line defines. Comments, blank lines and those for a name service define none.
pub(super) fn name_of(line: &[u8]) -> Option<&[u8]> {
    let name = field(line.strip_prefix(BYTE_ORDER_MARK).unwrap_or(line), 0).trim_ascii();
    if matches!(name.first(), None | Some(b'#' | b'+' | b'-')) { None } else { Some(name) }
}

/// Sets a field. Only a line that changes is filled up to `width` fields.
pub(super) fn set_field(line: &mut Vec<u8>, width: usize, index: usize, value: &[u8]) {
    if field(line, index) != value {
        let mut all: Vec<&[u8]> = fields(line).collect();
        all.resize(all.len().max(width), b"");
        all[index] = value;
        *line = all.join(&b':');
    }
}

/// Puts a name in the list at `index`, or takes it out.
pub(super) fn set_listed(line: &mut Vec<u8>, width: usize, index: usize, name: &[u8], is_listed: bool) {
    let mut names: Vec<&[u8]> = members(field(line, index)).collect();
    if names.contains(&name) != is_listed {
        names.retain(|other| *other != name);
        if is_listed {
            names.push(name);
        }
        let list = names.join(&b',');
        set_field(line, width, index, &list);
    }
}

/// Of two entries with one name, the first counts, as it does for the C library.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Table {
    pub(super) lines: Vec<Vec<u8>>,
    /// A last line that had no newline. It gets none for as long as it is last and unchanged.
    pub(super) unterminated: Option<Vec<u8>>,
}

impl Table {
    pub(super) fn parse(bytes: &[u8]) -> Self {
        let mut lines: Vec<Vec<u8>> = bytes.split(|byte| *byte == b'\n').map(<[u8]>::to_vec).collect();
        let unterminated = lines.pop().filter(|rest| !rest.is_empty());
        lines.extend(unterminated.clone());
        Self { lines, unterminated }
    }

    pub(super) fn bytes(&self) -> Vec<u8> {
        let mut bytes = self.lines.join(&b'\n');
        if self.lines.last().is_some_and(|last| Some(last) != self.unterminated.as_ref()) {
            bytes.push(b'\n');
        }
        bytes
    }

    /// Each entry's name and line.
    pub(super) fn entries(&self) -> impl DoubleEndedIterator<Item = (&[u8], &[u8])> {
        self.lines.iter().filter_map(|line| Some((name_of(line)?, &line[..])))
    }

    pub(super) fn entries_mut(&mut self) -> impl Iterator<Item = &mut Vec<u8>> {
        self.lines.iter_mut().filter(|line| name_of(line).is_some())
    }

    pub(super) fn line(&self, name: &[u8]) -> Option<&[u8]> {
        self.entries().find(|(own, _)| *own == name).map(|(_, line)| line)
    }

    pub(super) fn line_mut(&mut self, name: &[u8]) -> Option<&mut Vec<u8>> {
        self.lines.iter_mut().find(|line| name_of(line) == Some(name))
    }

    pub(super) fn get(&self, name: &[u8], index: usize) -> Option<&[u8]> {
        Some(field(self.line(name)?, index))
    }

    /// Makes an empty entry unless there is one, before any line for a name service. Says whether it did.
    pub(super) fn add(&mut self, name: &[u8], width: usize) -> bool {
        let is_new = self.line(name).is_none();
        if is_new {
            let at = self.lines.iter().position(|line| matches!(line.first(), Some(b'+' | b'-')));
            self.lines.insert(at.unwrap_or(self.lines.len()), [name, &b":".repeat(width - 1)].concat());
        }
        is_new
    }

    pub(super) fn remove(&mut self, name: &[u8]) {
        self.lines.retain(|line| name_of(line) != Some(name));
    }
}

/// Bytes as text for JSON, one to a character.
pub(super) fn to_latin1(bytes: &[u8]) -> String {
    bytes.iter().copied().map(char::from).collect()
}

pub(super) fn from_latin1(text: &str) -> Vec<u8> {
    text.chars().map(|character| character as u8).collect()
}
