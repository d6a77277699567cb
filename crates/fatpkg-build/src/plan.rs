//! What is missing, and in which order to build it.

use std::collections::BTreeMap;
use std::sync::Arc;

use fatpkg_image::{Image, Need, Outside, Recipe, View};
use fatpkg_manifest::attr::setting;
use fatpkg_manifest::text::suggestion;
use fatpkg_manifest::{Fmri, Manifest, Version, canover};
use tracing::debug;

use crate::error::{BuildError, Result};
use crate::installed::{self, Closure, Installed};
use crate::job::{Job, Provider, ResolvedNeed};
use crate::options::OptionSet;
use crate::request::{BuildRequest, Install};
use crate::{check, homes};

const MAX_DEPTH: usize = 200;

/// What to install, and then what to build.
#[derive(Clone, Debug, Default)]
pub struct Plan {
    binaries: Vec<Fmri>,
    jobs: Vec<Job>,
}

struct Planner<'a> {
    image: &'a Image,
    outside: BTreeMap<String, Outside>,
    /// The recipes that were asked for, and with which options.
    requested: Vec<(Recipe, OptionSet)>,
    /// The names that are being planned, each for the one before it.
    path: Vec<String>,
    plan: Plan,
}

fn admits(need: &Need, version: &str) -> bool {
    let key = canover(version);
    need.first.as_ref().is_none_or(|it| canover(it) <= key) && need.beyond.as_ref().is_none_or(|it| key < canover(it))
}

fn format_need(need: &Need) -> String {
    let bound = |sign, version: &Option<String>| version.as_ref().map(|it| format!("{sign}{it}")).unwrap_or_default();
    format!("{}{}{}", need.name, bound(">=", &need.first), bound("<", &need.beyond))
}

fn upstream(fmri: &Fmri, settings: &Manifest) -> String {
    settings.setting(setting::HUMAN_VERSION).or(fmri.version().map(Version::release)).unwrap_or_default().to_owned()
}

impl Plan {
    /// Plans to build the `requests` that are not installed with the right options, or with `force` all of them.
    pub fn new(image: &Image, requests: &[BuildRequest], force: bool) -> Result<Self> {
        Self::for_install(image, requests, force, Install::default())
    }

    pub(crate) fn for_install(image: &Image, requests: &[BuildRequest], force: bool, install: Install) -> Result<Self> {
        let mut planner =
            Planner { image, outside: image.outside()?, requested: vec![], path: vec![], plan: Self::default() };
        for request in requests {
            let recipe = planner.recipe_for(request)?;
            let options = OptionSet::new(image, &recipe, &request.options)?;
            if planner.requested.iter().any(|(other, _)| other.name == recipe.name) {
                return Err(BuildError::Refused(format!("{} is named twice; build one at a time", recipe.name)));
            } else if force || !planner.is_installed(&recipe, &options)? {
                planner.requested.push((recipe, options));
            } else {
                debug!(name = recipe.name, version = recipe.version, "already installed with these options");
            }
        }
        for (recipe, _) in planner.requested.clone() {
            planner.add(recipe)?;
        }
        let (mut plan, closure) = (planner.plan, Closure::new(image)?);
        for number in 0..plan.jobs.len() {
            plan.jobs[number].inputs = closure.of(&plan.jobs[number].needs, &plan.jobs)?;
        }
        if image.state().settings.isolated {
            homes::assign(image, &mut plan.jobs, install)?;
        }
        Ok(plan)
    }

    /// Published packages that the builds need and that no recipe is for. Once they are installed, plan again.
    pub fn binaries(&self) -> &[Fmri] {
        &self.binaries
    }

    /// The packages to build, each after those that it needs.
    pub fn jobs(&self) -> &[Job] {
        &self.jobs
    }
}

