//! A group: an incorporation that pins each member, and a group dependency that brings it in and lets it be removed.

use std::collections::{BTreeMap, BTreeSet};

use fatpkg_manifest::{Action, Components, Kind, Problem, attr};

use super::member::Member;

pub(super) fn actions(members: &[Member], problems: &mut Vec<Problem>) -> Vec<Action> {
    let mut by_name: BTreeMap<&str, (&Member, Components)> = BTreeMap::new();
    let mut every_value: BTreeMap<&str, BTreeSet<&str>> = BTreeMap::new();
    for member in members {
        let (first, components) = by_name.entry(member.fmri.name()).or_insert((member, Components::none()));
        *components = components.with(&member.line.components);
        if !member.line.rest.is_empty() {
            problems.push(
                member
                    .line
                    .problem(format!("a group's list has one package a line, but `{}` follows", member.line.rest)),
            );
        } else if first.fmri != member.fmri {
            let (line, name) = (first.line.origin.line, &member.line.pattern);
            problems.push(member.line.problem(format!("`{name}` is another version of what line {line} names")));
        }
        for (name, values) in member.manifest.declared_variants() {
            every_value.entry(name).or_default().extend(values);
        }
    }
    let mut actions = Vec::new();
    for (name, (member, components)) in by_name {
        let depend = |kind, target: String| Action::new(Kind::Depend).with(attr::TYPE, kind).with(attr::FMRI, &target);
        // The publisher also stands for the label. pkg5 ignores it.
        let pin = depend("incorporate", member.fmri.to_string());
        let mut membership = depend("group", format!("pkg:/{name}"));
        for component in components.listed().into_iter().flatten() {
            membership.add(attr::NEEDS_COMPONENT, component);
        }
        let mut wanted = vec![membership];
        // A member that is built for only some of the group's machines is a member on just those.
        for (variant, values) in
            member.manifest.declared_variants().into_iter().filter(|(variant, values)| every_value[variant] != *values)
        {
            wanted = wanted
                .iter()
                .flat_map(|action| values.iter().map(|value| action.clone().with(variant, value)))
                .collect();
        }
        actions.extend(wanted.into_iter().chain([pin]));
    }
    actions
}
