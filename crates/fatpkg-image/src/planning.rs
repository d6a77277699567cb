//! From a request to a plan that this image can carry out.

use std::collections::BTreeSet;

use fatpkg_manifest::{DependKind, Fmri, FmriPattern, Kind};
use fatpkg_plan::{Goal, LIBRARY, Plan, Request, Settings, State};

use crate::aliases::merge_aliases;
use crate::apply::Survey;
use crate::catalog::Catalog;
use crate::error::{ImageError, Result};
use crate::exclude::exclude;
use crate::trust::SignatureChecker;
use crate::{Image, View, licenses};

impl Image {
    /// Solves a request, and works out what that changes. Nothing is written.
    pub fn plan(&self, request: &Request) -> Result<Plan> {
        self.check_key_files()?;
        let request = &self.without_idle_rejections(request)?;
        let mut after = fatpkg_plan::solve(&self.state, request, &self.policy()?, &Catalog::checking(self))?;
        if request.automatic {
            for slot in &mut after.slots {
                slot.manual &= self.state.slots_of(slot.fmri.name()).iter().any(|before| before.manual);
            }
        }
        self.plan_state(after)
    }

    /// A change of settings may reject a package that this image has never heard of.
    fn without_idle_rejections(&self, request: &Request) -> Result<Request> {
        let mut kept = request.clone();
        if matches!(request.goal, Goal::Keep) {
            for pattern in &request.reject {
                if self.matching_names(pattern)?.is_empty() {
                    self.warnings.add(format!("no package matches `{pattern}`, which is to be rejected"));
                    kept.reject.retain(|other| other != pattern);
                }
            }
        }
        Ok(kept)
    }

    /// Fails, with the reason, if something keeps installed packages from their newest versions. With no patterns, all
    /// are tried.
    pub fn check_upgradable(&self, patterns: &[FmriPattern]) -> Result<()> {
        let mut newest = Vec::new();
        for listed in self.inventory(View::Upgradable, patterns)?.packages {
            let name = listed.package.fmri().name();
            // A package that was asked for at some version is not held back by being there.
            if !patterns.iter().any(|pattern| pattern.version().is_some() && pattern.matches_name(name)) {
                newest.push(format!("/{name}@latest").parse()?);
            }
        }
        if !newest.is_empty() {
            fatpkg_plan::solve(&self.state, &Goal::Update(newest).into(), &self.policy()?, &Catalog::checking(self))?;
        }
        Ok(())
    }

    pub(crate) fn check_key_files(&self) -> Result<()> {
        for path in self.config.properties.get("key-files") {
            if self.root.resolve(path)?.is_none() {
                return Err(ImageError::KeyFileMissing(path.clone()));
            }
        }
        Ok(())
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
        let mut request = Request::from(Goal::Uninstall(patterns));
        request.autoremove = true;
        self.plan(&request)
    }

    pub(crate) fn plan_state(&self, after: State) -> Result<Plan> {
        let mut plan = Plan::new(self.state.clone(), after, &Catalog::checking(self))?;
        self.keep_libraries_linked(&mut plan)?;
        exclude(&self.config.properties, &mut plan)?;
        self.refuse_lockout(&plan)?;
        merge_aliases(self, &mut plan)?;
        self.check_installed_signatures(&plan)?;
        licenses::check_total_size(&plan)?;
        Survey::check(self, &plan)?;
        self.warn_of_lost_libraries(&plan);
        Ok(plan)
    }

    /// A new package meets the signature policy when its manifest is fetched. An installed one may be older than the
    /// policy, so it meets it whenever it is to deliver more. No removal is held up, even one that uncovers something.
    fn check_installed_signatures(&self, plan: &Plan) -> Result<()> {
        let is_installed = |fmri: &Fmri| self.state.slots_of(fmri.name()).iter().any(|slot| slot.fmri == *fmri);
        let delivering: BTreeSet<&Fmri> = plan.deliveries.iter().map(|delivery| &delivery.slot.fmri).collect();
        let chooses_mediation = plan.before.settings.mediators != plan.after.settings.mediators;
        let paths = plan.paths.iter().filter_map(|change| change.to.as_ref()?.claim());
        let mut packages: BTreeSet<Fmri> = BTreeSet::new();
        for claim in paths.chain(plan.accounts.iter().filter_map(|change| change.to.as_ref())) {
            if is_installed(&claim.package)
                && !packages.contains(&*claim.package)
                && (chooses_mediation || delivering.contains(&*claim.package))
            {
                packages.insert((*claim.package).clone());
            }
            // A file in an isolated package's `so/` is its library's.
            if plan.after.settings.isolated
                && claim.action.kind() == Kind::File
                && let Some(library) = claim.action.get(LIBRARY)
                && delivering.contains(&*claim.package)
            {
                packages.insert(library.parse()?);
            }
        }
        let checker = SignatureChecker::of(self);
        for fmri in packages.iter().filter(|fmri| is_installed(fmri)) {
            checker.check(fmri, &self.bin.manifest(fmri)?.unwrap_or_default())?;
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

    /// The names that installed packages have optional dependencies on.
    pub fn optionally_used(&self) -> Result<BTreeSet<String>> {
        let dependencies = self.dependencies()?.into_iter().map(|(_, dependency)| dependency);
        let optional = dependencies.filter(|dependency| dependency.kind == DependKind::Optional);
        Ok(optional.flat_map(|dependency| dependency.targets).map(|target| target.name().to_owned()).collect())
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
