//! The avoid list: packages that group dependencies do not bring in.

use std::collections::BTreeSet;

use fatpkg_manifest::{DependKind, FmriPattern};
use fatpkg_plan::Plan;

use crate::error::{ImageError, Result};
use crate::image::Image;

impl Image {
    /// The names of the installed packages that have a group dependency on `name`.
    pub fn groups_with(&self, name: &str) -> Result<BTreeSet<&str>> {
        let mut groups = BTreeSet::new();
        for (owner, dependency) in self.dependencies()? {
            if matches!(dependency.kind, DependKind::Group | DependKind::GroupAny)
                && dependency.targets.iter().any(|target| target.name() == name)
            {
                groups.insert(owner.name());
            }
        }
        Ok(groups)
    }

    /// Puts packages on the avoid list. None of them may be installed.
    pub fn plan_avoid(&self, patterns: &[FmriPattern]) -> Result<Plan> {
        let mut settings = self.state.settings.clone();
        for pattern in patterns {
            for name in self.resolve_names(pattern)? {
                if !self.state.slots_of(&name).is_empty() {
                    return Err(ImageError::AvoidInstalled(name));
                }
                settings.avoided.insert(name);
            }
        }
        self.plan_settings(settings)
    }

    /// Takes packages off the avoid list, unless that would leave an installed group without a member.
    pub fn plan_unavoid(&self, patterns: &[FmriPattern]) -> Result<Plan> {
        let mut settings = self.state.settings.clone();
        for pattern in patterns {
            let names: Vec<String> = settings.avoided.extract_if(.., |name| pattern.matches_name(name)).collect();
            if names.is_empty() {
                return Err(ImageError::NotAvoided(pattern.to_string()));
            }
            for name in names {
                if self.state.slots_of(&name).is_empty()
                    && let Some(group) = self.groups_with(&name)?.pop_first()
                {
                    return Err(ImageError::UnavoidGroupMember { group: group.to_owned(), name });
                }
            }
        }
        self.plan_settings(settings)
    }
}
