//! What one package claims: the machines that it is for, and that none of its architectures is left behind.

use std::collections::BTreeSet;
use std::sync::Arc;

use fatpkg_flavor::Flavor;
use fatpkg_manifest::attr::{self, setting::ARCH};
use fatpkg_manifest::{Selector, Variants, Version};
use fatpkg_plan::Package;

use super::CheckFailure;

/// The most combinations of variants that are tried for one package.
const MAX_COMBINATIONS: usize = 4096;

/// An installation that has to work.
#[derive(Clone)]
pub(super) struct Trial {
    pub(super) package: Arc<Package>,
    pub(super) variants: Variants,
    pub(super) flavor: Flavor,
}

pub(super) fn arches(package: &Package) -> impl Iterator<Item = &str> {
    package.settings().actions.iter().filter(|action| action.sets(ARCH)).flat_map(|action| action.values(attr::VALUE))
}

/// Whether both were built from one source. On a label, the FMRI does not show its count.
fn is_same_release(a: &Package, b: &Package) -> bool {
    let release = |package: &Package| {
        let revision = package.lineage().map(|own| own.revision());
        let source = revision.map(|it| (it.upstream().to_owned(), it.source().clone()));
        (package.fmri().version().map(Version::short), source)
    };
    release(a) == release(b)
}

fn describe(package: &Package) -> String {
    match package.lineage() {
        Some(own) => format!("{}={}", package.fmri().name(), own.revision()),
        None => package.fmri().brief(),
    }
}

/// The architectures that a package is for: its own, or with none, all.
fn served<'p>(package: &'p Package, all_arches: &BTreeSet<&'p str>) -> BTreeSet<&'p str> {
    let declared: BTreeSet<&str> = arches(package).collect();
    if declared.is_empty() { all_arches.clone() } else { declared }
}

fn fault(package: &Package, variants: Variants, reason: String) -> CheckFailure {
    CheckFailure { fmri: package.fmri().clone(), variants, flavor: String::new(), reason }
}

/// The trials of the version at `at` in a history, and the faults that take no plan to find. Builds of one release may
/// have been published apart, so each machine is tried with the last of them that is for it.
pub(super) fn list(
    history: &[Arc<Package>],
    at: usize,
    all_arches: &BTreeSet<&str>,
) -> (Vec<Trial>, Vec<CheckFailure>) {
    let mut faults = if at + 1 == history.len() { lagging(history, all_arches) } else { Vec::new() };
    let (mut trials, mut later): (_, Vec<&Package>) = (Vec::new(), Vec::new());
    for package in history[..=at].iter().rev().take_while(|package| is_same_release(package, &history[at])) {
        match combinations(package, served(package, all_arches)) {
            Ok(mut all) => {
                all.retain(|it| later.iter().all(|other| Selector::new(it).unsupported(other.settings()).is_some()));
                trials.extend(all.iter().flat_map(|variants| for_each_flavor(package, variants)));
            }
            Err(reason) => faults.push(fault(package, Variants::default(), reason)),
        }
        // One that declares no variants leaves no machine to earlier builds.
        if package.settings().declared_variants().is_empty() {
            break;
        }
        later.push(package);
    }
    (trials, faults)
}

/// The architectures whose last version is of an older release than the newest.
fn lagging(history: &[Arc<Package>], all_arches: &BTreeSet<&str>) -> Vec<CheckFailure> {
    let Some(newest) = history.last() else { return Vec::new() };
    let (mut seen, mut faults) = (BTreeSet::new(), Vec::new());
    for package in history.iter().rev() {
        for arch in served(package, all_arches).into_iter().filter(|arch| seen.insert(*arch)) {
            let variants = Variants::from_iter([(ARCH, arch)]);
            if !is_same_release(package, newest) && !package.is_obsolete(Selector::new(&variants)) {
                faults.push(fault(
                    newest,
                    variants,
                    format!("this architecture lags behind, at {}", describe(package)),
                ));
            }
        }
        if arches(package).next().is_none() {
            // It serves every architecture that is left.
            break;
        }
    }
    faults
}

/// The combinations of its variants that a package can be installed for on `arches`; or why they are not tried.
fn combinations<'p>(package: &'p Package, arches: BTreeSet<&'p str>) -> Result<Vec<Variants>, String> {
    let mut declared = package.settings().declared_variants();
    declared.insert(ARCH, arches);
    declared.retain(|_, values| !values.is_empty());
    if declared.values().map(BTreeSet::len).fold(1, usize::saturating_mul) > MAX_COMBINATIONS {
        return Err(format!("it was not tried: too many combinations of variants, more than {MAX_COMBINATIONS}"));
    }
    let mut all = vec![Variants::default()];
    for (name, values) in &declared {
        all = Variants::crossed(&all, name, values).collect();
    }
    all.retain(|variants| Selector::new(variants).unsupported(package.settings()).is_none());
    if all.is_empty() { Err("its declarations of variants rule out every machine".into()) } else { Ok(all) }
}

fn for_each_flavor(package: &Arc<Package>, variants: &Variants) -> Vec<Trial> {
    let target = Selector::new(variants);
    let flavors = if package.is_obsolete(target) { Vec::new() } else { package.settings().flavors(target) };
    flavors.into_iter().map(|flavor| Trial { package: package.clone(), variants: variants.clone(), flavor }).collect()
}
