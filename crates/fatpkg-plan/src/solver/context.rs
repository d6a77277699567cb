//! What every step of a solve knows: the request, the image, the catalog, and what is asked of each slot.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::sync::Arc;

use fatpkg_flavor::Flavor;
use fatpkg_manifest::{Components, Fmri, FmriPattern};
use rustc_hash::FxHashMap;

use crate::{Goal, Package, PlanError, Policy, Request, Settings, Slot, Source, State};

/// What is asked of one slot of a name, present or to come.
#[derive(Clone, Debug, Default)]
pub(super) struct SlotRequest<'a> {
    pub(super) installed: Option<&'a Slot>,
    /// The patterns that named it; it must match them all.
    pub(super) patterns: Vec<&'a FmriPattern>,
    /// Whether it must end up empty.
    pub(super) rejected: bool,
    /// Whether it must stay at its installed version.
    pub(super) held: bool,
    /// Whether it must end up filled although nobody named it.
    pub(super) kept: bool,
    /// The components that remain, if some are to be removed.
    pub(super) remaining: Option<Components>,
}

impl SlotRequest<'_> {
    pub(super) fn is_named(&self) -> bool {
        !self.patterns.is_empty()
    }

    /// Whether it must end up filled, whatever depends on it.
    pub(super) fn is_required(&self) -> bool {
        self.kept || self.is_named()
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
    pub(super) request: &'a Request,
    pub(super) policy: &'a Policy,
    /// The settings that the image will have.
    pub(super) settings: Settings,
    pub(super) system: Flavor,
    /// Whether the system flavor is changing, so that every flavor is chosen again.
    pub(super) changes_flavor: bool,
    pub(super) updates_all: bool,
    /// Names that a changing incorporation may take back to an older version.
    pub(super) may_downgrade: BTreeSet<String>,
    /// The slots of every name that is installed, named or rejected. Any other has one empty slot.
    pub(super) slots: BTreeMap<String, Vec<SlotRequest<'a>>>,
    /// The components that earlier runs of the solver found each name to need.
    pub(super) needed_components: RefCell<FxHashMap<String, Components>>,
    /// What groups pin, by name.
    pub(super) group_pins: BTreeMap<String, Fmri>,
    pub(super) source: &'a dyn Source,
    empty_slot: [SlotRequest<'a>; 1],
    cached_versions: RefCell<FxHashMap<String, Rc<[Arc<Package>]>>>,
}

pub(super) fn names_everything(pattern: &FmriPattern) -> bool {
    pattern.name() == "*" && pattern.version().is_none()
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
            Goal::Update(patterns) => patterns.is_empty() || patterns.iter().any(names_everything),
            _ => false,
        };
        let mut slots: BTreeMap<String, Vec<SlotRequest<'a>>> = BTreeMap::new();
        for slot in &state.slots {
            let request = SlotRequest { installed: Some(slot), ..SlotRequest::default() };
            slots.entry(slot.fmri.name().to_owned()).or_default().push(request);
        }
        Ok(Self {
            changes_flavor: system != policy.system_flavor(&state.settings),
            may_downgrade: BTreeSet::new(),
            needed_components: RefCell::default(),
            group_pins: BTreeMap::new(),
            empty_slot: [SlotRequest::default()],
            cached_versions: RefCell::default(),
            state,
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

    /// Every version of a name, newest first. The source is asked once.
    pub(super) fn versions(&self, name: &str) -> Result<Rc<[Arc<Package>]>, PlanError> {
        if let Some(known) = self.cached_versions.borrow().get(name) {
            return Ok(Rc::clone(known));
        }
        let mut versions = self.source.versions(name)?;
        versions.sort_by(|a, b| b.recency().cmp(&a.recency()));
        let versions: Rc<[Arc<Package>]> = versions.into();
        self.cached_versions.borrow_mut().insert(name.to_owned(), Rc::clone(&versions));
        Ok(versions)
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

    /// Whether an installed slot keeps to its publisher.
    pub(super) fn is_sticky(&self, slot: &Slot) -> bool {
        self.policy.publishers.iter().any(|(publisher, sticky)| *sticky && slot.fmri.publisher() == Some(publisher))
    }
}
