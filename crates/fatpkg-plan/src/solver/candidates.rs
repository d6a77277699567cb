//! What a slot could take, best first, and why some of it is ruled out.

use std::collections::BTreeSet;
use std::fmt;
use std::sync::Arc;

use fatpkg_flavor::Flavor;
use fatpkg_manifest::attr::{self, setting};
use fatpkg_manifest::lineage::Branch;
use fatpkg_manifest::{DependKind, Exclusion, Fmri, FmriPattern, Publisher, Selector};

use super::branches::BranchFilter;
use super::context::{Context, SlotRequest};
use crate::{Freeze, Package, PlanError};

/// A version of a package, in one flavor.
#[derive(Debug)]
pub(super) struct Candidate {
    pub(super) package: Arc<Package>,
    pub(super) flavor: Flavor,
    /// The components that the flavor has; `None` if the package is not divided.
    pub(super) components: Option<BTreeSet<String>>,
    /// The components for whose sake it stands in for the flavor that fits best. That one has none here.
    pub(super) gains: BTreeSet<String>,
    pub(super) obsolete: bool,
    /// Whether the slot has just this already, and carries on from there.
    pub(super) is_installed: bool,
    /// Whether it matches every pattern that named the slot.
    pub(super) requested: bool,
    pub(super) ineligible: Option<Ineligible>,
    /// Whether it would be ineligible if no group pinned it.
    pub(super) only_if_pinned: bool,
}

impl Candidate {
    /// Those of `needed` that it does not have. A package that is not divided comes whole, with whatever is needed.
    pub(super) fn lacking<'n>(&self, needed: &'n BTreeSet<String>) -> impl Iterator<Item = &'n String> {
        needed.iter().filter(|name| self.components.as_ref().is_some_and(|own| !own.contains(*name)))
    }
}

/// Why a candidate cannot be taken, whatever else is.
#[derive(Debug)]
pub(super) enum Ineligible {
    Rejected,
    Variant(Exclusion),
    /// The system flavor, and why each of the package's does not fit it.
    Flavor(Flavor, Vec<String>),
    /// It is a group, and all of its members are for other machines.
    NoMembers,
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
    /// It is older than what is installed, and has this install-hold.
    HeldDowngrade(String),
    ExplicitInstall,
}

impl fmt::Display for Ineligible {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Rejected => f.write_str("it is to be removed or left out"),
            Self::Variant(exclusion) => exclusion.fmt(f),
            Self::Flavor(system, reasons) => write!(f, "none of its flavors fits [{system}]: {}", reasons.join("; ")),
            Self::NoMembers => f.write_str("none of its members is built for this image's variants"),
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
            Self::HeldDowngrade(hold) => {
                write!(f, "a newer version is installed, and it has the install-hold `{hold}`")
            }
            Self::ExplicitInstall => write!(f, "it is installed only if it is named ({})", setting::EXPLICIT_INSTALL),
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
    lost_components: usize,
    leaves_sibling: bool,
    breaks_flavor_affinity: bool,
    has_lesser_instruction_set: bool,
    changes_only_publisher: bool,
    leaves_upstream: bool,
}

