//! Printing actions as pkg5 does.
//!
//! pkg5 prints a few values in a way that it cannot read back: those with a tab, and those with a backslash in front
//! of a quote, another backslash or their end. Only these are printed differently, with quotes and escapes.

use std::fmt::{self, Write};

use crate::{Action, Kind};

impl fmt::Display for Action {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.write(f, |_| false)
    }
}

/// A value as a manifest spells it, with quotes only if it needs them.
pub fn quoted(value: &str) -> impl fmt::Display {
    fmt::from_fn(move |f| write_value(f, value, false))
}

impl Action {
    /// Prints some attributes as lists, even with one value. pkg5 quotes a `$(MACRO)` only outside a list.
    pub fn display_with_lists(&self, is_list: impl Fn(&str) -> bool) -> impl fmt::Display {
        fmt::from_fn(move |f| self.write(f, &is_list))
    }

    fn write(&self, f: &mut fmt::Formatter<'_>, is_list: impl Fn(&str) -> bool) -> fmt::Result {
        f.write_str(self.kind.name())?;
        let unnamed = matches!(self.kind, Kind::File | Kind::License).then_some("NOHASH");
        let mut payload = self.payload().or(unnamed);
        if let Some(word) = payload.take_if(|text| !text.contains(['=', ' ', '\t', '"', '\''])) {
            write!(f, " {word}")?;
        }
        for run in self.attributes.chunk_by(|a, b| a.0 == b.0) {
            if let Some(hash) = payload.take_if(|_| run[0].0.as_str() > "hash") {
                write_attribute(f, "hash", hash, true)?;
            }
            for (name, value) in run {
                write_attribute(f, name, value, run.len() == 1 && !is_list(name))?;
            }
        }
        payload.map_or(Ok(()), |hash| write_attribute(f, "hash", hash, true))
    }
}

fn write_attribute(f: &mut fmt::Formatter<'_>, name: &str, value: &str, alone: bool) -> fmt::Result {
    f.write_char(' ')?;
    f.write_str(name)?;
    f.write_char('=')?;
    write_value(f, value, alone)
}

fn write_value(f: &mut fmt::Formatter<'_>, value: &str, alone: bool) -> fmt::Result {
    let special = value.bytes().fold(false, |any, byte| any | matches!(byte, b' ' | b'\t' | b'"' | b'\''));
    // The ends of a line are trimmed or continued, and any value may come last.
    let fragile_end = value.chars().next_back().is_none_or(|last| last == '\\' || last.is_whitespace());
    if !(special || fragile_end || alone && value.contains("$(")) {
        return f.write_str(value);
    }
    let quote = if value.contains('"') && !value.contains('\'') { '\'' } else { '"' };
    let needs_escapes = value.match_indices('\\').any(|(at, _)| {
        let after = &value[at + 1..];
        after.is_empty() || after.starts_with(['\\', quote])
    });
    f.write_char(quote)?;
    for c in value.chars() {
        if c == quote || c == '\\' && needs_escapes {
            f.write_char('\\')?;
        }
        f.write_char(c)?;
    }
    f.write_char(quote)
}