impl Planner<'_> {
    fn recipe_for(&self, BuildRequest { name, version, .. }: &BuildRequest) -> Result<Recipe> {
        let recipes = self.image.recipes(name)?;
        let versions: Vec<&str> = recipes.iter().map(|recipe| recipe.version.as_str()).collect();
        let is_exact = |recipe: &&Recipe| version.as_ref().is_none_or(|it| canover(it) == canover(&recipe.version));
        let is_within =
            |recipe: &&Recipe| version.as_ref().is_some_and(|it| recipe.version.starts_with(&format!("{it}.")));
        match recipes.iter().find(is_exact).or_else(|| recipes.iter().find(is_within)) {
            Some(recipe) => Ok(recipe.clone()),
            None if versions.is_empty() => {
                let names = self.image.recipe_names()?;
                let hint = suggestion(name, names.iter().map(String::as_str));
                let how = if names.is_empty() { "; load some with --recipes" } else { "" };
                Err(BuildError::NoRecipe { name: name.clone(), hint: hint + how })
            }
            None => Err(BuildError::Refused(format!("the recipes for {name} are of {}", versions.join(", ")))),
        }
    }

    fn is_installed(&self, recipe: &Recipe, options: &OptionSet) -> Result<bool> {
        for slot in self.image.state().slots_of(&recipe.name).iter().filter(|slot| options.is_flavor(&slot.flavor)) {
            if canover(&upstream(&slot.fmri, &self.image.manifest(&slot.fmri)?)) == canover(&recipe.version) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// The number of the job for `recipe`, which is added after those that it needs.
    fn add(&mut self, recipe: Recipe) -> Result<usize> {
        let refused = |fault| BuildError::Refused(format!("{}@{}: {fault}", recipe.name, recipe.version));
        if let Some(number) = self.plan.jobs.iter().position(|job| job.recipe.name == recipe.name) {
            let other = &self.plan.jobs[number];
            if other.recipe.version != recipe.version {
                return Err(refused(format!("it is needed, and so is {other}; build one of them first")));
            }
            return Ok(number);
        } else if let Some(start) = self.path.iter().position(|name| *name == recipe.name) {
            let mut names = self.path[start..].to_vec();
            names.push(recipe.name);
            return Err(BuildError::Cycle { names });
        } else if self.path.len() == MAX_DEPTH {
            return Err(refused(format!("the recipes' needs go more than {MAX_DEPTH} deep")));
        }
        check::recipe(&recipe).map_err(|fault| refused(fault.message))?;
        let requested = self.requested.iter().find(|(other, _)| *other == recipe).map(|(_, options)| options.clone());
        let is_requested = requested.is_some();
        let options = match requested {
            Some(options) => options,
            None => OptionSet::new(self.image, &recipe, &BTreeMap::new())?,
        };
        // Needs that share a `choice` are alternatives.
        let mut groups: Vec<Vec<&Need>> = Vec::new();
        for need in recipe.needs.iter().filter(|need| options.satisfies(need.condition.as_ref())) {
            match groups.iter_mut().find(|group| need.choice.is_some() && group[0].choice == need.choice) {
                Some(group) => group.push(need),
                None => groups.push(vec![need]),
            }
        }
        self.path.push(recipe.name.clone());
        let mut needs = Vec::new();
        for alternatives in &groups {
            needs.push(self.resolve(alternatives)?);
        }
        self.path.pop();
        let version = Version::from_upstream(&recipe.version).ok_or_else(|| refused("that is not a version".into()))?;
        let flavor = options.flavor(&recipe)?;
        let job = Job { flavor, recipe, version, options, needs, inputs: Vec::new(), home: None, is_requested };
        if let Some(other) = self.plan.jobs.iter().find(|other| other.directory() == job.directory()) {
            return Err(BuildError::Refused(format!("{job} and {other} would share a directory; build one first")));
        }
        debug!(%job, is_requested, "planned");
        self.plan.jobs.push(job);
        Ok(self.plan.jobs.len() - 1)
    }

    /// Meets one of some alternatives, in the way that takes the least work.
    fn resolve(&mut self, alternatives: &[&Need]) -> Result<ResolvedNeed> {
        for strategy in [Self::by_request, Self::by_installed, Self::by_outside, Self::by_recipe, Self::by_binary] {
            for &need in alternatives {
                if let Some((provider, version)) = strategy(self, need)? {
                    debug!(package = self.path.last(), need = format_need(need), ?provider, "dependency resolved");
                    return Ok(ResolvedNeed { need: need.clone(), provider, version });
                }
            }
        }
        let alternatives = alternatives.iter().map(|need| format_need(need)).collect();
        Err(BuildError::UnmetDependency { needed_by: self.path.clone(), alternatives })
    }

    fn by_job(&mut self, recipe: Option<Recipe>) -> Result<Resolution> {
        let Some(recipe) = recipe else { return Ok(None) };
        let number = self.add(recipe)?;
        Ok(Some((Provider::Job(number), Some(self.plan.jobs[number].version.clone()))))
    }

    /// A package that this run builds anyway.
    fn by_request(&mut self, need: &Need) -> Result<Resolution> {
        // A package that needs itself, as a compiler does, must be there already.
        if self.path.contains(&need.name) {
            return Ok(None);
        }
        let mut recipes = self.requested.iter().map(|it| &it.0).chain(self.plan.jobs.iter().map(|job| &job.recipe));
        let recipe = recipes.find(|recipe| recipe.name == need.name && admits(need, &recipe.version));
        self.by_job(recipe.cloned())
    }

    fn by_recipe(&mut self, need: &Need) -> Result<Resolution> {
        self.by_job(self.image.recipes(&need.name)?.into_iter().find(|recipe| admits(need, &recipe.version)))
    }

    fn by_installed(&mut self, need: &Need) -> Result<Resolution> {
        let mut fitting = Vec::new();
        for slot in self.image.state().slots_of(&need.name) {
            let manifest = self.image.manifest(&slot.fmri)?;
            if admits(need, &upstream(&slot.fmri, &manifest)) {
                fitting.push(slot);
            }
        }
        let Some(slot) = installed::newest(self.image, fitting)? else { return Ok(None) };
        Ok(in_image(Installed::in_slot(self.image, slot)?))
    }

    fn by_outside(&mut self, need: &Need) -> Result<Resolution> {
        let found = self.outside.get(&need.name).filter(|it| it.version.as_ref().is_none_or(|it| admits(need, it)));
        let least = need.first.as_deref().and_then(Version::from_upstream);
        Ok(found.map(|outside| (Provider::Outside(outside.location.clone().into()), least)))
    }

    fn by_binary(&mut self, need: &Need) -> Result<Resolution> {
        let pattern = format!("/{}", need.name).parse().map_err(fatpkg_image::ImageError::from)?;
        let available = self.image.inventory(View::All, &[pattern])?.packages;
        let selector = self.image.state().settings.selector();
        let usable = available.iter().map(|listed| &listed.package).filter(|package| {
            let fits = admits(need, &upstream(package.fmri(), package.settings()));
            fits && !package.is_obsolete(selector) && selector.unsupported(package.settings()).is_none()
        });
        let newest = usable.max_by_key(|package| package.fmri().recency(package.lineage()));
        let Some(fmri) = newest.map(|package| package.fmri()) else { return Ok(None) };
        if !self.plan.binaries.contains(fmri) {
            self.plan.binaries.push(fmri.clone());
        }
        Ok(in_image(Installed::expected(self.image, fmri)?))
    }
}

fn in_image(package: Arc<Installed>) -> Resolution {
    let version = package.fmri.version().and_then(|version| version.short().parse().ok());
    Some((Provider::Image(package), version))
}

/// What meets a need, if anything does, and at which version.
type Resolution = Option<(Provider, Option<Version>)>;
