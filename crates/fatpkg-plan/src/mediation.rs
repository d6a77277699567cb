//! Choosing among links that several packages offer for one path.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use fatpkg_manifest::{Action, Version, attr};
use serde::{Deserialize, Serialize};

use crate::{Claim, Settings, isolation};

/// One way to mediate: the links that share these values are installed together.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mediation {
    /// `mediator-version`
    pub version: Option<String>,
    /// `mediator-implementation`, perhaps with `@version`.
    pub implementation: Option<String>,
    /// `mediator-priority`: `site` or `vendor`.
    pub priority: Option<String>,
}

/// What the administrator has set for a mediator.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct MediatorChoice {
    /// Only this version, or [`NONE`](Self::NONE).
    pub version: Option<String>,
    /// Only this implementation: `name` in any version, `name@version`, `name@` for one with no version, or
    /// [`NONE`](Self::NONE).
    pub implementation: Option<String>,
}

impl MediatorChoice {
    /// Chooses the links that name no version, or no implementation.
    pub const NONE: &str = "None";

    /// Says why a text cannot be a [`version`](Self::version).
    pub fn check_version(text: &str) -> Result<(), String> {
        if text == Self::NONE { Ok(()) } else { text.parse::<Version>().map(drop).map_err(|error| error.to_string()) }
    }

    /// Says why a text cannot be an [`implementation`](Self::implementation).
    pub fn check_implementation(text: &str) -> Result<(), String> {
        let (name, version) = text.split_once('@').unwrap_or((text, ""));
        if name.is_empty() || !name.chars().all(|it| it.is_ascii_alphanumeric() || it == '-') {
            return Err(format!("`{name}` cannot name an implementation: use letters, digits and `-`"));
        }
        if version.is_empty() { Ok(()) } else { version.parse::<Version>().map(drop).map_err(|it| it.to_string()) }
    }
}

/// Which of several implementations that rank alike takes effect.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum TieBreak {
    /// The first by name, so that the order of installing does not matter.
    Name,
    /// The one that the settings have in effect.
    InUse,
}

impl Mediation {
    /// The mediator and mediation of a link, if it is mediated.
    pub fn of(action: &Action) -> Option<(&str, Self)> {
        let mediator = action.mediator()?;
        let [version, implementation, priority] =
            [attr::MEDIATOR_VERSION, attr::MEDIATOR_IMPLEMENTATION, attr::MEDIATOR_PRIORITY]
                .map(|it| action.get(it).map(str::to_owned));
        Some((mediator, Self { version, implementation, priority }))
    }

    /// Every mediation among `actions`, by mediator, the preferred first.
    pub fn offered<'a>(actions: impl Iterator<Item = &'a Action>) -> BTreeMap<&'a str, Vec<Self>> {
        let mut offered: BTreeMap<&str, Vec<Self>> = BTreeMap::new();
        let mut links = Vec::from_iter(actions.filter(|action| action.mediator().is_some()));
        // In an isolated image, a mediator that packages declare comes before the one that a package's name stands for.
        let declared = links.iter().copied().filter(|link| isolation::has_own_mediator(link));
        let declared: BTreeSet<_> = declared.map(Action::mediator).collect();
        links.retain(|link| isolation::has_own_mediator(link) || !declared.contains(&link.mediator()));
        for (mediator, mediation) in links.into_iter().filter_map(Self::of) {
            offered.entry(mediator).or_default().push(mediation);
        }
        for mediations in offered.values_mut() {
            mediations.sort_by_cached_key(|mediation| {
                let (name, version) = mediation.implementation_parts();
                (mediation.rank(), name.map(str::to_owned), Reverse(version.and_then(|it| it.parse::<Version>().ok())))
            });
            mediations.dedup();
        }
        offered
    }

    /// The implementation's name and version.
    pub(crate) fn implementation_parts(&self) -> (Option<&str>, Option<&str>) {
        let Some(whole) = self.implementation.as_deref() else { return (None, None) };
        match whole.split_once('@') {
            Some((name, version)) => (Some(name), Some(version)),
            None => (Some(whole), None),
        }
    }

    /// Whether both select the same links.
    fn is_same_as(&self, other: &Self) -> bool {
        (&self.version, &self.implementation) == (&other.version, &other.implementation)
    }

    fn rank(&self) -> (u8, Reverse<Option<Version>>) {
        let priority = match self.priority.as_deref() {
            Some("site") => 0,
            Some(_) => 1,
            None => 2,
        };
        (priority, Reverse(self.version.as_ref().and_then(|version| version.parse().ok())))
    }

    fn matches(&self, choice: &MediatorChoice) -> bool {
        let (name, version) = self.implementation_parts();
        let implementation_matches =
            choice.implementation.as_deref().is_none_or(|wanted| match wanted.split_once('@') {
                Some((wanted, wanted_version)) => name == Some(wanted) && version.unwrap_or_default() == wanted_version,
                None => name.unwrap_or(MediatorChoice::NONE) == wanted,
            });
        let own_version = self.version.as_deref().unwrap_or(MediatorChoice::NONE);
        implementation_matches && choice.version.as_deref().is_none_or(|wanted| wanted == own_version)
    }
}

