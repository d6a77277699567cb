//! An account file: lines of fields between colons, the first of which is a name. It has no encoding, only bytes.

use rustc_hash::{FxHashMap, FxHashSet};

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

/// A list of names that is changed many times, and written once.
#[derive(Clone, Debug)]
pub(super) struct NameList {
    /// Every name that has been in it, in order.
    order: Vec<Vec<u8>>,
    listed: FxHashSet<Vec<u8>>,
    is_changed: bool,
}

impl NameList {
    pub(super) fn parse(list: &[u8]) -> Self {
        let order: Vec<Vec<u8>> = members(list).map(<[u8]>::to_vec).collect();
        Self { listed: order.iter().cloned().collect(), order, is_changed: false }
    }

    /// Puts a name in or takes it out, and says whether that changed anything.
    pub(super) fn set(&mut self, name: &[u8], is_listed: bool) -> bool {
        let is_changed = if is_listed { self.listed.insert(name.to_vec()) } else { self.listed.remove(name) };
        if is_changed && is_listed {
            self.order.push(name.to_vec());
        }
        self.is_changed |= is_changed;
        is_changed
    }

    /// Its text, if that is not what was parsed.
    pub(super) fn into_changed(mut self) -> Option<Vec<u8>> {
        self.order.retain(|name| self.listed.remove(name));
        self.is_changed.then(|| self.order.join(&b','))
    }
}

/// A file's lines, and a last one that had no newline.
pub(super) fn split_lines(bytes: &[u8]) -> (Vec<&[u8]>, Option<&[u8]>) {
    let mut lines: Vec<&[u8]> = bytes.split(|byte| *byte == b'\n').collect();
    let unterminated = lines.pop().filter(|rest| !rest.is_empty());
    lines.extend(unterminated);
    (lines, unterminated)
}

/// The reverse. The line that had no newline gets none for as long as it is last and unchanged.
pub(super) fn join_lines(lines: &[&[u8]], unterminated: Option<&[u8]>) -> Vec<u8> {
    let mut bytes = lines.join(&b'\n');
    if lines.last().is_some_and(|last| Some(*last) != unterminated) {
        bytes.push(b'\n');
    }
    bytes
}

/// Of two entries with one name, the first counts, as it does for the C library.
#[derive(Clone, Debug, Default)]
pub(super) struct Table {
    /// The lines that were read, and then the new ones. Each keeps its place, so one that is removed leaves a gap.
    lines: Vec<Option<Vec<u8>>>,
    /// How many lines were read.
    read: usize,
    /// Where among those the new ones belong: before any line for a name service.
    insertion: usize,
    /// The places of each name's entries.
    places: FxHashMap<Vec<u8>, Vec<usize>>,
    pub(super) unterminated: Option<Vec<u8>>,
}

impl Table {
    pub(super) fn parse(bytes: &[u8]) -> Self {
        let (lines, unterminated) = split_lines(bytes);
        let mut places: FxHashMap<Vec<u8>, Vec<usize>> = FxHashMap::default();
        for (at, line) in lines.iter().enumerate() {
            if let Some(name) = name_of(line) {
                places.entry(name.to_vec()).or_default().push(at);
            }
        }
        Self {
            read: lines.len(),
            insertion: lines.iter().position(|line| matches!(line.first(), Some(b'+' | b'-'))).unwrap_or(lines.len()),
            lines: lines.into_iter().map(|line| Some(line.to_vec())).collect(),
            places,
            unterminated: unterminated.map(<[u8]>::to_vec),
        }
    }

    /// In the file's order.
    pub(super) fn lines(&self) -> impl DoubleEndedIterator<Item = &[u8]> {
        let parts = [0..self.insertion, self.read..self.lines.len(), self.insertion..self.read];
        parts.into_iter().flat_map(|part| &self.lines[part]).filter_map(|line| line.as_deref())
    }

    pub(super) fn bytes(&self) -> Vec<u8> {
        join_lines(&Vec::from_iter(self.lines()), self.unterminated.as_deref())
    }

    /// Each entry's name and line.
    pub(super) fn entries(&self) -> impl DoubleEndedIterator<Item = (&[u8], &[u8])> {
        self.lines().filter_map(|line| Some((name_of(line)?, line)))
    }

    /// No name may be changed through this, or through [`line_mut`](Self::line_mut).
    pub(super) fn entries_mut(&mut self) -> impl Iterator<Item = &mut Vec<u8>> {
        self.lines.iter_mut().flatten().filter(|line| name_of(line).is_some())
    }

    pub(super) fn line(&self, name: &[u8]) -> Option<&[u8]> {
        self.lines[*self.places.get(name)?.first()?].as_deref()
    }

    pub(super) fn line_mut(&mut self, name: &[u8]) -> Option<&mut Vec<u8>> {
        self.lines[*self.places.get(name)?.first()?].as_mut()
    }

    pub(super) fn get(&self, name: &[u8], index: usize) -> Option<&[u8]> {
        Some(field(self.line(name)?, index))
    }

    /// Makes an empty entry unless there is one. Says whether it did.
    pub(super) fn add(&mut self, name: &[u8], width: usize) -> bool {
        let is_new = !self.places.contains_key(name);
        if is_new {
            self.places.insert(name.to_vec(), vec![self.lines.len()]);
            self.lines.push(Some([name, &b":".repeat(width - 1)].concat()));
        }
        is_new
    }

    /// Says whether there was such an entry.
    pub(super) fn remove(&mut self, name: &[u8]) -> bool {
        let Some(places) = self.places.remove(name) else { return false };
        for at in places {
            self.lines[at] = None;
        }
        true
    }
}

/// Bytes as text for JSON, one to a character.
pub(super) fn to_latin1(bytes: &[u8]) -> String {
    bytes.iter().copied().map(char::from).collect()
}

pub(super) fn from_latin1(text: &str) -> Vec<u8> {
    text.chars().map(|character| character as u8).collect()
}
