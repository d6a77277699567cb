//! Lists of packages. `NAME:COMPONENT` asks for a component, and `NAME:-COMPONENT` leaves one out.

use std::collections::HashMap;
use std::str::FromStr;

use fatpkg_manifest::{BadValue, Components, FmriPattern};

/// One string of a list.
#[derive(Clone)]
pub(super) struct Entry {
    pattern: FmriPattern,
    components: Components,
    is_left_out: bool,
}

/// A pattern's name, and the version, label and flavor after it.
fn split(text: &str) -> (&str, &str) {
    text.split_at(text.find(['@', '=', '[']).unwrap_or(text.len()))
}

impl FromStr for Entry {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        let (name, rest) = split(text);
        let (pattern, components) = Components::in_pattern(&(name.replacen(":-", ":", 1) + rest))?;
        let is_left_out = name.contains(":-");
        if is_left_out && components.is_all() {
            return Err(BadValue::new(text, "a package pattern", "`:-` is followed by a component"));
        }
        Ok(Self { pattern, components, is_left_out })
    }
}

/// The patterns of some entries, each once. Those that stand for less than whole packages are added to `components`.
pub(super) fn combine(entries: &[Entry], components: &mut Vec<(FmriPattern, Components)>) -> Vec<FmriPattern> {
    let (mut patterns, mut choices) = (Vec::new(), HashMap::new());
    for entry in entries {
        let (asked, left_out) = choices.entry(entry.pattern.to_string()).or_insert_with(|| {
            patterns.push(entry.pattern.clone());
            (Components::none(), Components::none())
        });
        let side = if entry.is_left_out { left_out } else { asked };
        *side = side.with(&entry.components);
    }
    for pattern in &patterns {
        let (asked, left_out) = &choices[&pattern.to_string()];
        let chosen = if *asked == Components::none() { Components::default() } else { asked.clone() }.without(left_out);
        if !chosen.is_all() {
            components.push((pattern.clone(), chosen));
        }
    }
    patterns
}

/// The entries that [`combine`] would make these of.
pub(super) fn spell(patterns: &[FmriPattern], components: &[(FmriPattern, Components)]) -> Vec<String> {
    let mut entries = Vec::new();
    for pattern in patterns {
        let text = pattern.to_string();
        let chosen = components.iter().find(|(each, _)| each == pattern).map(|(_, it)| it.to_string());
        let words: Vec<&str> = chosen.iter().flat_map(|it| it.split_whitespace()).filter(|word| *word != "*").collect();
        let (name, rest) = split(&text);
        entries.extend(words.iter().map(|word| format!("{name}:{word}{rest}")));
        if words.is_empty() {
            entries.push(text);
        }
    }
    entries
}
