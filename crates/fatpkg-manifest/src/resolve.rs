//! Which package a pattern means, when it matches several.

use std::collections::BTreeSet;

use crate::FmriPattern;
use crate::lineage::shown_name;

/// A package name that a pattern matches, and what speaks for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct NameMatch<'a> {
    /// The full name.
    pub name: &'a str,
    /// Whether it is obsolete, renamed or for other machines.
    pub is_gone: bool,
    /// Whether the image in question has it.
    pub is_installed: bool,
}

impl<'a> From<&'a str> for NameMatch<'a> {
    fn from(name: &'a str) -> Self {
        Self { name, is_gone: false, is_installed: false }
    }
}

/// Why a pattern means no package.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error, miette::Diagnostic)]
#[non_exhaustive]
pub enum PatternError {
    /// It matches none.
    #[error("no package matches `{pattern}`")]
    NoMatch {
        /// The pattern as it was written.
        pattern: String,
    },
    /// It matches several, and nothing decides between them.
    #[error("`{pattern}` matches several packages; name one of {}", .choices.join(", "))]
    Ambiguous {
        /// The pattern as it was written.
        pattern: String,
        /// A way to name each.
        choices: Vec<String>,
    },
}

impl FmriPattern {
    /// The names that it means, of those that it matches. Packages that are gone count only where nothing else matches.
    /// With wildcards it means all the rest. Without, it means the only one, or else the only one that is installed.
    pub fn resolve<'a>(
        &self,
        matches: impl IntoIterator<Item = impl Into<NameMatch<'a>>>,
    ) -> Result<BTreeSet<&'a str>, PatternError> {
        let mut matches: Vec<NameMatch<'a>> = matches.into_iter().map(Into::into).collect();
        if matches.iter().any(|found| !found.is_gone) {
            matches.retain(|found| !found.is_gone);
        }
        let names: BTreeSet<&str> = matches.iter().map(|found| found.name).collect();
        if names.is_empty() {
            return Err(PatternError::NoMatch { pattern: self.to_string() });
        }
        if names.len() == 1 || self.has_wildcards() {
            return Ok(names);
        }
        let installed: BTreeSet<&str> =
            matches.iter().filter(|found| found.is_installed).map(|found| found.name).collect();
        if installed.len() == 1 { Ok(installed) } else { Err(self.ambiguous(&names)) }
    }

    /// [`resolve`](Self::resolve), where exactly one package is wanted, wildcards or not. Here a package whose whole name
    /// is the pattern's wins: that is Conary's rule for troves, and not pkg5's for installing and removing.
    pub fn resolve_one<'a>(
        &self,
        matches: impl IntoIterator<Item = impl Into<NameMatch<'a>>>,
    ) -> Result<&'a str, PatternError> {
        let mut matches: Vec<NameMatch<'a>> = matches.into_iter().map(Into::into).collect();
        if matches.iter().any(|found| found.name == self.name()) {
            matches.retain(|found| found.name == self.name());
        }
        let names = self.resolve(matches)?;
        match names.first() {
            Some(name) if names.len() == 1 => Ok(name),
            _ => Err(self.ambiguous(&names)),
        }
    }

    fn ambiguous(&self, names: &BTreeSet<&str>) -> PatternError {
        let mut choices = Vec::new();
        for name in names {
            // Without the slash, this choice would be the same pattern again.
            let root = if *name == self.name() { "/" } else { "" };
            choices.push(format!("{root}{}", shown_name(name)));
        }
        PatternError::Ambiguous { pattern: self.to_string(), choices }
    }
}
