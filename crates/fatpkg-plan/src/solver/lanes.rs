//! Turning a request into lanes, and deciding how far each may move.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::sync::Arc;

use fatpkg_flavor::Flavor;
use fatpkg_manifest::{Components, DependKind, Fmri, FmriPattern};
use rustc_hash::FxHashMap;

use crate::request::{ambiguous, available, suiting};
use crate::{Goal, Package, PlanError, Policy, Request, Settings, Slot, Source, State};

/// One slot of a name, present or to come.
#[derive(Clone, Debug, Default)]
pub(super) struct Lane<'a> {
    pub(super) installed: Option<&'a Slot>,
    /// The patterns that named it; it must match them all.
    pub(super) patterns: Vec<&'a FmriPattern>,
    /// Whether it must end up empty.
    pub(super) rejected: bool,
    /// Whether it must stay at its installed version.
    pub(super) held: bool,
    /// Whether it must end up filled although nobody named it.
    pub(super) kept: bool,
    /// The components that are left to it, if some are to be removed.
    pub(super) left: Option<Components>,
}

/// A request, resolved against an image and a catalog.
pub(super) struct Layout<'a> {
    pub(super) state: &'a State,
    pub(super) request: &'a Request,
    pub(super) policy: &'a Policy,
    pub(super) settings: Settings,
    pub(super) system: Flavor,
    /// Whether the system flavor is changing, so that every flavor is chosen again.
    pub(super) reflavors: bool,
    pub(super) updates_all: bool,
    /// Names that an incorporation on the move may take back to an older version.
    pub(super) may_go_back: BTreeSet<String>,
    /// The lanes of every name that is installed, named or rejected. Any other has one empty lane.
    pub(super) lanes: BTreeMap<String, Vec<Lane<'a>>>,
    /// The components that earlier runs of the solver found each name to need.
    pub(super) wanted_components: RefCell<FxHashMap<String, Components>>,
    /// What groups pin, by name.
    pub(super) members: BTreeMap<String, Fmri>,
    other: [Lane<'a>; 1],
    source: Remembering<'a>,
}

impl<'a> Layout<'a> {
    pub(super) fn new(
        state: &'a State,
        request: &'a Request,
        policy: &'a Policy,
        source: &'a dyn Source,
    ) -> Result<Self, PlanError> {
        let settings = request.settings.clone().unwrap_or_else(|| state.settings.clone());
        let system = policy.system_flavor(&settings);
        if !system.is_one_machine() {
            return Err(PlanError::NotOneMachine(system.to_string()));
        }
        let is_everything = |pattern: &FmriPattern| pattern.name() == "*" && pattern.version().is_none();
        let mut layout = Self {
            reflavors: system != policy.system_flavor(&state.settings),
            updates_all: matches!(&request.goal, Goal::Update(it) if it.is_empty() || it.iter().any(is_everything)),
            may_go_back: BTreeSet::new(),
            lanes: BTreeMap::new(),
            wanted_components: RefCell::default(),
            members: BTreeMap::new(),
            other: [Lane::default()],
            source: Remembering { source, versions: RefCell::default() },
            state,
            request,
            policy,
            settings,
            system,
        };
        for slot in &state.slots {
            layout
                .lanes
                .entry(slot.fmri.name().to_owned())
                .or_default()
                .push(Lane { installed: Some(slot), ..Lane::default() });
        }
        let mut unmatched = Vec::new();
        match &request.goal {
            Goal::Install(patterns) | Goal::ExactInstall(patterns) => {
                layout.name_available(patterns, &mut unmatched)?
            }
            Goal::Update(patterns) => {
                patterns.iter().filter(|it| !is_everything(it)).for_each(|it| layout.name_installed(it, &mut unmatched))
            }
            Goal::Uninstall(patterns) => {
                patterns.iter().for_each(|pattern| layout.name_installed(pattern, &mut unmatched))
            }
            Goal::Keep => {}
        }
        request.reject.iter().try_for_each(|pattern| layout.reject(pattern, &mut unmatched))?;
        if !unmatched.is_empty() {
            return Err(PlanError::Unmatched(unmatched));
        }
        layout.restrain()?;
        layout.members = layout.group_members()?;
        Ok(layout)
    }

    pub(super) fn lanes_of(&self, name: &str) -> &[Lane<'a>] {
        self.lanes.get(name).map_or(&self.other, Vec::as_slice)
    }

    /// Every version of a name, newest first.
    pub(super) fn versions(&self, name: &str) -> Result<Vec<Arc<Package>>, PlanError> {
        Ok(self.source.versions(name)?)
    }

    pub(super) fn is_exact(&self) -> bool {
        matches!(self.request.goal, Goal::ExactInstall(_))
    }

    /// Whether a group dependency on `name` is waived.
    pub(super) fn waives(&self, name: &str) -> bool {
        self.settings.avoided.contains(name) && !self.is_exact() || self.lanes_of(name).iter().all(|lane| lane.rejected)
    }

