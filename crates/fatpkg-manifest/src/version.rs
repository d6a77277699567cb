//! IPS versions: `release[,build][-branch][:timestamp]`.

use std::cmp::Ordering;
use std::fmt;
use std::str::FromStr;

use compact_str::CompactString;

use crate::{BadValue, Timestamp};

/// A package version. It is ordered by release, branch and timestamp; the build only breaks ties.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Version {
    release: CompactString,
    build: CompactString,
    branch: Option<CompactString>,
    timestamp: Option<Timestamp>,
}

/// The release, build, branch and timestamp of a version or a pattern for one, unchecked.
pub(crate) fn split(text: &str) -> (&str, Option<&str>, Option<&str>, Option<&str>) {
    fn cut(text: &str, separator: char) -> (&str, Option<&str>) {
        text.split_once(separator).map_or((text, None), |(before, after)| (before, Some(after)))
    }
    let (rest, timestamp) = cut(text, ':');
    let (rest, branch) = cut(rest, '-');
    let (release, build) = cut(rest, ',');
    (release, build, branch, timestamp)
}

/// Why `part` cannot stand between the dots of a version, if it cannot.
pub(crate) fn number_fault(part: &str) -> Option<String> {
    if part.is_empty() {
        Some("a number is missing".into())
    } else if !part.bytes().all(|byte| byte.is_ascii_digit()) {
        Some(format!("`{part}` is not a number (other spellings go in pkg.human-version)"))
    } else if part.starts_with('0') && !part.trim_start_matches('0').is_empty() {
        Some(format!("`{part}` has a leading zero"))
    } else {
        None
    }
}

/// The numbers of a dotted sequence as keys that sort by value, however long they are.
fn numbers(dotted: &str) -> impl Iterator<Item = (usize, &str)> {
    dotted.split('.').map(|part| part.trim_start_matches('0')).map(|digits| (digits.len(), digits))
}

fn extends(dotted: &str, prefix: &str) -> bool {
    let mut own = numbers(dotted);
    numbers(prefix).all(|number| own.next() == Some(number))
}

impl Version {
    /// The upstream part, such as `2.4.10`.
    pub fn release(&self) -> &str {
        &self.release
    }

    /// The operating system release that it was built on; `5.11` where none was given.
    pub fn build(&self) -> &str {
        &self.build
    }

    /// The vendor's part.
    pub fn branch(&self) -> Option<&str> {
        self.branch.as_deref()
    }

    /// When it was published.
    pub fn timestamp(&self) -> Option<Timestamp> {
        self.timestamp
    }

    /// The same version with another timestamp, or none.
    #[must_use]
    pub fn at(&self, timestamp: Option<Timestamp>) -> Self {
        Self { timestamp, ..self.clone() }
    }

    /// `release[-branch]`
    pub fn short(&self) -> String {
        self.branch().map_or_else(|| self.release.to_string(), |branch| format!("{}-{branch}", self.release))
    }

    /// `release[-branch][:timestamp]`
    pub fn without_build(&self) -> String {
        self.timestamp.map_or_else(|| self.short(), |timestamp| format!("{}:{timestamp}", self.short()))
    }

    /// Whether it satisfies a dependency on `minimum`.
    pub fn is_at_least(&self, minimum: &Self) -> bool {
        self.precedence(minimum).is_ge()
    }

    /// Whether it equals `bound` as far as `bound` goes, as incorporations and freezes demand: 1.4.2 is within 1.4.
    pub fn is_within(&self, bound: &Self) -> bool {
        extends(&self.release, &bound.release)
            && bound.branch().is_none_or(|prefix| self.branch().is_some_and(|own| extends(own, prefix)))
            && bound.timestamp.is_none_or(|timestamp| self.timestamp == Some(timestamp))
    }

    fn precedence(&self, other: &Self) -> Ordering {
        let branches = || self.branch().into_iter().flat_map(numbers).cmp(other.branch().into_iter().flat_map(numbers));
        numbers(&self.release)
            .cmp(numbers(&other.release))
            .then_with(branches)
            .then(self.timestamp.cmp(&other.timestamp))
    }
}

impl Ord for Version {
    fn cmp(&self, other: &Self) -> Ordering {
        let spelling =
            || (&self.build, &self.release, &self.branch).cmp(&(&other.build, &other.release, &other.branch));
        self.precedence(other).then_with(spelling)
    }
}

impl PartialOrd for Version {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl FromStr for Version {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        let (release, build, branch, timestamp) = split(text);
        let mut parts = [Some(release), build, branch].into_iter().flatten().flat_map(|dotted| dotted.split('.'));
        if let Some(fault) = parts.find_map(number_fault) {
            return Err(BadValue::new(text, "a version", fault));
        }
        Ok(Self {
            release: release.into(),
            build: build.unwrap_or("5.11").into(),
            branch: branch.map(CompactString::from),
            timestamp: timestamp.map(str::parse).transpose()?,
        })
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{},{}", self.release, self.build)?;
        if let Some(branch) = &self.branch {
            write!(f, "-{branch}")?;
        }
        self.timestamp.map_or(Ok(()), |timestamp| write!(f, ":{timestamp}"))
    }
}
