//! The part of a catalog that one plan can touch.
//!
//! An incorporation pins thousands of packages, and nearly every package requires it. A pin on a package that nothing in
//! a plan could bring in has no effect, so a view leaves those out, and a plan costs only as much as it could install.

use std::collections::BTreeSet;
use std::sync::{Arc, OnceLock};

use fatpkg_flavor::Flavor;
use fatpkg_manifest::attr::setting::FLAVORS;
use fatpkg_manifest::{
    Action, Dependency, Facets, Fmri, FmriPattern, ImagePath, Kind, Manifest, Problems, Selector, Variants,
};
use fatpkg_plan::{Claim, Contents, Package, Plan, PlanError, Slot, Source, SourceError};
use fatpkg_repo::CatalogEntry;
use rustc_hash::FxHashMap;

use super::trials::Trial;
use crate::fleet::Profile;
use crate::fleet::index::{CatalogIndex, plan_new_image};

/// With fewer pins than this, a manifest is quicker to read again than it is worth keeping.
const MANY_PINS: usize = 32;

/// One version's catalog entry, taken apart.
#[derive(Default)]
pub(super) struct Outline {
    /// The dependencies that can bring packages in.
    needs: Vec<(Action, Dependency)>,
    /// The lines that only restrict another package, by its name.
    pins: FxHashMap<String, String>,
    /// Every other line.
    rest: String,
    /// The manifest less its dependencies, which only the solver needs.
    manifest: OnceLock<Vec<u8>>,
}

impl Outline {
    fn of(entry: &CatalogEntry) -> Self {
        // What is malformed stays, for the solver to report.
        let Ok(parsed) = Manifest::parse(entry.fmri.name(), &entry.actions) else {
            return Self { rest: entry.actions.clone(), ..Self::default() };
        };
        let mut outline = Self::default();
        for action in parsed.actions {
            let line = format!("{action}\n");
            let dependency = if action.kind() == Kind::Depend { Dependency::try_from(&action).ok() } else { None };
            match dependency {
                Some(dependency) if dependency.kind.brings_in() => {
                    outline.rest += &line;
                    outline.needs.push((action, dependency));
                }
                Some(pin) if pin.targets.len() == 1 => {
                    *outline.pins.entry(pin.targets[0].name().to_owned()).or_default() += &line;
                }
                _ => outline.rest += &line,
            }
        }
        outline
    }

    /// What any of its flavors and components needs in a new image with these variants.
    pub(super) fn needs(&self, variants: &Variants) -> Vec<&Dependency> {
        let (variants, facets) = (variants.for_new_image(), Facets::default());
        let target = Selector::new(&variants).facets(&facets);
        self.needs.iter().filter(|(action, _)| target.admits(action)).map(|(_, dependency)| dependency).collect()
    }
}

/// The outlines of an index's entries, each made when it is first needed.
pub(super) struct Outlines<'a> {
    pub(super) index: &'a CatalogIndex<'a>,
    by_name: FxHashMap<&'a str, (&'a [CatalogEntry], Vec<OnceLock<Outline>>)>,
}

impl<'a> Outlines<'a> {
    pub(super) fn new(index: &'a CatalogIndex<'a>) -> Self {
        let mut by_name = FxHashMap::default();
        for (name, versions) in &index.by_name {
            let outlines = versions.entries.iter().map(|_| OnceLock::new()).collect();
            by_name.insert(name.as_str(), (&versions.entries[..], outlines));
        }
        Self { index, by_name }
    }

    /// Each version of a name, in the index's order.
    fn all(&self, name: &str) -> impl Iterator<Item = &Outline> {
        let pairs = self.by_name.get(name).into_iter().flat_map(|(entries, outlines)| entries.iter().zip(outlines));
        pairs.map(|(entry, outline)| outline.get_or_init(|| Outline::of(entry)))
    }

    pub(super) fn of(&self, fmri: &Fmri) -> Option<&Outline> {
        let (entries, outlines) = self.by_name.get(fmri.name())?;
        let at = entries.iter().rposition(|entry| entry.fmri == *fmri)?;
        Some(outlines[at].get_or_init(|| Outline::of(&entries[at])))
    }

