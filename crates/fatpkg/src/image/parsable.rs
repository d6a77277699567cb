//! A plan, as the JSON of pkg(1)'s `--parsable=0`.

use std::collections::{BTreeMap, BTreeSet};

use fatpkg_image::{EditableChanges, Effect, Image, ImageError};
use fatpkg_manifest::attr;
use fatpkg_plan::{Claim, Plan, Settings, Slot};
use serde_json::{Value, json};

use super::effects;
use super::mediation::sources;

pub(super) fn plan(image: &Image, plan: &Plan) -> Result<Value, ImageError> {
    let (mut added, mut removed, mut changed, mut affected, mut flavors) = (vec![], vec![], vec![], vec![], vec![]);
    for change in &plan.packages {
        match (&change.from, &change.to) {
            (None, Some(to)) => added.push(&to.fmri),
            (Some(from), None) => removed.push(&from.fmri),
            (Some(from), Some(to)) if from.fmri != to.fmri => changed.push([&from.fmri, &to.fmri]),
            (_, to) => affected.extend(to.iter().map(|slot| &slot.fmri)),
        }
        let slots = || change.to.iter().chain(&change.from);
        if let Some(slot) = slots().next().filter(|_| slots().any(|slot| !slot.flavor.is_empty())) {
            let flavor = |slot: &Option<Slot>| slot.as_ref().map(|slot| slot.flavor.to_string());
            flavors.push(json!([slot.fmri, flavor(&change.from), flavor(&change.to)]));
        }
    }
    // A change of mediation moves the links of packages that are otherwise untouched.
    let links =
        plan.paths.iter().flat_map(|change| [&change.from, &change.to]).filter_map(|node| node.as_ref()?.claim());
    let changing: BTreeSet<_> =
        plan.packages.iter().flat_map(|it| [&it.from, &it.to]).flatten().map(|it| &it.fmri).collect();
    affected.extend(
        links.filter(|it| it.action.mediator().is_some()).map(|it| &*it.package).filter(|it| !changing.contains(it)),
    );
    affected.sort();
    affected.dedup();
    let (before, after) = (&plan.before.settings, &plan.after.settings);
    let variants: Vec<_> =
        after.variants.iter().filter(|(name, value)| before.variants.get(name) != Some(value)).collect();
    Ok(json!({
        "activate-be": true,
        "add-packages": added,
        "affect-packages": affected,
        "affect-services": [],
        "backup-be-name": null,
        "be-name": null,
        "boot-archive-rebuild": false,
        "change-editables": [],
        "change-facets": facets(before, after),
        "change-flavors": flavors,
        "change-mediators": mediators(before, after),
        "change-packages": changed,
        "change-variants": variants,
        "child-images": [],
        "create-backup-be": false,
        "create-new-be": false,
        "disk-effects": [],
        "image-name": null,
        "item-messages": {},
        "licenses": licenses(image, plan)?,
        "not-carried-out": plan.not_carried_out,
        "release-notes": image.release_notes(plan)?,
        "remove-packages": removed,
        "space-available": image.space_available(),
        "space-required": plan.bytes().1,
        "version": 0,
    }))
}

/// Fills in `disk-effects`, which is null if they cannot be known.
pub(super) fn with_effects(mut plan: Value, effects: Option<&[Effect]>) -> Value {
    plan["disk-effects"] = effects.map_or(Value::Null, |all| all.iter().map(effects::to_json).collect());
    plan
}

/// Fills in `change-editables`.
pub(super) fn with_editables(mut plan: Value, changes: &EditableChanges) -> Value {
    let EditableChanges { moved, removed, installed, updated, .. } = changes;
    let groups = [
        ("moved", json!(moved)),
        ("removed", json!(removed)),
        ("installed", json!(installed)),
        ("updated", json!(updated)),
    ];
    plan["change-editables"] =
        groups.into_iter().filter(|(_, paths)| *paths != json!([])).map(|it| json!(it)).collect();
    plan
}

/// Each new licence's package, its old form if it has one, and its new form.
fn licenses(image: &Image, plan: &Plan) -> Result<Vec<Value>, ImageError> {
    let form = |Claim { package, action }: &Claim| -> Result<Value, ImageError> {
        let text = image.license_text(package, action)?;
        Ok(json!([package, action.key(), text, action.is_true(attr::MUST_ACCEPT), action.is_true(attr::MUST_DISPLAY)]))
    };
    let replaced: BTreeMap<_, _> =
        plan.replaced_licenses.iter().map(|old| ((old.package.name(), old.action.key()), old)).collect();
    let mut pairs =
        Vec::from_iter(plan.licenses.iter().map(|new| (replaced.get(&(new.package.name(), new.action.key())), new)));
    pairs.sort_by_key(|(old, new)| (new.package.name(), old.is_some()));
    let mut licenses = Vec::new();
    for (old, new) in pairs {
        let old = match old {
            Some(old) => form(old)?,
            None => json!([]),
        };
        licenses.push(json!([new.package, old, form(new)?]));
    }
    Ok(licenses)
}

fn facets(before: &Settings, after: &Settings) -> Vec<Value> {
    let names: BTreeSet<&str> = before.facets.iter().chain(after.facets.iter()).map(|(name, _)| name).collect();
    let change = |name| {
        let [old, new] = [before, after].map(|side| side.facets.iter().find(|it| it.0 == name).map(|it| it.1));
        (old != new).then(|| json!([name, new, old, "local", false, false]))
    };
    names.into_iter().filter_map(change).collect()
}

fn mediators(before: &Settings, after: &Settings) -> Vec<Value> {
    let names: BTreeSet<&String> =
        [before, after].iter().flat_map(|it| it.mediations.keys().chain(it.mediators.keys())).collect();
    let change = |name: &String| {
        let [old, new] = [before, after].map(|side| sources(side, name));
        (old != new).then(|| json!([name, [old[0], new[0]], [old[1], new[1]]]))
    };
    names.into_iter().filter_map(change).collect()
}
