//! Revisions: `upstream-source[-build]`.

use std::fmt;
use std::str::FromStr;

use crate::BadValue;

/// A source or build count. It has one more part for each shadow that has changed it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Count(pub(super) Vec<u64>);

impl Count {
    /// The count before the first.
    pub fn zero() -> Self {
        Self(vec![0])
    }

    /// The next one, on a branch that is `depth` shadows deep.
    #[must_use]
    pub fn next(&self, depth: usize) -> Self {
        let mut parts = self.0.clone();
        parts.resize(parts.len().max(depth + 1), 0);
        parts.last_mut().into_iter().for_each(|last| *last += 1);
        Self(parts)
    }

    /// What is left of it without the parts that shadows deeper than `parts` - 1 added.
    #[must_use]
    pub fn cut(&self, parts: usize) -> Self {
        if self.0.len() <= parts {
            return self.clone();
        }
        let kept = self.0[..parts].iter().rposition(|part| *part != 0).map_or(1, |last| last + 1);
        Self(self.0[..kept].to_vec())
    }

    pub(super) fn is_zero(&self) -> bool {
        self.0.iter().all(|part| *part == 0)
    }

    fn read(text: &str) -> Result<Self, String> {
        // Parts are read as 32 bits, so that adding to them cannot overflow.
        let part = |part: &str| part.parse::<u32>().ok().filter(|number| number.to_string() == part).map(u64::from);
        let parts: Option<_> = text.split('.').map(part).collect();
        parts.map(Self).ok_or_else(|| format!("`{text}` is not a count, such as 3 or 3.1"))
    }
}

impl FromStr for Count {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        Self::read(text).map_err(|_| BadValue::new(text, "a count", "expected whole numbers with dots between them"))
    }
}

impl fmt::Display for Count {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.iter().map(u64::to_string).collect::<Vec<_>>().join("."))
    }
}

/// One commit on a branch: a source, or with a build count a binary.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Revision {
    pub(super) upstream: String,
    pub(super) source: Count,
    pub(super) build: Option<Count>,
}

pub(super) fn check_upstream(text: &str) -> Result<(), String> {
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || "()+,.;_~".contains(c);
    if text.starts_with(|c: char| c.is_ascii_digit()) && text.chars().all(is_allowed) {
        return Ok(());
    }
    Err("an upstream version starts with a digit, and goes on with letters, digits and ( ) + , . ; _ ~".into())
}

impl Revision {
    /// Checks the upstream version and puts the parts together.
    pub fn new(upstream: &str, source: Count, build: Option<Count>) -> Result<Self, BadValue> {
        check_upstream(upstream).map_err(|reason| BadValue::new(upstream, "an upstream version", reason))?;
        Ok(Self { upstream: upstream.into(), source, build })
    }

    /// The version that its authors gave it.
    pub fn upstream(&self) -> &str {
        &self.upstream
    }

    /// How often the source has been committed for that.
    pub fn source(&self) -> &Count {
        &self.source
    }

    /// How often that source has been built, if this is a binary.
    pub fn build(&self) -> Option<&Count> {
        self.build.as_ref()
    }

    /// Reads a revision that may leave its first fields to the one before it.
    pub(super) fn read(text: &str, before: Option<&Self>) -> Result<Self, String> {
        let count = Count::read;
        let (upstream, source, build) = match (&text.split('-').collect::<Vec<_>>()[..], before) {
            ([upstream, source, build], _) => (*upstream, count(source)?, Some(count(build)?)),
            ([source, build], Some(Self { upstream, build: Some(_), .. })) => {
                (&**upstream, count(source)?, Some(count(build)?))
            }
            ([build], Some(Self { upstream, source, build: Some(_) })) => {
                (&**upstream, source.clone(), Some(count(build)?))
            }
            ([upstream, source], _) => (*upstream, count(source)?, None),
            ([source], Some(before)) => (&*before.upstream, count(source)?, None),
            _ => return Err(format!("`{text}` is not a revision, which is UPSTREAM-SOURCE[-BUILD]")),
        };
        check_upstream(upstream)?;
        Ok(Self { upstream: upstream.into(), source, build })
    }

    /// As it is written after another.
    pub(super) fn after(&self, before: Option<&Self>) -> String {
        let alike = before.filter(|it| it.upstream == self.upstream && it.build.is_some() == self.build.is_some());
        match (alike, &self.build) {
            (Some(before), Some(build)) if before.source == self.source => build.to_string(),
            (Some(_), Some(build)) => format!("{}-{build}", self.source),
            (Some(_), None) => self.source.to_string(),
            (None, _) => self.to_string(),
        }
    }
}

impl fmt::Display for Revision {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.upstream, self.source)?;
        self.build.iter().try_for_each(|build| write!(f, "-{build}"))
    }
}
