//! What a slot could take, best first, and why some of it is ruled out.

use std::fmt;
use std::sync::Arc;

use fatpkg_flavor::{Flavor, Preference};
use fatpkg_manifest::lineage::Branch;
use fatpkg_manifest::{DependKind, Exclusion, Fmri, FmriPattern, Publisher, Selector};

use super::branches::BranchFilter;
use super::context::{Context, SlotRequest};
use crate::{Freeze, Package, PlanError};

/// A version of a package, in the flavor that fits a slot best.
#[derive(Debug)]
pub(super) struct Candidate {
    pub(super) package: Arc<Package>,
    pub(super) flavor: Flavor,
    pub(super) obsolete: bool,
    /// Whether it matches every pattern that named the slot.
    pub(super) requested: bool,
    pub(super) ineligible: Option<Ineligible>,
}

/// Why a candidate cannot be taken, whatever else is.
#[derive(Debug)]
pub(super) enum Ineligible {
    Rejected,
    Variant(Exclusion),
    /// The system flavor, and why each of the package's does not fit it.
    Flavor(Flavor, Vec<String>),
    Frozen(Freeze),
    /// It needs this version to have been installed first.
    Origin(Fmri),
    /// The slot takes its packages from this other publisher.
    Publisher(Publisher),
    /// The slot follows this other branch.
    Branch(Branch),
    NotOnLabelPath,
    Held,
    Downgrade,
}

impl fmt::Display for Ineligible {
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
            Self::NotOnLabelPath => f.write_str("its label is not in the image's install-label-path"),
            Self::Held => f.write_str("it stays at its installed version unless it is named"),
            Self::Downgrade => f.write_str("a newer version is installed"),
        }
    }
}

/// The publisher and branch that a slot takes its packages from.
struct Upstream {
    publisher: Option<Publisher>,
    branch: BranchFilter,
}

impl Upstream {
    fn has(&self, package: &Package) -> bool {
        let has_publisher = self.publisher.is_none() || package.fmri().publisher() == self.publisher.as_ref();
        has_publisher && self.branch.admits(package)
    }

    /// Why a package that it does not have is ruled out.
    fn reason(&self, package: &Package) -> Option<Ineligible> {
        match &self.branch {
            BranchFilter::Only(branch) => Some(Ineligible::Branch(branch.clone())),
            BranchFilter::Unlabelled if package.lineage().is_some() => Some(Ineligible::NotOnLabelPath),
            _ => self.publisher.clone().map(Ineligible::Publisher),
        }
    }
}

/// Orders candidates, the least first. The fields count in this order, and the newer version wins a tie.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Cost {
    changes_needlessly: bool,
    downgrades: bool,
    breaks_flavor_affinity: bool,
    has_lesser_instruction_set: bool,
    leaves_upstream: bool,
}

impl<'a> Context<'a> {
    /// The candidates of a slot, in the order that they are to be tried.
    pub(super) fn candidates(&self, name: &str, slot: &SlotRequest<'a>) -> Result<Vec<Candidate>, PlanError> {
        let versions = self.versions(name)?;
        let target = self.settings.selector();
        let preference = self.flavor_preference(slot);
        let upstream = self.upstream(name, slot, &versions)?;
        let installed = slot.installed_package(&versions);
        let is_downgrade = |package: &Package| installed.is_some_and(|installed| package.is_older_than(installed));
        let latest = versions.iter().find(|package| upstream.has(package) && self.supports(package));
        let wants_latest = slot.patterns.iter().any(|pattern| pattern.wants_latest());

        let mut candidates = Vec::new();
        for package in versions.iter() {
            let flavors = package.settings().flavors(Selector::new(&self.settings.variants));
            let flavor = self.choose_flavor(slot, package, &flavors, &preference);
            let is_installed = slot.has_installed(package);
            // What is installed may stay wherever it came from, unless a group says otherwise.
            let may_stay = is_installed && !self.is_pinned_elsewhere(package.fmri());
            let ineligible = if slot.rejected {
                Some(Ineligible::Rejected)
            } else if !may_stay && !upstream.has(package) {
                upstream.reason(package)
            } else if let Some(exclusion) = target.unsupported(package.settings()) {
                Some(Ineligible::Variant(exclusion))
            } else {
                match flavor {
                    None => Some(flavor_mismatch(preference.system(), &flavors)),
                    Some(_) if is_installed => None,
                    Some(flavor) => self.check_move(slot, package, flavor, is_downgrade(package))?,
                }
            };
            let is_latest = latest.is_none_or(|latest| latest.fmri() == package.fmri());
            candidates.push(Candidate {
                flavor: flavor.cloned().unwrap_or_default(),
                obsolete: package.is_obsolete(target),
                requested: slot.patterns_match(package) && (is_latest || !wants_latest),
                package: package.clone(),
                ineligible,
            });
        }

        let prefers_installed = !slot.is_named() && !self.updates_all && !self.is_exact();
        let eligible = candidates.iter().filter(|candidate| candidate.ineligible.is_none());
        let best_rank = eligible.filter_map(|candidate| preference.rank(&candidate.flavor)).min();
        candidates.sort_by_cached_key(|Candidate { package, flavor, .. }| Cost {
            changes_needlessly: prefers_installed && !slot.has_installed(package),
            downgrades: is_downgrade(package),
            breaks_flavor_affinity: !preference.keeps_affinity(flavor),
            has_lesser_instruction_set: preference.rank(flavor) > best_rank,
            leaves_upstream: !upstream.has(package),
        });
        Ok(candidates)
    }

