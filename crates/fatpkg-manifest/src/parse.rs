//! The action grammar.
//!
//! ```text
//! action = type [payload] {name "=" value}
//! value  = bare | quoted {quoted}         adjacent quoted pieces are joined
//! ```

use std::borrow::Cow;
use std::str::FromStr;
use std::sync::Arc;

use compact_str::CompactString;
use nom::branch::alt;
use nom::bytes::complete::take_till;
use nom::character::complete::{anychar, char, one_of, space0, space1};
use nom::combinator::{opt, recognize, verify};
use nom::error::{ErrorKind, ParseError};
use nom::multi::{fold_many0, many0_count};
use nom::sequence::{preceded, terminated};
use nom::{Err, Parser};

use crate::text::near_miss;
use crate::{Action, Kind, Line, Origin, Problem, attr};

/// The most bytes in one action, with its continuation lines.
const MAX_ACTION_BYTES: usize = 1 << 20;

/// What is wrong, and the input from that point on.
struct Fault<'a> {
    at: &'a str,
    message: Cow<'static, str>,
}

impl<'a> ParseError<&'a str> for Fault<'a> {
    fn from_error_kind(at: &'a str, _: ErrorKind) -> Self {
        Self { at, message: "unexpected text".into() }
    }

    fn append(_: &'a str, _: ErrorKind, other: Self) -> Self {
        other
    }
}

type Parsed<'a, T> = nom::IResult<&'a str, T, Fault<'a>>;

fn fail<'a>(at: &'a str, message: impl Into<Cow<'static, str>>) -> Err<Fault<'a>> {
    Err::Failure(Fault { at, message: message.into() })
}

fn bare(input: &str) -> Parsed<'_, &str> {
    // Most of a manifest's bytes are hashes in bare values, so this search is worth vectorising.
    let (value, rest) = input.split_at(memchr::memchr2(b' ', b'\t', input.as_bytes()).unwrap_or(input.len()));
    Ok((rest, value))
}

fn name(input: &str) -> Parsed<'_, &str> {
    take_till(|c| matches!(c, '=' | ' ' | '\t' | '"' | '\'')).parse(input)
}

fn quoted(input: &str) -> Parsed<'_, CompactString> {
    let (inside, quote) = one_of("\"'").parse(input)?;
    let plain = || take_till(move |c| c == quote || c == '\\');
    let (rest, raw) = recognize((plain(), many0_count((char('\\'), anychar, plain())))).parse(inside)?;
    let rest = rest.strip_prefix(quote).ok_or_else(|| fail(input, format!("this {quote} is left open")))?;
    if !raw.contains('\\') {
        return Ok((rest, raw.into()));
    }
    let (mut value, mut characters) = (CompactString::default(), raw.chars().peekable());
    while let Some(c) = characters.next() {
        // Only the quote and the backslash are escaped; before anything else a backslash is itself.
        value.push(characters.next_if(|next| c == '\\' && (*next == quote || *next == '\\')).unwrap_or(c));
    }
    Ok((rest, value))
}

fn joined_quotes(input: &str) -> Parsed<'_, CompactString> {
    let (rest, first) = quoted(input)?;
    fold_many0(preceded(space0, quoted), move || first.clone(), |joined, piece| joined + &piece).parse(rest)
}

fn attribute(input: &str) -> Parsed<'_, (&str, CompactString)> {
    let (rest, name) = name(input)?;
    let Some(rest) = rest.strip_prefix('=') else {
        return Err(if rest.starts_with(['"', '\'']) {
            fail(rest, "a quote may only start a value, after `name=`")
        } else {
            fail(input, format!("expected `name=value`, found `{name}`; a value with spaces needs quotes"))
        });
    };
    if name.is_empty() {
        return Err(fail(input, "`=` has no name before it"));
    }
    let unquoted = verify(bare, |value: &str| !value.is_empty()).map(CompactString::from);
    match alt((joined_quotes, unquoted)).parse(rest) {
        Ok((rest, value)) => Ok((rest, (name, value))),
        Err(Err::Error(_)) => Err(fail(input, format!("`{name}` has no value; write {name}=\"\" for an empty one"))),
        Err(failure) => Err(failure),
    }
}

