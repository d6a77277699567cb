//! The part of a long history that installing or uninstalling can touch.
//!
//! While the installed incorporations stay, a package can take only the versions that they allow, and an installed one
//! moves only if some dependency is at stake. So the solver is first given just that much, which is read without the
//! rest. If that has no solution, it is given everything.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use fatpkg_manifest::attr::setting;
use fatpkg_manifest::{DependKind, Dependency, Fmri, Version};
use rustc_hash::{FxHashMap, FxHashSet};
use tracing::debug;

use super::context::{Context, SlotRequest};
use super::members::is_membership;
use crate::{Goal, Package};

impl Context<'_> {
    /// Hides the versions that are out of the request's scope, and says whether it did.
    pub(super) fn narrow_to_scope(&mut self) -> bool {
        let request = self.request;
        let is_local = matches!(request.goal, Goal::Install(_) | Goal::Uninstall(_))
            && !request.keep_existing
            && self.settings.variants == self.state.settings.variants
            && self.policy.label_path.is_empty()
            && self.slots.values().all(|slots| slots.len() == 1);
        if !is_local {
            return false;
        }
        let Some(versions) = Scope::find(self) else { return false };
        debug!(names = versions.len(), versions = versions.values().map(Vec::len).sum::<usize>(), "narrowed");
        self.offer_only(versions);
        true
    }
}

type Versions = FxHashMap<String, Vec<Arc<Package>>>;

/// Its methods give `None` where the whole catalog has to decide, or to report an error.
struct Scope<'c, 'a> {
    context: &'c Context<'a>,
    /// What the incorporations that stay allow of each name.
    bounds: FxHashMap<String, Vec<Version>>,
    /// The installed packages that have no reason to move.
    settled: FxHashMap<&'a str, Arc<Package>>,
    /// The versions that every other name in scope could take.
    open: Versions,
    /// What the solver is to see.
    offered: Versions,
}

impl<'c, 'a> Scope<'c, 'a> {
    fn find(context: &'c Context<'a>) -> Option<Versions> {
        let (bounds, settled, open, offered) = Default::default();
        let mut scope = Self { context, bounds, settled, open, offered };
        let mut standing = scope.read_installed()?;
        scope.bind(&standing)?;
        standing.retain(|(_, dependency)| dependency.kind != DependKind::Incorporate);
        let named = context.slots.iter().filter(|(_, slots)| slots.iter().any(SlotRequest::is_named));
        let mut unexplored: Vec<String> = named.map(|(name, _)| name.clone()).collect();
        loop {
            while let Some(name) = unexplored.pop() {
                if !scope.open.contains_key(&name) {
                    scope.open_name(name, &mut unexplored)?;
                }
            }
            standing.retain(|(name, _)| scope.settled.contains_key(name));
            for (name, dependency) in standing.iter().filter(|(_, dependency)| !scope.always_holds(dependency)) {
                if is_membership(dependency) {
                    // Any version of a member will do, so another version of the group would do no better.
                    unexplored.extend(dependency.targets.iter().map(|target| target.name().to_owned()));
                } else {
                    unexplored.push((*name).to_owned());
                }
            }
            unexplored.retain(|name| !scope.open.contains_key(name));
            if unexplored.is_empty() {
                return Some(scope.offered);
            }
        }
    }

    /// Takes every installed package to be settled. Gives the dependencies of those that remain.
    fn read_installed(&mut self) -> Option<Vec<(&'a str, Dependency)>> {
        let (context, mut standing) = (self.context, Vec::new());
        for slot in &context.state.slots {
            let name = slot.fmri.name();
            let package = context.source.versions_among(name, &BTreeSet::from([slot.fmri.clone()])).ok()?.pop()?;
            if !is_plain(&package) || !context.supports(&package) {
                return None;
            }
            self.offered.insert(name.to_owned(), vec![package.clone()]);
            if context.is_rejected(name) {
                continue;
            }
            let actions = package.depend_actions().ok()?;
            standing.extend(actions.select(context.settings.selector()).ok()?.into_iter().map(|it| (name, it)));
            let may_not_count = context.settings.avoided.contains(name) || actions.vary_by_component();
            if may_not_count && package.may_have(DependKind::Incorporate) {
                return None;
            }
            self.settled.insert(name, package);
        }
        Some(standing)
    }

