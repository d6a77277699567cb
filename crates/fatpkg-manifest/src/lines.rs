//! Joining continued lines while remembering where each piece came from.

use std::borrow::Cow;
use std::sync::Arc;

use crate::Origin;

/// Where the text from `offset` on stood in the file.
#[derive(Clone, Copy, Debug)]
struct Piece {
    offset: usize,
    line: usize,
    column: usize,
}

/// A line together with those that continue it, without the blanks around it.
#[derive(Clone, Debug)]
pub struct Line<'a> {
    text: Cow<'a, str>,
    first: Piece,
    later: Vec<Piece>,
}

impl Line<'_> {
    /// The joined text.
    pub fn text(&self) -> &str {
        &self.text
    }

    /// Whether it is empty or a comment.
    pub fn is_blank(&self) -> bool {
        self.text.is_empty() || self.text.starts_with('#')
    }

    /// Where the byte at `offset` of the joined text stands in `file`.
    pub fn origin(&self, file: &Arc<str>, offset: usize) -> Origin {
        let piece = self.later.iter().rfind(|piece| piece.offset <= offset).unwrap_or(&self.first);
        let into = self.text.get(piece.offset..offset).map_or(0, |text| text.chars().count());
        Origin { file: file.clone(), line: piece.line, column: piece.column + into }
    }
}

/// The lines of decoded text. A backslash at the end of one joins the next to it, in comments too.
pub fn logical_lines(text: &str) -> impl Iterator<Item = Line<'_>> {
    // Files that were joined with `cat` have a byte-order mark at the start of each part.
    let is_padding = |c: char| c.is_whitespace() || c == '\u{feff}';
    let mut physical = text.lines().zip(1..).map(move |(raw, line)| {
        let rest = raw.trim_start_matches(is_padding);
        let column = raw[..raw.len() - rest.len()].chars().count() + 1;
        (rest.trim_end(), Piece { offset: 0, line, column })
    });
    std::iter::from_fn(move || {
        let (mut last, first) = physical.next()?;
        let mut line = Line { text: last.into(), first, later: Vec::new() };
        while last.ends_with('\\') {
            let joined = line.text.to_mut();
            joined.pop();
            let Some((next, piece)) = physical.next() else { break };
            line.later.push(Piece { offset: joined.len(), ..piece });
            joined.push_str(next);
            last = next;
        }
        Some(line)
    })
}