    fn name_available(&mut self, patterns: &'a [FmriPattern], unmatched: &mut Vec<String>) -> Result<(), PlanError> {
        for pattern in patterns {
            let wanted = pattern.flavor().map(|spec| self.system.overridden(spec));
            if let Some(wanted) = wanted.filter(|flavor| !flavor.is_one_machine()) {
                return Err(PlanError::NotOneMachine(wanted.to_string()));
            }
            match available(pattern, &self.source, self.state, self.settings.selector())? {
                Ok(names) => {
                    for name in names {
                        if self.has_asked_components(pattern, &name)? {
                            self.name(name, pattern, unmatched);
                        }
                    }
                }
                Err(reason) => unmatched.push(reason),
            }
        }
        Ok(())
    }

    /// Gives `pattern` the lanes of `name` that it means, or a new one.
    fn name(&mut self, name: String, pattern: &'a FmriPattern, unmatched: &mut Vec<String>) {
        self.settings.avoided.remove(&name);
        let on_branch = self.slots_on_branch(&name, pattern).unwrap_or_else(|reason| {
            unmatched.push(reason);
            None
        });
        let lanes = self.lanes.entry(name).or_default();
        let goes_with =
            |other: &&FmriPattern| other.flavor() == pattern.flavor() && other.lineage() == pattern.lineage();
        let is_meant = |slot: &Slot| on_branch.as_ref().is_none_or(|slots| slots.contains(&slot));
        let is_free = |lane: &Lane<'_>| lane.patterns.iter().all(goes_with) && lane.installed.is_none_or(is_meant);
        let is_open = |lane: &Lane<'_>| is_free(lane) && !(self.request.keep_existing && lane.installed.is_some());
        let slots: Vec<&Slot> = lanes.iter().filter(|lane| is_open(lane)).filter_map(|lane| lane.installed).collect();
        let suited = suiting(&slots, pattern, &self.system);
        let is_suited = |lane: &Lane<'_>| lane.installed.is_some_and(|slot| suited.contains(&slot));
        if !suited.is_empty() {
            lanes.iter_mut().filter(|lane| is_suited(lane)).for_each(|lane| lane.patterns.push(pattern));
        } else if let Some(lane) = lanes.iter_mut().find(|lane| is_open(lane)) {
            lane.patterns.push(pattern);
        } else {
            lanes.push(Lane { patterns: vec![pattern], ..Lane::default() });
        }
    }

    fn name_installed(&mut self, pattern: &'a FmriPattern, unmatched: &mut Vec<String>) {
        let removing = matches!(self.request.goal, Goal::Uninstall(_));
        let slots = match removing {
            true if pattern.lineage().is_some() => self.slots_in_tree(pattern),
            true => self.state.matching(pattern, &self.system),
            false => self.state.slots.iter().filter(|slot| pattern.matches_name(slot.fmri.name())).collect(),
        };
        let names: BTreeSet<String> = slots.iter().map(|slot| slot.fmri.name().to_owned()).collect();
        if names.is_empty() && !self.request.ignore_missing {
            unmatched.push(format!("no installed package matches `{pattern}`"));
        } else if names.len() > 1 && !pattern.has_wildcards() {
            unmatched.push(ambiguous(pattern, &names));
        } else if removing {
            let mut lanes = std::mem::take(&mut self.lanes);
            for lane in lanes.values_mut().flatten() {
                let Some(slot) = lane.installed.filter(|slot| slots.contains(slot)) else { continue };
                match self.left_of(slot, lane.left.as_ref().unwrap_or(&slot.components), pattern) {
                    Ok(None) => lane.rejected = true,
                    Ok(left) => lane.left = left,
                    Err(reason) => unmatched.push(reason),
                }
            }
            self.lanes = lanes;
        } else {
            names.into_iter().for_each(|name| self.name(name, pattern, unmatched));
        }
    }

    fn reject(&mut self, pattern: &FmriPattern, unmatched: &mut Vec<String>) -> Result<(), PlanError> {
        let names = self.source.names(pattern)?;
        if names.is_empty() {
            unmatched.push(format!("no package matches `{pattern}`, which is to be rejected"));
        }
        for name in names {
            for lane in self.lanes.entry(name.clone()).or_insert_with(|| vec![Lane::default()]) {
                lane.patterns.retain(|pattern| !pattern.has_wildcards());
                if !lane.patterns.is_empty() {
                    unmatched.push(format!("{name} is both asked for and rejected"));
                }
                lane.rejected = true;
            }
        }
        Ok(())
    }

