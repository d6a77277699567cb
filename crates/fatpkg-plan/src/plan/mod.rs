//! The difference between two states of an image.

mod deliver;
mod paths;

use std::collections::{BTreeMap, BTreeSet};

pub use deliver::Delivery;
use deliver::deliver;
use fatpkg_manifest::lineage::Lineage;
use fatpkg_manifest::{Action, Fmri, ImagePath, Kind, Problems, attr};
pub use paths::PathChange;
use rayon::prelude::*;
use rustc_hash::FxHashSet;

use crate::mediation::TieBreak;
use crate::{Claim, Contents, PlanError, Settings, Slot, State, Tree, isolation, mediation};

/// A package that comes, goes, or changes. With the same slot on both sides, only its actions change.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PackageChange {
    /// What was installed.
    pub from: Option<Slot>,
    /// What will be.
    pub to: Option<Slot>,
    /// The full version of `from`, if it is on a label and changes.
    pub from_lineage: Option<Lineage>,
    /// The same of `to`.
    pub to_lineage: Option<Lineage>,
}

impl PackageChange {
    fn between(from: Option<&Delivery>, to: Option<&Delivery>) -> Self {
        let slot = |side: Option<&Delivery>| side.map(|delivery| delivery.slot.clone());
        let (from_lineage, to_lineage) = (from.and_then(Delivery::lineage), to.and_then(Delivery::lineage));
        Self { from: slot(from), to: slot(to), from_lineage, to_lineage }
    }
}

/// A user or group that comes, goes, or changes.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct AccountChange {
    /// The action that was installed.
    pub from: Option<Claim>,
    /// The one that will be.
    pub to: Option<Claim>,
}

/// Everything that an operation will do to an image. Dry runs show it, and applying it does just that.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Plan {
    /// The state that it starts from.
    pub before: State,
    /// The state that it reaches.
    pub after: State,
    /// The packages that change, by name.
    pub packages: Vec<PackageChange>,
    /// What each slot on the `to` side of `packages` delivers.
    pub deliveries: Vec<Delivery>,
    /// The paths that change, with directories before what is in them.
    pub paths: Vec<PathChange>,
    /// The groups and then the users that change.
    pub accounts: Vec<AccountChange>,
    /// The licences that are new or have changed.
    pub licenses: Vec<Claim>,
    /// The installed licences that some of those take the place of.
    pub replaced_licenses: Vec<Claim>,
    /// The mediators that lose their links, although packages still offer some, because the administrator's choice
    /// goes. Each has the paths that those links led to, and that go too.
    pub stranded_mediators: BTreeMap<String, Vec<ImagePath>>,
    /// Actions and attributes that belong to illumos, which are recorded and not carried out; a sentence for each.
    pub not_carried_out: BTreeSet<String>,
    /// Paths that the packages deliver and the image is set to leave out, where it is to warn of them.
    pub excluded: Vec<String>,
}

impl Plan {
    /// Works out what going from `before` to `after` changes.
    pub fn new(before: State, after: State, contents: &dyn Contents) -> Result<Self, PlanError> {
        let (plan, conflicts) = Self::between(before, after, TieBreak::Name, contents)?;
        if conflicts.is_empty() { Ok(plan) } else { Err(PlanError::Conflicts(conflicts)) }
    }

    /// The way back to a state that the image has been in, which therefore stands whatever conflicts it has.
    pub fn returning(before: State, after: State, contents: &dyn Contents) -> Result<Self, PlanError> {
        Ok(Self::between(before, after, TieBreak::InUse, contents)?.0)
    }

    fn between(
        before: State,
        mut after: State,
        tie_break: TieBreak,
        contents: &dyn Contents,
    ) -> Result<(Self, Vec<String>), PlanError> {
        let (old_settings, new_settings) = (&before.settings, &after.settings);
        let reselects =
            (&old_settings.variants, &old_settings.facets) != (&new_settings.variants, &new_settings.facets);
        let stays = |slot: &Slot, other: &State| {
            !reselects
                && other.find(slot).is_some_and(|it| (&it.home, &it.components) == (&slot.home, &slot.components))
        };
        let (staying, leaving): (Vec<&Slot>, Vec<&Slot>) = before.slots.iter().partition(|slot| stays(slot, &after));
        let coming: Vec<&Slot> = after.slots.iter().filter(|slot| !stays(slot, &before)).collect();
        let mut old = deliver(&leaving, old_settings, contents)?;
        for delivery in old.iter_mut().filter(|delivery| delivery.slot.home.is_some()) {
            if let Some(recorded) = contents.recorded(&delivery.slot)? {
                delivery.follow_record(recorded);
            }
        }
        let mut new = deliver(&coming, new_settings, contents)?;
        let fresh = new.par_iter().flat_map_iter(|delivery| &delivery.claims);
        Problems(fresh.flat_map_iter(|claim| claim.action.problems()).collect()).or(())?;

        let neighbours = if staying.is_empty() {
            Vec::new()
        } else {
            contents.neighbours(&staying, &touched(old.iter().chain(&new)))?
        };
        let claims = |deliveries| neighbours.iter().chain(claims_of(deliveries));
        after.settings.mediations =
            mediation::choose(&after.settings, &after.settings.mediations, tie_break, claims(&new));
        let path_changes = || {
            let (old_tree, new_tree) =
                rayon::join(|| Tree::new(claims(&old), &before.settings), || Tree::new(claims(&new), &after.settings));
            paths::changes(&old_tree, &new_tree)
        };
        let ((mut paths, mut conflicts), not_carried_out) = rayon::join(path_changes, || illumos_changes(&old, &new));
        let accounts = account_changes(claims(&old), claims(&new), &mut conflicts);
        let (packages, licenses) = (pair(&old, &new), new_licenses(&old, &new));
        let replaced_licenses = replaced_licenses(&old, &licenses);
        let stranded_mediators = stranded_mediators(&before.settings, &after.settings, claims(&new), &paths);
        isolation::carry_contents(&packages, &mut paths);
        let changing: BTreeSet<_> = packages.iter().filter_map(|change| change.to.as_ref().map(Slot::key)).collect();
        new.retain(|delivery| changing.contains(&delivery.slot.key()));
        let excluded = Vec::new();
        let plan = Self {
            before,
            after,
            packages,
            deliveries: new,
            paths,
            accounts,
            licenses,
            replaced_licenses,
            stranded_mediators,
            not_carried_out,
            excluded,
        };
        Ok((plan, conflicts))
    }

