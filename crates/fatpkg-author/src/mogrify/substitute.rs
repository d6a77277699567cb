//! `%(attribute)`, `%{package attribute}` and `%<group>`.

use std::borrow::Cow;

use fatpkg_manifest::text::{near_miss, suggestion};
use fatpkg_manifest::{Action, quoted};

use super::input::Place;
use super::tokens::{next_group, next_reference};
use super::transform::{PACKAGE, Transform};

const MAX_RESULT_BYTES: usize = 1 << 20;

/// What the tokens of one operation refer to.
pub(super) struct Scope<'a> {
    pub(super) transform: &'a Transform,
    pub(super) action: &'a Action,
    /// `None` if `action` is the package itself.
    pub(super) package: Option<&'a Action>,
    pub(super) place: &'a Place,
}

#[derive(Default)]
struct Modifiers<'a> {
    not_found: Option<&'a str>,
    prefix: &'a str,
    suffix: &'a str,
    separator: Option<&'a str>,
    quote: bool,
    no_quote: bool,
}

impl<'a> Modifiers<'a> {
    fn parse(mut rest: &'a str) -> Result<Self, String> {
        let mut modifiers = Self::default();
        while !rest.is_empty() {
            let (name, after) = rest.split_at(rest.find(['=', ';']).unwrap_or(rest.len()));
            let (value, after) = after.strip_prefix('=').map_or(Ok(("", after)), Self::value)?;
            match name.trim() {
                "notfound" => modifiers.not_found = Some(value),
                "prefix" => modifiers.prefix = value,
                "suffix" => modifiers.suffix = value,
                "sep" => modifiers.separator = Some(value),
                "quote" => modifiers.quote = true,
                "noquote" => modifiers.no_quote = true,
                other => {
                    if let Some(meant) = near_miss(other, ["notfound", "prefix", "suffix", "sep", "quote", "noquote"]) {
                        return Err(format!("`{other}` is not a modifier; did you mean `{meant}`?"));
                    }
                }
            }
            rest = after.strip_prefix(';').unwrap_or(after);
        }
        Ok(modifiers)
    }

    /// A value is quoted, or runs up to a `;`. A `;` on its own is a value too.
    fn value(text: &str) -> Result<(&str, &str), String> {
        match text.chars().next() {
            Some(quote @ ('"' | '\'')) => text[1..].split_once(quote).ok_or_else(|| format!("a {quote} is left open")),
            Some(';') => Ok(text.split_at(1)),
            _ => Ok(text.split_at(text.find(';').unwrap_or(text.len()))),
        }
    }
}

impl Scope<'_> {
    /// Replaces the tokens in `template`. With `quote`, attribute values are quoted as in an action.
    pub(super) fn fill<'t>(&self, template: &'t str, quote: bool) -> Result<Cow<'t, str>, String> {
        if !template.contains('%') {
            return Ok(template.into());
        }
        let (mut filled, mut rest) = (String::new(), template);
        while let Some((before, bracket, reference, after)) = next_reference(rest) {
            filled.push_str(before);
            self.write_reference(&mut filled, bracket, reference, quote)?;
            within_limit(&filled)?;
            rest = after;
        }
        filled.push_str(rest);
        if next_group(&filled).is_none() {
            return Ok(filled.into());
        }
        let groups = self.transform.groups(self.action)?;
        let (mut result, mut rest) = (String::new(), filled.as_str());
        while let Some((before, number, after)) = next_group(rest) {
            let group = number.checked_sub(1).and_then(|index| groups.get(index));
            let group =
                group.ok_or_else(|| format!("there is no %<{number}>: the criteria have {} groups", groups.len()));
            result.extend([before, group?.ok_or_else(|| format!("the group %<{number}> took no part in the match"))?]);
            within_limit(&result)?;
            rest = after;
        }
        Ok((result + rest).into())
    }

    fn write_reference(&self, out: &mut String, bracket: char, reference: &str, quote: bool) -> Result<(), String> {
        let (name, modifiers) = reference.split_once(';').unwrap_or((reference, ""));
        let modifiers = Modifiers::parse(modifiers)?;
        let holder = if bracket == '{' { self.package.unwrap_or(self.action) } else { self.action };
        let line = self.place.last_line.to_string();
        let mut values: Vec<&str> = match (bracket, name, self.package) {
            ('(', "pkg.manifest.lineno", _) => vec![&line],
            ('(', "pkg.manifest.filename", _) => vec![&self.place.file],
            ('(', "action.name", None) => vec![PACKAGE],
            ('(', "action.name", _) => vec![holder.kind().name()],
            ('(', "action.key", Some(_)) => holder.values(holder.kind().key_attribute()).collect(),
            ('(', "action.hash", _) if holder.kind().has_payload() => vec![holder.payload().unwrap_or("NOHASH")],
            _ => holder.values(name).collect(),
        };
        if values.is_empty() {
            values.push(modifiers.not_found.ok_or_else(|| {
                let hint = suggestion(name, holder.attributes().map(|(name, _)| name));
                let whose = if bracket == '{' { "the package" } else { "the action" };
                format!("{whose} has no `{name}`, and no `;notfound=` stands in for it{hint}")
            })?);
        }
        let quote = (quote || modifiers.quote) && !modifiers.no_quote;
        for (index, value) in values.into_iter().enumerate() {
            let separator = if index == 0 { "" } else { modifiers.separator.unwrap_or(" ") };
            let value: Cow<'_, str> = if quote { quoted(value).to_string().into() } else { value.into() };
            out.extend([separator, modifiers.prefix, &value, modifiers.suffix]);
        }
        Ok(())
    }
}

fn within_limit(text: &str) -> Result<(), String> {
    match text.len() {
        0..=MAX_RESULT_BYTES => Ok(()),
        _ => Err(format!("the substituted text is longer than {} MiB", MAX_RESULT_BYTES >> 20)),
    }
}