    fn flavor_preference(&self, slot: &SlotRequest<'a>) -> Preference {
        let mut preference = Preference::new(self.system.clone());
        if let Some(installed) = self.inherited(slot) {
            // A new system flavor takes the place of affinity, except for what was asked for in brackets.
            let affinity = if self.changes_flavor { installed.requested.flavor() } else { &installed.flavor };
            preference = preference.installed(affinity);
        }
        for spec in slot.patterns.iter().filter_map(|pattern| pattern.flavor()) {
            preference = preference.requested(spec);
        }
        preference
    }

    fn choose_flavor<'f>(
        &self,
        slot: &SlotRequest<'_>,
        package: &Package,
        flavors: &'f [Flavor],
        preference: &Preference,
    ) -> Option<&'f Flavor> {
        if slot.has_installed(package)
            && self.keeps_flavor(slot)
            && let Some(installed) = slot.installed
            && let Some(same) = flavors.iter().find(|flavor| **flavor == installed.flavor)
        {
            return Some(same);
        }
        preference.choose(flavors)
    }

    /// Whether a slot that stays at its version also stays at its flavor.
    fn keeps_flavor(&self, slot: &SlotRequest<'_>) -> bool {
        let Some(installed) = slot.installed else { return false };
        if self.changes_flavor || self.is_exact() || slot.patterns.iter().any(|pattern| pattern.flavor().is_some()) {
            return false;
        }
        let is_updated = self.updates_all || slot.is_named();
        !is_updated || self.system.overridden(&installed.requested).score(&installed.flavor).is_some()
    }

    fn upstream(&self, name: &str, slot: &SlotRequest<'a>, versions: &[Arc<Package>]) -> Result<Upstream, PlanError> {
        let default_publisher = self.publisher(slot, versions, &BranchFilter::Any);
        let branch = self.branch_filter(name, slot, versions, default_publisher)?;
        let publisher = match &branch {
            BranchFilter::Any => default_publisher,
            BranchFilter::Only(branch) => Some(branch.label().publisher()),
            BranchFilter::Unlabelled => self.publisher(slot, versions, &branch),
        };
        Ok(Upstream { publisher: publisher.cloned(), branch })
    }

    /// The one that was asked for, else the installed one if that is sticky, else the first that has a matching version.
    fn publisher(
        &self,
        slot: &SlotRequest<'a>,
        versions: &[Arc<Package>],
        branch: &BranchFilter,
    ) -> Option<&'a Publisher> {
        if let Some(requested) = slot.patterns.iter().find_map(|pattern| pattern.publisher()) {
            return Some(requested);
        }
        if let Some(installed) = slot.installed
            && self.is_sticky(installed)
        {
            return installed.fmri.publisher();
        }
        self.policy.publishers.iter().map(|(publisher, _)| publisher).find(|publisher| {
            let mut own = versions.iter().filter(|package| package.fmri().publisher() == Some(publisher));
            own.any(|package| branch.admits(package) && slot.patterns_match(package))
        })
    }

    /// Why a slot cannot take a version other than its installed one.
    fn check_move(
        &self,
        slot: &SlotRequest<'_>,
        package: &Package,
        flavor: &Flavor,
        is_downgrade: bool,
    ) -> Result<Option<Ineligible>, PlanError> {
        let name = package.fmri().name();
        if !self.is_exact()
            && let Some(freeze) = self.policy.frozen.get(name)
            && let Some(version) = package.fmri().version()
            && !version.is_within(&freeze.version)
        {
            return Ok(Some(Ineligible::Frozen(freeze.clone())));
        }
        let is_specific = |pattern: &&FmriPattern| {
            pattern.version().is_some() || pattern.publisher().is_some() || pattern.lineage().is_some()
        };
        let may_downgrade =
            self.is_exact() || slot.patterns.iter().any(is_specific) || self.may_downgrade.contains(name);
        if is_downgrade && !may_downgrade {
            return Ok(Some(Ineligible::Downgrade));
        }
        if slot.held {
            return Ok(Some(Ineligible::Held));
        }
        Ok(self.unmet_origin(package, flavor)?.map(Ineligible::Origin))
    }

    /// The target of an origin dependency, if an older version of it is installed.
    fn unmet_origin(&self, package: &Package, flavor: &Flavor) -> Result<Option<Fmri>, PlanError> {
        if self.is_uninstall() || !package.may_have(DependKind::Origin) {
            return Ok(None);
        }
        for dependency in package.dependencies(self.settings.selector().flavor(flavor))? {
            if dependency.kind != DependKind::Origin || (dependency.root_image && !self.policy.is_live_root) {
                continue;
            }
            for target in dependency.targets {
                let Some(minimum) = target.version() else { continue };
                let mut installed = self.state.slots_of(target.name()).iter().filter_map(|slot| slot.fmri.version());
                if installed.any(|version| !version.is_at_least(minimum)) {
                    return Ok(Some(target));
                }
            }
        }
        Ok(None)
    }
}

fn flavor_mismatch(system: &Flavor, flavors: &[Flavor]) -> Ineligible {
    let reason = |flavor: &Flavor| {
        let against = system.terms(flavor).into_iter().filter(|term| term.points.is_none()).map(|term| term.flag);
        format!("[{flavor}] has {}", against.collect::<Vec<_>>().join(" and "))
    };
    Ineligible::Flavor(system.clone(), flavors.iter().map(reason).collect())
}