    /// A plan that changes no package, and puts paths and accounts back as their packages deliver them.
    pub fn repairing(state: State, paths: Vec<PathChange>, accounts: Vec<Claim>) -> Self {
        let owners = paths.iter().filter_map(|change| change.to.as_ref()?.claim()).chain(&accounts);
        let owners: BTreeSet<&Fmri> = owners.map(|claim| &*claim.package).collect();
        let affected = state.slots.iter().filter(|slot| owners.contains(&slot.fmri));
        let packages = affected
            .map(|slot| PackageChange {
                from: Some(slot.clone()),
                to: Some(slot.clone()),
                from_lineage: None,
                to_lineage: None,
            })
            .collect();
        let mut accounts: Vec<_> =
            accounts.into_iter().map(|claim| AccountChange { from: None, to: Some(claim) }).collect();
        accounts.sort_by_key(|change| change.to.as_ref().map(|claim| claim.action.kind()));
        Self { before: state.clone(), after: state, packages, paths, accounts, ..Self::default() }
    }

    /// Whether there is nothing to do. A package that would only become manual does not count.
    pub fn is_empty(&self) -> bool {
        self.packages.is_empty() && self.paths.is_empty() && self.before.settings == self.after.settings
    }

    /// How many bytes the files that it writes have: compressed, and as installed.
    pub fn bytes(&self) -> (u64, u64) {
        let (mut compressed, mut installed) = (0_u64, 0_u64);
        for file in self.paths.iter().filter_map(PathChange::new_content) {
            compressed = compressed.saturating_add(file.action.compressed_size().unwrap_or(0));
            installed = installed.saturating_add(file.action.size().unwrap_or(0));
        }
        (compressed, installed)
    }
}

fn claims_of(deliveries: &[Delivery]) -> impl Iterator<Item = &Claim> {
    deliveries.iter().flat_map(|delivery| &delivery.claims)
}

/// The paths that these deliveries name or link to, and the directories above them.
fn touched<'a>(deliveries: impl Iterator<Item = &'a Delivery>) -> BTreeSet<ImagePath> {
    let mut paths = BTreeSet::new();
    for path in deliveries.flat_map(|it| &it.claims).flat_map(|claim| [claim.path(), claim.hardlink_target()]) {
        for path in std::iter::successors(path, ImagePath::parent) {
            // What is above a known path is known too.
            if !paths.insert(path) {
                break;
            }
        }
    }
    paths
}

/// Matches each slot that leaves with the one that takes its place: itself, else its flavor, else its name.
fn pair(old: &[Delivery], new: &[Delivery]) -> Vec<PackageChange> {
    let mut by_name: BTreeMap<&str, (Vec<&Delivery>, Vec<&Delivery>)> = BTreeMap::new();
    for delivery in old {
        by_name.entry(delivery.slot.fmri.name()).or_default().0.push(delivery);
    }
    for delivery in new {
        by_name.entry(delivery.slot.fmri.name()).or_default().1.push(delivery);
    }
    let criteria: [fn(&Slot, &Slot) -> bool; 4] = [
        |a, b| a.key() == b.key(),
        |a, b| a.flavor == b.flavor && a.fmri.publisher() == b.fmri.publisher(),
        |a, b| a.flavor == b.flavor,
        |_, _| true,
    ];
    let mut changes = Vec::new();
    for (mut leaving, mut coming) in by_name.into_values() {
        for is_alike in criteria {
            for from in std::mem::take(&mut leaving) {
                let Some(found) = coming.iter().position(|to| is_alike(&from.slot, &to.slot)) else {
                    leaving.push(from);
                    continue;
                };
                let to = coming.remove(found);
                let same_actions = from.claims.iter().map(|it| &it.action).eq(to.claims.iter().map(|it| &it.action));
                if from.slot.key() != to.slot.key() || !same_actions {
                    changes.push(PackageChange::between(Some(from), Some(to)));
                }
            }
        }
        changes.extend(leaving.iter().map(|from| PackageChange::between(Some(from), None)));
        changes.extend(coming.iter().map(|to| PackageChange::between(None, Some(to))));
    }
    changes
}

