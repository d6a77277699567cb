//! Sets of candidates, as dependencies and requests describe them.

use std::collections::BTreeSet;
use std::fmt::{self, Display};

use fatpkg_flavor::WordSize;
use fatpkg_manifest::{Fmri, Version};

use super::candidates::Candidate;
use super::groups::is_exactly;

/// Which candidates of a slot will do.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum VersionSpec {
    Any,
    /// Those that match the patterns that named the slot.
    Requested,
    /// Not obsolete, and at least this version.
    Present(Option<Version>),
    AtLeast(Version),
    Within(Version),
    /// Older than this version, or with none, absent.
    Below(Option<Version>),
    /// Just what a group pins.
    Pinned(Fmri),
    /// Those of another set whose flavor has what is needed.
    With(Box<VersionSpec>, FlavorNeeds),
}

/// What a dependency needs that not every flavor may have.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct FlavorNeeds {
    pub(super) components: BTreeSet<String>,
    pub(super) word_size: Option<WordSize>,
}

impl VersionSpec {
    pub(super) fn with(self, needs: FlavorNeeds) -> Self {
        if needs == FlavorNeeds::default() { self } else { Self::With(Box::new(self), needs) }
    }

    pub(super) fn admits(&self, candidate: &Candidate) -> bool {
        let Some(version) = candidate.package.fmri().version() else { return false };
        let reaches = |minimum: &Option<Version>| minimum.as_ref().is_none_or(|it| version.is_at_least(it));
        match self {
            Self::Any => true,
            Self::Requested => candidate.requested,
            Self::Present(minimum) => !candidate.obsolete && reaches(minimum),
            Self::AtLeast(minimum) => version.is_at_least(minimum),
            Self::Within(bound) => version.is_within(bound),
            Self::Below(limit) => candidate.obsolete || !reaches(limit),
            Self::Pinned(pinned) => is_exactly(candidate.package.fmri(), pinned),
            Self::With(spec, needs) => {
                spec.admits(candidate)
                    && candidate.lacking(&needs.components).next().is_none()
                    && needs.word_size.is_none_or(|size| candidate.flavor.suits(size))
            }
        }
    }
}

impl Display for VersionSpec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Any | Self::Present(None) => f.write_str("(any version)"),
            Self::Requested => f.write_str("(as requested)"),
            Self::Present(Some(version)) | Self::AtLeast(version) => write!(f, ">= {}", version.without_build()),
            Self::Within(version) => write!(f, "= {}", version.without_build()),
            Self::Below(Some(version)) => write!(f, "< {}", version.without_build()),
            Self::Below(None) => f.write_str("(absent)"),
            Self::Pinned(pinned) => write!(f, "= {}", pinned.without_build()),
            Self::With(spec, needs) => write!(f, "{spec}{needs}"),
        }
    }
}

impl Display for FlavorNeeds {
    /// To follow a name, as in ` (32-bit) with devel, runtime`.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(size) = self.word_size {
            write!(f, " ({size})")?;
        }
        if !self.components.is_empty() {
            write!(f, " with {}", Vec::from_iter(self.components.iter().map(String::as_str)).join(", "))?;
        }
        Ok(())
    }
}
