//! The meaning of a `depend` action.

use std::fmt;
use std::str::FromStr;

use crate::parse::missing;
use crate::text::suggestion;
use crate::{Action, BadValue, Fmri, Problem, attr};

/// The types of dependency.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum DependKind {
    /// Must be installed, at this version or later.
    Require,
    /// One of several must be.
    RequireAny,
    /// If installed, must be at this version or later.
    Optional,
    /// Required while the predicate is installed.
    Conditional,
    /// If installed, must be within this version.
    Incorporate,
    /// Must not be installed at this version or later.
    Exclude,
    /// Required unless it is avoided or obsolete.
    Group,
    /// One of several is required, unless all are avoided or obsolete.
    GroupAny,
    /// If installed beforehand, must already be at this version or later.
    Origin,
    /// Concerns the parent of a linked image.
    Parent,
}

const NAMES: [(DependKind, &str); 10] = [
    (DependKind::Require, "require"),
    (DependKind::RequireAny, "require-any"),
    (DependKind::Optional, "optional"),
    (DependKind::Conditional, "conditional"),
    (DependKind::Incorporate, "incorporate"),
    (DependKind::Exclude, "exclude"),
    (DependKind::Group, "group"),
    (DependKind::GroupAny, "group-any"),
    (DependKind::Origin, "origin"),
    (DependKind::Parent, "parent"),
];

impl DependKind {
    /// Whether it can cause a package to be installed. The other kinds only restrict what may be.
    pub fn brings_in(self) -> bool {
        matches!(self, Self::Require | Self::RequireAny | Self::Conditional | Self::Group | Self::GroupAny)
    }
}

impl FromStr for DependKind {
    type Err = BadValue;

    fn from_str(word: &str) -> Result<Self, BadValue> {
        NAMES.iter().find(|(_, name)| *name == word).map(|(kind, _)| *kind).ok_or_else(|| {
            let names = NAMES.map(|(_, name)| name);
            BadValue::new(
                word,
                "a dependency type",
                format!("expected {}{}", names.join(", "), suggestion(word, names)),
            )
        })
    }
}

impl fmt::Display for DependKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(NAMES[*self as usize].1)
    }
}

/// A checked `depend` action.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Dependency {
    /// Its type.
    pub kind: DependKind,
    /// What it is on: one package, or several for the `-any` types.
    pub targets: Vec<Fmri>,
    /// What a conditional dependency waits for.
    pub predicate: Option<Fmri>,
    /// Whether an origin dependency concerns the running system rather than the image.
    pub root_image: bool,
    /// What it needs of its target.
    pub components: crate::Components,
}

impl TryFrom<&Action> for Dependency {
    type Error = Problem;

    fn try_from(action: &Action) -> Result<Self, Problem> {
        let word = action.get(attr::TYPE).ok_or_else(|| action.problem(missing(action, attr::TYPE)))?;
        let kind = word.parse().map_err(|error| action.problem(error))?;
        let fmris = |name| action.values(name).map(Fmri::from_str).collect::<Result<Vec<_>, _>>();
        let targets = fmris(attr::FMRI).map_err(|error| action.problem(error))?;
        let predicate = fmris(attr::PREDICATE).map_err(|error| action.problem(error))?.pop();
        let needed: Vec<&str> = action.values(attr::NEEDS_COMPONENT).collect();
        needed
            .iter()
            .try_for_each(|name| crate::components::check_name(name))
            .map_err(|error| action.problem(error))?;
        let components = if needed.is_empty() { crate::Components::default() } else { crate::Components::only(needed) };
        let fault = match kind {
            DependKind::Conditional if predicate.is_none() => missing(action, attr::PREDICATE),
            _ if kind != DependKind::Conditional && predicate.is_some() => {
                "only a conditional dependency has a `predicate`".into()
            }
            _ if kind != DependKind::Origin && action.has(attr::ROOT_IMAGE) => {
                "only an origin dependency has `root-image`".into()
            }
            _ if targets.len() != 1 && !matches!(kind, DependKind::RequireAny | DependKind::GroupAny) => {
                "only require-any and group-any may name several packages".into()
            }
            _ => {
                return Ok(Self { kind, targets, predicate, root_image: action.is_true(attr::ROOT_IMAGE), components });
            }
        };
        Err(action.problem(fault))
    }
}
