//! Splitting the two sides of a transform into words.

/// Reads quoted text, from just after its opening quote. A backslash escapes only itself and the quote.
fn quoted(characters: &mut std::str::Chars<'_>, quote: char, has_escapes: bool) -> Result<String, String> {
    let mut text = String::new();
    loop {
        match characters.next().ok_or_else(|| format!("a {quote} is left open"))? {
            next if next == quote => return Ok(text),
            '\\' if has_escapes && characters.as_str().starts_with(['\\', quote]) => text.extend(characters.next()),
            next => text.push(next),
        }
    }
}

/// An operation's arguments, as Python's `shlex.split` gives them. Unlike a shell it has no comments, and keeps the
/// backslash of `"\$"`.
pub(super) fn arguments(text: &str) -> Result<Vec<String>, String> {
    let (mut words, mut word, mut characters) = (Vec::new(), None::<String>, text.chars());
    while let Some(next) = characters.next() {
        match next {
            ' ' | '\t' => words.extend(word.take()),
            '\\' => word.get_or_insert_default().push(characters.next().ok_or("a backslash escapes nothing")?),
            '"' | '\'' => word.get_or_insert_default().push_str(&quoted(&mut characters, next, next == '"')?),
            _ => word.get_or_insert_default().push(next),
        }
    }
    words.extend(word);
    Ok(words)
}

/// The words before `->`: action types, and attributes with their patterns, which are quoted as in an action.
pub(super) fn criteria(text: &str) -> Result<Vec<(&str, Option<String>)>, String> {
    let (mut criteria, mut rest) = (Vec::new(), text.trim_start());
    while !rest.is_empty() {
        let (word, mut after) = rest.split_once(char::is_whitespace).unwrap_or((rest, ""));
        criteria.push(match word.split_once('=') {
            None => (word, None),
            Some(("", _) | (_, "")) => return Err(format!("expected `attribute=pattern`, found `{word}`")),
            Some((name, pattern)) if pattern.starts_with(['"', '\'']) => {
                let mut characters = rest[name.len() + 2..].chars();
                let pattern = quoted(&mut characters, if pattern.starts_with('"') { '"' } else { '\'' }, true)?;
                after = characters.as_str();
                (name, Some(pattern))
            }
            Some((name, pattern)) => (name, Some(pattern.to_owned())),
        });
        rest = after.trim_start();
    }
    Ok(criteria)
}
