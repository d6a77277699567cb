//! Which packages deliver a path, directly or through links.

use std::borrow::Cow;

use fatpkg_manifest::{Action, Kind, Manifest};
use rustc_hash::{FxHashMap, FxHashSet};

use super::need::{TYPE, candidates, join, normalized, split_path};

/// As many links as Linux follows in one path, and the most that one search follows in all.
const MAX_LINK_DEPTH: usize = 40;
const MAX_LINKS: usize = 10_000;

/// A file or link, and the number of its package.
#[derive(Clone, Copy)]
pub(super) struct Entry<'a> {
    pub(super) package: usize,
    pub(super) action: &'a Action,
}

/// A file that meets a need.
pub(super) struct Route<'a> {
    pub(super) file: Entry<'a>,
    /// The links that lead to it, each with the path that was looked up through it.
    pub(super) links: Vec<(Entry<'a>, String)>,
}

#[derive(Default)]
pub(super) struct Delivered<'a> {
    entries: FxHashMap<Cow<'a, str>, Vec<Entry<'a>>>,
}

/// `x.cpython-311-x86_64-linux-gnu.so` is looked up as `x.cpython-311.so`, since a script does not say what it runs on.
fn without_python_platform(path: &str) -> Option<String> {
    let (module, tag) = path.strip_suffix(".so")?.rsplit_once(".cpython-")?;
    let (version, _) = tag.split_once('-').filter(|_| !tag.contains('/'))?;
    Some(format!("{module}.cpython-{version}.so"))
}

impl<'a> Delivered<'a> {
    pub(super) fn add(&mut self, package: usize, manifest: &'a Manifest) {
        for action in manifest.actions.iter().filter(|action| action.kind() == Kind::File || action.kind().is_link()) {
            let path = action.key();
            let is_plain = path.split('/').all(|part| !matches!(part, "" | "." | ".."));
            let path: Cow<'a, str> = if is_plain { path.into() } else { normalized(path).into() };
            for key in without_python_platform(&path).map(Cow::from).into_iter().chain([path]) {
                self.entries.entry(key).or_default().push(Entry { package, action });
            }
        }
    }

    /// Every way to meet `need` with the files and links that `counts` accepts.
    pub(super) fn routes(&self, need: &Action, counts: &dyn Fn(Entry<'a>) -> bool) -> Vec<Route<'a>> {
        let mut search = Search { delivered: self, counts, links: Vec::new(), routes: Vec::new(), followed: 0 };
        let paths: Vec<String> = candidates(need).iter().map(|path| normalized(path)).collect();
        let mut seen = FxHashSet::default();
        for path in &paths {
            if seen.insert(path) {
                search.follow(path);
            }
        }
        // `#!/bin/sh` is written down as `usr/bin/sh`, but not every system has merged the two directories.
        if search.routes.is_empty() && need.get(TYPE) == Some("script") {
            let unmerged =
                paths.iter().filter_map(|path| path.strip_prefix("usr/")).filter(|it| it.starts_with("bin/"));
            for path in unmerged {
                search.follow(path);
            }
        }
        search.routes
    }
}

struct Search<'a, 'b> {
    delivered: &'b Delivered<'a>,
    counts: &'b dyn Fn(Entry<'a>) -> bool,
    links: Vec<(Entry<'a>, String)>,
    routes: Vec<Route<'a>>,
    followed: usize,
}

impl Search<'_, '_> {
    fn follow(&mut self, path: &str) {
        let (delivered, counts) = (self.delivered, self.counts);
        let at = |path: &str| delivered.entries.get(path).into_iter().flatten().copied().filter(|entry| counts(*entry));
        let files = at(path).filter(|entry| entry.action.kind() == Kind::File);
        self.routes.extend(files.map(|file| Route { file, links: self.links.clone() }));
        for end in path.match_indices('/').map(|(end, _)| end).chain([path.len()]) {
            let (start, rest) = path.split_at(end);
            let links: Vec<_> = at(start).filter(|entry| entry.action.kind().is_link()).collect();
            for &link in &links {
                self.followed += 1;
                if self.links.len() == MAX_LINK_DEPTH || self.followed > MAX_LINKS {
                    return;
                }
                let target = join(split_path(start).0, link.action.target().unwrap_or_default());
                self.links.push((link, path.to_owned()));
                self.follow(&normalized(&(target + rest)));
                self.links.pop();
            }
            if !links.is_empty() {
                return;
            }
        }
    }
}
