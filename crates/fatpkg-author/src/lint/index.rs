//! Looking packages and claims up among all those of a run.

use std::collections::BTreeMap;

use fatpkg_manifest::attr::{self, Mark};
use fatpkg_manifest::{DependKind, Fmri, Kind};

use super::claims::Claims;
use super::config::Config;
use super::package::Package;

/// All the packages of a run, and indexes into them.
pub(super) struct Index<'a> {
    pub(super) config: &'a Config,
    by_name: BTreeMap<&'a str, Vec<&'a Package>>,
    pub(super) by_leaf_name: BTreeMap<&'a str, Vec<&'a Package>>,
    /// The packages that depend on each obsolete one.
    pub(super) dependents: BTreeMap<String, Vec<&'a Package>>,
    pub(super) claims: Claims<'a>,
}

impl<'a> Index<'a> {
    pub(super) fn new(config: &'a Config, subjects: &'a [Package], references: &'a [Package]) -> Self {
        let mut by_name: BTreeMap<&str, Vec<&Package>> = BTreeMap::new();
        for package in subjects.iter() {
            by_name.entry(package.fmri.name()).or_default().push(package);
        }
        // A package that is being checked will take the place of its older self.
        let is_current = |old: &&Package| {
            !by_name.get(old.fmri.name()).into_iter().flatten().any(|new| config.supersedes(&new.fmri, &old.fmri))
        };
        let references: Vec<&Package> = references.iter().filter(is_current).collect();
        for package in references.iter() {
            by_name.entry(package.fmri.name()).or_default().push(package);
        }
        let all = || subjects.iter().chain(references.iter().copied());
        let mut dependents: BTreeMap<String, Vec<&Package>> = BTreeMap::new();
        dependents.extend(subjects.iter().filter(|it| it.is(Mark::Obsolete)).map(|it| (it.fmri.name().into(), vec![])));
        let mut by_leaf_name: BTreeMap<&str, Vec<&Package>> = BTreeMap::new();
        for package in all().filter(|package| !package.is(Mark::Obsolete)) {
            if !package.is_gone() {
                by_leaf_name.entry(package.leaf_name()).or_default().push(package);
            }
            let depends =
                package.manifest.of_kind(Kind::Depend).filter(|it| it.depend_kind() != Some(DependKind::Incorporate));
            for target in depends.flat_map(|action| action.values(attr::FMRI)).filter_map(|it| it.parse::<Fmri>().ok())
            {
                if let Some(list) = dependents.get_mut(target.name()) {
                    list.push(package);
                }
            }
        }
        Self { config, by_name, by_leaf_name, dependents, claims: Claims::new(subjects, &references) }
    }

    /// The package that a dependency on `target` would get, preferring one that is being checked.
    pub(super) fn find(&self, target: &Fmri) -> Option<&'a Package> {
        let is_from_there =
            |package: &Package| target.publisher().is_none_or(|it| Some(it) == package.fmri.publisher());
        let fits = |package: &&Package| {
            if package.is_published { is_from_there(package) } else { self.config.supersedes(&package.fmri, target) }
        };
        self.by_name.get(target.name())?.iter().copied().find(fits)
    }
}
