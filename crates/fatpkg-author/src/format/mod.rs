//! Laying a manifest out as `pkgfmt` does.
//!
//! The opening comments stay on top. Transforms and other lines that are not actions follow in their own order, then
//! the sorted actions. Every other comment moves with the line after it.

mod layout;
mod options;
mod order;

use std::sync::Arc;

use fatpkg_manifest::{Action, DependKind, Kind, Problem, attr};

use crate::source::{parse_action, problem_at, split_macro, trimmed};
use crate::spelling;
pub use options::{Format, Style};
use order::Entry;

/// A manifest that has been laid out.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Formatted {
    /// Its text.
    pub text: String,
    /// What looks mistyped.
    pub warnings: Vec<Problem>,
}

/// A line with those that continue it.
struct Line {
    number: usize,
    joined: String,
    /// With its breaks, as a transform keeps them.
    wrapped: String,
}

fn lines(text: &str) -> impl Iterator<Item = Line> {
    let reindented = |raw: &str| {
        let indent = if raw.starts_with(char::is_whitespace) { "    " } else { "" };
        format!("{indent}{}", trimmed(raw))
    };
    let mut physical = text.lines().zip(1..);
    std::iter::from_fn(move || {
        let (mut raw, number) = physical.next()?;
        let mut line = Line { number, joined: String::new(), wrapped: String::new() };
        while let Some(start) = trimmed(raw).strip_suffix('\\') {
            line.joined.push_str(start);
            line.wrapped.extend([&reindented(raw), "\n"]);
            raw = physical.next().map_or("", |(raw, _)| raw);
        }
        line.joined.push_str(trimmed(raw));
        line.wrapped = if line.wrapped.is_empty() {
            raw.trim_start_matches('\u{feff}').trim_end().to_owned()
        } else if trimmed(raw).is_empty() {
            line.wrapped.trim_end_matches(['\\', '\n', ' ', '\t']).to_owned()
        } else {
            line.wrapped + &reindented(raw)
        };
        // What is left must not continue itself when it is read again.
        line.joined.truncate(line.joined.trim_end_matches(|c: char| c == '\\' || c.is_whitespace()).len());
        Some(line)
    })
}

/// The action that `text` is, or else why not, if it was meant to be one.
fn action(text: &str) -> Result<Action, Option<String>> {
    let word = text.split([' ', '\t']).next().unwrap_or_default();
    if word.parse::<Kind>().is_err() {
        return Err(
            spelling::meant_kind(word).map(|it| format!("`{word}` is not an action type; did you mean `{it}`?"))
        );
    }
    // A macro may yet make it one.
    let fault = |message: String| (!text.contains("$(")).then_some(message);
    let action = parse_action(text).map_err(fault)?;
    if action.kind() == Kind::Depend {
        let types: Vec<&str> = action.values(attr::TYPE).collect();
        types.join(" ").parse::<DependKind>().map_err(|error| fault(error.to_string()))?;
    }
    Ok(action)
}

impl Format {
    /// [`apply`](Self::apply), except that text which is already laid out in [`Style::V1`] stays as it is.
    pub fn apply_unless_v1(&self, file: &str, text: &str) -> Result<Formatted, Problem> {
        let mut formatted = self.apply(file, text)?;
        if formatted.text != text && (Self { style: Style::V1, ..*self }).apply(file, text)?.text == text {
            formatted.text = text.to_owned();
        }
        Ok(formatted)
    }

    /// Lays out the decoded text of `file`.
    pub fn apply(&self, file: &str, text: &str) -> Result<Formatted, Problem> {
        let (file, mut result): (Arc<str>, _) = (file.into(), Formatted::default());
        let (mut entries, mut comments, mut is_heading) = (Vec::new(), Vec::new(), true);
        for line in lines(text) {
            if line.joined.is_empty() || line.joined.starts_with('#') {
                comments.push(line.joined);
                continue;
            }
            if std::mem::take(&mut is_heading) {
                write_all(&mut result.text, &std::mem::take(&mut comments));
            }
            let problem = |message| problem_at(&file, line.number, message);
            let (prefix, rest) = split_macro(&line.joined).map_err(|message| problem(message.to_owned()))?;
            match action(rest) {
                Ok(mut action) => {
                    if self.strip {
                        action.retain(|name, _| !name.starts_with("pkg.depend.") && !name.starts_with("pkg.debug"));
                    }
                    order::sort_values(&mut action, self.style);
                    result.warnings.extend(spelling::misspellings(&action).map(problem));
                    entries.push(Entry { comments: std::mem::take(&mut comments), prefix: prefix.to_owned(), action });
                }
                Err(fault) => {
                    result.warnings.extend(fault.map(problem));
                    let keeps_breaks = self.style == Style::V2 && rest.starts_with('<') && rest.ends_with('>');
                    comments.push(if keeps_breaks { line.wrapped } else { line.joined });
                    write_all(&mut result.text, &std::mem::take(&mut comments));
                }
            }
        }
        order::sort(&mut entries, self.style);
        for Entry { comments, prefix, action } in &entries {
            // One blank line between actions goes, and more stay.
            if !matches!(comments.as_slice(), [only] if only.is_empty()) {
                write_all(&mut result.text, comments);
            }
            if !(self.strip && action.kind() == Kind::Set && action.key().starts_with("pkg.debug")) {
                layout::write(&mut result.text, prefix, action, self);
            }
        }
        write_all(&mut result.text, &comments);
        Ok(result)
    }
}

fn write_all(out: &mut String, lines: &[String]) {
    for line in lines {
        out.extend([line, "\n"]);
    }
}
