//! Properties of an image or a publisher. Any name can be set; the ones that have a meaning are checked.

use std::collections::BTreeMap;

use fancy_regex::Regex;
use fatpkg_manifest::text::near_miss;

use crate::error::{ImageError, Result};

enum Type {
    Text,
    List,
    Boolean,
    Count,
    OneOf(&'static [&'static str]),
}

/// Each property that fatpkg acts on, with its type and default.
const KNOWN: [(&str, Type, &str); 11] = [
    ("ca-path", Type::Text, ""),
    ("check-certificate-revocation", Type::Boolean, "False"),
    ("exclude-patterns", Type::List, ""),
    ("exclude-policy", Type::OneOf(&["ignore", "warn", "reject"]), "warn"),
    ("install-label-path", Type::List, ""),
    ("key-files", Type::List, ""),
    ("rollback-limit", Type::Count, "5"),
    ("signature-policy", Type::OneOf(&["ignore", "verify", "require-signatures", "require-names"]), "verify"),
    ("signature-required-names", Type::List, ""),
    ("tag-handlers", Type::OneOf(&["auto", "run", "queue"]), "auto"),
    ("trust-anchor-directory", Type::Text, "etc/ssl/pkg"),
];

fn known(name: &str) -> Option<&'static (&'static str, Type, &'static str)> {
    KNOWN.iter().find(|(each, ..)| *each == name)
}

/// The property that an unknown name was probably meant for.
fn meant_by(name: &str) -> Option<&'static str> {
    let words: Vec<String> =
        name.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty()).map(str::to_lowercase).collect();
    let (names, joined) = (KNOWN.map(|(name, ..)| name), words.join("-"));
    // As in `trust-anchor-dir` or `property.signature-policy`.
    let is_shortened = |known: &str| {
        words.len() > 1 && words.iter().all(|word| known.split('-').any(|whole| whole.starts_with(word.as_str())))
    };
    let is_within = |known: &str| words.concat().ends_with(&known.replace('-', ""));
    near_miss(&joined, names).or_else(|| names.into_iter().find(|known| is_shortened(known) || is_within(known)))
}

fn refused<T>(message: String) -> Result<T> {
    Err(ImageError::Refused(message))
}

/// Names with their values.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Properties(BTreeMap<String, Vec<String>>);

impl Properties {
    pub(crate) fn stored(rows: Vec<(String, String)>) -> Self {
        let mut properties = Self::default();
        for (name, value) in rows {
            properties.0.entry(name).or_default().push(value);
        }
        properties
    }

