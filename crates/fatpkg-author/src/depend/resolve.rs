//! From the files that packages need to the packages that deliver them.
//!
//! Each combination of variants and flavor is resolved on its own, and equal results are then tagged together.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};

use fatpkg_flavor::Flavor;
use fatpkg_manifest::{Action, Dependency, Fmri, Kind, Manifest, Problem, Selector, Variants, attr};

use super::combine::{self, PATH_ID};
use super::delivered::{Delivered, Entry, Route};
use super::need::{DEBUG_PREFIX, FILE, FULL_PATH, PATH, REASON, TYPE, VIA_LINKS, candidates, is_need};
use crate::cases::{Case, Cases, Declared, can_coexist, declared_variants, flavor_tags, flavors_of};
use crate::cases::{undeclared_tags, values_to_try};

struct Package<'a> {
    fmri: Fmri,
    manifest: &'a Manifest,
    variants: Declared,
    flavors: Vec<Flavor>,
    is_installed: bool,
}

impl Package<'_> {
    /// The FMRI that a dependency on it names.
    fn target(&self) -> String {
        let stem = if self.is_installed { format!("pkg:/{}", self.fmri.name()) } else { self.fmri.stem() };
        self.fmri.version().map_or_else(|| stem.clone(), |version| format!("{stem}@{}", version.short()))
    }
}

/// The packages that dependencies may resolve to.
#[derive(Default)]
pub struct Resolver<'a> {
    packages: Vec<Package<'a>>,
    delivered: Delivered<'a>,
    /// The values that any package declares for each variant.
    variants: Declared,
}

/// A package's dependencies.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Resolved {
    /// Those that were found and those that were written by hand, sorted.
    pub dependencies: Vec<Action>,
    /// What may be wrong.
    pub warnings: Vec<Problem>,
    /// What could not be resolved.
    pub errors: Vec<Problem>,
}

impl Resolved {
    /// Removes the attributes that say how each dependency was found.
    pub fn strip_reasons(&mut self) {
        for action in &mut self.dependencies {
            action.retain(|name, _| !name.starts_with(DEBUG_PREFIX));
        }
    }
}

fn untagged(action: &Action) -> Action {
    let mut action = action.clone();
    action.retain(|name, _| !attr::selects_build(name));
    action
}

impl<'a> Resolver<'a> {
    /// Adds a package that is being built. These are tried first.
    pub fn add_built(&mut self, fmri: Fmri, manifest: &'a Manifest) {
        self.add(fmri, manifest, false);
    }

    /// Adds an installed package, unless one of its name was added as being built.
    pub fn add_installed(&mut self, fmri: Fmri, manifest: &'a Manifest) {
        if !self.packages.iter().any(|package| !package.is_installed && package.fmri.name() == fmri.name()) {
            self.add(fmri, manifest, true);
        }
    }

    fn add(&mut self, fmri: Fmri, manifest: &'a Manifest, is_installed: bool) {
        let (variants, flavors) = (declared_variants(manifest), flavors_of(manifest, &Variants::default()));
        for (name, values) in &variants {
            self.variants.entry(name.clone()).or_default().extend(values.iter().cloned());
        }
        self.delivered.add(self.packages.len(), manifest);
        self.packages.push(Package { fmri, manifest, variants, flavors, is_installed });
    }