impl Settings {
    /// The mediations that a new image with these settings would have, given all its mediated links.
    pub fn default_mediations(&self, links: &[Claim]) -> BTreeMap<String, Mediation> {
        choose(self, &BTreeMap::new(), TieBreak::Name, links.iter())
    }
}

/// Whether an action is not mediated, or its mediation is the one in effect.
pub(crate) fn is_in_effect(action: &Action, settings: &Settings) -> bool {
    Mediation::of(action).is_none_or(|(name, own)| settings.mediations.get(name).is_some_and(|it| it.is_same_as(&own)))
}

/// Of the slots of an isolated image that a choice allows, only each name's newest offers the links of that name.
fn drop_older_slots(links: &mut Vec<&Claim>, choices: &BTreeMap<String, MediatorChoice>) {
    let is_allowed = |link: &Claim| {
        Mediation::of(&link.action)
            .is_some_and(|(name, own)| choices.get(name).is_none_or(|choice| own.matches(choice)))
    };
    let mut newest = BTreeMap::new();
    for link in links.iter().copied().filter(|link| !isolation::has_own_mediator(&link.action) && is_allowed(link)) {
        let own = isolation::recency(link);
        let best = newest.entry(link.package.name()).or_insert(own);
        *best = own.max(*best);
    }
    links.retain(|link| {
        isolation::has_own_mediator(&link.action) || newest.get(link.package.name()) == Some(&isolation::recency(link))
    });
}

/// The mediations that take effect after `current`, given `claims`, which must have all the mediated links.
pub(crate) fn choose<'a>(
    settings: &Settings,
    current: &BTreeMap<String, Mediation>,
    tie_break: TieBreak,
    claims: impl Iterator<Item = &'a Claim>,
) -> BTreeMap<String, Mediation> {
    let mut links = Vec::from_iter(claims.filter(|claim| claim.action.mediator().is_some()));
    if settings.isolated {
        drop_older_slots(&mut links, &settings.mediators);
    }
    let declared = links.iter().filter(|link| isolation::has_own_mediator(&link.action));
    let declared: BTreeSet<&str> = declared.filter_map(|link| link.action.mediator()).collect();
    let mut chosen = BTreeMap::new();
    for (mediator, mut mediations) in Mediation::offered(links.iter().map(|link| &*link.action)) {
        if let Some(choice) = settings.mediators.get(mediator) {
            mediations.retain(|mediation| mediation.matches(choice));
        }
        let Some(best) = mediations.first() else { continue };
        // In an isolated image, a slot that is added beside its equal does not take the links from it.
        let keeps = tie_break == TieBreak::InUse || settings.isolated && !declared.contains(mediator);
        let in_use = current.get(mediator).filter(|_| keeps).map(|mediation| mediation.implementation_parts().0);
        let staying =
            mediations.iter().find(|each| each.rank() == best.rank() && Some(each.implementation_parts().0) == in_use);
        chosen.insert(mediator.to_owned(), staying.unwrap_or(best).clone());
    }
    chosen
}
