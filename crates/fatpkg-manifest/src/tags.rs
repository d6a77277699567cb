//! Descriptions of dynamic tags, in Conary's format.

use std::collections::BTreeSet;
use std::fmt;

use crate::{BadValue, ImagePath, Origin, Problem, Problems, text};

/// Where an image has the descriptions, each named after its tag.
pub const TAG_DESCRIPTIONS: &str = "etc/fatpkg/tags";

/// What a handler is told, in the order that it is told.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[allow(missing_docs, reason = "each is the action of the same name")]
pub enum TagAction {
    HandlerPreremove,
    FilesPreupdate,
    FilesPreremove,
    HandlerUpdate,
    FilesUpdate,
    FilesRemove,
}

const ACTIONS: [(TagAction, &str); 6] = [
    (TagAction::HandlerPreremove, "handler preremove"),
    (TagAction::FilesPreupdate, "files preupdate"),
    (TagAction::FilesPreremove, "files preremove"),
    (TagAction::HandlerUpdate, "handler update"),
    (TagAction::FilesUpdate, "files update"),
    (TagAction::FilesRemove, "files remove"),
];

impl std::str::FromStr for TagAction {
    type Err = BadValue;

    fn from_str(words: &str) -> Result<Self, BadValue> {
        let expected = || format!("expected one of {}", ACTIONS.map(|it| it.1).join(", "));
        ACTIONS
            .iter()
            .find(|it| it.1 == words)
            .map(|it| it.0)
            .ok_or_else(|| BadValue::new(words, "a handler's action", expected()))
    }
}

impl fmt::Display for TagAction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(ACTIONS[*self as usize].1)
    }
}

/// How a handler is given its paths.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum DataSource {
    /// As arguments.
    #[default]
    Arguments,
    /// One a line, on standard input.
    Stdin,
    /// On standard input, each after a line with its tags.
    Multitag,
}

/// An `include` or `exclude` line.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct TagPattern {
    /// Whether a path that matches gets the tag.
    pub includes: bool,
    /// The regular expression, as it was written.
    pub expression: String,
    /// Where.
    pub origin: Origin,
}

/// What a tag means.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct TagDescription {
    /// The program that is told of its files.
    pub handler: Option<ImagePath>,
    /// What that wants to be told.
    pub implements: BTreeSet<TagAction>,
    /// And how.
    pub source: DataSource,
    /// Which files get the tag when they are published. The first that matches decides.
    pub patterns: Vec<TagPattern>,
}

impl TagDescription {
    /// Checks that `name` can be a tag.
    pub fn check_name(name: &str) -> Result<(), BadValue> {
        let is_word = !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c));
        is_word.then_some(()).ok_or_else(|| BadValue::new(name, "a tag", "use letters, digits, `-` and `_`"))
    }

    /// Reads the bytes of `file`, reporting every faulty line.
    pub fn read(file: &str, bytes: &[u8]) -> Result<Self, Problems> {
        let (mut description, mut problems) = (Self::default(), Vec::new());
        let place = |line| Origin { file: file.into(), line, column: 1 };
        for (line, number) in text::decode(file, bytes)?.lines().zip(1..) {
            let words = line.split_whitespace().take_while(|word| !word.starts_with('#')).collect::<Vec<_>>();
            if let [key, value @ ..] = &words[..] {
                let taken = description.take(&key.to_lowercase(), &value.join(" "), place(number));
                problems.extend(taken.err().map(|message| Problem { origin: Some(place(number)), message }));
            }
        }
        if problems.is_empty() && description.handler.is_none() && !description.implements.is_empty() {
            problems.push(Problem {
                origin: Some(place(1)),
                message: "it implements actions, but no `file` names a handler".into(),
            });
        }
        problems.truncate(20);
        Problems(problems).or(description)
    }

    fn take(&mut self, key: &str, value: &str, origin: Origin) -> Result<(), String> {
        const KEYS: [&str; 7] = ["file", "name", "description", "datasource", "implements", "include", "exclude"];
        match (key, value) {
            _ if !KEYS.contains(&key) => {
                return Err(format!("a tag description has no key `{key}`{}", text::suggestion(key, KEYS)));
            }
            ("name" | "description", _) | ("implements", "description update" | "description preremove") => {}
            (_, "") => return Err(format!("`{key}` needs a value")),
            ("file", _) if !value.starts_with('/') => {
                return Err(format!("the handler `{value}` is not an absolute path"));
            }
            ("file", _) => self.handler = Some(value.parse().map_err(|error: BadValue| error.to_string())?),
            ("datasource", "args") => self.source = DataSource::Arguments,
            ("datasource", "stdin") => self.source = DataSource::Stdin,
            ("datasource", "multitag") => self.source = DataSource::Multitag,
            ("datasource", _) => {
                return Err(format!("`{value}` is not a data source: expected args, stdin or multitag"));
            }
            ("implements", _) => {
                self.implements.insert(value.parse().map_err(|error: BadValue| error.to_string())?);
            }
            _ => self.patterns.push(TagPattern { includes: key == "include", expression: value.into(), origin }),
        }
        Ok(())
    }
}
