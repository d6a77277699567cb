//! Giving a plan one change for each place on disk, however many names packages have for it.

use std::collections::{BTreeMap, BTreeSet};

use fatpkg_manifest::ImagePath;
use fatpkg_plan::{Node, PathChange, Plan, PlanError, Tree};

use super::{Aliases, change_at};
use crate::Image;
use crate::error::Result;
use crate::exclude::excluder;
use crate::root::{FileType, above};

/// One of the names of a place.
struct Name {
    path: ImagePath,
    from: Option<Node>,
    to: Option<Node>,
    is_planned: bool,
}

/// Refuses a plan whose packages clash through a link. Where they agree, or a file only moves from one name to another,
/// the changes become one.
pub(crate) fn merge_aliases(image: &Image, plan: &mut Plan) -> Result<()> {
    let aliases = Aliases::find(image, plan)?;
    if aliases.directories.is_empty() {
        return Ok(());
    }
    let mut conflicts = lost_directories(image, plan, &aliases)?;
    let mut merged: BTreeMap<ImagePath, Option<PathChange>> = BTreeMap::new();
    for (place, names) in shared_places(image, plan, &aliases)? {
        conflicts.extend(conflict(&place, &names));
        let lasting: Vec<&Node> = names.iter().filter_map(|name| name.to.as_ref()).collect();
        // An earlier version may have let two owners in.
        if lasting.iter().all(|node| node.can_share_with(lasting[0])) {
            merged.extend(merge(plan, &names));
        }
    }
    if !conflicts.is_empty() {
        return Err(PlanError::Conflicts(conflicts).into());
    }
    plan.paths.retain(|change| !merged.contains_key(&change.path));
    plan.paths.extend(merged.into_values().flatten());
    plan.paths.sort_by(|a, b| a.path.cmp(&b.path));
    Ok(())
}

/// A sentence for each packaged directory that would no longer be where its link leads.
fn lost_directories(image: &Image, plan: &Plan, aliases: &Aliases) -> Result<Vec<String>> {
    let mut conflicts = Vec::new();
    for (path, real) in aliases.lasting(plan).filter(|(path, _)| aliases.stand_ins.contains(*path)) {
        if change_at(plan, path).is_some_and(|change| change.from.is_none()) {
            continue;
        }
        let Some(now) = image.root.resolve_as(path, FileType::Dir)? else { continue };
        let is_replaced =
            |it: &str| change_at(plan, it).is_some_and(|change| !matches!(change.to, None | Some(Node::Dir(_))));
        if now != real || is_replaced(&now) || above(&now).any(is_replaced) {
            conflicts.push(format!("packages have files below {path}, a link that would no longer lead to {now}"));
        }
    }
    Ok(conflicts)
}

/// Each real path that the plan changes and that packages have several names for.
fn shared_places(image: &Image, plan: &Plan, aliases: &Aliases) -> Result<Vec<(String, Vec<Name>)>> {
    let (directories, is_excluded) =
        (image.packaged_directories()?, excluder(&image.config.properties, &[&image.state])?);
    let mut paths = image.bin.paths()?;
    paths.extend(directories.iter().cloned());
    paths.retain(|path| !is_excluded(path));
    paths.extend(plan.paths.iter().map(|change| change.path.to_string()));

    let mut places: BTreeMap<String, Vec<&str>> = BTreeMap::new();
    for path in &paths {
        let place = aliases.place(path);
        if place != *path {
            places.entry(place).or_default().push(path);
        }
        let is_dir = change_at(plan, path).is_none_or(|change| matches!(change.to, None | Some(Node::Dir(_))));
        if is_dir && aliases.stand_ins.contains(path) {
            places.entry(aliases.directories[path].clone()).or_default().push(path);
        }
    }
    for (place, names) in &mut places {
        names.extend(paths.get(place).map(String::as_str));
    }
    places.retain(|_, names| names.len() > 1 && names.iter().any(|name| change_at(plan, name).is_some()));

    let staying = places.values().flatten().filter(|name| change_at(plan, name).is_none());
    let staying = staying.map(|name| name.parse()).collect::<Result<BTreeSet<ImagePath>, _>>()?;
    let claims = image.bin.neighbours(&image.all_slots(), &staying)?;
    let tree = Tree::new(claims.iter(), &plan.before.settings);
    let name = |path: &str| -> Result<Name> {
        if let Some(PathChange { path, from, to, .. }) = change_at(plan, path).cloned() {
            return Ok(Name { path, from, to, is_planned: true });
        }
        let implied = if directories.contains(path) { Some(Node::Dir(None)) } else { None };
        let node = tree.get(path).cloned().or(implied);
        Ok(Name { path: path.parse()?, from: node.clone(), to: node, is_planned: false })
    };
    places.into_iter().map(|(place, names)| Ok((place, names.into_iter().map(name).collect::<Result<_>>()?))).collect()
}

/// A sentence if two names clash that did not before.
fn conflict(place: &str, names: &[Name]) -> Option<String> {
    let clash = |a: &Option<Node>, b: &Option<Node>| matches!((a, b), (Some(a), Some(b)) if !a.can_share_with(b));
    let describe = |name: &Name| match name.to.as_ref().and_then(Node::claim) {
        Some(claim) => format!("the {} {} of {}", claim.action.kind(), name.path, claim.package.brief()),
        None => format!("the directory {}", name.path),
    };
    for (at, one) in names.iter().enumerate() {
        for other in &names[at + 1..] {
            if clash(&one.to, &other.to) && !clash(&one.from, &other.from) {
                let (one, other) = (describe(one), describe(other));
                return Some(format!("{place}: {one} and {other} are both there, through a link in the image"));
            }
        }
    }
    None
}

/// The change that each name is to have instead of its own: one has it all, and the others none.
fn merge(plan: &Plan, names: &[Name]) -> Vec<(ImagePath, Option<PathChange>)> {
    let is_explicit = |node: &Option<Node>| node.as_ref().is_some_and(|node| node.claim().is_some());
    let lasting = names.iter().filter(|name| name.to.is_some());
    let Some(heir) = lasting.max_by_key(|name| (is_explicit(&name.to), !name.is_planned)) else { return Vec::new() };
    let earlier =
        names.iter().max_by_key(|name| (is_explicit(&name.from), name.from.is_some(), name.path == heir.path));
    let from = earlier.and_then(|name| name.from.clone());

    let mut change = change_at(plan, heir.path.as_str()).cloned();
    if change.is_none() && is_explicit(&from) && matches!(heir.to, Some(Node::Dir(None))) {
        // The last action for the directory goes, so it gets its own mode back.
        change = Some(PathChange::restoring(heir.path.clone(), heir.to.clone()));
    }
    if let Some(change) = &mut change {
        (change.from, change.forced) = (from, false);
        if matches!(change.from, Some(Node::File(_))) {
            change.moved_from = None;
        }
    }
    let mut changes: Vec<_> = names.iter().map(|name| (name.path.clone(), None)).collect();
    changes.push((heir.path.clone(), change));
    changes
}