impl<'a> Context<'a> {
    /// The candidates of a slot, in the order that they are to be tried.
    pub(super) fn candidates(&self, name: &str, slot: &SlotRequest<'a>) -> Result<Vec<Candidate>, PlanError> {
        let versions = self.versions(name)?;
        let target = self.settings.selector();
        let preference = self.flavor_preference(slot);
        let upstream = self.upstream(name, &self.leading_slot(name, slot), &versions)?;
        let installed = slot.installed_package(&versions);
        let is_downgrade = |package: &Package| installed.is_some_and(|installed| package.is_older_than(installed));
        let latest = versions.iter().find(|package| upstream.has(package) && self.supports(package));
        let wants_latest = slot.patterns.iter().any(|pattern| pattern.wants_latest());

        let mut candidates = Vec::new();
        for package in versions.iter() {
            let flavors = package.settings().flavors(Selector::new(&self.settings.variants));
            let best = self.choose_flavor(slot, package, &flavors, &preference);
            let has_version = slot.has_installed(package);
            let check = |flavor: Option<&Flavor>, is_pinned: bool| -> Result<Option<Ineligible>, PlanError> {
                if slot.rejected {
                    return Ok(Some(Ineligible::Rejected));
                }
                // What is installed may stay wherever it came from.
                if !has_version && !is_pinned && !upstream.has(package) {
                    return Ok(upstream.reason(package));
                }
                if let Some(exclusion) = target.unsupported(package.settings()) {
                    return Ok(Some(Ineligible::Variant(exclusion)));
                }
                if self.is_empty_group(package) && !self.is_uninstall() {
                    return Ok(Some(Ineligible::NoMembers));
                }
                match flavor {
                    None => Ok(Some(flavor_mismatch(preference.system(), &flavors))),
                    Some(_) if has_version && slot.held && flavor != best => Ok(Some(Ineligible::Held)),
                    Some(_) if has_version && self.is_exact() && !is_pinned && self.must_be_named(package) => {
                        Ok(Some(Ineligible::ExplicitInstall))
                    }
                    Some(_) if has_version => Ok(None),
                    Some(flavor) => {
                        let reason = self.check_move(slot, package, is_downgrade(package));
                        match reason.filter(|it| !is_pinned || matches!(it, Ineligible::Frozen(_))) {
                            None => Ok(self.unmet_origin(package, flavor)?.map(Ineligible::Origin)),
                            reason => Ok(reason),
                        }
                    }
                }
            };
            let is_latest = latest.is_none_or(|latest| latest.fmri() == package.fmri());
            let candidate = |flavor: Option<&Flavor>, gains| -> Result<Candidate, PlanError> {
                let mut ineligible = check(flavor, false)?;
                let only_if_pinned = ineligible.is_some() && self.groups.borrow().pins(package.fmri());
                if only_if_pinned {
                    ineligible = check(flavor, true)?;
                }
                let flavor = flavor.cloned().unwrap_or_default();
                Ok(Candidate {
                    components: self.components_of(package, &flavor),
                    obsolete: package.is_obsolete(target),
                    is_installed: has_version && self.inherited(slot).is_some_and(|it| it.flavor == flavor),
                    requested: slot.patterns_match(package) && (is_latest || !wants_latest),
                    package: package.clone(),
                    flavor,
                    gains,
                    ineligible,
                    only_if_pinned,
                })
            };
            candidates.push(candidate(best, BTreeSet::new())?);
            if let Some(best) = best {
                for (flavor, gains) in self.flavors_for_components(package, best, &flavors, &preference) {
                    candidates.push(candidate(Some(&flavor), gains)?);
                }
            }
        }
        self.narrow_to_requested_components(slot, &mut candidates);

        let is_superseded = slot.installed.map_or(Ok(false), |installed| self.is_superseded(installed))?;
        let prefers_installed = !slot.is_named() && !self.is_exact() && (!self.updates_all || is_superseded);
        let (chosen, sibling) = (self.chosen_components(slot), self.sibling_version(name, slot)?);
        let eligible = candidates.iter().filter(|candidate| candidate.ineligible.is_none());
        let best_rank = eligible.filter_map(|candidate| preference.rank(&candidate.flavor)).min();
        candidates.sort_by_cached_key(|candidate @ Candidate { package, flavor, .. }| Cost {
            changes_needlessly: prefers_installed && !slot.has_installed(package),
            downgrades: is_downgrade(package),
            lost_components: candidate.lacking(&chosen).count(),
            leaves_sibling: sibling.as_ref().is_some_and(|sibling| sibling.fmri() != package.fmri()),
            breaks_flavor_affinity: !preference.keeps_affinity(flavor),
            has_lesser_instruction_set: preference.rank(flavor) > best_rank,
            changes_only_publisher: installed.is_some_and(|installed| is_twin(installed, package)),
            leaves_upstream: !upstream.has(package),
        });
        Ok(candidates)
    }

    /// What a slot takes if nothing else has a say.
    pub(super) fn likely_candidate(&self, name: &str, slot: &SlotRequest<'a>) -> Result<Option<Candidate>, PlanError> {
        let mut candidates = self.candidates(name, slot)?.into_iter();
        Ok(candidates.find(|candidate| candidate.ineligible.is_none() && candidate.requested))
    }

