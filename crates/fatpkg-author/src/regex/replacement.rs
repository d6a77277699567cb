//! The replacement strings of `re.sub`.

use fancy_regex::Captures;

use super::translate::{Translation, control_character, octal};

pub(super) enum Piece {
    Text(String),
    Group(usize),
}

impl Piece {
    pub(super) fn text<'a>(&'a self, found: &Captures<'a, str>) -> &'a str {
        match self {
            Self::Text(text) => text,
            Self::Group(number) => found.get(*number).map_or("", |group| group.as_str()),
        }
    }
}

pub(super) fn parse(template: &str, pattern: &Translation) -> Result<Vec<Piece>, String> {
    let (mut pieces, mut rest) = (Vec::new(), template);
    while let Some((text, escape)) = rest.split_once('\\') {
        let first = escape.chars().next().ok_or("it ends in a backslash")?;
        let (piece, length) = if let Some((character, length)) = octal(escape, false) {
            (Piece::Text(character.into()), length)
        } else if first.is_ascii_digit() {
            let length = escape.bytes().take(2).take_while(u8::is_ascii_digit).count();
            (Piece::Group(pattern.group(&escape[..length])?), length)
        } else if first == 'g' {
            let name = escape.strip_prefix("g<").and_then(|it| it.split_once('>')).ok_or("expected `\\g<group>`")?.0;
            (Piece::Group(pattern.group(name)?), name.len() + 3)
        } else if let Some(character) = control_character(first).or((first == '\\').then_some(first)) {
            (Piece::Text(character.into()), 1)
        } else if first.is_ascii_alphabetic() {
            return Err(format!("`\\{first}` is not an escape"));
        } else {
            (Piece::Text("\\".into()), 0)
        };
        pieces.extend([Piece::Text(text.to_owned()), piece]);
        rest = &escape[length..];
    }
    pieces.push(Piece::Text(rest.to_owned()));
    Ok(pieces)
}
