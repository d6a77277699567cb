//! Keeping a package's text from being taken for a command, a column or a line.

use std::borrow::Cow;

/// Controls, and the characters that reorder or break the text around them.
fn is_unsafe(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

fn replaced(text: &str, is_replaced: impl Fn(char) -> bool, spell: impl Fn(char) -> String) -> Cow<'_, str> {
    if !text.contains(&is_replaced) {
        return text.into();
    }
    let mut spelled = String::new();
    for c in text.chars() {
        if is_replaced(c) {
            spelled += &spell(c);
        } else {
            spelled.push(c);
        }
    }
    spelled.into()
}

/// For a terminal, with its lines and tabs kept.
pub(crate) fn lines(text: &str) -> Cow<'_, str> {
    replaced(text, |c| is_unsafe(c) && !matches!(c, '\n' | '\t' | '\x0c'), |c| c.escape_default().to_string())
}

/// For a cell of a table or of TSV, or for anything else that must stay on one line.
pub(crate) fn cell(text: &str) -> Cow<'_, str> {
    replaced(text, is_unsafe, |c| c.escape_default().to_string())
}

/// Encoded JSON, for a terminal. It decodes to the same value.
pub(crate) fn json(text: &str) -> Cow<'_, str> {
    // Within strings, the encoder has escaped all that is below a space.
    replaced(text, |c| c > ' ' && is_unsafe(c), |c| format!("\\u{:04x}", u32::from(c)))
}