fn action(input: &str) -> Parsed<'_, Action> {
    let (rest, word) = terminated(bare, space0).parse(input)?;
    let kind = Kind::from_str(word).map_err(|error| fail(input, error.to_string()))?;
    let mut action = Action::new(kind);
    let (mut rest, mut payload) = if kind.has_payload() {
        opt(terminated(name, space1).map(CompactString::from)).parse(rest)?
    } else {
        (rest, None)
    };
    action.attributes.reserve(if kind.has_payload() { 10 } else { 4 });
    while !rest.is_empty() {
        let (after, (name, value)) = terminated(attribute, space0).parse(rest)?;
        match name {
            "data" => return Err(fail(rest, "`data` is reserved, and cannot name an attribute")),
            "hash" if !kind.has_payload() => return Err(fail(rest, format!("a {kind} action has no payload"))),
            "hash" if payload.as_ref().is_some_and(|first| *first != value) => {
                return Err(fail(rest, "`hash` differs from the payload named before it"));
            }
            "hash" => payload = Some(value),
            attr::PATH => action.attributes.push((name.into(), value.trim_start_matches('/').into())),
            _ => action.attributes.push((name.into(), value)),
        }
        rest = after;
    }
    action.payload = payload.filter(|name| !matches!(name.as_str(), "" | "NOHASH"));
    if let (Kind::Set, [(name, value)]) = (kind, action.attributes.as_slice()) {
        action = Action::setting(name, [value]);
    }
    action.attributes.sort_by(|a, b| a.0.cmp(&b.0));
    check_key(&action).map_err(|message| fail(input, message))?;
    Ok((rest, action))
}

fn check_key(action: &Action) -> Result<(), String> {
    let (kind, key) = (action.kind, action.kind.key_attribute());
    let may_repeat = kind == Kind::Depend && action.has(attr::TYPE);
    match action.values(key).count() {
        0 if kind != Kind::Signature => Err(missing(action, key)),
        2.. if !may_repeat => Err(format!("`{key}` may be given only once")),
        _ if kind == Kind::Set && !action.has(attr::VALUE) => Err(missing(action, attr::VALUE)),
        _ if action.get(attr::PATH) == Some("") => Err("`path` is empty".into()),
        _ => Ok(()),
    }
}

/// Says that `action` lacks an attribute, and points at a misspelling of it.
pub(crate) fn missing(action: &Action, wanted: &str) -> String {
    let misspelled = action.attributes().map(|(name, _)| name).find(|name| near_miss(name, [wanted]).is_some());
    let hint = misspelled.map(|name| format!("; did you mean `{wanted}` for `{name}`?")).unwrap_or_default();
    format!("a {} action needs `{wanted}`{hint}", action.kind)
}

/// Parses one action; `place` turns a byte offset into a place in the file.
fn parse(text: &str, place: impl Fn(usize) -> Option<Origin>) -> Result<Action, Problem> {
    let fault = |offset, message: &str| Problem { origin: place(offset), message: message.to_owned() };
    if text.len() > MAX_ACTION_BYTES {
        return Err(fault(0, &format!("this action is longer than {} MiB", MAX_ACTION_BYTES >> 20)));
    }
    match action(text) {
        Ok((_, action)) => Ok(Action { origin: place(0), ..action }),
        Err(Err::Error(error) | Err::Failure(error)) => Err(fault(text.len() - error.at.len(), &error.message)),
        Err(Err::Incomplete(_)) => Err(fault(text.len(), "the action ends too soon")),
    }
}

impl Action {
    /// Parses a line of `file`.
    pub fn from_line(file: &Arc<str>, line: &Line<'_>) -> Result<Self, Problem> {
        parse(line.text(), |offset| Some(line.origin(file, offset)))
    }
}

impl FromStr for Action {
    type Err = Problem;

    fn from_str(text: &str) -> Result<Self, Problem> {
        parse(text.trim(), |_| None)
    }
}
