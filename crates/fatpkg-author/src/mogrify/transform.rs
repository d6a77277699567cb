//! `<transform CRITERIA -> OPERATION>`.

use fatpkg_manifest::text::suggestion;
use fatpkg_manifest::{Action, Kind, attr};

use super::input::Place;
use super::{tokens, words};
use crate::regex::Regex;
use crate::spelling;

/// The type of the action that stands for a whole package.
pub(super) const PACKAGE: &str = "pkg";

#[derive(Debug)]
pub(super) struct Transform {
    pub(super) text: String,
    pub(super) place: Place,
    pub(super) operation: Operation,
    types: Vec<String>,
    /// A bit for each [`Kind`] that `types` admits.
    kinds: u16,
    patterns: Vec<(String, Regex)>,
}

#[derive(Debug)]
pub(super) enum Operation {
    Add { name: String, value: String },
    Default { name: String, value: String },
    Set { name: String, value: String },
    Delete { name: String, pattern: Box<Regex> },
    Edit { name: String, pattern: EditPattern, replacement: String },
    Drop,
    Emit(String),
    Print(String),
    Exit { status: u8, message: Option<String> },
}

#[derive(Debug)]
pub(super) enum EditPattern {
    Fixed(Box<Regex>),
    /// It has substitutions, and so differs from action to action.
    Template(String),
}

const OPERATIONS: [&str; 10] = ["abort", "add", "default", "delete", "drop", "edit", "emit", "exit", "print", "set"];

fn first_word(text: &str) -> (&str, &str) {
    text.split_once(char::is_whitespace).map_or((text, ""), |(word, rest)| (word, rest.trim_start()))
}

impl Operation {
    fn parse(text: &str) -> Result<Self, String> {
        let (verb, rest) = first_word(text);
        let pair = |second: &str| match <[String; 2]>::try_from(words::arguments(rest)?) {
            Ok([name, value]) => Ok((name, value)),
            Err(_) => Err(format!("`{verb}` takes an attribute and a {second}; quote one that has spaces")),
        };
        match verb {
            "add" => pair("value").map(|(name, value)| Self::Add { name, value }),
            "default" => pair("value").map(|(name, value)| Self::Default { name, value }),
            "set" => pair("value").map(|(name, value)| Self::Set { name, value }),
            "delete" => {
                pair("pattern").and_then(|(name, text)| Ok(Self::Delete { name, pattern: Regex::new(&text)?.into() }))
            }
            "edit" => {
                let mut arguments = words::arguments(rest)?.into_iter();
                let [Some(name), Some(text), replacement, None] = std::array::from_fn(|_| arguments.next()) else {
                    return Err("`edit` takes an attribute, a pattern and perhaps a replacement".into());
                };
                let pattern = if tokens::has_tokens(&text) {
                    EditPattern::Template(text)
                } else {
                    EditPattern::Fixed(Regex::new(&text)?.into())
                };
                Ok(Self::Edit { name, pattern, replacement: replacement.unwrap_or_default() })
            }
            "drop" | "abort" if !rest.is_empty() => Err(format!("`{verb}` takes no arguments")),
            "drop" => Ok(Self::Drop),
            "emit" => Ok(Self::Emit(rest.to_owned())),
            "print" => Ok(Self::Print(rest.to_owned())),
            "abort" | "exit" if rest.is_empty() => Ok(Self::Exit { status: 0, message: None }),
            "exit" => {
                let (number, message) = first_word(rest);
                let status: i64 = number.parse().map_err(|_| format!("`{number}` is not an exit status"))?;
                Ok(Self::Exit { status: status as u8, message: (!message.is_empty()).then(|| message.to_owned()) })
            }
            _ => Err(format!(
                "`{verb}` is not an operation: expected {}{}",
                OPERATIONS.join(", "),
                suggestion(verb, OPERATIONS)
            )),
        }
    }

    fn attribute(&self) -> Option<&str> {
        match self {
            Self::Add { name, .. }
            | Self::Default { name, .. }
            | Self::Set { name, .. }
            | Self::Delete { name, .. }
            | Self::Edit { name, .. } => Some(name),
            _ => None,
        }
    }
}

impl Transform {
    /// Parses a line that starts with `<transform` and ends with `>`.
    pub(super) fn parse(line: &str, place: &Place) -> Result<Self, String> {
        let inside = &line["<transform".len()..line.len() - 1];
        let (criteria, operation) = inside.split_once("->").ok_or("a transform needs `->` before its operation")?;
        let (mut types, mut patterns) = (Vec::new(), Vec::new());
        for (name, pattern) in words::criteria(criteria)? {
            match pattern {
                Some(pattern) => patterns.push((name.to_owned(), Regex::new(&pattern)?)),
                None => types.push(name.to_owned()),
            }
        }
        let admitted =
            Kind::ALL.into_iter().filter(|kind| types.is_empty() || types.iter().any(|it| it == kind.name()));
        let kinds = admitted.map(|kind| 1 << kind as u16).sum();
        let operation = Operation::parse(operation.trim())?;
        Ok(Self { text: line.to_owned(), place: place.clone(), operation, types, kinds, patterns })
    }

    /// A sentence for each type or attribute that looks mistyped.
    pub(super) fn misspellings(&self) -> impl Iterator<Item = String> {
        let types = self
            .types
            .iter()
            .filter(|word| *word != PACKAGE && word.parse::<Kind>().is_err())
            .map(|word| format!("`{word}` is not an action type{}", suggestion(word, Kind::ALL.map(Kind::name))));
        let kind = self.types.first().and_then(|word| word.parse().ok());
        let names = self.patterns.iter().map(|(name, _)| name.as_str()).chain(self.operation.attribute());
        types.chain(
            names
                .filter_map(move |name| Some(spelling::misspelling_message(name, &attr::misspelling_of(kind?, name)?))),
        )
    }

    /// Whether each attribute that the criteria name is there, and matches in all its values.
    pub(super) fn applies(&self, action: &Action, is_package: bool) -> Result<bool, String> {
        let is_admitted = if is_package {
            self.types.is_empty() || self.types.iter().any(|word| word == PACKAGE)
        } else {
            self.kinds & (1 << action.kind() as u16) != 0
        };
        if !is_admitted {
            return Ok(false);
        }
        for (name, pattern) in &self.patterns {
            let mut is_present = false;
            for value in action.values(name) {
                is_present = pattern.matches_start(value)?;
                if !is_present {
                    break;
                }
            }
            if !is_present {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// The groups that the criteria match in `action`, in the order that they are written.
    pub(super) fn groups<'a>(&self, action: &'a Action) -> Result<Vec<Option<&'a str>>, String> {
        let mut groups = Vec::new();
        for (name, pattern) in &self.patterns {
            for value in action.values(name) {
                groups.extend(pattern.groups(value)?);
            }
        }
        Ok(groups)
    }
}
