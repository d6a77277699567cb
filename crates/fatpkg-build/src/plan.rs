//! What is missing, and in which order to build it.

use std::collections::BTreeMap;
use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use fatpkg_flavor::Flavor;
use fatpkg_image::{Image, Need, Outside, Recipe, View};
use fatpkg_manifest::text::suggestion;
use fatpkg_manifest::{Fmri, Manifest, Version, canover};

use crate::options::{Choices, sense};
use crate::{BuildError, Result, check};

const MAX_DEPTH: usize = 200;

/// A package to build: `NAME`, `NAME@VERSION`, or either with options, as in `NAME[ssl,!gtk]`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Wish {
    name: String,
    version: Option<String>,
    options: BTreeMap<String, bool>,
}

impl FromStr for Wish {
    type Err = BuildError;

    fn from_str(text: &str) -> Result<Self> {
        let malformed = || BuildError::Refused("expected NAME, NAME@VERSION or NAME[OPTION,!OPTION]".into());
        let (package, options) = text.split_once('[').unwrap_or((text, "]"));
        let options = options.strip_suffix(']').ok_or_else(malformed)?.split(',').map(str::trim);
        let options = options.filter(|it| !it.is_empty()).map(sense).map(|(name, is_on)| (name.to_owned(), is_on));
        let (name, version) = package.split_once('@').map_or((package, None), |it| (it.0, Some(it.1.to_owned())));
        Ok(Self { name: name.to_owned(), version, options: options.collect() })
    }
}

/// Where a build finds something that it needs.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Supply {
    /// The directory of a package that is installed, or is to be before the build.
    Image(PathBuf),
    Outside(PathBuf),
    /// An earlier job, by its number.
    Job(usize),
}

/// A need, and what meets it.
#[derive(Clone, Debug)]
pub(crate) struct Met {
    pub(crate) need: Need,
    pub(crate) supply: Supply,
    /// The version that the package will require, at least.
    pub(crate) version: Option<Version>,
}

/// One package to build.
#[derive(Clone, Debug)]
pub struct Job {
    pub(crate) recipe: Recipe,
    pub(crate) version: Version,
    pub(crate) choices: Choices,
    pub(crate) needs: Vec<Met>,
    flavor: Flavor,
    is_wished: bool,
}

impl Job {
    /// Its options, as a flavor.
    pub fn flavor(&self) -> &Flavor {
        &self.flavor
    }

    /// Whether it was asked for, rather than needed by another.
    pub fn is_wished(&self) -> bool {
        self.is_wished
    }

    /// The name of its directory in the workshop.
    pub(crate) fn directory(&self) -> String {
        format!("{}-{}", self.recipe.name.replace('/', "_"), self.recipe.version)
    }
}

impl fmt::Display for Job {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}@{}", self.recipe.name, self.recipe.version)?;
        if self.flavor.is_empty() { Ok(()) } else { write!(f, "[{}]", self.flavor) }
    }
}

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
    wished: Vec<(Recipe, Choices)>,
    /// The names that are being planned, each for the one before it.
    path: Vec<String>,
    plan: Plan,
}

fn admits(need: &Need, version: &str) -> bool {
    let key = canover(version);
    need.first.as_ref().is_none_or(|it| canover(it) <= key) && need.beyond.as_ref().is_none_or(|it| key < canover(it))
}

fn spelled(need: &Need) -> String {
    let bound = |sign, version: &Option<String>| version.as_ref().map(|it| format!("{sign}{it}")).unwrap_or_default();
    format!("{}{}{}", need.name, bound(">=", &need.first), bound("<", &need.beyond))
}

fn upstream(fmri: &Fmri, settings: &Manifest) -> String {
    settings.setting("pkg.human-version").or(fmri.version().map(Version::release)).unwrap_or_default().to_owned()
}

