//! A plan, as the JSON of pkg(1)'s `--parsable=0`.

use std::collections::BTreeSet;

use fatpkg_image::{Effect, Image, ImageError};
use fatpkg_manifest::attr;
use fatpkg_plan::{Claim, Node, Plan, Settings, Slot};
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
    let licenses = plan.licenses.iter().map(|license| self::license(image, license)).collect::<Result<Vec<_>, _>>()?;
    Ok(json!({
        "activate-be": true,
        "add-packages": added,
        "affect-packages": affected,
        "affect-services": [],
        "backup-be-name": null,
        "be-name": null,
        "boot-archive-rebuild": false,
        "change-editables": editables(plan),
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
        "licenses": licenses,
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

fn license(image: &Image, license: &Claim) -> Result<Value, ImageError> {
    let Claim { package, action } = license;
    let text = image.license_text(package, action)?;
    Ok(json!([
        package,
        [],
        [package, action.key(), text, action.is_true(attr::MUST_ACCEPT), action.is_true(attr::MUST_DISPLAY)]
    ]))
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

fn editables(plan: &Plan) -> Vec<Value> {
    let is_editable = |node: &Option<Node>| matches!(node, Some(Node::File(file)) if file.action.preserve().is_some());
    let departed: BTreeSet<_> = plan.paths.iter().filter_map(|change| Some(&change.moved_from.as_ref()?.0)).collect();
    let mut groups = ["moved", "removed", "installed", "updated"].map(|name| (name, Vec::new()));
    for change in &plan.paths {
        match (&change.moved_from, is_editable(&change.from), is_editable(&change.to)) {
            (Some((from, _)), ..) => groups[0].1.push(json!([from, change.path])),
            (_, true, false) if !departed.contains(&change.path) => groups[1].1.push(json!(change.path)),
            (_, false, true) => groups[2].1.push(json!(change.path)),
            (_, true, true) => groups[3].1.push(json!(change.path)),
            _ => {}
        }
    }
    groups.into_iter().filter(|(_, paths)| !paths.is_empty()).map(|group| json!(group)).collect()
}
