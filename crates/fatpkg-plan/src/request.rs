//! What a user asks of an image.

use std::fmt;

use fatpkg_manifest::{Components, FmriPattern};

use crate::Settings;

/// What is to happen to the packages.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Goal {
    /// Have these, at their newest allowed versions, and change as little else as can be.
    Install(Vec<FmriPattern>),
    /// Have these and what they need, and nothing else.
    ExactInstall(Vec<FmriPattern>),
    /// Update these; with none, everything.
    Update(Vec<FmriPattern>),
    /// Remove these.
    Uninstall(Vec<FmriPattern>),
    /// Keep what is installed, under the request's settings.
    Keep,
}

impl Goal {
    /// As a command line would put it.
    pub(crate) fn describe(&self) -> String {
        let (verb, patterns) = match self {
            Self::Install(patterns) => ("install", patterns),
            Self::ExactInstall(patterns) => ("exact-install", patterns),
            Self::Update(patterns) => ("update", patterns),
            Self::Uninstall(patterns) => ("uninstall", patterns),
            Self::Keep => return "keep".to_owned(),
        };
        let words: String = patterns.iter().map(|pattern| format!(" {pattern}")).collect();
        format!("{verb}{words}")
    }
}

/// A change to solve for.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Request {
    /// What is to happen to the packages.
    pub goal: Goal,
    /// The settings that the image is to have, if they change.
    pub settings: Option<Settings>,
    /// Packages that must not be there afterwards.
    pub reject: Vec<FmriPattern>,
    /// Install beside the slots that a name already has, instead of in their place.
    pub keep_existing: bool,
    /// Choose as for a new image: what is installed stays only where it is chosen again.
    pub afresh: bool,
    /// Pass over patterns to update or uninstall that match nothing installed.
    pub ignore_missing: bool,
    /// Also remove the 32-bit builds that came in for programs which have since gone.
    pub autoremove: bool,
    /// Have an image record the packages as dependencies, and not as asked for by name.
    pub automatic: bool,
    /// The components that patterns of the goal stand for. A pattern that is not here stands for whole packages.
    pub components: Vec<(FmriPattern, Components)>,
}

impl From<Goal> for Request {
    fn from(goal: Goal) -> Self {
        Self {
            goal,
            settings: None,
            reject: Vec::new(),
            keep_existing: false,
            afresh: false,
            ignore_missing: false,
            autoremove: false,
            automatic: false,
            components: Vec::new(),
        }
    }
}

/// As a command line would put it, except for the settings.
impl fmt::Display for Request {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.goal.describe())?;
        for (pattern, components) in self.components.iter().filter(|(_, components)| !components.is_all()) {
            write!(f, " {pattern}:{components}")?;
        }
        for pattern in &self.reject {
            write!(f, " --reject {pattern}")?;
        }
        if self.keep_existing {
            write!(f, " --keep-existing")?;
        }
        Ok(())
    }
}
