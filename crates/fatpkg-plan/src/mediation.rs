//! Choosing among links that several packages offer for one path.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use fatpkg_manifest::{Action, Version, attr};
use serde::{Deserialize, Serialize};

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
    /// Only this version.
    pub version: Option<String>,
    /// Only this implementation: `name` in any version, `name@version`, or `name@` for one with no version.
    pub implementation: Option<String>,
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
        for (mediator, mediation) in actions.filter_map(Self::of) {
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
    pub(crate) fn is_same_as(&self, other: &Self) -> bool {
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
                None => name == Some(wanted),
            });
        implementation_matches && (choice.version.is_none() || choice.version == self.version)
    }
}

/// The mediations that take effect after `current`, given the links in `actions`, which must be all the mediated ones.
pub(crate) fn choose<'a>(
    choices: &BTreeMap<String, MediatorChoice>,
    current: &BTreeMap<String, Mediation>,
    actions: impl Iterator<Item = &'a Action>,
) -> BTreeMap<String, Mediation> {
    let mut chosen = BTreeMap::new();
    for (mediator, mut mediations) in Mediation::offered(actions) {
        if let Some(choice) = choices.get(mediator) {
            mediations.retain(|mediation| mediation.matches(choice));
        }
        let Some(best) = mediations.first() else { continue };
        // Implementations have no order, so a new one does not displace the one in use.
        let in_use = current.get(mediator).map(|mediation| mediation.implementation_parts().0);
        let staying =
            mediations.iter().find(|each| each.rank() == best.rank() && Some(each.implementation_parts().0) == in_use);
        chosen.insert(mediator.to_owned(), staying.unwrap_or(best).clone());
    }
    chosen
}
