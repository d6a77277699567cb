//! What a repository holds after each step. A fat package is just the list of its builds, so there are no tags here.

mod install;

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use super::inputs::{Build, FILESET, GROUP, Job, Merge, MergeMode, Part, Release, Request, Stem, Word};
pub(super) use install::{Files, Installed, Layout, files};

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Refused;

#[derive(Debug)]
pub(super) struct Package {
    pub(super) stem: Stem,
    pub(super) release: Release,
    /// The time of the release's first build.
    first_built: u64,
    body: Body,
}

#[derive(Debug)]
enum Body {
    Builds(Vec<Build>),
    Group(Vec<(Rc<Package>, Part)>),
    /// Each member with the directory that is taken from it.
    Fileset(Vec<(Rc<Package>, Word)>),
}

impl Package {
    pub(super) fn builds(&self) -> &[Build] {
        match &self.body {
            Body::Builds(builds) => builds,
            _ => &[],
        }
    }

    pub(super) fn has_flavors(&self) -> bool {
        self.builds().iter().any(|build| !build.cell.flavor.is_empty())
    }

    /// Whether its release stays newer than one that is merged for the first time.
    fn is_later_than(&self, new: &Self) -> bool {
        let (own, other) = (self.release, new.release);
        if own.source_count.is_none() {
            own.version > other.version
        } else if own.version == other.version {
            own.source_count > other.source_count
        } else {
            (self.first_built, own.version) > (new.first_built, other.version)
        }
    }
}

#[derive(Clone, Debug)]
pub(super) struct Repository {
    pub(super) default_publisher: Word,
    /// Oldest first.
    packages: BTreeMap<Stem, Vec<Rc<Package>>>,
}

impl Repository {
    pub(super) fn new(default_publisher: Word) -> Self {
        Self { default_publisher, packages: BTreeMap::new() }
    }

    pub(super) fn stems(&self) -> Vec<Stem> {
        self.packages.keys().copied().collect()
    }

    pub(super) fn publishers(&self) -> BTreeSet<Word> {
        self.packages.keys().map(|stem| stem.publisher).collect()
    }

    pub(super) fn packages(&self) -> impl Iterator<Item = &Rc<Package>> {
        self.packages.values().flatten()
    }

    /// Oldest first.
    pub(super) fn versions(&self, stem: Stem) -> &[Rc<Package>] {
        self.packages.get(&stem).map_or(&[], Vec::as_slice)
    }

    pub(super) fn newest(&self, stem: Stem) -> &Rc<Package> {
        self.versions(stem).last().unwrap()
    }

    pub(super) fn position(&self, package: &Rc<Package>) -> Option<usize> {
        self.versions(package.stem).iter().position(|own| Rc::ptr_eq(own, package))
    }

    /// What `recv -m latest` copies.
    pub(super) fn only_newest(&self) -> Self {
        let packages = self.stems().into_iter().map(|stem| (stem, vec![self.newest(stem).clone()]));
        Self { packages: packages.collect(), ..*self }
    }

    /// All of it happens, or none.
    pub(super) fn merge(&mut self, merge: &Merge) -> Result<(), Refused> {
        check_sources(&merge.jobs, merge.mode)?;
        let mut by_stem: BTreeMap<Stem, Vec<&Build>> = BTreeMap::new();
        for build in merge.jobs.iter().flat_map(|job| &job.builds) {
            by_stem.entry(build.stem).or_default().push(build);
        }
        let mut packages = self.packages.clone();
        for (stem, builds) in by_stem {
            add_builds(packages.entry(stem).or_default(), &builds, merge.mode)?;
        }
        self.packages = packages;
        Ok(())
    }

    /// The version that the next group or fileset gets.
    pub(super) fn next_version(&self, name: Word) -> u32 {
        self.versions(Stem { publisher: self.default_publisher, name }).len() as u32 + 1
    }

