//! What may follow `NAME=`.

use std::fmt;
use std::str::FromStr;

use super::revision::check_upstream;
use super::{Branch, Count, Label, Lineage, Revision};
use crate::BadValue;

/// A full version, a branch, `LABEL`, `LABEL/REVISION` or `REVISION`. The last two may stop after the upstream
/// version or the source count.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct LineagePattern {
    text: String,
    label: Option<Label>,
    branch: Option<Branch>,
    upstream: Option<String>,
    counts: Vec<Count>,
}

impl LineagePattern {
    /// The label that it asks for.
    pub fn label(&self) -> Option<&Label> {
        self.label.as_ref()
    }

    /// The branch that it spells out.
    pub fn branch(&self) -> Option<&Branch> {
        self.branch.as_ref()
    }

    /// Whether it asks for particular revisions, and not just the newest.
    pub(crate) fn has_revision(&self) -> bool {
        self.upstream.is_some()
    }

    /// Whether a version is on the label or branch that it asks for, if any.
    pub fn matches_branch(&self, version: &Lineage) -> bool {
        self.label().is_none_or(|label| label == version.label())
            && self.branch().is_none_or(|branch| branch.of_source() == version.branch().of_source())
    }

    /// Whether a version is one that it stands for.
    pub fn matches(&self, version: &Lineage) -> bool {
        let Revision { upstream, source, build } = version.revision();
        self.matches_branch(version)
            && self.upstream.as_ref().is_none_or(|wanted| wanted == upstream)
            && self.counts.iter().zip([Some(source), build.as_ref()]).all(|(wanted, own)| Some(wanted) == own)
    }

    fn read(text: &str) -> Result<Self, String> {
        let mut pattern = Self { text: text.into(), ..Self::default() };
        if text.starts_with('/') {
            let (branch, revision) = super::read(text)?;
            (pattern.label, pattern.branch) = (Some(branch.label().clone()), Some(branch));
            if let Some(Revision { upstream, source, build }) = revision {
                (pattern.upstream, pattern.counts) = (Some(upstream), [source].into_iter().chain(build).collect());
            }
            return Ok(pattern);
        }
        let (label, revision) = match text.split_once('/') {
            Some((label, revision)) => (Some(label), Some(revision)),
            None if text.contains(['@', ':']) || !text.starts_with(|c: char| c.is_ascii_digit()) => (Some(text), None),
            None => (None, Some(text)),
        };
        pattern.label = label.map(|label| Label::read(label, None)).transpose()?;
        if let Some(revision) = revision.filter(|revision| revision.contains('-')) {
            let Revision { upstream, source, build } = Revision::read(revision, None)?;
            (pattern.upstream, pattern.counts) = (Some(upstream), [source].into_iter().chain(build).collect());
        } else if let Some(upstream) = revision {
            pattern.upstream = Some(check_upstream(upstream).map(|()| upstream.to_owned())?);
        }
        Ok(pattern)
    }
}

impl From<&Label> for LineagePattern {
    fn from(label: &Label) -> Self {
        Self { text: label.to_string(), label: Some(label.clone()), ..Self::default() }
    }
}

impl From<&Branch> for LineagePattern {
    fn from(branch: &Branch) -> Self {
        let (label, text) = (Some(branch.label().clone()), branch.to_string());
        Self { text, label, branch: Some(branch.clone()), ..Self::default() }
    }
}

impl FromStr for LineagePattern {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        Self::read(text.trim()).map_err(|reason| BadValue::new(text, "a label or version", reason))
    }
}

impl fmt::Display for LineagePattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.text)
    }
}
