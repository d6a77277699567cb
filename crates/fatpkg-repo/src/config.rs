//! A repository's own properties, in `pkg5.repository` (version 4) or `cfg_cache` (version 3).

use std::fmt;

use fatpkg_manifest::{BadValue, Origin, Problem, Publisher, text};
use indexmap::IndexMap;

use crate::RepositoryVersion;
use crate::layout::check_publisher_fits;
use crate::payload::Compression;

/// The value of a repository or publisher property.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum PropertyValue {
    /// It has none.
    Unset,
    /// One value.
    Text(String),
    /// Any number of values.
    List(Vec<String>),
}

/// A property, named `section/name`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Property {
    /// Such as `publisher`.
    pub section: String,
    /// Such as `prefix`.
    pub name: String,
    /// Its value.
    pub value: PropertyValue,
}

impl PropertyValue {
    pub(crate) fn into_list(self) -> Vec<String> {
        match self {
            Self::List(values) => values,
            Self::Text(text) if !text.is_empty() => vec![text],
            _ => Vec::new(),
        }
    }
}

/// The properties that pkg5 or fatpkg gives a meaning to. Any other may be set too.
const KNOWN: [&str; 26] = [
    "feed/description",
    "feed/icon",
    "feed/id",
    "feed/logo",
    "feed/name",
    "feed/window",
    "publisher/alias",
    "publisher/prefix",
    "repository/check-certificate-revocation",
    "repository/collection_type",
    "repository/compression",
    "repository/description",
    "repository/detailed_url",
    "repository/format",
    "repository/legal_uris",
    "repository/maintainer",
    "repository/maintainer_url",
    "repository/mirrors",
    "repository/name",
    "repository/origins",
    "repository/refresh_seconds",
    "repository/registration_uri",
    "repository/related_uris",
    "repository/signature-required-names",
    "repository/trust-anchor-directory",
    "repository/version",
];

impl Property {
    /// Fails if a new repository would refuse one of these.
    pub fn check_all(properties: &[Self], version: RepositoryVersion) -> Result<(), BadValue> {
        let mut config = Config::initial(version);
        properties.iter().try_for_each(|property| config.set(property))
    }

    /// The known property of a repository whose name this nearly has, or has in another section.
    pub(crate) fn misspelling_of(&self) -> Option<&'static str> {
        let full_name = format!("{}/{}", self.section, self.name);
        if KNOWN.contains(&full_name.as_str()) {
            return None;
        }
        if let Some(meant) = text::near_miss(&full_name, KNOWN) {
            return Some(meant);
        }
        // A section of the user's own may well have a `name` or a `description`, but no setting for signatures.
        let is_known_section = KNOWN.iter().any(|known| known.split('/').next() == Some(self.section.as_str()));
        let name = self.name.replace('_', "-");
        KNOWN.into_iter().rfind(|known| {
            let meant = known.rsplit('/').next().unwrap_or_default();
            if meant.contains('-') {
                text::near_miss(&name, [meant]).is_some()
            } else {
                is_known_section && name == meant
            }
        })
    }
}

const LISTS: [&str; 5] = ["signature-required-names", "legal_uris", "mirrors", "origins", "related_uris"];

/// The sections of the file, in its order, so that what fatpkg does not know is written back.
#[derive(Clone, Debug, Default)]
pub(crate) struct Config(IndexMap<String, IndexMap<String, String>>);