    /// The dependencies of the package `fmri`, whose manifest holds the output of [`Generator`](super::Generator).
    pub fn resolve(&self, fmri: &Fmri, manifest: &Manifest) -> Resolved {
        let mut result = Resolved::default();
        let mut declared = self.variants.clone();
        declared.extend(declared_variants(manifest));
        let (needs, written): (Vec<&Action>, Vec<&Action>) = manifest.of_kind(Kind::Depend).partition(|it| is_need(it));
        for action in manifest.of_kind(Kind::Depend) {
            result.errors.extend(undeclared_tags(action, &declared).map(|fault| action.problem(fault)));
        }
        result.errors.extend(written.iter().filter_map(|action| Dependency::try_from(*action).err()));
        let cases = match Cases::new(manifest, &self.variants_that_matter(manifest, &needs, &declared)) {
            Ok(cases) => cases,
            Err(message) => {
                result.errors.push(Problem { origin: None, message: format!("{fmri}: {message}") });
                return Resolved { dependencies: written.into_iter().cloned().collect(), ..result };
            }
        };
        let mut merged: BTreeMap<_, (Action, BTreeSet<_>, BTreeSet<usize>)> = BTreeMap::new();
        let mut unmet = vec![BTreeSet::new(); needs.len()];
        let mut diagnostics = combine::Diagnostics::default();
        for (number, case) in cases.0.iter().enumerate() {
            let mut found: Vec<Action> = written.iter().filter(|it| case.admits(it)).map(|it| untagged(it)).collect();
            for (need, unmet) in needs.iter().zip(&mut unmet).filter(|(need, _)| case.admits(need)) {
                let routes = self.routes(need, case, manifest);
                if routes.is_empty() {
                    unmet.insert(number);
                }
                diagnostics.warnings.extend(self.flavor_without(&routes, case, manifest));
                found.extend(self.dependencies_for(need, &routes));
            }
            for mut action in combine::simplify(found, fmri, &mut diagnostics) {
                let reasons = action.attributes().filter(|(name, _)| name.starts_with(DEBUG_PREFIX));
                let reasons: Vec<_> = reasons.map(|(name, value)| (name.to_owned(), value.to_owned())).collect();
                action.retain(|name, _| !name.starts_with(DEBUG_PREFIX));
                let [kind, predicate] = [attr::TYPE, attr::PREDICATE].map(|name| action.get(name).map(str::to_owned));
                let targets: Vec<String> = action.values(attr::FMRI).map(str::to_owned).collect();
                let entry = merged.entry((kind, predicate, targets, action.to_string()));
                let (_, all_reasons, all_cases) = entry.or_insert_with(|| (action, BTreeSet::new(), BTreeSet::new()));
                all_reasons.extend(reasons);
                all_cases.insert(number);
            }
        }
        for (mut action, reasons, chosen) in merged.into_values() {
            for (name, value) in reasons.iter() {
                action.add(name, value);
            }
            let tagged = |tags: Vec<(&str, &str)>| tags.iter().fold(action.clone(), |it, tag| it.with(tag.0, tag.1));
            result.dependencies.extend(cases.tags_for(&chosen).into_iter().map(tagged));
        }
        // What its tags keep out of every case is still the author's to remove.
        let unreachable = written.into_iter().filter(|action| cases.admitting(action).next().is_none());
        result.dependencies.extend(unreachable.cloned());
        for (need, unmet) in needs.iter().zip(unmet).filter(|(_, unmet)| !unmet.is_empty()) {
            result.errors.push(need.problem(unresolved(need, &cases.describe(&unmet))));
        }
        let about = |message| Problem { origin: None, message: format!("{}: {message}", fmri.name()) };
        result.warnings.extend(diagnostics.warnings.into_iter().map(about));
        result.errors.extend(diagnostics.errors.into_iter().map(about));
        result
    }