    /// The slot whose publisher and branch count for this one. That is itself, unless it is added beside another.
    fn leading_slot(&self, name: &str, slot: &SlotRequest<'a>) -> SlotRequest<'a> {
        match self.slots_of(name).first() {
            Some(first) if slot.word_size.is_some() => first.clone(),
            _ => SlotRequest { installed: slot.installed.or(slot.beside), ..slot.clone() },
        }
    }

    /// For a new slot that joins one of the other word size, the version of that. At one version they can share files.
    fn sibling_version(&self, name: &str, slot: &SlotRequest<'a>) -> Result<Option<Arc<Package>>, PlanError> {
        let Some(first) = self.slots_of(name).first() else { return Ok(None) };
        let joins_first = match slot.word_size {
            Some(_) => first.installed.is_some() || first.is_named(),
            None => slot.installed.is_none() && !slot.is_named() && self.is_companion(first),
        };
        if !joins_first {
            return Ok(None);
        }
        Ok(self.likely_candidate(name, first)?.map(|candidate| candidate.package))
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

    /// The one that was asked for, else the installed one if that is sticky, else the first that has a matching version
    /// for this machine. If none has, it is the first that has one at all, and that is what a refusal explains.
    pub(super) fn publisher(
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
        let offers = |publisher: &Publisher, package: &Package| {
            package.fmri().publisher() == Some(publisher) && branch.admits(package) && slot.patterns_match(package)
        };
        let ranked = self.policy.publishers.iter().map(|(publisher, _)| publisher);
        let offering: Vec<_> = ranked.filter(|publisher| versions.iter().any(|it| offers(publisher, it))).collect();
        if let [only] = offering[..] {
            return Some(only);
        }
        let has_build =
            |publisher: &&&Publisher| versions.iter().any(|it| offers(publisher, it) && self.has_build_for(slot, it));
        offering.iter().find(has_build).or(offering.first()).copied()
    }

    /// Why a slot cannot take a version other than its installed one.
    fn check_move(&self, slot: &SlotRequest<'_>, package: &Package, is_downgrade: bool) -> Option<Ineligible> {
        let name = package.fmri().name();
        if !self.is_exact()
            && let Some(freeze) = self.policy.frozen.get(name)
            && let Some(version) = package.fmri().version()
            && !version.is_within(&freeze.version)
        {
            return Some(Ineligible::Frozen(freeze.clone()));
        }
        let is_specific = |pattern: &&FmriPattern| {
            pattern.version().is_some() || pattern.publisher().is_some() || pattern.lineage().is_some()
        };
        if is_downgrade && !self.is_exact() && !slot.patterns.iter().any(is_specific) {
            if !self.may_be_taken_back(name) {
                return Some(Ineligible::Downgrade);
            }
            if let Some(hold) = self.unlifted_hold(package) {
                return Some(Ineligible::HeldDowngrade(hold.to_owned()));
            }
        }
        if self.must_be_named(package) {
            return Some(Ineligible::ExplicitInstall);
        }
        (slot.held || self.staying.borrow().contains(name)).then_some(Ineligible::Held)
    }

    /// Whether a package never comes in as a dependency, and its name is neither asked for nor installed.
    fn must_be_named(&self, package: &Package) -> bool {
        let is_wanted = |slot: &SlotRequest<'a>| slot.is_named() || self.inherited(slot).is_some();
        package.setting(setting::EXPLICIT_INSTALL, self.settings.selector()).and_then(attr::boolean) == Some(true)
            && !self.slots_of(package.fmri().name()).iter().any(is_wanted)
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
                let mut installed = self.origin.slots_of(target.name()).iter().filter_map(|slot| slot.fmri.version());
                if installed.any(|version| !version.is_at_least(minimum)) {
                    return Ok(Some(target));
                }
            }
        }
        Ok(None)
    }
}

/// Whether two publishers have the same version, to the second.
fn is_twin(one: &Package, other: &Package) -> bool {
    one.fmri().version() == other.fmri().version() && one.fmri().publisher() != other.fmri().publisher()
}

fn flavor_mismatch(system: &Flavor, flavors: &[Flavor]) -> Ineligible {
    let reason = |flavor: &Flavor| {
        let against = system.terms(flavor).into_iter().filter(|term| term.points.is_none()).map(|term| term.flag);
        format!("[{flavor}] has {}", against.collect::<Vec<_>>().join(" and "))
    };
    Ineligible::Flavor(system.clone(), flavors.iter().map(reason).collect())
}
