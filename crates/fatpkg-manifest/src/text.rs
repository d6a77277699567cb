//! Reading text as people really save it. Every reader of a user's file starts here.

use std::borrow::Cow;

use encoding_rs::{DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};

use crate::{Origin, Problem};

/// The most bytes that a manifest or another text file may have.
pub const MAX_BYTES: usize = 512 << 20;

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark, and ends every line with `\n` alone.
pub fn decode<'a>(file: &str, bytes: &'a [u8]) -> Result<Cow<'a, str>, Problem> {
    if bytes.len() > MAX_BYTES {
        return Err(problem_after(file, "", format!("the file is larger than {} MiB", MAX_BYTES >> 20)));
    }
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or_else(|| (unmarked_encoding(bytes), 0));
    let bytes = &bytes[mark..];
    let Some(mut text) = encoding.decode_without_bom_handling_and_without_replacement(bytes) else {
        return Err(undecodable(file, encoding, bytes));
    };
    if memchr::memchr(b'\r', text.as_bytes()).is_some() {
        text = unix_line_ends(&text).into();
    }
    match memchr::memchr(0, text.as_bytes()) {
        Some(at) => Err(problem_after(file, &text[..at], "a NUL character: this is not UTF-8 or UTF-16 text".into())),
        None => Ok(text),
    }
}

/// These files start with ASCII, which UTF-16 pads with a zero byte on one side.
fn unmarked_encoding(bytes: &[u8]) -> &'static Encoding {
    match bytes {
        [1..=255, 0, ..] => UTF_16LE,
        [0, 1..=255, ..] => UTF_16BE,
        _ => UTF_8,
    }
}

fn unix_line_ends(text: &str) -> String {
    // A CRLF file that was converted twice ends its lines with two carriage returns.
    text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n")
}

fn undecodable(file: &str, encoding: &'static Encoding, bytes: &[u8]) -> Problem {
    let mut decoder = encoding.new_decoder_without_bom_handling();
    let mut good = String::with_capacity(bytes.len() * 2 + 8);
    let (result, read) = decoder.decode_to_string_without_replacement(bytes, &mut good, true);
    let message = match result {
        DecoderResult::Malformed(length, after) if encoding == UTF_8 => format!(
            "byte 0x{:02X} is not UTF-8; the file seems to be in a legacy code page, so save it as UTF-8",
            bytes[read - usize::from(length) - usize::from(after)]
        ),
        _ => format!("this is not valid {}; save the file as UTF-8", encoding.name()),
    };
    problem_after(file, &unix_line_ends(&good), message)
}

fn problem_after(file: &str, before: &str, message: String) -> Problem {
    Problem { origin: Some(Origin::at(file, before, before.len())), message }
}

/// The one of `known` that `word` is most likely a slip for.
pub fn near_miss<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let word = word.to_lowercase();
    let allowed = if word.len() > 5 { 2 } else { 1 };
    let comparable = known.into_iter().filter(|each| each.len().abs_diff(word.len()) <= allowed);
    let distances = comparable.map(|each| (strsim::osa_distance(&word, each), each));
    distances.filter(|(distance, _)| *distance <= allowed).min().map(|(_, each)| each)
}

/// "; did you mean `x`?" for a near miss, and nothing otherwise.
pub fn suggestion<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    near_miss(word, known).map(|meant| format!("; did you mean `{meant}`?")).unwrap_or_default()
}

/// A `name = value` line of an INI file.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct IniEntry {
    /// The name.
    pub name: String,
    /// The value, with any indented lines that continue it.
    pub value: String,
    /// Where it starts.
    pub origin: Origin,
}

/// The sections of decoded text in the INI dialect of pkg5's configuration files, with their entries.
pub fn ini(file: &str, text: &str) -> Result<Vec<(String, Vec<IniEntry>)>, Problem> {
    let mut sections: Vec<(String, Vec<IniEntry>)> = Vec::new();
    for (raw, line) in text.lines().zip(1..) {
        let content = raw.trim();
        let origin = Origin { file: file.into(), line, column: raw.len() - raw.trim_start().len() + 1 };
        let fault = |message: &str| Problem { origin: Some(origin.clone()), message: message.to_owned() };
        let last = sections.last_mut().and_then(|(_, entries)| entries.last_mut());
        if content.is_empty() || content.starts_with(['#', ';']) {
            continue;
        } else if let Some(entry) = last.filter(|entry| origin.column > entry.origin.column) {
            entry.value = format!("{}\n{content}", entry.value);
        } else if let Some(name) = content.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
            sections.push((name.trim().to_owned(), Vec::new()));
        } else {
            let (name, value) =
                content.split_once(['=', ':']).ok_or_else(|| fault("expected `name = value` or `[section]`"))?;
            let (_, entries) = sections.last_mut().ok_or_else(|| fault("this comes before any `[section]`"))?;
            entries.push(IniEntry { name: name.trim().to_owned(), value: value.trim().to_owned(), origin });
        }
    }
    Ok(sections)
}
