//! What a lane could hold, best first, and why some of it is barred.

use std::fmt;
use std::sync::Arc;

use fatpkg_flavor::{Flavor, Preference};
use fatpkg_manifest::{DependKind, Exclusion, Fmri, Publisher, Selector};

use super::branches::Course;
use super::lanes::{Lane, Layout};
use crate::{Freeze, Goal, Package, PlanError};

/// A version of a package, in the flavor that suits a lane best.
#[derive(Debug)]
pub(super) struct Candidate {
    pub(super) package: Arc<Package>,
    pub(super) flavor: Flavor,
    pub(super) obsolete: bool,
    /// Whether it matches every pattern that named the lane.
    pub(super) requested: bool,
    pub(super) bar: Option<Bar>,
}

/// Why a candidate cannot be taken, whatever else is.
#[derive(Debug)]
pub(super) enum Bar {
    Rejected,
    Variant(Exclusion),
    /// Why each of its flavors does not fit.
    Flavor(Flavor, Vec<String>),
    Frozen(Freeze),
    /// It needs this version to have been installed first.
    Origin(Fmri),
    /// The lane takes its packages from this other publisher.
    Publisher(Publisher),
    /// The lane follows this other branch.
    Branch(fatpkg_manifest::lineage::Branch),
    OffPath,
    Held,
    Older,
}

impl fmt::Display for Bar {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Rejected => f.write_str("it is to be removed or left out"),
            Self::Variant(exclusion) => exclusion.fmt(f),
            Self::Flavor(system, reasons) => write!(f, "none of its flavors fits [{system}]: {}", reasons.join("; ")),
            Self::Frozen(Freeze { version, reason, .. }) if reason.is_empty() => {
                write!(f, "it is frozen at {}", version.short())
            }
            Self::Frozen(Freeze { version, reason, .. }) => write!(f, "it is frozen at {} ({reason})", version.short()),
            Self::Origin(first) => write!(f, "{} must be installed before it", first.brief()),
            Self::Publisher(publisher) => write!(f, "this image takes it from the publisher {publisher}"),
            Self::Branch(branch) => write!(f, "this image follows the branch {branch}"),
            Self::OffPath => f.write_str("its label is not in the image's install-label-path"),
            Self::Held => f.write_str("it stays at its installed version unless it is named"),
            Self::Older => f.write_str("a newer version is installed"),
        }
    }
}

