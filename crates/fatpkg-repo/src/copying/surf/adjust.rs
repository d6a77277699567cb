//! Making dependencies name the versions that a repository is left with.

use std::collections::HashMap;

use fatpkg_manifest::{Action, DependKind, Fmri, Kind, Manifest, attr};

/// For each name that goes back: the version that goes, and the one that comes.
pub(super) type Reverted<'a> = HashMap<&'a str, (&'a Fmri, &'a Fmri)>;

/// Rewrites the dependencies of `manifest`, and says whether any changed. `earlier` is its earlier build.
pub(super) fn adjust(manifest: &mut Manifest, earlier: &Manifest, reverted: &Reverted<'_>) -> bool {
    let mut earlier_targets = HashMap::new();
    for action in earlier.of_kind(Kind::Depend) {
        for text in action.values(attr::FMRI) {
            if let Ok(target) = text.parse::<Fmri>() {
                earlier_targets.entry((target.name().to_owned(), without_targets(action))).or_insert(text);
            }
        }
    }
    let mut is_changed = false;
    for action in manifest.actions.iter_mut().filter(|action| action.kind() == Kind::Depend) {
        let rest = without_targets(action);
        for attribute in [attr::FMRI, attr::PREDICATE] {
            let is_bound = attribute == attr::FMRI && action.depend_kind() == Some(DependKind::Incorporate);
            let replacement = |text: &str| {
                let target: Fmri = text.parse().ok()?;
                let (wanted, (going, coming)) = (target.version()?, reverted.get(target.name())?);
                if attribute == attr::FMRI
                    && let Some(before) = earlier_targets.get(&(target.name().to_owned(), rest.clone()))
                {
                    let is_same = before.parse::<Fmri>().is_ok_and(|it| it.version() == Some(wanted));
                    return if is_same { None } else { Some((*before).to_owned()) };
                }
                let fits = |fmri: &Fmri| {
                    fmri.version()
                        .is_some_and(|it| if is_bound { it.is_within(wanted) } else { it.is_at_least(wanted) })
                };
                if fits(coming) || !fits(going) {
                    return None;
                }
                let version = coming.version()?;
                let version = if wanted.timestamp().is_some() { version.without_build() } else { version.short() };
                Some(format!("pkg:/{}@{version}", coming.name()))
            };
            let values: Vec<String> =
                action.values(attribute).map(|text| replacement(text).unwrap_or_else(|| text.to_owned())).collect();
            if !action.values(attribute).eq(&values) {
                is_changed = true;
                action.remove(attribute);
                for value in &values {
                    action.add(attribute, value);
                }
            }
        }
    }
    is_changed
}

fn without_targets(action: &Action) -> Action {
    let mut rest = action.clone();
    rest.remove(attr::FMRI);
    rest
}
