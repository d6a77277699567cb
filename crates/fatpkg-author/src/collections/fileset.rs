//! A fileset: the actions of other packages at some paths, with all their attributes.

use std::collections::{BTreeMap, BTreeSet};

use fatpkg_manifest::attr::{self, setting};
use fatpkg_manifest::{Action, Kind, Problem, Selector, Wildcard};
use indexmap::IndexSet;

use super::member::Member;

/// The `set` action that lists the exact packages that the files are from.
pub(super) const SOURCES: &str = "pkg.fileset.sources";

fn taken(member: &Member) -> Result<Vec<&Action>, Problem> {
    let line = &member.line;
    if line.rest.is_empty() {
        return Err(line.problem("a fileset's line is a package and then a path, as in `zlib usr/lib/*`"));
    }
    let wildcard = Wildcard::new(line.rest.trim_start_matches('/'));
    let in_components = Selector::any().components(&line.components).select(&member.manifest);
    let taken: Vec<_> = in_components.filter(|it| it.kind().has_path() && wildcard.matches(it.key())).collect();
    if taken.is_empty() {
        Err(line.problem(format!("{} has nothing at `{}`", member.fmri.brief(), line.rest)))
    } else {
        Ok(taken)
    }
}

/// The package's directories above what is taken from it, which give them their modes and owners.
fn directories_above<'m>(member: &'m Member, taken: &[&Action]) -> Vec<&'m Action> {
    let paths = taken.iter().map(|action| action.key());
    let above: BTreeSet<&str> = paths.flat_map(|path| path.match_indices('/').map(|(at, _)| &path[..at])).collect();
    let in_components = Selector::any().components(&member.line.components).select(&member.manifest);
    in_components.filter(|action| action.kind() == Kind::Dir && above.contains(action.key())).collect()
}

/// What has to go with a package's files: its licences, and the accounts that own them.
fn companions(member: &Member, taken: &[&Action]) -> Vec<Action> {
    let named = |attribute, name: &str| taken.iter().any(|action| action.get(attribute) == Some(name));
    let users: Vec<_> = member.manifest.of_kind(Kind::User).filter(|user| named(attr::OWNER, user.key())).collect();
    let is_needed = |group: &&Action| {
        named(attr::GROUP, group.key()) || users.iter().any(|it| it.get(attr::GROUP) == Some(group.key()))
    };
    let licenses = member.manifest.of_kind(Kind::License).map(|license| {
        let mut own = license.clone();
        own.set(attr::LICENSE, &format!("{}: {}", member.fmri.name(), license.key()));
        own
    });
    member
        .manifest
        .of_kind(Kind::Group)
        .filter(is_needed)
        .chain(users.iter().copied())
        .cloned()
        .chain(licenses)
        .collect()
}

pub(super) fn actions(members: &[Member], problems: &mut Vec<Problem>) -> Vec<Action> {
    let (mut actions, mut owners, mut links) = (IndexSet::<Action>::new(), BTreeMap::new(), Vec::new());
    let (mut variants, mut flavored) = (BTreeMap::<&str, BTreeSet<&str>>::new(), None::<(&Member, Vec<&Action>)>);
    let mut implied = Vec::new();
    for member in members {
        let taken = match taken(member) {
            Ok(taken) => taken,
            Err(problem) => {
                problems.push(problem);
                continue;
            }
        };
        for action in &taken {
            let first = *owners.entry(action.key()).or_insert(member);
            if first.fmri == member.fmri {
                actions.insert((*action).clone());
                if action.kind() == Kind::Hardlink {
                    links.push((member, *action));
                }
            } else if action.kind() != Kind::Dir {
                problems.push(member.line.problem(format!(
                    "{} is already taken from {}",
                    action.key(),
                    first.fmri.brief()
                )));
            }
        }
        actions.extend(companions(member, &taken));
        implied.push((member, directories_above(member, &taken)));
        // These refuse the combinations of variants that the member was not built for.
        let is_conditional = |action: &&Action| action.declares_variant() && action.variant_tags().next().is_some();
        actions.extend(member.manifest.actions.iter().filter(is_conditional).cloned());
        for (name, values) in member.manifest.declared_variants() {
            let common = variants.entry(name).or_insert_with(|| values.clone());
            common.retain(|value| values.contains(value));
            if common.is_empty() {
                problems.push(
                    member
                        .line
                        .problem(format!("{} has no {name} in common with the lines before", member.fmri.brief())),
                );
            }
        }
        let flavors: Vec<_> = member.manifest.actions.iter().filter(|action| action.sets(setting::FLAVORS)).collect();
        match &flavored {
            _ if flavors.is_empty() => {}
            Some((first, same)) if *same != flavors => {
                let (this, first) = (member.fmri.brief(), first.fmri.brief());
                problems.push(
                    member.line.problem(format!(
                        "{this} has other flavors than {first}; give each a fileset, and group those"
                    )),
                );
            }
            _ => flavored = Some((member, flavors)),
        }
    }
    // What a line takes comes first, and after that the first package to have a directory.
    for (member, mut directories) in implied {
        directories.retain(|directory| owners.entry(directory.key()).or_insert(member).fmri == member.fmri);
        actions.extend(directories.iter().copied().cloned());
        actions.extend(companions(member, &directories));
    }
    for (member, link) in links {
        if let Some(file) = link.target_path()
            && !owners.contains_key(file.as_str())
        {
            problems.push(
                member.line.problem(format!("{} is a hard link to {file}, which the list does not take", link.key())),
            );
        }
    }
    let sources = Action::setting(SOURCES, members.iter().map(|it| it.fmri.to_string()).collect::<BTreeSet<_>>());
    let declarations = variants.iter().map(|(name, values)| Action::setting(name, values));
    let is_for_all_sources = |action: &Action| {
        action.variant_tags().all(|(name, value)| variants.get(name).is_none_or(|it| it.contains(value)))
    };
    let flavors = flavored.into_iter().flat_map(|(_, declarations)| declarations).cloned();
    [sources].into_iter().chain(declarations).chain(flavors.chain(actions).filter(is_for_all_sources)).collect()
}
