//! What every step of a solve knows: the request, the image, the catalog, and what is asked of each slot.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::sync::Arc;

use fatpkg_flavor::{Flavor, WordSize};
use fatpkg_manifest::{Components, Fmri, FmriPattern};
use rustc_hash::{FxHashMap, FxHashSet};

use super::groups::TriedGroups;
use super::members::InstalledGroups;
use super::word_size::SlotsBySize;
use crate::{Goal, Package, PlanError, Policy, Request, Settings, Slot, Source, State};

/// One of the slots of a name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum SlotId {
    /// A position in [`Context::slots_of`].
    Listed(usize),
    /// One more, for programs of a word size that no listed slot has.
    ForWordSize(WordSize),
    /// One more, for a group whose pin binds no listed slot.
    ForPin,
    /// No slot, but the placeholder for the absence of the run's predicate with this number.
    Absence(usize),
}

/// What is asked of one slot of a name, present or to come.
#[derive(Clone, Debug, Default)]
pub(super) struct SlotRequest<'a> {
    pub(super) installed: Option<&'a Slot>,
    /// The patterns that named it; it must match them all.
    pub(super) patterns: Vec<&'a FmriPattern>,
    /// Whether its pattern comes from a package that is being removed, and not from the user.
    pub(super) is_actuated: bool,
    /// Whether it must end up empty.
    pub(super) rejected: bool,
    /// Whether it must stay at its installed version.
    pub(super) held: bool,
    /// Whether it must end up filled although nobody named it.
    pub(super) kept: bool,
    /// Whether it is installed, and stays only if something still needs it.
    pub(super) released: bool,
    /// The installed slot whose branch and flavor a new one follows.
    pub(super) beside: Option<&'a Slot>,
    /// The word size that it is added for.
    pub(super) word_size: Option<WordSize>,
    /// The components that remain, if some are to be removed.
    pub(super) remaining: Option<Components>,
}

impl SlotRequest<'_> {
    pub(super) fn is_named(&self) -> bool {
        !self.patterns.is_empty()
    }

    pub(super) fn names_flavor(&self) -> bool {
        self.patterns.iter().any(|pattern| pattern.flavor().is_some())
    }

    /// Whether it must end up filled, whatever depends on it.
    pub(super) fn is_required(&self) -> bool {
        self.kept || self.is_named()
    }

    pub(super) fn holds_companion(&self) -> bool {
        self.installed.is_some_and(Slot::is_companion)
    }

    pub(super) fn has_installed(&self, package: &Package) -> bool {
        self.installed.is_some_and(|slot| slot.fmri == *package.fmri())
    }

    pub(super) fn patterns_match(&self, package: &Package) -> bool {
        self.patterns.iter().all(|pattern| package.is_named_by(pattern))
    }

    pub(super) fn installed_package<'v>(&self, versions: &'v [Arc<Package>]) -> Option<&'v Package> {
        versions.iter().map(Arc::as_ref).find(|package| self.has_installed(package))
    }
}