fn account_changes<'a>(
    old: impl Iterator<Item = &'a Claim>,
    new: impl Iterator<Item = &'a Claim>,
    conflicts: &mut Vec<String>,
) -> Vec<AccountChange> {
    let is_account = |claim: &&Claim| matches!(claim.action.kind(), Kind::Group | Kind::User);
    let is_same = |a: &Claim, b: &Claim| {
        let is_tag = |name: &str, _: &str| attr::selects(name);
        a.action.action_key().ignoring(is_tag) == b.action.action_key().ignoring(is_tag)
    };
    let mut sides: BTreeMap<_, (Option<&Claim>, Option<&Claim>)> = BTreeMap::new();
    for claim in old.filter(is_account) {
        sides.entry((claim.action.kind(), claim.action.key())).or_default().0 = Some(claim);
    }
    for claim in new.filter(is_account) {
        let (kind, name) = (claim.action.kind(), claim.action.key());
        let earlier = sides.entry((kind, name)).or_default().1.replace(claim);
        if let Some(other) = earlier
            && !is_same(other, claim)
        {
            conflicts.push(format!(
                "{} and {} define the {kind} {name} differently",
                other.package.brief(),
                claim.package.brief()
            ));
        }
    }
    let changed = sides.into_values().filter(|(from, to)| !from.zip(*to).is_some_and(|(from, to)| is_same(from, to)));
    changed.map(|(from, to)| AccountChange { from: from.cloned(), to: to.cloned() }).collect()
}

fn stranded_mediators<'a>(
    before: &Settings,
    after: &Settings,
    offered: impl Iterator<Item = &'a Claim>,
    paths: &[PathChange],
) -> BTreeMap<String, Vec<ImagePath>> {
    let mut stranded = BTreeMap::new();
    for (name, choice) in &after.mediators {
        let loses_links = before.mediations.contains_key(name) && !after.mediations.contains_key(name);
        if loses_links && before.mediators.get(name) == Some(choice) {
            stranded.insert(name.clone(), Vec::new());
        }
    }
    if stranded.is_empty() {
        return stranded;
    }
    let offered: BTreeSet<&str> = offered.filter_map(|claim| claim.action.mediator()).collect();
    stranded.retain(|name, _| offered.contains(name.as_str()));
    let goes = |path: &ImagePath| paths.binary_search_by(|it| it.path.cmp(path)).is_ok_and(|at| paths[at].to.is_none());
    for link in paths.iter().filter_map(|change| change.from.as_ref()?.claim()) {
        if let Some(targets) = link.action.mediator().and_then(|name| stranded.get_mut(name)) {
            targets.extend(link.action.target_path().filter(goes));
        }
    }
    stranded
}

fn new_licenses(old: &[Delivery], new: &[Delivery]) -> Vec<Claim> {
    fn identity(claim: &Claim) -> (&str, &str, Option<&str>, [bool; 2]) {
        let demands = [attr::MUST_ACCEPT, attr::MUST_DISPLAY].map(|name| claim.action.is_true(name));
        (claim.package.name(), claim.action.key(), claim.action.payload(), demands)
    }
    let licenses = |deliveries| claims_of(deliveries).filter(|claim| claim.action.kind() == Kind::License);
    let seen: BTreeSet<_> = licenses(old).map(identity).collect();
    licenses(new).filter(|claim| !seen.contains(&identity(claim))).cloned().collect()
}

fn replaced_licenses(old: &[Delivery], new: &[Claim]) -> Vec<Claim> {
    let names: FxHashSet<_> = new.iter().map(|claim| (claim.package.name(), claim.action.key())).collect();
    let licenses = claims_of(old).filter(|claim| claim.action.kind() == Kind::License);
    licenses.filter(|claim| names.contains(&(claim.package.name(), claim.action.key()))).cloned().collect()
}

fn illumos_changes(old: &[Delivery], new: &[Delivery]) -> BTreeSet<String> {
    illumos_tasks(old).symmetric_difference(&illumos_tasks(new)).map(|(_, task)| task.clone()).collect()
}

/// What only illumos can carry out, each with the action that asks for it.
fn illumos_tasks(deliveries: &[Delivery]) -> FxHashSet<(&Action, String)> {
    let mut tasks = FxHashSet::default();
    for claim in claims_of(deliveries) {
        let action = &*claim.action;
        if matches!(action.kind(), Kind::Driver | Kind::Legacy) {
            tasks.insert((action, format!("{} {}", action.kind(), action.key())));
        }
        for (name, value) in action.attributes() {
            if attr::is_actuator(name) || name == attr::SYSATTR {
                tasks.insert((action, format!("{name}={value}")));
            }
        }
    }
    tasks
}