    pub(super) fn group(&mut self, list: &[Request]) -> Result<(), Refused> {
        let mut members = Vec::new();
        for line in list {
            let package = self.newest(Stem { publisher: line.publisher.unwrap(), name: line.name });
            if let Part::Component(component) = line.part
                && !package.builds().iter().any(|build| install::has_component(build, component))
            {
                return Err(Refused);
            }
            members.push((package.clone(), line.part));
        }
        self.add_collection(GROUP, Body::Group(members));
        Ok(())
    }

    /// Each line must take something, and the members must share a value of each variant.
    pub(super) fn fileset(&mut self, list: &[(Stem, Word)]) -> Result<(), Refused> {
        let members: Vec<_> = list.iter().map(|(stem, directory)| (self.newest(*stem).clone(), *directory)).collect();
        for (package, directory) in &members {
            let mut entries = package.builds().iter().flat_map(|build| &build.entries);
            if !entries.any(|entry| entry.path.starts_with(directory)) {
                return Err(Refused);
            }
        }
        if let [(first, _), (second, _)] = &members[..] {
            let pairs = || first.builds().iter().flat_map(|a| second.builds().iter().map(|b| (a.cell, b.cell)));
            if pairs().all(|(a, b)| a.arch != b.arch)
                || pairs().all(|(a, b)| a.debug.is_some() && a.debug.map(|it| !it) == b.debug)
            {
                return Err(Refused);
            }
        }
        self.add_collection(FILESET, Body::Fileset(members));
        Ok(())
    }

    fn add_collection(&mut self, name: Word, body: Body) {
        let stem = Stem { publisher: self.default_publisher, name };
        let release = Release { version: self.next_version(name), source_count: None };
        self.packages.entry(stem).or_default().push(Rc::new(Package { stem, release, first_built: 0, body }));
    }
}

/// All sources name the same variants, and in a plain merge every combination of their values.
fn check_sources(jobs: &[Job], mode: MergeMode) -> Result<(), Refused> {
    let combinations: BTreeSet<_> = jobs.iter().map(|job| (job.cell.arch, job.cell.debug)).collect();
    let (arches, debugs): (BTreeSet<_>, BTreeSet<_>) = combinations.iter().copied().unzip();
    let names_differ = debugs.contains(&None) && debugs.len() > 1;
    let has_gap = combinations.len() < arches.len() * debugs.len();
    if names_differ || has_gap && mode == MergeMode::Merge { Err(Refused) } else { Ok(()) }
}

/// Merges the builds of one stem into its packages.
fn add_builds(packages: &mut Vec<Rc<Package>>, new: &[&Build], mode: MergeMode) -> Result<(), Refused> {
    let Build { stem, release, .. } = *new[0];
    let cells: BTreeSet<_> = new.iter().map(|build| build.cell).collect();
    if cells.len() < new.len() || new.iter().any(|build| build.release != release) {
        return Err(Refused);
    }
    let first_built = new.iter().map(|build| build.time).min().unwrap();

    let Some(last) = packages.iter().rposition(|package| package.release == release) else {
        if mode != MergeMode::Merge && !packages.is_empty() {
            return Err(Refused);
        }
        let package =
            Package { stem, release, first_built, body: Body::Builds(new.iter().copied().cloned().collect()) };
        let place = packages.iter().position(|held| last_of(packages, held.release).is_later_than(&package));
        packages.insert(place.unwrap_or(packages.len()), Rc::new(package));
        return Ok(());
    };

    let (mut builds, mut has_changed) = (packages[last].builds().to_vec(), false);
    for &build in new {
        match builds.iter_mut().find(|held| held.cell == build.cell) {
            None => builds.push(build.clone()),
            Some(held) if (&held.entries, held.needs_lib) == (&build.entries, build.needs_lib) => continue,
            Some(held) if held.time > build.time => continue,
            Some(_) if mode == MergeMode::Append => return Err(Refused),
            Some(held) => *held = build.clone(),
        }
        has_changed = true;
    }
    if has_changed {
        let first_built = first_built.min(packages[last].first_built);
        packages.insert(last + 1, Rc::new(Package { stem, release, first_built, body: Body::Builds(builds) }));
    }
    Ok(())
}

fn last_of(packages: &[Rc<Package>], release: Release) -> &Package {
    packages.iter().rfind(|package| package.release == release).unwrap()
}
