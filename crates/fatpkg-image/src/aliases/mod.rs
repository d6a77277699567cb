//! Paths that are one place on disk, as `bin/x` and `usr/bin/x` are where the host has `bin -> usr/bin`.
//!
//! No package may deliver below a packaged link. So a second name always starts at a *stand-in*: an unpackaged link that
//! is where packages have a directory.

mod merge;

use std::collections::{BTreeMap, BTreeSet};
use std::io::ErrorKind;

use fatpkg_manifest::attr;
use fatpkg_plan::{Node, PathChange, Plan};
pub(crate) use merge::merge_aliases;
use rustc_hash::FxHashSet;

use crate::Image;
use crate::error::Result;
use crate::files::entry::position;
use crate::root::{FileType, MAX_LINKS, Root, join, split};

/// The packaged directories, before or after a plan, that are really somewhere else.
#[derive(Debug, Default)]
pub(crate) struct Aliases {
    /// Their real paths.
    pub(crate) directories: BTreeMap<String, String>,
    /// Those that are links themselves.
    pub(crate) stand_ins: BTreeSet<String>,
}

impl Aliases {
    pub(crate) fn find(image: &Image, plan: &Plan) -> Result<Self> {
        let (root, mut aliases, mut absent) = (&image.root, Self::default(), FxHashSet::default());
        if plan.paths.is_empty() {
            return Ok(aliases);
        }
        let installed = image.packaged_directories()?;
        let planned = plan.paths.iter().filter(|change| matches!(change.to, Some(Node::Dir(_))));
        let directories: BTreeSet<&str> =
            installed.iter().map(String::as_str).chain(planned.map(|change| change.path.as_str())).collect();
        for directory in directories {
            let place = aliases.place(directory);
            let found = match if absent.contains(split(directory).0) { Ok(None) } else { root.file_type(&place) } {
                // A reader who may not look there can still plan.
                Err(error) if error.io_kind() == Some(ErrorKind::PermissionDenied) => None,
                found => found?,
            };
            let mut real = None;
            if found == Some(FileType::Link) && change_at(plan, directory).is_none_or(may_have_stand_in) {
                real = directory_after(root, plan, &place)?;
                if real.is_none() && installed.contains(directory) {
                    real = root.resolve_as(&place, FileType::Dir)?;
                }
            }
            if real.is_some() {
                aliases.stand_ins.insert(directory.to_owned());
            } else if found != Some(FileType::Dir) {
                absent.insert(directory);
            }
            let real = real.unwrap_or(place);
            if real != directory {
                aliases.directories.insert(directory.to_owned(), real);
            }
        }
        Ok(aliases)
    }

    /// The real path of a packaged path itself, which is not followed if it is a link.
    pub(crate) fn place(&self, path: &str) -> String {
        let (parent, name) = split(path);
        self.directories.get(parent).map_or_else(|| path.to_owned(), |parent| join(parent, name))
    }

    /// Those of [`directories`](Self::directories) that packages still have after the plan.
    pub(crate) fn lasting<'a>(&'a self, plan: &'a Plan) -> impl Iterator<Item = (&'a str, &'a str)> {
        let lasts = |path: &str| change_at(plan, path).is_none_or(|change| matches!(change.to, Some(Node::Dir(_))));
        self.directories.iter().map(|(path, real)| (path.as_str(), real.as_str())).filter(move |(path, _)| lasts(path))
    }
}

fn change_at<'p>(plan: &'p Plan, path: &str) -> Option<&'p PathChange> {
    position(plan, path).map(|at| &plan.paths[at])
}

/// A link that a package delivered is no stand-in: it goes when a directory takes its path.
fn may_have_stand_in(change: &PathChange) -> bool {
    matches!(change.from, None | Some(Node::Dir(_)))
}

enum Part {
    Dir,
    Link(String),
    Other,
}

fn part_after(root: &Root, plan: &Plan, real: &str) -> Result<Part> {
    let change = change_at(plan, real);
    match change.map(|change| (may_have_stand_in(change), &change.to)) {
        Some((_, Some(Node::Link(link)))) => return Ok(Part::Link(link.get(attr::TARGET).to_owned())),
        Some((false, Some(Node::Dir(_)))) => return Ok(Part::Dir),
        Some((false, None) | (_, Some(Node::File(_) | Node::Hardlink(..)))) => return Ok(Part::Other),
        Some((true, None | Some(Node::Dir(_)))) | None => {}
    }
    Ok(match root.file_type(real)? {
        Some(FileType::Link) => root.read_link(real)?.into_string().map_or(Part::Other, Part::Link),
        Some(FileType::Dir) => Part::Dir,
        _ if change.is_some_and(|change| change.to.is_some()) => Part::Dir,
        _ => Part::Other,
    })
}

/// The real directory that a path leads to once the plan has been applied, if it leads to one.
pub(crate) fn directory_after(root: &Root, plan: &Plan, path: &str) -> Result<Option<String>> {
    let mut ahead: Vec<String> = path.rsplit('/').map(str::to_owned).collect();
    let (mut real, mut links) = (String::new(), 0);
    while let Some(name) = ahead.pop() {
        if name == ".." {
            real.truncate(split(&real).0.len());
        } else if !matches!(name.as_str(), "" | ".") {
            let next = join(&real, &name);
            match part_after(root, plan, &next)? {
                Part::Dir => real = next,
                Part::Link(target) if links < MAX_LINKS => {
                    if target.starts_with('/') {
                        real.clear();
                    }
                    ahead.extend(target.rsplit('/').map(str::to_owned));
                    links += 1;
                }
                Part::Link(_) | Part::Other => return Ok(None),
            }
        }
    }
    Ok(Some(real))
}
