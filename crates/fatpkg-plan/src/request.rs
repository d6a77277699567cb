//! What a user asks of an image.

use std::collections::BTreeSet;

use fatpkg_flavor::{Flavor, Preference};
use fatpkg_manifest::{Components, FmriPattern, Selector};

use crate::{Package, PlanError, Settings, Slot, Source, State};
use fatpkg_manifest::lineage::{SOURCE_SUFFIX, shown_name};

/// What is to happen to the packages.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Goal {
    /// Have these, at their newest allowed versions, and change as little else as can be.
    Install(Vec<FmriPattern>),
    /// Have these and what they need, and nothing else.
    ExactInstall(Vec<FmriPattern>),
    /// Update these; with none, everything.
    Update(Vec<FmriPattern>),
    /// Remove these.
    Uninstall(Vec<FmriPattern>),
    /// Keep what is installed, under the request's settings.
    Keep,
}

/// A change to solve for.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Request {
    /// What is to happen to the packages.
    pub goal: Goal,
    /// The settings that the image is to have, if they change.
    pub settings: Option<Settings>,
    /// Packages that must not be there afterwards.
    pub reject: Vec<FmriPattern>,
    /// Install beside the slots that a name already has, instead of in their place.
    pub keep_existing: bool,
    /// Pass over patterns to update or uninstall that match nothing installed.
    pub ignore_missing: bool,
    /// The components that patterns of the goal stand for. A pattern that is not here stands for whole packages.
    pub components: Vec<(FmriPattern, Components)>,
}

impl From<Goal> for Request {
    fn from(goal: Goal) -> Self {
        Self {
            goal,
            settings: None,
            reject: Vec::new(),
            keep_existing: false,
            ignore_missing: false,
            components: Vec::new(),
        }
    }
}

impl State {
    /// The slots that a pattern names. With a flavor in brackets, that is each name's one that suits it best.
    pub fn matching(&self, pattern: &FmriPattern, system: &Flavor) -> Vec<&Slot> {
        let named: Vec<&Slot> = self.slots.iter().filter(|slot| pattern.matches(&slot.fmri)).collect();
        let by_name = named.chunk_by(|a, b| a.fmri.name() == b.fmri.name());
        by_name.flat_map(|slots| suiting(slots, pattern, system)).collect()
    }
}

/// Those of one name's slots that a pattern's flavor picks.
pub(crate) fn suiting<'a>(slots: &[&'a Slot], pattern: &FmriPattern, system: &Flavor) -> Vec<&'a Slot> {
    let Some(spec) = pattern.flavor() else { return slots.to_vec() };
    let flavors: Vec<Flavor> = slots.iter().map(|slot| slot.flavor.clone()).collect();
    let exact = flavors.iter().find(|flavor| *flavor == spec.flavor());
    let best = exact.or_else(|| Preference::new(system.clone()).requested(spec).choose(&flavors));
    slots.iter().copied().filter(|slot| Some(&slot.flavor) == best).collect()
}

pub(crate) fn ambiguous(pattern: &FmriPattern, names: &BTreeSet<String>) -> String {
    let listed: Vec<&str> = names.iter().map(String::as_str).collect();
    format!("`{pattern}` matches several packages; name one of {}", listed.join(", "))
}

/// The names of available packages that a pattern stands for, or a sentence saying why there are none.
pub(crate) fn available(
    pattern: &FmriPattern,
    source: &dyn Source,
    state: &State,
    target: Selector<'_>,
) -> Result<Result<BTreeSet<String>, String>, PlanError> {
    let (mut matching, mut current, mut offered) = (BTreeSet::new(), BTreeSet::new(), Vec::new());
    for name in source.names(pattern)? {
        let versions = source.versions(&name)?;
        offered.extend(versions.iter().cloned());
        // Wildcards bring in sources only if they ask for them.
        let shuns_sources = pattern.has_wildcards() && !pattern.name().ends_with(SOURCE_SUFFIX);
        let is_shunned = |it: &Package| shuns_sources && it.lineage().is_some_and(|it| it.revision().build().is_none());
        let fitting = versions.iter().filter(|package| package.is_named_by(pattern) && !is_shunned(package));
        let newest =
            fitting.clone().filter(|it| target.unsupported(it.settings()).is_none()).max_by_key(|it| it.recency());
        if newest.is_some_and(|package| !package.is_obsolete(target) && !package.is_renamed(target)) {
            current.insert(name.clone());
        }
        matching.extend(fitting.count().gt(&0).then_some(name));
    }
    // Packages that are gone, or are for other machines, count only where nothing else matches.
    let names = if current.is_empty() { matching } else { current };
    let installed: BTreeSet<String> = names.iter().filter(|name| !state.slots_of(name).is_empty()).cloned().collect();
    Ok(match names.len() {
        0 if offered.is_empty() => Err(format!("no package matches `{pattern}`")),
        0 => {
            let is_on_label = |it: &Package| {
                pattern.lineage().zip(it.lineage()).is_some_and(|(wanted, own)| wanted.matches_branch(own))
            };
            if offered.iter().any(|package| is_on_label(package)) {
                offered.retain(|package| is_on_label(package));
            }
            offered.sort_by(|a, b| b.recency().cmp(&a.recency()));
            let show = |it: &Package| match it.lineage() {
                Some(version) => format!("{}={version}", shown_name(it.fmri().name())),
                None => it.fmri().without_build(),
            };
            let newest: Vec<String> = offered.iter().take(3).map(|package| show(package)).collect();
            Err(format!("no package matches `{pattern}`; the nearest are {}", newest.join(", ")))
        }
        2.. if !pattern.has_wildcards() && installed.len() == 1 => Ok(installed),
        2.. if !pattern.has_wildcards() => Err(ambiguous(pattern, &names)),
        _ => Ok(names),
    })
}
