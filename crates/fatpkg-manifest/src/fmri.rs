//! Package identifiers: `pkg://publisher/name@version`.

use std::fmt;
use std::str::FromStr;

use compact_str::CompactString;

use crate::{BadValue, Version};

/// The name of a publisher. It is always safe as a file name.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Publisher(CompactString);

impl Publisher {
    /// The name.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for Publisher {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        let allowed = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'.'));
        if !allowed || text.is_empty() || text.starts_with('.') {
            return Err(BadValue::new(text, "a publisher name", "use letters, digits, `-` and, after the first, `.`"));
        }
        Ok(Self(text.into()))
    }
}

impl fmt::Display for Publisher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// A package name, with or without its publisher and version. Ordered by name, version, then publisher.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Fmri {
    name: CompactString,
    version: Option<Version>,
    publisher: Option<Publisher>,
}

/// The parts of an FMRI or a pattern for one; only the publisher is checked.
pub(crate) struct Parts<'a> {
    pub(crate) publisher: Option<Publisher>,
    /// Whether the name was marked as complete by `pkg:/` or `/`.
    pub(crate) rooted: bool,
    pub(crate) name: &'a str,
    pub(crate) version: Option<&'a str>,
}

pub(crate) fn split(text: &str) -> Result<Parts<'_>, BadValue> {
    let (stem, version) = text.rsplit_once('@').map_or((text, None), |(stem, version)| (stem, Some(version)));
    let stem = stem.strip_prefix("pkg:").filter(|rest| rest.starts_with('/')).unwrap_or(stem);
    let Some(qualified) = stem.strip_prefix("//") else {
        let name = stem.strip_prefix('/').unwrap_or(stem);
        return Ok(Parts { publisher: None, rooted: stem.starts_with('/'), name, version });
    };
    let (publisher, name) =
        qualified.split_once('/').ok_or_else(|| BadValue::new(text, "an FMRI", "no name follows the publisher"))?;
    let publisher = Some(publisher).filter(|name| !name.is_empty()).map(str::parse).transpose()?;
    Ok(Parts { publisher, rooted: true, name, version })
}

pub(crate) fn is_name_character(c: char) -> bool {
    c.is_ascii_alphanumeric() || matches!(c, '_' | '-' | '.' | '+')
}

impl Fmri {
    /// What the name of a group starts with.
    pub const GROUP_PREFIX: &str = "group-";

    /// Checks the name and puts the parts together.
    pub fn new(publisher: Option<Publisher>, name: &str, version: Option<Version>) -> Result<Self, BadValue> {
        let is_part =
            |part: &str| part.starts_with(|c: char| c.is_ascii_alphanumeric()) && part.chars().all(is_name_character);
        if !name.split('/').all(is_part) {
            let rule = "each part starts with a letter or digit, and goes on with those or `_`, `-`, `.` and `+`";
            return Err(BadValue::new(name, "a package name", rule));
        }
        Ok(Self { name: name.into(), version, publisher })
    }

    /// Who publishes it.
    pub fn publisher(&self) -> Option<&Publisher> {
        self.publisher.as_ref()
    }

    /// The full name, such as `library/zlib`.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Whether its name is one of those that are reserved for groups.
    pub fn is_group(&self) -> bool {
        self.name.starts_with(Self::GROUP_PREFIX)
    }

    /// The version.
    pub fn version(&self) -> Option<&Version> {
        self.version.as_ref()
    }

    /// The same package from another publisher.
    #[must_use]
    pub fn with_publisher(&self, publisher: Publisher) -> Self {
        Self { publisher: Some(publisher), ..self.clone() }
    }

    /// The same package at another version.
    #[must_use]
    pub fn with_version(&self, version: Version) -> Self {
        Self { version: Some(version), ..self.clone() }
    }

    /// `pkg://publisher/name`, or `pkg:/name`.
    pub fn stem(&self) -> String {
        match &self.publisher {
            Some(publisher) => format!("pkg://{publisher}/{}", self.name),
            None => format!("pkg:/{}", self.name),
        }
    }

    /// The whole FMRI less the build, as listings show it.
    pub fn without_build(&self) -> String {
        self.version().map_or_else(|| self.stem(), |version| format!("{}@{}", self.stem(), version.without_build()))
    }

    /// `name@release[-branch]`, for messages.
    pub fn brief(&self) -> String {
        self.version().map_or_else(|| self.name.to_string(), |version| format!("{}@{}", self.name, version.short()))
    }
}

impl FromStr for Fmri {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        let parts = split(text.trim())?;
        Self::new(parts.publisher, parts.name, parts.version.map(str::parse).transpose()?)
    }
}

impl fmt::Display for Fmri {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.stem())?;
        self.version().map_or(Ok(()), |version| write!(f, "@{version}"))
    }
}