impl Layout<'_> {
    /// The candidates of a lane, in the order that they are to be tried.
    pub(super) fn candidates(&self, name: &str, lane: &Lane<'_>) -> Result<Vec<Candidate>, PlanError> {
        let versions = self.versions(name)?;
        let target = self.settings.selector();
        let preference = self.preference(lane);
        let usual = self.publisher(lane, &versions, |_| true);
        let (course, current) = (self.course(lane, &versions, usual)?, lane.current(&versions));
        let publisher = match course {
            Course::OffPath => self.publisher(lane, &versions, |package| course.admits(package)),
            _ => course.publisher().or(usual),
        };
        let is_ours =
            |it: &Package| publisher.is_none_or(|own| it.fmri().publisher() == Some(own)) && course.admits(it);
        let is_older = |package: &Package| current.is_some_and(|current| package.is_older_than(current));
        let latest = versions.iter().find(|it| is_ours(it) && target.unsupported(it.settings()).is_none());
        let mut candidates = Vec::new();
        for package in &versions {
            let flavors = package.settings().flavors(Selector::new(&self.settings.variants));
            let flavor = self.flavor(lane, package, &flavors, &preference);
            let is_installed = lane.installed.is_some_and(|slot| slot.fmri == *package.fmri());
            let bar = if lane.rejected {
                Some(Bar::Rejected)
            } else if (!is_installed || self.is_displaced(package.fmri())) && !is_ours(package) {
                match &course {
                    Course::Follow(branch) => Some(Bar::Branch(branch.clone())),
                    Course::OffPath if !course.admits(package) => Some(Bar::OffPath),
                    _ => publisher.cloned().map(Bar::Publisher),
                }
            } else if let Some(exclusion) = target.unsupported(package.settings()) {
                Some(Bar::Variant(exclusion))
            } else if let Some(flavor) = flavor {
                if is_installed { None } else { self.bar_to_moving(lane, package, flavor, is_older(package))? }
            } else {
                Some(misfit(preference.system(), &flavors))
            };
            let is_latest = latest.is_none_or(|latest| latest.fmri() == package.fmri());
            candidates.push(Candidate {
                flavor: flavor.cloned().unwrap_or_default(),
                obsolete: package.is_obsolete(target),
                requested: lane.patterns.iter().all(|it| package.is_named_by(it) && (is_latest || !it.wants_latest())),
                package: package.clone(),
                bar,
            });
        }

        let stays = lane.patterns.is_empty() && !self.updates_all && !self.is_exact();
        let best_rank =
            candidates.iter().filter(|it| it.bar.is_none()).filter_map(|it| preference.rank(&it.flavor)).min();
        candidates.sort_by_cached_key(|candidate| {
            let is_installed = lane.installed.is_some_and(|slot| slot.fmri == *candidate.package.fmri());
            let lesser_set = preference.rank(&candidate.flavor).is_some_and(|rank| Some(rank) > best_rank);
            (
                !(stays && is_installed),
                is_older(&candidate.package),
                !preference.keeps_affinity(&candidate.flavor),
                lesser_set,
                !is_ours(&candidate.package),
            )
        });
        Ok(candidates)
    }

    fn preference(&self, lane: &Lane<'_>) -> Preference {
        let system = Preference::new(self.system.clone());
        let leaning = match lane.installed.filter(|_| !self.is_exact()) {
            // A new system flavor takes the place of affinity, except for what was asked for in brackets.
            Some(slot) if self.reflavors => system.installed(slot.requested.flavor()),
            Some(slot) => system.installed(&slot.flavor),
            None => system,
        };
        lane.patterns.iter().filter_map(|pattern| pattern.flavor()).fold(leaning, Preference::requested)
    }

    fn flavor<'f>(
        &self,
        lane: &Lane<'_>,
        package: &Package,
        flavors: &'f [Flavor],
        preference: &Preference,
    ) -> Option<&'f Flavor> {
        let installed = lane.installed.filter(|slot| slot.fmri == *package.fmri());
        let undisturbed = installed.filter(|slot| {
            let still_runs = self.system.overridden(&slot.requested).score(&slot.flavor).is_some();
            let is_updated = self.updates_all || !lane.patterns.is_empty();
            let is_respecified = self.is_exact() || lane.patterns.iter().any(|pattern| pattern.flavor().is_some());
            !self.reflavors && !is_respecified && (still_runs || !is_updated)
        });
        let same = undisturbed.and_then(|slot| flavors.iter().find(|flavor| **flavor == slot.flavor));
        same.or_else(|| preference.choose(flavors))
    }

    /// The one publisher that a lane takes packages from.
    fn publisher<'p>(
        &'p self,
        lane: &Lane<'p>,
        versions: &[Arc<Package>],
        counts: impl Fn(&Package) -> bool,
    ) -> Option<&'p Publisher> {
        let asked = lane.patterns.iter().find_map(|pattern| pattern.publisher());
        let own = lane.installed.and_then(|slot| slot.fmri.publisher());
        let sticky = own.filter(|own| self.policy.publishers.iter().any(|(it, sticky)| it == *own && *sticky));
        let offers = |publisher: &&Publisher| {
            let mut own = versions.iter().filter(|it| it.fmri().publisher() == Some(publisher) && counts(it));
            own.any(|package| lane.patterns.iter().all(|pattern| package.is_named_by(pattern)))
        };
        asked.or(sticky).or_else(|| self.policy.publishers.iter().map(|(publisher, _)| publisher).find(offers))
    }

    /// Why a lane cannot take a version other than its installed one.
    fn bar_to_moving(
        &self,
        lane: &Lane<'_>,
        package: &Package,
        flavor: &Flavor,
        is_older: bool,
    ) -> Result<Option<Bar>, PlanError> {
        let (name, version) = (package.fmri().name(), package.fmri().version());
        let freeze = self.policy.frozen.get(name).filter(|_| !self.is_exact());
        let is_asked_for =
            lane.patterns.iter().any(|it| it.version().is_some() || it.publisher().is_some() || it.lineage().is_some());
        let may_go_back = is_asked_for || self.is_exact() || self.may_go_back.contains(name);
        if let Some(freeze) = freeze.filter(|freeze| version.is_some_and(|it| !it.is_within(&freeze.version))) {
            return Ok(Some(Bar::Frozen(freeze.clone())));
        } else if !may_go_back && is_older {
            return Ok(Some(Bar::Older));
        } else if lane.held {
            return Ok(Some(Bar::Held));
        } else if !package.may_have(DependKind::Origin) || matches!(self.request.goal, Goal::Uninstall(_)) {
            return Ok(None);
        }
        let dependencies = package.dependencies(self.settings.selector().flavor(flavor))?;
        let origins = dependencies
            .iter()
            .filter(|it| it.kind == DependKind::Origin && (!it.root_image || self.policy.is_live_root));
        let mut unmet = origins.flat_map(|origin| &origin.targets).filter(|target| {
            let mut installed = self.state.slots_of(target.name()).iter().filter_map(|slot| slot.fmri.version());
            target.version().is_some_and(|minimum| installed.any(|version| !version.is_at_least(minimum)))
        });
        Ok(unmet.next().cloned().map(Bar::Origin))
    }
}

fn misfit(system: &Flavor, flavors: &[Flavor]) -> Bar {
    let reason = |flavor: &Flavor| {
        let against = system.terms(flavor).into_iter().filter(|term| term.points.is_none()).map(|term| term.flag);
        format!("[{flavor}] has {}", against.collect::<Vec<_>>().join(" and "))
    };
    Bar::Flavor(system.clone(), flavors.iter().map(reason).collect())
}