/// A request, resolved against an image and a catalog.
pub(super) struct Context<'a> {
    pub(super) state: &'a State,
    /// What is really installed, where `state` is empty for a request that starts afresh.
    pub(super) origin: &'a State,
    pub(super) request: &'a Request,
    pub(super) policy: &'a Policy,
    /// The settings that the image will have.
    pub(super) settings: Settings,
    pub(super) system: Flavor,
    /// Whether the system flavor is changing, so that every flavor is chosen again.
    pub(super) changes_flavor: bool,
    pub(super) updates_all: bool,
    /// Names that a changing incorporation may take back to an older version, each with those that may.
    pub(super) may_downgrade: BTreeMap<String, BTreeSet<String>>,
    /// The install-holds of the packages that may move, each after its package's name.
    pub(super) lifted_holds: BTreeSet<(String, String)>,
    /// The incorporations that keep their versions, until a run finds no solution that way.
    pub(super) staying: RefCell<BTreeSet<String>>,
    /// See the module `conditions`.
    pub(super) conditions_as_choices: Cell<bool>,
    /// The slots of every name that is installed, named or rejected. Any other has one empty slot.
    pub(super) slots: BTreeMap<String, Vec<SlotRequest<'a>>>,
    /// The components that earlier runs of the solver found each name to need.
    pub(super) needed_components: RefCell<FxHashMap<String, Components>>,
    /// The versions whose other flavors earlier runs took for some other reason than their components.
    pub(super) best_flavor_only: RefCell<FxHashSet<Fmri>>,
    pub(super) groups: RefCell<TriedGroups>,
    pub(super) installed_groups: InstalledGroups<'a>,
    pub(super) source: &'a dyn Source,
    pub(super) cached_sizes: RefCell<FxHashMap<String, Option<Rc<SlotsBySize>>>>,
    /// Whether a run that keeps backtracking is stopped to look for dead ends.
    pub(super) looks_ahead: bool,
    empty_slot: [SlotRequest<'a>; 1],
    word_size_slots: [SlotRequest<'a>; 2],
    cached_versions: RefCell<FxHashMap<String, Rc<[Arc<Package>]>>>,
    /// Whether `cached_versions` is all that is offered.
    is_narrowed: bool,
}

pub(super) fn names_everything(pattern: &FmriPattern) -> bool {
    pattern.name() == "*" && pattern.version().is_none() && pattern.publisher().is_none()
}

fn newest_first(mut versions: Vec<Arc<Package>>) -> Rc<[Arc<Package>]> {
    versions.sort_by(|a, b| b.recency().cmp(&a.recency()));
    versions.into()
}

impl<'a> Context<'a> {
    /// Starts with the installed slots, of which nothing is asked yet.
    pub(super) fn new(
        state: &'a State,
        request: &'a Request,
        policy: &'a Policy,
        source: &'a dyn Source,
    ) -> Result<Self, PlanError> {
        let settings = request.settings.as_ref().unwrap_or(&state.settings).clone();
        let system = policy.system_flavor(&settings);
        if !system.is_one_machine() {
            return Err(PlanError::NotOneMachine(system.to_string()));
        }
        let updates_all = match &request.goal {
            Goal::Update(_) if request.keep_existing => false,
            Goal::Update(patterns) => patterns.is_empty() || patterns.iter().any(names_everything),
            _ => false,
        };
        let mut slots: BTreeMap<String, Vec<SlotRequest<'a>>> = BTreeMap::new();
        for slot in &state.slots {
            let request = SlotRequest { installed: Some(slot), ..SlotRequest::default() };
            slots.entry(slot.fmri.name().to_owned()).or_default().push(request);
        }
        // Whatever else comes to want such a name gets a slot of its own.
        for slots in slots.values_mut() {
            if slots.iter().all(SlotRequest::holds_companion) {
                slots.push(SlotRequest::default());
            }
        }
        Ok(Self {
            changes_flavor: system != policy.system_flavor(&state.settings),
            may_downgrade: BTreeMap::new(),
            lifted_holds: BTreeSet::new(),
            staying: RefCell::default(),
            conditions_as_choices: Cell::new(false),
            needed_components: RefCell::default(),
            best_flavor_only: RefCell::default(),
            groups: RefCell::default(),
            installed_groups: InstalledGroups::default(),
            cached_sizes: RefCell::default(),
            word_size_slots: WordSize::ALL.map(|size| SlotRequest { word_size: Some(size), ..SlotRequest::default() }),
            empty_slot: [SlotRequest::default()],
            cached_versions: RefCell::default(),
            is_narrowed: false,
            looks_ahead: false,
            state,
            origin: state,
            request,
            policy,
            settings,
            system,
            updates_all,
            slots,
            source,
        })
    }

    pub(super) fn slots_of(&self, name: &str) -> &[SlotRequest<'a>] {
        self.slots.get(name).map_or(&self.empty_slot, Vec::as_slice)
    }

    pub(super) fn slot(&self, name: &str, id: SlotId) -> &SlotRequest<'a> {
        match id {
            SlotId::Listed(number) => &self.slots_of(name)[number],
            SlotId::ForWordSize(size) => &self.word_size_slots[size as usize],
            SlotId::ForPin | SlotId::Absence(_) => &self.empty_slot[0],
        }
    }

    /// Every version of a name, newest first. The source is asked once.
    pub(super) fn versions(&self, name: &str) -> Result<Rc<[Arc<Package>]>, PlanError> {
        if let Some(known) = self.cached_versions.borrow().get(name) {
            return Ok(Rc::clone(known));
        }
        let versions = newest_first(if self.is_narrowed { Vec::new() } else { self.source.versions(name)? });
        self.cached_versions.borrow_mut().insert(name.to_owned(), Rc::clone(&versions));
        Ok(versions)
    }

    /// Puts these in the place of the source's versions.
    pub(super) fn offer_only(&mut self, versions: FxHashMap<String, Vec<Arc<Package>>>) {
        self.cached_versions.replace(versions.into_iter().map(|(name, all)| (name, newest_first(all))).collect());
        self.is_narrowed = true;
    }

    pub(super) fn package_in(&self, slot: &Slot) -> Result<Option<Arc<Package>>, PlanError> {
        Ok(self.versions(slot.fmri.name())?.iter().find(|package| *package.fmri() == slot.fmri).cloned())
    }

    /// Whether a package is for the image's variants.
    pub(super) fn supports(&self, package: &Package) -> bool {
        self.settings.selector().unsupported(package.settings()).is_none()
    }

    pub(super) fn is_exact(&self) -> bool {
        matches!(self.request.goal, Goal::ExactInstall(_))
    }

    pub(super) fn is_uninstall(&self) -> bool {
        matches!(self.request.goal, Goal::Uninstall(_))
    }

    pub(super) fn is_rejected(&self, name: &str) -> bool {
        self.slots_of(name).iter().all(|slot| slot.rejected)
    }

    /// The installed slot, unless the request is an exact install, which starts afresh.
    pub(super) fn inherited(&self, slot: &SlotRequest<'a>) -> Option<&'a Slot> {
        if self.is_exact() { None } else { slot.installed }
    }

    /// Whether an installed slot stands beside a newer one of its branch and flavor, and so is there for its version.
    pub(super) fn is_superseded(&self, slot: &Slot) -> Result<bool, PlanError> {
        for other in self.state.slots_of(slot.fmri.name()) {
            if other.fmri != slot.fmri
                && other.flavor == slot.flavor
                && other.fmri.publisher() == slot.fmri.publisher()
                && let (Some(own), Some(newer)) = (self.package_in(slot)?, self.package_in(other)?)
                && own.is_older_than(&newer)
            {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Whether an installed slot keeps to its publisher.
    pub(super) fn is_sticky(&self, slot: &Slot) -> bool {
        self.policy.publishers.iter().any(|(publisher, sticky)| *sticky && slot.fmri.publisher() == Some(publisher))
    }
}