    /// The view in which a trial's package has just one version and flavor, so that no other can stand in for it.
    pub(super) fn view_for<'v>(&'v self, trial: &'v Trial) -> View<'v> {
        let fmri = trial.package.fmri();
        let (mut reach, mut unexplored) = (BTreeSet::from([fmri.name()]), Vec::from_iter(self.of(fmri)));
        while let Some(outline) = unexplored.pop() {
            for target in outline.needs(&trial.variants).into_iter().flat_map(|dependency| &dependency.targets) {
                if reach.insert(target.name()) {
                    unexplored.extend(self.all(target.name()));
                }
            }
        }
        View { outlines: self, reach, offer: Offered::AllBut(trial) }
    }

    /// The view of just the newest versions, which need no names but these.
    pub(super) fn view_of_newest<'v>(&'v self, reach: BTreeSet<&'v str>) -> View<'v> {
        View { outlines: self, reach, offer: Offered::Newest }
    }
}

/// Which versions a view has.
enum Offered<'a> {
    Newest,
    /// All, but of this trial's name only its own.
    AllBut(&'a Trial),
}

pub(super) struct View<'a> {
    outlines: &'a Outlines<'a>,
    /// The names that a plan could install.
    reach: BTreeSet<&'a str>,
    offer: Offered<'a>,
}

impl View<'_> {
    pub(super) fn plan(&self, profile: &Profile) -> Result<Plan, PlanError> {
        plan_new_image(profile, &self.outlines.index.policy, self, self)
    }

    /// A package with just the pins that can matter, and with `flavor` as its only one.
    fn narrowed(&self, package: &Arc<Package>, flavor: Option<&Flavor>) -> Result<Arc<Package>, Problems> {
        let flavor = flavor.filter(|_| package.settings().setting(FLAVORS).is_some());
        let outline = self.outlines.of(package.fmri());
        let Some(outline) = outline.filter(|it| flavor.is_some() || !it.pins.is_empty()) else {
            return Ok(package.clone());
        };
        let mut text = outline.rest.clone();
        if let Some(flavor) = flavor {
            let mut parsed = Manifest::parse(package.fmri().name(), &text)?;
            parsed.actions.retain(|action| !action.sets(FLAVORS));
            parsed.actions.push(Action::setting(FLAVORS, [flavor.to_string()]));
            text = parsed.to_string();
        }
        text.extend(self.reach.iter().filter_map(|name| outline.pins.get(*name)).map(String::as_str));
        Ok(Arc::new(Package::new(package.fmri().clone(), text)?))
    }

    fn manifest(&self, fmri: &Fmri) -> Result<Vec<u8>, SourceError> {
        let read = || self.outlines.index.manifest(fmri);
        let Some(outline) = self.outlines.of(fmri).filter(|it| it.pins.len() >= MANY_PINS) else { return Ok(read()?) };
        if let Some(kept) = outline.manifest.get() {
            return Ok(kept.clone());
        }
        let bytes = read()?;
        match Manifest::read(fmri.name(), &bytes) {
            Ok(mut manifest) if manifest.actions.iter().all(|action| action.problems().is_empty()) => {
                manifest.actions.retain(|action| action.kind() != Kind::Depend);
                Ok(outline.manifest.get_or_init(|| manifest.to_string().into_bytes()).clone())
            }
            // The plan reports its faults, with their lines.
            _ => Ok(bytes),
        }
    }
}

impl Source for View<'_> {
    fn names(&self, pattern: &FmriPattern) -> Result<Vec<String>, SourceError> {
        self.outlines.index.names(pattern)
    }

    fn versions(&self, name: &str) -> Result<Vec<Arc<Package>>, SourceError> {
        let mut versions = self.outlines.index.versions(name)?;
        match self.offer {
            Offered::AllBut(trial) if trial.package.fmri().name() == name => {
                return Ok(vec![self.narrowed(&trial.package, Some(&trial.flavor))?]);
            }
            Offered::AllBut(_) => {}
            Offered::Newest => versions = Vec::from_iter(versions.pop()),
        }
        Ok(versions.iter().map(|package| self.narrowed(package, None)).collect::<Result<_, _>>()?)
    }
}

impl Contents for View<'_> {
    fn manifests(&self, packages: &[&Fmri]) -> Result<Vec<Vec<u8>>, SourceError> {
        packages.iter().map(|fmri| self.manifest(fmri)).collect()
    }

    fn neighbours(&self, slots: &[&Slot], paths: &BTreeSet<ImagePath>) -> Result<Vec<Claim>, SourceError> {
        self.outlines.index.neighbours(slots, paths)
    }
}