impl Config {
    pub(crate) fn key(version: RepositoryVersion) -> &'static str {
        if version == RepositoryVersion::V3 { "cfg_cache" } else { "pkg5.repository" }
    }

    pub(crate) fn initial(version: RepositoryVersion) -> Self {
        let mut config = Self::default();
        let number = if version == RepositoryVersion::V3 { "3" } else { "4" };
        config.insert("publisher", "prefix", "");
        config.insert("repository", "version", number);
        if version == RepositoryVersion::V4 {
            config.insert("repository", "trust-anchor-directory", "/etc/ssl/pkg/");
            config.insert("repository", "signature-required-names", "[]");
            config.insert("repository", "check-certificate-revocation", "False");
        }
        config.insert("CONFIGURATION", "version", number);
        config
    }

    pub(crate) fn parse(file: &str, bytes: &[u8]) -> Result<Self, Problem> {
        let mut config = Self::default();
        for (name, entries) in text::ini(file, &text::decode(file, bytes)?)? {
            config.0.entry(name).or_default().extend(entries.into_iter().map(|entry| (entry.name, entry.value)));
        }
        if let Some(Err(error)) = config.get("publisher", "prefix").map(str::parse::<Publisher>) {
            let origin = Some(Origin { file: file.into(), line: 1, column: 1 });
            return Err(Problem { origin, message: format!("publisher/prefix: {error}") });
        }
        Ok(config)
    }

    /// A value that is set and not empty.
    pub(crate) fn get(&self, section: &str, name: &str) -> Option<&str> {
        self.0.get(section)?.get(name).map(String::as_str).filter(|value| !value.is_empty())
    }

    pub(crate) fn properties(&self) -> Vec<Property> {
        let sections = self.0.iter().filter(|(section, _)| *section != "CONFIGURATION");
        let all = sections.flat_map(|(section, entries)| entries.iter().map(move |entry| (section, entry)));
        all.map(|(section, (name, raw))| {
            let list = read_list(raw).or_else(|| (raw.is_empty() && LISTS.contains(&name.as_str())).then(Vec::new));
            let value = list.map_or_else(|| PropertyValue::Text(raw.clone()), PropertyValue::List);
            Property { section: section.clone(), name: name.clone(), value }
        })
        .collect()
    }

    pub(crate) fn set(&mut self, property: &Property) -> Result<(), BadValue> {
        let Property { section, name, value } = property;
        let full_name = format!("{section}/{name}");
        let is_word =
            |word: &str| !word.is_empty() && word.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c));
        if !is_word(section) || !is_word(name) || section == "CONFIGURATION" {
            return Err(BadValue::new(
                &full_name,
                "a property name",
                "expected SECTION/NAME, of letters, digits, `-`, `_` and `.`",
            ));
        }
        let raw = match value {
            PropertyValue::Text(text) if !LISTS.contains(&name.as_str()) => text.trim().to_owned(),
            PropertyValue::Unset => String::new(),
            list => write_list(&list.clone().into_list()),
        };
        let bad = |reason| Err(BadValue::new(&raw, "a value for this property", format!("{full_name} {reason}")));
        let raw = match (full_name.as_str(), raw.to_lowercase().as_str()) {
            _ if raw.contains(['\n', '\r']) => return bad("must fit on one line"),
            ("repository/version", _) if self.get(section, name) != Some(&raw) => return bad("cannot be changed"),
            ("repository/format", format) if !matches!(format, "" | "ascii" | "utf8") => {
                return bad("is ascii or utf8");
            }
            ("repository/compression", compression) => {
                compression.parse::<Compression>()?;
                compression.into()
            }
            ("repository/check-certificate-revocation", "true") => "True".into(),
            ("repository/check-certificate-revocation", "false" | "") => "False".into(),
            ("repository/check-certificate-revocation", _) => return bad("is true or false"),
            ("publisher/prefix", prefix) if !prefix.is_empty() => {
                check_publisher_fits(&raw.parse()?)?;
                raw
            }
            _ => raw,
        };
        self.insert(section, name, &raw);
        Ok(())
    }

    fn insert(&mut self, section: &str, name: &str, value: &str) {
        self.0.entry(section.to_owned()).or_default().insert(name.to_owned(), value.to_owned());
    }
}

impl fmt::Display for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (section, entries) in &self.0 {
            writeln!(f, "[{section}]")?;
            for (name, value) in entries {
                writeln!(f, "{name} = {}", value.replace('\n', "\n\t"))?;
            }
            writeln!(f)?;
        }
        Ok(())
    }
}

/// pkg5 keeps a list as a Python literal: `['a', 'b c']`.
pub(crate) fn write_list(values: &[String]) -> String {
    let quoted = values.iter().map(|value| format!("'{}'", value.replace('\\', "\\\\").replace('\'', "\\'")));
    format!("[{}]", quoted.collect::<Vec<_>>().join(", "))
}

pub(crate) fn read_list(raw: &str) -> Option<Vec<String>> {
    let mut characters = raw.strip_prefix('[')?.strip_suffix(']')?.chars();
    let mut values = Vec::new();
    while let Some(quote) = characters.find(|c| !matches!(c, ' ' | ',' | 'u')) {
        if !matches!(quote, '\'' | '"') {
            return None;
        }
        let mut value = String::new();
        loop {
            match characters.next()? {
                '\\' => value.push(characters.next()?),
                c if c == quote => break,
                c => value.push(c),
            }
        }
        values.push(value);
    }
    Some(values)
}