impl Plan {
    /// Plans to build the `wishes` that are not installed with the right options, or with `force` all of them.
    pub fn new(image: &Image, wishes: &[Wish], force: bool) -> Result<Self> {
        let mut planner =
            Planner { image, outside: image.outside()?, wished: vec![], path: vec![], plan: Self::default() };
        for wish in wishes {
            let recipe = planner.recipe_for(wish)?;
            let choices = Choices::new(image, &recipe, &wish.options)?;
            if planner.wished.iter().any(|(other, _)| other.name == recipe.name) {
                return Err(BuildError::Refused(format!("{} is named twice; build one at a time", recipe.name)));
            } else if force || !planner.is_installed(&recipe, &choices.flavor()?)? {
                planner.wished.push((recipe, choices));
            }
        }
        for (recipe, _) in planner.wished.clone() {
            planner.add(recipe)?;
        }
        Ok(planner.plan)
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
    fn recipe_for(&self, Wish { name, version, .. }: &Wish) -> Result<Recipe> {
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
                Err(BuildError::Refused(format!("there is no recipe for {name}{hint}{how}")))
            }
            None => Err(BuildError::Refused(format!("the recipes for {name} are of {}", versions.join(", ")))),
        }
    }

    fn is_installed(&self, recipe: &Recipe, flavor: &Flavor) -> Result<bool> {
        for slot in self.image.state().slots_of(&recipe.name).iter().filter(|slot| slot.flavor == *flavor) {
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
            let clash = || refused(format!("it is needed, and so is {other}; build one of them first"));
            return if other.recipe.version == recipe.version { Ok(number) } else { Err(clash()) };
        } else if let Some(start) = self.path.iter().position(|name| *name == recipe.name) {
            let cycle = format!("{} -> {}", self.path[start..].join(" -> "), recipe.name);
            return Err(BuildError::Refused(format!("the recipes need each other in a cycle: {cycle}")));
        } else if self.path.len() == MAX_DEPTH {
            return Err(refused(format!("the recipes' needs go more than {MAX_DEPTH} deep")));
        }
        check::recipe(&recipe).map_err(|fault| refused(fault.message))?;
        let wished = self.wished.iter().find(|(other, _)| *other == recipe).map(|(_, choices)| choices.clone());
        let is_wished = wished.is_some();
        let choices = wished.map_or_else(|| Choices::new(self.image, &recipe, &BTreeMap::new()), Ok)?;
        let mut groups: Vec<Vec<&Need>> = Vec::new();
        for need in recipe.needs.iter().filter(|need| choices.hold(need.condition.as_ref())) {
            match groups.iter_mut().find(|group| need.choice.is_some() && group[0].choice == need.choice) {
                Some(group) => group.push(need),
                None => groups.push(vec![need]),
            }
        }
        self.path.push(recipe.name.clone());
        let needs = groups.iter().map(|group| self.meet(group)).collect::<Result<_>>()?;
        self.path.pop();
        let version = Version::from_upstream(&recipe.version).ok_or_else(|| refused("that is not a version".into()))?;
        let job = Job { flavor: choices.flavor()?, recipe, version, choices, needs, is_wished };
        if let Some(other) = self.plan.jobs.iter().find(|other| other.directory() == job.directory()) {
            return Err(BuildError::Refused(format!("{job} and {other} would share a directory; build one first")));
        }
        self.plan.jobs.push(job);
        Ok(self.plan.jobs.len() - 1)
    }

    /// Meets one of some alternatives, in the way that takes the least work.
    fn meet(&mut self, alternatives: &[&Need]) -> Result<Met> {
        let ways = [Self::by_wish, Self::by_installed, Self::by_outside, Self::by_recipe, Self::by_binary];
        for (way, need) in ways.iter().flat_map(|way| alternatives.iter().map(move |need| (way, *need))) {
            if let Some((supply, version)) = way(self, need)? {
                return Ok(Met { need: need.clone(), supply, version });
            }
        }
        let wanted: Vec<String> = alternatives.iter().map(|need| spelled(need)).collect();
        Err(BuildError::Refused(format!(
            "{} needs {}, which is not installed, supplied from outside or published, and has no recipe",
            self.path.join(" -> "),
            wanted.join(" or ")
        )))
    }

    fn by_job(&mut self, recipe: Option<Recipe>) -> Result<Way> {
        let number = recipe.map(|recipe| self.add(recipe)).transpose()?;
        Ok(number.map(|number| (Supply::Job(number), Some(self.plan.jobs[number].version.clone()))))
    }

    /// A package that needs itself, as a compiler does, must be there already.
    fn by_wish(&mut self, need: &Need) -> Result<Way> {
        let recipes = self.wished.iter().map(|it| &it.0).chain(self.plan.jobs.iter().map(|job| &job.recipe));
        let mut fitting = recipes.filter(|recipe| recipe.name == need.name && admits(need, &recipe.version));
        self.by_job(fitting.next().filter(|_| !self.path.contains(&need.name)).cloned())
    }

    fn by_recipe(&mut self, need: &Need) -> Result<Way> {
        self.by_job(self.image.recipes(&need.name)?.into_iter().find(|recipe| admits(need, &recipe.version)))
    }

    fn by_installed(&mut self, need: &Need) -> Result<Way> {
        let mut slots: Vec<_> = self.image.state().slots_of(&need.name).iter().collect();
        slots.sort_by(|a, b| b.fmri.cmp(&a.fmri));
        for slot in slots {
            if admits(need, &upstream(&slot.fmri, &self.image.manifest(&slot.fmri)?)) {
                let home = slot.home.as_ref().map_or("", |home| home.directory.as_str());
                return self.in_image(home, &slot.fmri);
            }
        }
        Ok(None)
    }

    fn by_outside(&mut self, need: &Need) -> Result<Way> {
        let found = self.outside.get(&need.name).filter(|it| it.version.as_ref().is_none_or(|it| admits(need, it)));
        let least = need.first.as_deref().and_then(Version::from_upstream);
        Ok(found.map(|outside| (Supply::Outside(outside.location.clone().into()), least)))
    }

    fn by_binary(&mut self, need: &Need) -> Result<Way> {
        let pattern = format!("/{}", need.name).parse().map_err(fatpkg_image::ImageError::from)?;
        let offered = self.image.inventory(View::All, &[pattern])?.packages;
        let selector = self.image.state().settings.selector();
        let usable = offered.iter().map(|listed| &listed.package).filter(|package| {
            let fits = admits(need, &upstream(package.fmri(), package.settings()));
            fits && !package.is_obsolete(selector) && selector.unsupported(package.settings()).is_none()
        });
        let Some(fmri) = usable.map(|package| package.fmri()).max() else { return Ok(None) };
        if !self.plan.binaries.contains(fmri) {
            self.plan.binaries.push(fmri.clone());
        }
        let home = format!("pkg/{}", fmri.brief().replace('@', "-"));
        self.in_image(if self.image.state().settings.isolated { &home } else { "" }, fmri)
    }

    fn in_image(&self, home: &str, fmri: &Fmri) -> Result<Way> {
        let directory = std::path::absolute(self.image.path().join(home))?.components().collect();
        Ok(Some((Supply::Image(directory), fmri.version().and_then(|version| version.short().parse().ok()))))
    }
}

/// What meets a need, if anything does, and at which version.
type Way = Option<(Supply, Option<Version>)>;
