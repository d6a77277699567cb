//! Finding `%(…)`, `%{…}` and `%<n>` in a template.

/// The text before the first `%(…)` or `%{…}`, its opening bracket, its content, and the text after it.
pub(super) fn next_reference(text: &str) -> Option<(&str, char, &str, &str)> {
    text.match_indices('%').find_map(|(at, _)| {
        let (open, close) = [('(', ')'), ('{', '}')].into_iter().find(|(open, _)| text[at + 1..].starts_with(*open))?;
        let inside = &text[at + 2..];
        let (end, _) = inside.char_indices().skip(1).find(|(_, c)| *c == close)?;
        Some((&text[..at], open, &inside[..end], &inside[end + 1..]))
    })
}

/// The text before the first `%<n>`, its number, and the text after it.
pub(super) fn next_group(text: &str) -> Option<(&str, usize, &str)> {
    text.match_indices("%<").find_map(|(at, _)| match text.as_bytes()[at + 2..] {
        [digit @ b'0'..=b'9', b'>', ..] => Some((&text[..at], usize::from(digit - b'0'), &text[at + 4..])),
        _ => None,
    })
}

pub(super) fn has_tokens(text: &str) -> bool {
    next_reference(text).is_some() || next_group(text).is_some()
}
