//! From a request to a plan that this image can carry out.

use std::collections::BTreeSet;

use fatpkg_manifest::{Fmri, Kind, Version, attr};
use fatpkg_plan::{Claim, Goal, Node, Plan, Request, Settings, State};

use crate::Image;
use crate::apply::Survey;
use crate::catalog::{Catalog, readable};
use crate::error::{ImageError, Result};

impl Image {
    /// Solves a request, and works out what that changes. Nothing is written.
    pub fn plan(&self, request: &Request) -> Result<Plan> {
        for path in self.config.properties.get("key-files") {
            if self.root.resolve(path)?.is_none() {
                return Err(ImageError::Refused(format!("`{path}`, one of the image's key-files, is missing")));
            }
        }
        self.plan_state(fatpkg_plan::solve(&self.state, request, &self.policy()?, &Catalog::checking(self))?)
    }

    /// Plans for other mediators or avoided packages, with the same packages installed.
    pub fn plan_settings(&self, settings: Settings) -> Result<Plan> {
        self.plan_state(State::new(settings, self.state.slots.clone()))
    }

    /// Removes the packages that were not asked for by name, and that no other depends on.
    pub fn plan_autoremove(&self) -> Result<Plan> {
        let mut patterns = Vec::new();
        for name in self.removable()? {
            if self.state.slots_of(name).iter().all(|slot| !slot.manual) {
                patterns.push(format!("/{name}").parse()?);
            }
        }
        self.plan(&Goal::Uninstall(patterns).into())
    }

    pub(crate) fn plan_state(&self, after: State) -> Result<Plan> {
        let mut plan = Plan::new(self.state.clone(), after, &Catalog::checking(self))?;
        self.exclude(&mut plan)?;
        self.refuse_lockout(&plan)?;
        Survey::check(self, &plan)?;
        Ok(plan)
    }

    fn exclude(&self, plan: &mut Plan) -> Result<()> {
        let (is_excluded, policy) =
            (self.config.properties.excluder()?, self.config.properties.effective("exclude-policy"));
        let excluded = plan.paths.extract_if(.., |change| {
            is_excluded(change.path.as_str())
                || matches!(&change.to, Some(Node::Hardlink(_, file)) if is_excluded(file.as_str()))
        });
        let delivered = excluded.filter(|change| change.to.as_ref().is_some_and(|node| node.claim().is_some()));
        let paths: Vec<String> = delivered.map(|change| change.path.to_string()).collect();
        match policy {
            "reject" if !paths.is_empty() => {
                return Err(ImageError::Refused(format!("exclude-patterns forbids:\n  {}", paths.join("\n  "))));
            }
            "warn" => plan.excluded = paths,
            _ => {}
        }
        Ok(())
    }

    /// Selects what a listed package delivers, or would.
    pub fn selector_for<'a>(&'a self, listed: &'a crate::Listed) -> fatpkg_manifest::Selector<'a> {
        let settings = &self.state.settings;
        listed
            .slot
            .as_ref()
            .map_or_else(|| settings.selector().flavor(&listed.flavor), |slot| settings.selector_for(slot))
    }

    /// The release notes that a plan brings.
    pub fn release_notes(&self, plan: &Plan) -> Result<Vec<String>> {
        let mut notes = Vec::new();
        for claim in plan.deliveries.iter().flat_map(|delivery| &delivery.claims) {
            if claim.action.kind() == Kind::File
                && claim.action.values(attr::RELEASE_NOTE).any(|it| self.is_news(claim, it))
            {
                notes.push(readable(&self.origins.text(&claim.package, &claim.action)?));
            }
        }
        Ok(notes)
    }

    /// Whether the image has an older version of the package that a note is about.
    fn is_news(&self, note: &Claim, about: &str) -> bool {
        let Ok(about) = about.parse::<Fmri>() else { return false };
        let is_self = about.name() == "feature/pkg/self";
        let installed = self.state.slots_of(if is_self { note.package.name() } else { about.name() });
        match about.version() {
            Some(version) if is_self && Version::short(version) == "0" => installed.is_empty(),
            Some(version) => installed.iter().filter_map(|it| it.fmri.version()).any(|it| !it.is_at_least(version)),
            None => false,
        }
    }

    /// How many bytes this user may still write to the file system of the image's root.
    pub fn space_available(&self) -> Option<u64> {
        rustix::fs::statvfs(self.path()).ok().map(|stat| stat.f_bavail.saturating_mul(stat.f_frsize))
    }

    /// The installed packages that no other depends on.
    pub fn removable(&self) -> Result<BTreeSet<&str>> {
        let mut names: BTreeSet<&str> = self.state.slots.iter().map(|slot| slot.fmri.name()).collect();
        for (_, dependency) in self.dependencies()? {
            let applies = dependency.predicate.as_ref().is_none_or(|it| !self.state.slots_of(it.name()).is_empty());
            if applies && dependency.kind.brings_in() {
                for target in &dependency.targets {
                    names.remove(target.name());
                }
            }
        }
        Ok(names)
    }

    /// Every dependency of every installed package.
    pub fn dependencies(&self) -> Result<Vec<(&Fmri, fatpkg_manifest::Dependency)>> {
        let mut all = Vec::new();
        for slot in &self.state.slots {
            let own = self.package_in(slot)?.dependencies(self.state.settings.selector_for(slot))?;
            all.extend(own.into_iter().map(|dependency| (&slot.fmri, dependency)));
        }
        Ok(all)
    }
}