    /// Takes the bounds from the installed incorporations, if there are any and all of them stay.
    fn bind(&mut self, standing: &[(&'a str, Dependency)]) -> Option<()> {
        let context = self.context;
        let mut unbound: BTreeMap<&str, Vec<&Fmri>> = BTreeMap::new();
        for (name, dependency) in standing.iter().filter(|(_, it)| it.kind == DependKind::Incorporate) {
            unbound.entry(name).or_default().extend(&dependency.targets);
        }
        let targets = standing.iter().flat_map(|(_, dependency)| &dependency.targets);
        let versioned: FxHashSet<&str> = targets.filter(|it| it.version().is_some()).map(Fmri::name).collect();
        loop {
            let mut staying = Vec::new();
            for &name in unbound.keys() {
                // See `install_holds`. One that is meant to move along stays if those that stay leave it nowhere to go.
                let package = self.settled.get(name)?;
                let is_stuck = || {
                    let is_way_out = |fmri: &Fmri| fmri != package.fmri() && self.is_within_bounds(fmri);
                    context.source.fmris(name).is_ok_and(|fmris| !fmris.iter().any(is_way_out))
                };
                if !versioned.contains(name) || context.unlifted_hold(package).is_some() || is_stuck() {
                    staying.push(name);
                }
            }
            if staying.is_empty() {
                return None;
            }
            for target in staying.iter().filter_map(|name| unbound.remove(name)).flatten() {
                self.bounds.entry(target.name().to_owned()).or_default().extend(target.version().cloned());
            }
            if unbound.is_empty() {
                return Some(());
            }
        }
    }

    fn is_within_bounds(&self, fmri: &Fmri) -> bool {
        let mut bounds = self.bounds.get(fmri.name()).into_iter().flatten();
        fmri.version().is_some_and(|own| bounds.all(|bound| own.is_within(bound)))
    }

    /// Reads the versions that a name could take, and adds the names that they could bring in or move to `unexplored`.
    fn open_name(&mut self, name: String, unexplored: &mut Vec<String>) -> Option<()> {
        let context = self.context;
        let slot = &context.slots_of(&name)[0];
        let installed = self.settled.remove(name.as_str());
        if installed.as_ref().is_some_and(|package| package.may_have(DependKind::Incorporate)) {
            return None;
        }
        // Any version of a named package may lift an incorporation's hold.
        if slot.is_named() && context.versions(&name).ok()?.iter().any(|package| has_install_hold(package)) {
            return None;
        }

        let mut fmris = context.source.fmris(&name).ok()?;
        // Which publisher a slot follows, and what `latest` means, may depend on any version.
        let has_one_publisher = fmris.windows(2).all(|pair| pair[0].publisher() == pair[1].publisher());
        if has_one_publisher && !slot.patterns.iter().any(|pattern| pattern.wants_latest()) {
            // The newest tells whether the package is still offered.
            let newest = fmris.iter().max().cloned();
            let is_installed = |fmri: &Fmri| slot.installed.is_some_and(|it| it.fmri == *fmri);
            fmris.retain(|fmri| self.is_within_bounds(fmri) || is_installed(fmri) || Some(fmri) == newest.as_ref());
        }
        let offered = context.source.versions_among(&name, &fmris.into_iter().collect()).ok()?;
        if offered.iter().any(|package| !is_plain(package) || package.may_have(DependKind::Incorporate)) {
            return None;
        }

        let is_downgrade = |package: &Package| installed.as_ref().is_some_and(|it| package.is_older_than(it));
        let mut possible = offered.clone();
        possible
            .retain(|it| !slot.rejected && self.is_within_bounds(it.fmri()) && (slot.is_named() || !is_downgrade(it)));
        for package in &possible {
            for dependency in package.dependencies(context.settings.selector()).ok()? {
                for target in &dependency.targets {
                    let is_at_stake = match self.settled.get(target.name()) {
                        // The order of alternatives goes by their newest versions.
                        Some(settled) => dependency.targets.len() > 1 || !self.meets(settled, &dependency, target),
                        None => dependency.kind.brings_in(),
                    };
                    if is_at_stake {
                        unexplored.push(target.name().to_owned());
                    }
                }
                // An installed predicate could give way, by becoming obsolete.
                if let Some(predicate) = &dependency.predicate
                    && self.settled.contains_key(predicate.name())
                {
                    unexplored.push(predicate.name().to_owned());
                }
            }
        }
        self.offered.insert(name.clone(), offered);
        self.open.insert(name, possible);
        Some(())
    }

    /// The versions that a name could end up with.
    fn possible(&self, name: &str) -> &[Arc<Package>] {
        match self.settled.get(name) {
            Some(package) => std::slice::from_ref(package),
            None => self.open.get(name).map_or(&[], Vec::as_slice),
        }
    }

    /// Whether an installed package's dependency is met, whichever of the possible versions are chosen.
    fn always_holds(&self, dependency: &Dependency) -> bool {
        let context = self.context;
        if let Some(predicate) = &dependency.predicate
            && !self.possible(predicate.name()).iter().any(|package| self.is_present(package, predicate))
        {
            return true;
        }
        dependency.targets.iter().any(|target| {
            let stays = !context.state.slots_of(target.name()).is_empty() && !context.is_rejected(target.name());
            (stays || !dependency.kind.brings_in())
                && self.possible(target.name()).iter().all(|package| self.meets(package, dependency, target))
        })
    }

    /// `true` is certain, and `false` is not.
    fn meets(&self, package: &Package, dependency: &Dependency, target: &Fmri) -> bool {
        match dependency.kind {
            DependKind::Origin | DependKind::Parent => true,
            DependKind::Exclude => !self.is_present(package, target),
            _ if !dependency.components.is_all() => false,
            DependKind::Group | DependKind::GroupAny => !package.is_obsolete(self.context.settings.selector()),
            _ => self.is_present(package, target),
        }
    }

    /// Whether it is not obsolete, and at least the version of `target`.
    fn is_present(&self, package: &Package, target: &Fmri) -> bool {
        let versions = package.fmri().version().zip(target.version());
        !package.is_obsolete(self.context.settings.selector()) && versions.is_none_or(|(own, it)| own.is_at_least(it))
    }
}

/// Groups, labels and flavors have rules that look at every version.
fn is_plain(package: &Package) -> bool {
    !package.fmri().is_group() && package.lineage().is_none() && package.settings().setting(setting::FLAVORS).is_none()
}

fn has_install_hold(package: &Package) -> bool {
    package.settings().setting(setting::INSTALL_HOLD).is_some()
}
