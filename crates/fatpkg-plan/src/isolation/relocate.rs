//! A package's actions as an isolated image carries them out.

use std::collections::{BTreeMap, BTreeSet};

use fatpkg_manifest::{Action, BadValue, ImagePath, Kind, attr};

use crate::{Binding, Home, Slot};

/// On a file in a package's `so/`: the package that it is from.
pub const LIBRARY: &str = "fatpkg.library";
/// On such a file: the path of the file that it is a hard link to, for as long as that is there.
pub const LIBRARY_PATH: &str = "fatpkg.library-path";

const MAX_LINKS: usize = 40;

/// Whether programs ask for a library by this file name: it has one number after `.so`.
pub fn is_soname(name: &str) -> bool {
    name.rsplit_once(".so.").is_some_and(|(_, number)| number.parse::<u32>().is_ok())
}

fn is_library(path: &ImagePath) -> bool {
    let name = path.file_name();
    let is_versioned =
        name.split_once(".so.").is_some_and(|(_, rest)| rest.starts_with(|it: char| it.is_ascii_digit()));
    // Manual pages and documents have such names too.
    (name.ends_with(".so") || is_versioned) && !path.as_str().split('/').any(|part| matches!(part, "man" | "doc"))
}

fn by_path(actions: &[Action]) -> BTreeMap<ImagePath, &Action> {
    actions.iter().filter(|it| it.kind().has_path()).filter_map(|it| Some((it.key().parse().ok()?, it))).collect()
}

fn inside(directory: &ImagePath, path: impl std::fmt::Display) -> Result<ImagePath, BadValue> {
    format!("{directory}/{path}").parse()
}

/// `actions` moved into the slot's home, with its `so/` and its links in `bin/`. `libraries` has the actions of each
/// of the home's bindings.
pub(crate) fn relocate(
    slot: &Slot,
    home: &Home,
    actions: &[Action],
    libraries: &[&[Action]],
) -> Result<Vec<Action>, BadValue> {
    let own = by_path(actions);
    let mut moved: Vec<Action> = actions.iter().map(|it| move_home(slot, home, it, &own)).collect::<Result<_, _>>()?;
    moved.extend(programs(slot, home, &own)?);
    let mut names: BTreeSet<String> =
        own.keys().filter_map(|path| Some(path.as_str().strip_prefix("so/")?.to_owned())).collect();
    let mut bound = BTreeSet::new();
    for (binding, actions) in home.libraries.iter().zip(libraries) {
        let files = library_files(actions);
        // An older version of a package is wanted only for a soname that the newer has dropped.
        let is_first = bound.insert(binding.fmri.name());
        if !is_first && !files.iter().any(|(name, ..)| is_soname(name) && !names.contains(name)) {
            continue;
        }
        for (name, path, file) in files {
            if names.insert(name.clone()) {
                moved.push(linked(home, &name, binding, &path, file)?);
            }
        }
    }
    Ok(moved)
}

fn move_home(
    slot: &Slot,
    home: &Home,
    action: &Action,
    own: &BTreeMap<ImagePath, &Action>,
) -> Result<Action, BadValue> {
    let mut moved = action.clone();
    if !action.kind().has_path() {
        return Ok(moved);
    }
    // A path that is not valid is left for the check that names its line.
    let Ok(path) = action.key().parse::<ImagePath>() else { return Ok(moved) };
    moved.set(attr::PATH, inside(&home.directory, &path)?.as_str());
    moved.retain(|name, _| !attr::is_mediation(name) && !matches!(name, LIBRARY | LIBRARY_PATH | attr::SALVAGE_FROM));
    if action.kind().is_link()
        && action.target().is_some_and(|target| target.starts_with('/'))
        && let Some(target) = action.target_path()
        && own.contains_key(&target)
    {
        moved.set(attr::TARGET, &path.route_to(&target));
    }
    // Each version has another directory, and edits go along from one to the next.
    if action.kind() == Kind::File && action.has(attr::PRESERVE) && !action.has(attr::ORIGINAL_NAME) {
        moved.set(attr::ORIGINAL_NAME, &format!("{}:{path}", slot.fmri.name()));
    }
    Ok(moved)
}

/// Links from `bin/`. They are mediated, so the newest slot of a name has them unless another is chosen.
fn programs(slot: &Slot, home: &Home, own: &BTreeMap<ImagePath, &Action>) -> Result<Vec<Action>, BadValue> {
    let word = |text: &str| text.replace(|it: char| !it.is_ascii_alphanumeric(), "-");
    let (mut names, mut links) = (BTreeSet::new(), Vec::new());
    for (path, action) in own {
        let is_program = action.kind() != Kind::Dir && matches!(path.as_str().rsplit('/').nth(1), Some("bin" | "sbin"));
        if is_program && names.insert(path.file_name()) {
            let link = Action::new(Kind::Link)
                .with(attr::PATH, &format!("bin/{}", path.file_name()))
                .with(attr::TARGET, &format!("../{}", inside(&home.directory, path)?))
                .with(attr::MEDIATOR, &word(slot.fmri.name()))
                .with(attr::MEDIATOR_VERSION, slot.fmri.version().map_or("0", |version| version.release()))
                .with(attr::MEDIATOR_IMPLEMENTATION, &word(home.directory.file_name()));
            links.push(link);
        }
    }
    Ok(links)
}

/// Each library's file name, with the file that it stands for within its package.
fn library_files(actions: &[Action]) -> Vec<(String, ImagePath, &Action)> {
    let all = by_path(actions);
    let file = |path: &ImagePath| {
        let follow = |path: &ImagePath| path.resolve(all.get(path).filter(|it| it.kind().is_link())?.target()?).ok();
        let end = std::iter::successors(Some(path.clone()), follow).take(MAX_LINKS + 1).last()?;
        let file = all.get(&end).copied().filter(|it| it.kind() == Kind::File)?;
        Some((path.file_name().to_owned(), end, file))
    };
    let mut paths: Vec<&ImagePath> = all.keys().filter(|path| is_library(path)).collect();
    paths.sort_by_key(|path| path.ancestors().count());
    paths.into_iter().filter_map(file).collect()
}

/// It is a file rather than a hard link, so that it can be verified and fixed when the library's own slot is gone.
fn linked(home: &Home, name: &str, binding: &Binding, path: &ImagePath, file: &Action) -> Result<Action, BadValue> {
    let mut action = file.clone();
    action.retain(|name, _| {
        matches!(name, attr::MODE | attr::OWNER | attr::GROUP | attr::TIMESTAMP) || name.starts_with("pkg.")
    });
    Ok(action
        .with(attr::PATH, inside(&home.directory, format_args!("so/{name}"))?.as_str())
        .with(LIBRARY, &binding.fmri.to_string())
        .with(LIBRARY_PATH, inside(&binding.directory, path)?.as_str()))
}
