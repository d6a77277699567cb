//! A plan, for people.

use std::collections::{BTreeMap, BTreeSet};

use fatpkg_plan::{Node, Plan, Settings, Slot};

use crate::ui::Ui;

/// `[FLAVOR]`, or nothing for a package that has none.
pub(super) fn bracketed(flavor: &fatpkg_flavor::Flavor) -> String {
    if flavor.is_empty() { String::new() } else { format!("[{flavor}]") }
}

pub(super) fn show(plan: &Plan, verbosity: u8, ui: &Ui) {
    let (before, after) = (settings(&plan.before.settings), settings(&plan.after.settings));
    for name in before.keys().chain(after.keys()).collect::<BTreeSet<_>>() {
        let is_consequence = name.starts_with("mediator ") && !before.contains_key(name) && verbosity == 0;
        if before.get(name) != after.get(name) && !is_consequence {
            let [from, to] = [&before, &after].map(|side| side.get(name).map_or("(unset)", String::as_str));
            ui.line(format_args!("{name}: {from} -> {to}"));
        }
    }
    for change in &plan.packages {
        let (sign, name) = match (&change.from, &change.to) {
            (None, Some(slot)) => ('+', slot.fmri.name()),
            (Some(slot), None) => ('-', slot.fmri.name()),
            (Some(slot), Some(_)) => ('~', slot.fmri.name()),
            (None, None) => continue,
        };
        let slots: Vec<&Slot> = change.from.iter().chain(&change.to).collect();
        let describe = |in_full: bool| -> Vec<String> {
            let version = |slot: &Slot| {
                let lineage = if change.to.as_ref() == Some(slot) { &change.to_lineage } else { &change.from_lineage };
                match (slot.fmri.version().filter(|_| !in_full), lineage) {
                    (Some(_), Some(lineage)) => lineage.revision().to_string(),
                    (Some(version), None) => version.short(),
                    (None, Some(lineage)) => format!("{} ({})", slot.fmri.without_build(), lineage.revision()),
                    (None, None) => slot.fmri.without_build(),
                }
            };
            let is_whole = slots.iter().all(|slot| slot.components.is_all());
            let parts = |slot: &Slot| if is_whole { String::new() } else { format!(" ({})", slot.components) };
            slots.iter().map(|slot| version(slot) + &bracketed(&slot.flavor) + &parts(slot)).collect()
        };
        let mut sides = describe(verbosity > 0);
        if sides.first() == sides.get(1) && slots[0].fmri != slots[slots.len() - 1].fmri {
            sides = describe(true);
        }
        sides.dedup();
        ui.line(format_args!("{sign} {name} {}", sides.join(" -> ")));
    }
    if verbosity > 0 {
        details(plan, verbosity, ui);
    }
    match (plan.not_carried_out.len(), verbosity) {
        (0, _) => {}
        (count @ 4.., 0) => {
            ui.line(format_args!("Not carried out, since they belong to illumos: {count} actions and actuators"))
        }
        _ => {
            for task in &plan.not_carried_out {
                ui.line(format_args!("Not carried out, since it belongs to illumos: {task}"));
            }
        }
    }
}

fn sign<T>(from: Option<&T>, to: Option<&T>) -> char {
    match (from, to) {
        (None, Some(_)) => '+',
        (_, None) => '-',
        _ => '~',
    }
}

fn details(plan: &Plan, verbosity: u8, ui: &Ui) {
    for change in &plan.accounts {
        let sign = sign(change.from.as_ref(), change.to.as_ref());
        if let Some(claim) = change.to.as_ref().or(change.from.as_ref()) {
            ui.line(format_args!("  {sign} {} {}", claim.action.kind(), claim.action.key()));
        }
    }
    for change in &plan.paths {
        let node = change.to.as_ref().or(change.from.as_ref());
        let is_editable = matches!(node, Some(Node::File(file)) if file.action.preserve().is_some());
        if verbosity > 1 || is_editable {
            let kind = node.and_then(Node::claim).map_or("dir", |claim| claim.action.kind().name());
            let (kind, sign) =
                (if node.is_none() { "unpackaged" } else { kind }, sign(change.from.as_ref(), change.to.as_ref()));
            let moved = change.moved_from.as_ref().map(|(path, _)| format!(", from {path}")).unwrap_or_default();
            let editable = if is_editable { " (editable)" } else { "" };
            ui.line(format_args!("  {sign} {kind} {}{editable}{moved}", change.path));
        }
    }
    let [packed, plain] = <[u64; 2]>::from(plan.bytes()).map(fatpkg_manifest::ByteSize);
    ui.line(format_args!("Paths that change: {}. To fetch: {packed}. To write: {plain}.", plan.paths.len()));
}

fn settings(settings: &Settings) -> BTreeMap<String, String> {
    let mut shown: BTreeMap<String, String> =
        settings.variants.iter().map(|(name, value)| (name.into(), value.into())).collect();
    shown.extend(settings.facets.iter().map(|(name, value)| (name.into(), value.to_string())));
    shown.extend(Some(settings.flavor.to_string()).filter(|it| !it.is_empty()).map(|it| ("flavor".into(), it)));
    shown.extend(settings.avoided.iter().map(|name| (format!("avoid {name}"), "true".into())));
    for (name, mediation) in &settings.mediations {
        let parts: Vec<&str> =
            [&mediation.implementation, &mediation.version].into_iter().flatten().map(String::as_str).collect();
        shown.insert(format!("mediator {name}"), parts.join(" "));
    }
    shown
}
