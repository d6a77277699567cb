//! Merging builds that differ in the value of one variant.

use fatpkg_manifest::attr;
use fatpkg_manifest::{Action, ActionKey, Kind, Selector, Variants};
use rustc_hash::FxHashMap;

use crate::project::narrow;
use crate::{Build, MergeError, is_blended, names_variant};

/// One build with the variants `rest`, in which whatever is not common to all of `builds` is tagged with `variant`.
pub(crate) fn merge(variant: &str, rest: Variants, builds: Vec<Build>) -> Result<Build, MergeError> {
    let source = builds.iter().map(|build| build.source.as_str()).collect::<Vec<_>>().join(" and ");
    let (mut values, mut lists) = (Vec::new(), Vec::new());
    for build in builds {
        let value = build.variants.effective(variant).to_owned();
        let own = Variants::from_iter([(variant, &value)]);
        check_support(&build)?;
        lists.push(narrow(build.manifest.actions, &own).collect::<Vec<_>>());
        values.push(value);
    }

    let mut blended: Vec<Action> = lists.iter().flatten().filter(|it| is_blended(it, variant)).cloned().collect();
    drop_repeats(&mut blended)?;
    for list in &mut lists {
        list.extend(blended.iter().cloned());
        drop_repeats(list)?;
    }

    let common = held_by_all(&lists);
    let mut actions = vec![Action::setting(variant, &values)];
    for (position, ((list, common), value)) in lists.into_iter().zip(common).zip(&values).enumerate() {
        for (mut action, is_common) in list.into_iter().zip(common) {
            if !is_common {
                actions.push(action.with(variant, value));
            } else if position == 0 {
                action.retain(|name, value| name != attr::BLEND || !names_variant(value, variant));
                actions.push(action);
            }
        }
    }
    Ok(Build { source, variants: rest, manifest: actions.into_iter().collect(), published: None })
}

/// Refuses a build that lists the values of one of its variants, and not the one that it is merged as.
pub(crate) fn check_support(build: &Build) -> Result<(), MergeError> {
    match Selector::partial(&build.variants).unsupported(&build.manifest) {
        Some(fatpkg_manifest::Exclusion::Variant { name, wanted, actual }) => Err(MergeError::Unsupported {
            from: build.source.clone(),
            variant: name,
            value: actual,
            supported: wanted.join(", "),
        }),
        _ => Ok(()),
    }
}

/// For each action of each list, whether every list has it. No list repeats an action.
fn held_by_all(lists: &[Vec<Action>]) -> Vec<Vec<bool>> {
    let keys: Vec<Vec<ActionKey<'_>>> =
        lists.iter().map(|list| list.iter().map(Action::action_key).collect()).collect();
    let mut holders: FxHashMap<&ActionKey<'_>, usize> = FxHashMap::default();
    keys.iter().flatten().for_each(|key| *holders.entry(key).or_default() += 1);
    keys.iter().map(|list| list.iter().map(|key| holders[key] == lists.len()).collect()).collect()
}

/// Keeps one of each repeated action, and refuses two that differ but are about the same thing.
fn drop_repeats(actions: &mut Vec<Action>) -> Result<(), MergeError> {
    let mut first: FxHashMap<ActionKey<'_>, usize> = FxHashMap::default();
    let mut keep = Vec::with_capacity(actions.len());
    for (position, action) in actions.iter().enumerate() {
        let earlier = *first.entry(subject(action)).or_insert(position);
        if earlier != position && actions[earlier].action_key() != action.action_key() {
            return Err(MergeError::Clash { actions: Box::new([actions[earlier].clone(), action.clone()]) });
        }
        keep.push(earlier == position);
    }
    let mut keep = keep.into_iter();
    actions.retain(|_| keep.next() == Some(true));
    Ok(())
}

/// What an action is about. Two may share a key if variants, flavors or a mediator keep them apart.
fn subject(action: &Action) -> ActionKey<'_> {
    action.action_key().without_payload().ignoring(|name, _| {
        let distinguishes = match action.kind() {
            Kind::Depend => matches!(name, attr::TYPE | attr::PREDICATE),
            Kind::Link | Kind::Hardlink => attr::names_mediation(name),
            _ => false,
        };
        !(distinguishes || name == action.kind().key_attribute() || attr::selects_build(name))
    })
}