    /// The variants that tag the package's dependencies or anything that could meet them, with the values to try.
    fn variants_that_matter(&self, manifest: &Manifest, needs: &[&Action], declared: &Declared) -> Declared {
        let tags = RefCell::new(BTreeSet::new());
        let note = |entry: Entry<'a>| {
            let supported = self.packages[entry.package].variants.iter();
            let supported = supported.flat_map(|(name, values)| Some((name.as_str(), values.first()?.as_str())));
            tags.borrow_mut().extend(entry.action.variant_tags().chain(supported));
            true
        };
        // The search is run only for the entries that it passes.
        for need in needs {
            self.delivered.routes(need, &note);
        }
        let own = manifest.of_kind(Kind::Depend).flat_map(Action::variant_tags);
        values_to_try(tags.into_inner().into_iter().chain(own), declared)
    }

    /// The ways to meet `need` in one case. Installed files count only where no package that is being built has one.
    fn routes(&self, need: &Action, case: &Case, own: &Manifest) -> Vec<Route<'a>> {
        let is_there = |entry: Entry<'a>| {
            let package = &self.packages[entry.package];
            let supports = |(name, value)| package.variants.get(name).is_none_or(|values| values.contains(value));
            let tags = flavor_tags(entry.action);
            let flavors = if tags.is_empty() { &package.flavors } else { &tags };
            if std::ptr::eq(package.manifest, own) {
                case.admits(entry.action)
            } else {
                case.variants.iter().all(supports)
                    && Selector::partial(&case.variants).admits(entry.action)
                    && flavors.iter().any(|flavor| can_coexist(flavor, &case.flavor))
            }
        };
        let mut routes = self.delivered.routes(need, &is_there);
        let is_built = |route: &Route<'_>| !self.packages[route.file.package].is_installed;
        if routes.iter().any(is_built) {
            routes.retain(is_built);
        }
        routes
    }

    /// A dependency cannot ask for a flavor, so this warns if a machine could take one that lacks the file.
    fn flavor_without(&self, routes: &[Route<'_>], case: &Case, own: &Manifest) -> Option<String> {
        let Entry { package: number, action } = routes.first()?.file;
        let package = &self.packages[number];
        if std::ptr::eq(package.manifest, own) {
            return None;
        }
        let is_lacking = |flavor: &&Flavor| {
            let selector = Selector::any().flavor(flavor);
            let is_whole = |route: &Route<'_>| {
                let entries = route.links.iter().map(|(link, _)| link).chain([&route.file]);
                entries.filter(|entry| entry.package == number).all(|entry| selector.admits(entry.action))
            };
            !routes.iter().any(is_whole) && can_coexist(flavor, &case.flavor)
        };
        let flavor = package.flavors.iter().find(is_lacking)?;
        Some(format!("it needs {}, which the flavor [{flavor}] of {} lacks", action.key(), package.fmri.name()))
    }

    /// A dependency on the packages that have the file, and one on each package with a link on the way to it.
    fn dependencies_for(&self, need: &Action, routes: &[Route<'_>]) -> Vec<Action> {
        let target = |entry: &Entry<'_>| self.packages[entry.package].target();
        let mut base = untagged(need).with(PATH_ID, &candidates(need).join(":"));
        base.retain(|name, _| !matches!(name, attr::FMRI | attr::TYPE | FILE | PATH | FULL_PATH));
        let targets: BTreeSet<String> = routes.iter().map(|route| target(&route.file)).collect();
        let (mut on_file, mut dependencies) = (combine::requiring(base.clone(), &targets), Vec::new());
        base.set(TYPE, "link");
        for Route { file, links } in routes {
            on_file.add(FILE, file.action.key());
            if !links.is_empty() {
                let via: Vec<&str> = links.iter().map(|(_, path)| path.as_str()).collect();
                on_file.add(VIA_LINKS, &via.join(":"));
            }
            let next = links.iter().skip(1).map(|(link, _)| link).chain([file]);
            for ((link, path), next) in links.iter().zip(next).filter(|((link, _), next)| link.package != next.package)
            {
                let conditional = base.clone().with(attr::TYPE, "conditional").with(attr::PREDICATE, &target(next));
                dependencies.push(conditional.with(attr::FMRI, &target(link)).with(FILE, path));
            }
        }
        if !routes.is_empty() {
            dependencies.push(on_file);
        }
        dependencies
    }
}

fn unresolved(need: &Action, cases: &str) -> String {
    let list = |name| need.values(name).map(|value| if value.is_empty() { "/" } else { value }).collect::<Vec<_>>();
    let wanted = match need.get(FULL_PATH) {
        Some(_) => list(FULL_PATH).join(" or "),
        None => format!("{} (in {})", list(FILE).join(" or "), list(PATH).join(", ")),
    };
    format!("unresolved dependency{cases}: {} needs {wanted}", need.get(REASON).unwrap_or("the package"))
}
