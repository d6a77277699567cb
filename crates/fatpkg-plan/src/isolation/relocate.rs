//! A package's actions as an isolated image carries them out.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use fatpkg_manifest::{Action, BadValue, ImagePath, Kind, attr};

use super::export;
use super::paths::OwnPaths;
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

/// `actions` moved into the slot's home, with its `so/` and its links from outside. `libraries` has the actions of
/// each of the home's bindings.
pub(crate) fn relocate(
    slot: &Slot,
    home: &Home,
    actions: &[Action],
    libraries: &[&[Action]],
) -> Result<Vec<Action>, BadValue> {
    let own = OwnPaths::new(actions);
    let mut moved: Vec<Action> = actions.iter().map(|it| move_home(slot, home, it, &own)).collect::<Result<_, _>>()?;
    moved.extend(export::links(slot, home, actions, &own, libraries)?);
    let mut names: BTreeSet<String> =
        own.iter().filter_map(|(path, _)| Some(path.as_str().strip_prefix("so/")?.to_owned())).collect();
    let (bits, mut bound) = (word_size(&own), BTreeSet::new());
    for (binding, actions) in home.libraries.iter().zip(libraries) {
        let files = library_files(actions, bits);
        if files.is_empty() {
            continue;
        }
        // An older version of a package is wanted only for a soname that the newer has dropped.
        let is_first = bound.insert(binding.fmri.name());
        if !is_first && !files.iter().any(|(name, ..)| is_soname(name) && !names.contains(name)) {
            continue;
        }
        for (name, path, file) in files {
            if names.insert(name.clone()) {
                moved.push(linked(home, &name, binding, &path, file));
            }
        }
    }
    Ok(moved)
}

fn move_home(slot: &Slot, home: &Home, action: &Action, own: &OwnPaths<'_>) -> Result<Action, BadValue> {
    let mut moved = action.clone();
    if !action.kind().has_path() {
        return Ok(moved);
    }
    // A path that is not valid is left for the check that names its line.
    let Ok(path) = action.key().parse::<ImagePath>() else { return Ok(moved) };
    moved.set(attr::PATH, home.path_of(&path)?.as_str());
    moved.retain(|name, _| {
        !matches!(name, LIBRARY | LIBRARY_PATH | export::SLOT | export::LINEAGE | attr::SALVAGE_FROM)
    });
    // At home a package has its own link whichever is chosen, unless it offers several itself.
    if action.mediator().is_some() && own.at(&path).len() > 1 {
        moved.add(export::SLOT, &export::slot_name(home));
    } else {
        moved.retain(|name, _| !attr::is_mediation(name));
    }
    if action.kind().is_link()
        && action.target().is_some_and(|target| target.starts_with('/'))
        && let Some(target) = action.target_path()
        && own.has(&target)
    {
        moved.set(attr::TARGET, &path.route_to(&target));
    }
    // Each version has another directory, and edits go along from one to the next.
    if action.kind() == Kind::File && action.has(attr::PRESERVE) && !action.has(attr::ORIGINAL_NAME) {
        moved.set(attr::ORIGINAL_NAME, &format!("{}:{path}", slot.fmri.name()));
    }
    Ok(moved)
}

fn bits_of(file: &Action) -> Option<u8> {
    file.get(attr::ELFBITS)?.parse().ok()
}

/// The word size that a package's `so/` is for: that of its programs, or else of its libraries; of two, the larger.
fn word_size(own: &OwnPaths<'_>) -> Option<u8> {
    let sizes = own.iter().filter_map(|(path, action)| Some((!is_library(path), bits_of(action)?)));
    sizes.max().map(|(_, bits)| bits)
}

/// Each library's file name, with the file that it stands for within its package. The first of a name is the best.
fn library_files(actions: &[Action], bits: Option<u8>) -> Vec<(String, ImagePath, &Action)> {
    let all = OwnPaths::new(actions);
    let file = |path: &ImagePath| {
        let follow =
            |path: &ImagePath| path.resolve(all.at(path).last().filter(|it| it.kind().is_link())?.target()?).ok();
        let end = std::iter::successors(Some(path.clone()), follow).take(MAX_LINKS + 1).last()?;
        let file = all.at(&end).last().copied().filter(|it| it.kind() == Kind::File)?;
        Some((path.file_name().to_owned(), end, file))
    };
    let mut paths: Vec<&ImagePath> = all.iter().map(|(path, _)| path).filter(|path| is_library(path)).collect();
    paths.sort_by_key(|path| path.ancestors().count());
    let mut files: Vec<_> = paths.into_iter().filter_map(file).collect();
    files.retain(|(.., file)| bits.zip(bits_of(file)).is_none_or(|(wanted, own)| wanted == own));
    files.sort_by_key(|(.., file)| Reverse(bits_of(file)));
    files
}

/// It is a file rather than a hard link, so that it can be verified and fixed when the library's own slot is gone.
fn linked(home: &Home, name: &str, binding: &Binding, path: &ImagePath, file: &Action) -> Action {
    let mut action = file.clone();
    action.retain(|name, _| {
        matches!(name, attr::MODE | attr::OWNER | attr::GROUP | attr::TIMESTAMP) || name.starts_with("pkg.")
    });
    action
        .with(attr::PATH, &format!("{}/so/{name}", home.directory))
        .with(LIBRARY, &binding.fmri.to_string())
        .with(LIBRARY_PATH, &format!("{}/{path}", binding.directory))
}
