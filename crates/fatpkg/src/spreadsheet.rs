//! CSV that a spreadsheet shows as text, and that `import` reads back as it was.
//!
//! Text that would be a formula gets an apostrophe before it, or two where that makes their number in the cell odd.
//! That tells it from a value in a shell's quotes, such as `'-O2 -g'`, which both directions leave alone.

use std::borrow::Cow;

use miette::IntoDiagnostic;
use serde_json::Value;

fn is_formula(text: &str) -> bool {
    text.trim_start_matches('\'').trim_start_matches(' ').starts_with(['=', '+', '-', '@', '\t', '\r'])
}

fn has_odd_apostrophes(text: &str) -> bool {
    text.matches('\'').count() % 2 == 1
}

fn guarded(text: &str) -> Cow<'_, str> {
    if !is_formula(text) {
        text.into()
    } else if has_odd_apostrophes(text) {
        format!("''{text}").into()
    } else if text.starts_with('\'') {
        text.into()
    } else {
        format!("'{text}").into()
    }
}

fn unguarded(text: &str) -> &str {
    if !is_formula(text) || !has_odd_apostrophes(text) {
        return text;
    }
    text.strip_prefix("''").or(text.strip_prefix('\'')).unwrap_or(text)
}

/// Only text is guarded, so that a negative number stays a number.
fn cell(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => guarded(text).into_owned(),
        number => number.to_string(),
    }
}

pub(crate) fn to_csv<'a>(rows: impl IntoIterator<Item = &'a Vec<Value>>) -> miette::Result<String> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    for row in rows {
        writer.write_record(row.iter().map(cell)).into_diagnostic()?;
    }
    String::from_utf8(writer.into_inner().into_diagnostic()?).into_diagnostic()
}

/// A file without the apostrophes that [`to_csv`] adds, if it starts as those do: with headings and commas.
pub(crate) fn without_guards(file: &str) -> Cow<'_, str> {
    if !file.lines().next().is_some_and(|header| header.contains(',') && !header.contains(['\t', ';', '|'])) {
        return file.into();
    }
    let mut is_quoted = false;
    let ends_cell = |c: char| {
        is_quoted ^= c == '"';
        !is_quoted && matches!(c, ',' | '\n')
    };
    let mut plain = String::new();
    for cell in file.split_inclusive(ends_cell) {
        let (quote, text) = cell.split_at(usize::from(cell.starts_with('"')));
        plain.extend([quote, unguarded(text)]);
    }
    plain.into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_short_text_is_no_formula_and_comes_back() {
        let mut texts = vec![String::new()];
        for _ in 0..4 {
            let longer = texts.iter().flat_map(|text| "'=-1 ,\"\n\t".chars().map(move |c| format!("{text}{c}")));
            texts = longer.collect();
            for text in &texts {
                let cell = guarded(text);
                assert!(!cell.trim_start_matches(' ').starts_with(['=', '-', '\t']), "{text:?}");
                let file = to_csv(&[vec!["a".into(), "b".into()], vec![text.as_str().into(); 2]]).unwrap();
                let plain = without_guards(&file);
                let row = csv::Reader::from_reader(plain.as_bytes()).into_records().next().unwrap().unwrap();
                assert_eq!(row, vec![text.as_str(); 2]);
            }
        }
    }
}