    /// Decides which installed lanes must stay filled, and which must not move.
    fn restrain(&mut self) -> Result<(), PlanError> {
        let pushed = self.follow_named()?;
        let mut lanes = std::mem::take(&mut self.lanes);
        for (name, lanes) in &mut lanes {
            let has_named = lanes.iter().any(|lane| !lane.patterns.is_empty());
            for lane in lanes.iter_mut().filter(|lane| lane.patterns.is_empty() && !lane.rejected && !self.is_exact()) {
                let Some(slot) = lane.installed else { continue };
                let package = self.versions(name)?.into_iter().find(|package| *package.fmri() == slot.fmri);
                // A package that is not for the image's new variants leaves with the old ones.
                let fits =
                    package.as_ref().is_none_or(|it| self.settings.selector().unsupported(it.settings()).is_none());
                lane.kept = fits && !self.settings.avoided.contains(name);
                let holds_others = package.map_or(Ok(false), |package| self.is_incorporation(&package, slot))?;
                lane.held = matches!(self.request.goal, Goal::Uninstall(_))
                    || !self.updates_all && fits && (has_named || holds_others && !pushed.contains(name));
            }
        }
        self.lanes = lanes;
        Ok(())
    }

    pub(super) fn is_incorporation(&self, package: &Package, slot: &Slot) -> Result<bool, PlanError> {
        let dependencies = || package.dependencies(self.settings.selector().flavor(&slot.flavor));
        Ok(package.may_have(DependKind::Incorporate)
            && dependencies()?.iter().any(|it| it.kind == DependKind::Incorporate))
    }

    /// The installed names that some version of a named package, or of one of these in turn, would have to move.
    fn follow_named(&mut self) -> Result<BTreeSet<String>, PlanError> {
        let is_named = |lanes: &Vec<Lane<'_>>| self.updates_all || lanes.iter().any(|lane| !lane.patterns.is_empty());
        let mut pushed: BTreeSet<String> =
            self.lanes.iter().filter(|it| is_named(it.1)).map(|it| it.0.clone()).collect();
        // Only incorporations are held back or move others back, so without any there is nothing to find.
        let mut matters = false;
        for name in self.lanes.keys().filter(|_| !self.state.slots.is_empty()) {
            matters |= self.versions(name)?.iter().any(|package| package.may_have(DependKind::Incorporate));
        }
        let mut unexplored: Vec<String> = pushed.iter().filter(|_| matters).cloned().collect();
        while let Some(name) = unexplored.pop() {
            for package in self
                .versions(&name)?
                .iter()
                .filter(|it| it.lineage().is_some() || self.is_in_reach(it.fmri()))
                .collect::<Vec<_>>()
            {
                for dependency in package.dependencies(self.settings.selector()).unwrap_or_default() {
                    let pins = dependency.kind == DependKind::Incorporate;
                    let moved = dependency.targets.iter().filter(|target| self.would_move(target, dependency.kind));
                    for target in moved.collect::<Vec<_>>() {
                        self.may_go_back.extend(pins.then(|| target.name().to_owned()));
                        if pushed.insert(target.name().to_owned()) {
                            unexplored.push(target.name().to_owned());
                        }
                    }
                }
            }
        }
        Ok(pushed)
    }

    fn is_in_reach(&self, fmri: &Fmri) -> bool {
        self.lanes_of(fmri.name()).iter().any(|lane| {
            let is_newer = lane.installed.is_none_or(|slot| fmri.version() >= slot.fmri.version());
            let may_be_older =
                self.may_go_back.contains(fmri.name()) || lane.patterns.iter().any(|it| it.version().is_some());
            lane.patterns.iter().all(|pattern| pattern.matches(fmri)) && (is_newer || may_be_older)
        })
    }

    fn would_move(&self, target: &Fmri, kind: DependKind) -> bool {
        let mut installed = self.state.slots_of(target.name()).iter().filter_map(|slot| slot.fmri.version());
        match kind {
            DependKind::Exclude | DependKind::Origin | DependKind::Parent => false,
            DependKind::Incorporate => target.version().is_some_and(|bound| installed.any(|it| !it.is_within(bound))),
            DependKind::Optional => {
                target.version().is_some_and(|minimum| installed.any(|it| !it.is_at_least(minimum)))
            }
            _ => !installed.any(|it| target.version().is_none_or(|minimum| it.is_at_least(minimum))),
        }
    }
}

/// Asks its source about each name once, and sorts the answer.
struct Remembering<'a> {
    source: &'a dyn Source,
    versions: RefCell<FxHashMap<String, Rc<[Arc<Package>]>>>,
}

impl Source for Remembering<'_> {
    fn names(&self, pattern: &FmriPattern) -> Result<Vec<String>, crate::SourceError> {
        self.source.names(pattern)
    }

    fn versions(&self, name: &str) -> Result<Vec<Arc<Package>>, crate::SourceError> {
        if let Some(known) = self.versions.borrow().get(name) {
            return Ok(known.to_vec());
        }
        let mut versions = self.source.versions(name)?;
        versions.sort_by(|a, b| b.recency().cmp(&a.recency()));
        self.versions.borrow_mut().insert(name.to_owned(), versions.as_slice().into());
        Ok(versions)
    }
}