    /// The ones that are set.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &[String])> {
        self.0.iter().map(|(name, values)| (name.as_str(), values.as_slice()))
    }

    /// The values that are set for a name.
    pub fn get(&self, name: &str) -> &[String] {
        self.0.get(name).map_or(&[], Vec::as_slice)
    }

    /// The value that is set, else the default.
    pub fn effective(&self, name: &str) -> &str {
        self.get(name).first().map_or_else(|| known(name).map_or("", |(.., default)| default), String::as_str)
    }

    /// Every property that is set or has a meaning, as pkg(1) shows it.
    pub fn shown(&self) -> BTreeMap<&str, String> {
        let show = |name| match (known(name), self.get(name)) {
            (Some((_, Type::List, _)), values) | (_, values @ [_, _, ..]) => {
                format!("[{}]", values.iter().map(|value| format!("'{value}'")).collect::<Vec<_>>().join(", "))
            }
            _ => self.effective(name).to_owned(),
        };
        KNOWN.iter().map(|(name, ..)| *name).chain(self.0.keys().map(String::as_str)).map(|it| (it, show(it))).collect()
    }

    /// Sets a property. After `signature-policy require-names`, further values are the names.
    pub fn set(&mut self, name: &str, values: &[String]) -> Result<()> {
        let values = match (known(name).map(|(_, kind, _)| kind), values) {
            (_, [policy, names @ ..])
                if name == "signature-policy" && policy == "require-names" && !names.is_empty() =>
            {
                self.set("signature-required-names", names)?;
                vec![policy.clone()]
            }
            (None | Some(Type::List), _) | (Some(Type::Text), [_]) => values.to_vec(),
            (Some(Type::Boolean), [value]) if value.eq_ignore_ascii_case("true") => vec!["True".into()],
            (Some(Type::Boolean), [value]) if value.eq_ignore_ascii_case("false") => vec!["False".into()],
            (Some(Type::Boolean), _) => return refused(format!("`{name}` is True or False")),
            (Some(Type::Count), [value]) if value.parse::<u32>().is_ok() => values.to_vec(),
            (Some(Type::Count), _) => return refused(format!("`{name}` is a whole number, 0 or more")),
            (Some(Type::OneOf(allowed)), [value]) if allowed.contains(&value.as_str()) => values.to_vec(),
            (Some(Type::OneOf(allowed)), _) => return refused(format!("`{name}` is one of {}", allowed.join(", "))),
            (Some(Type::Text), _) => return refused(format!("`{name}` takes one value")),
        };
        self.0.insert(name.to_owned(), values);
        self.0.retain(|_, values| !values.is_empty());
        Ok(())
    }

    /// Adds a value to a list.
    pub fn add(&mut self, name: &str, value: &str) -> Result<()> {
        if !matches!(known(name), None | Some((_, Type::List, _))) {
            return refused(format!("`{name}` is not a list"));
        }
        self.set(name, &[self.get(name), &[value.to_owned()]].concat())
    }

    /// Takes a value from a list.
    pub fn remove(&mut self, name: &str, value: &str) -> Result<()> {
        let rest: Vec<String> = self.get(name).iter().filter(|each| *each != value).cloned().collect();
        if rest.len() == self.get(name).len() {
            return refused(format!("`{name}` does not have the value `{value}`"));
        }
        self.set(name, &rest)
    }

    /// Returns a property to its default.
    pub fn unset(&mut self, name: &str) -> Result<()> {
        let was_set = self.0.remove(name).is_some();
        if was_set || known(name).is_some() { Ok(()) } else { refused(format!("there is no property `{name}`")) }
    }

    /// What is set but does not have the effect that was probably meant.
    pub(crate) fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        for name in self.0.keys().filter(|name| known(name).is_none()) {
            if let Some(meant) = meant_by(name) {
                warnings.push(format!("the property `{name}` has no effect; did you mean `{meant}`?"));
            }
        }
        if !self.get("signature-required-names").is_empty() && self.effective("signature-policy") != "require-names" {
            warnings.push("`signature-required-names` has no effect unless `signature-policy` is require-names".into());
        }
        warnings
    }

    /// The [warnings](Self::warnings) for a publisher, which has only the signature policy of its own.
    pub(crate) fn publisher_warnings(&self) -> Vec<String> {
        let mut warnings = self.warnings();
        for name in self.0.keys().filter(|name| known(name).is_some() && !name.starts_with("signature-")) {
            warnings.push(format!("the property `{name}` has no effect on a publisher; set it on the image"));
        }
        warnings
    }

    /// Checks what no single value shows.
    pub(crate) fn check(&self) -> Result<()> {
        if self.effective("signature-policy") == "require-names" && self.get("signature-required-names").is_empty() {
            return refused("the policy require-names needs at least one of `signature-required-names`".into());
        }
        self.check_values()
    }

    /// Checks the values that have a syntax of their own.
    pub(crate) fn check_values(&self) -> Result<()> {
        self.label_path()?;
        self.excluder().map(drop)
    }

    /// The labels of `install-label-path`. One value may hold several, with spaces between them.
    pub(crate) fn label_path(&self) -> Result<Vec<fatpkg_manifest::lineage::Label>> {
        let words = self.get("install-label-path").iter().flat_map(|value| value.split_whitespace());
        words.map(|word| word.parse().or_else(|error| refused(format!("install-label-path: {error}")))).collect()
    }

    /// Tells whether `exclude-patterns` keeps a path out of the image.
    pub(crate) fn excluder(&self) -> Result<impl Fn(&str) -> bool + Sync + use<>> {
        let compile = |pattern: &String| {
            Regex::new(&format!("^(?:{pattern})")).or_else(|error| {
                refused(format!("`{pattern}` in exclude-patterns is not a regular expression: {error}"))
            })
        };
        let patterns = self.get("exclude-patterns").iter().map(compile).collect::<Result<Vec<_>>>()?;
        Ok(move |path: &str| patterns.iter().any(|pattern| pattern.is_match(path).unwrap_or(false)))
    }
}
