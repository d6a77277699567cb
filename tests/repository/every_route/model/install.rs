//! What a new image gets from a repository.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use super::{Body, Package, Refused, Repository};
use crate::every_route::inputs::{
    Build, Cell, Content, Entry, LIB, MANUALS, Machine, Part, Request, SYMBOLS, Stem, Word,
};

/// The files and links of an image, by path.
pub(crate) type Files = BTreeMap<String, Content>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Layout {
    Shared,
    Isolated,
}

/// A package in an image.
#[derive(Clone, Debug)]
pub(crate) struct Installed {
    pub(crate) package: Rc<Package>,
    pub(crate) flavor: Word,
    pub(crate) parts: Vec<Part>,
    pub(crate) is_pinned: bool,
    pub(crate) needs_lib: Option<Part>,
    /// What it has for the machine, in all of its components.
    pub(crate) entries: Vec<Entry>,
}

impl Installed {
    /// The entries of its chosen components, and those that come with any.
    fn chosen(&self) -> impl Iterator<Item = &Entry> {
        let is_chosen = |name| self.parts.contains(&Part::Whole) || self.parts.contains(&Part::Component(name));
        self.entries.iter().filter(move |entry| entry.component.is_none_or(is_chosen))
    }
}

/// A name that is still to be given a package.
#[derive(Clone)]
struct Want {
    name: Word,
    /// Best first.
    among: Vec<Rc<Package>>,
    /// With none, it is pinned but nothing asks for it.
    parts: Vec<Part>,
    is_pinned: bool,
}

/// The table of docs/flavors.md, for the one flag that is drawn. `None` rules the build out.
fn score(system: Word, build: Word) -> Option<i32> {
    let row = match system {
        "gtk" => [Some(2), Some(1), None],
        "~gtk" => [Some(1), Some(2), Some(-1)],
        "~!gtk" => [Some(-2), Some(-1), Some(1)],
        "!gtk" => [None, None, Some(1)],
        _ => [None, Some(-1), Some(1)],
    };
    ["gtk", "~gtk", "~!gtk"].iter().position(|flag| *flag == build).map_or(Some(0), |column| row[column])
}

fn is_debug(machine: &Machine) -> bool {
    machine.debug == Some(true)
}

fn has_variants_of(cell: Cell, machine: &Machine) -> bool {
    cell.arch == machine.arch && cell.debug.is_none_or(|debug| debug == is_debug(machine))
}

pub(super) fn has_component(build: &Build, component: Word) -> bool {
    build.entries.iter().any(|entry| entry.component == Some(component))
}

fn is_divided(entries: &[Entry]) -> bool {
    entries.iter().any(|entry| entry.component.is_some())
}

impl Package {
    pub(crate) fn has_build_for_variants(&self, machine: &Machine) -> bool {
        self.builds().iter().any(|build| has_variants_of(build.cell, machine))
    }

    /// The build that fits best, of those that have these parts.
    fn best_build(&self, machine: &Machine, parts: &[Part]) -> Option<&Build> {
        let has = |build: &Build, part: &Part| match part {
            Part::Component(component) => has_component(build, component) || !is_divided(&build.entries),
            Part::Whole => true,
        };
        let usable = self
            .builds()
            .iter()
            .filter(|build| has_variants_of(build.cell, machine) && parts.iter().all(|part| has(build, part)));
        let scored = usable.filter_map(|build| Some((score(machine.flavor, build.cell.flavor)?, build)));
        scored.min_by_key(|(score, build)| (-score, build.cell.flavor)).map(|(_, build)| build)
    }

    /// Whether a build of another architecture blends `entry` into `cell`. What all of that architecture's builds have
    /// goes to every build, and what only some have goes to those of the same debug value and flavor.
    fn blends_into(&self, cell: Cell, giver: &Build, entry: &Entry) -> bool {
        let mut peers: Vec<&Build> = self.builds().iter().filter(|build| build.cell.arch == giver.cell.arch).collect();
        if peers.iter().any(|build| build.cell.debug == cell.debug) {
            peers.retain(|build| build.cell.debug == cell.debug);
        }
        let has = |build: &&Build| build.entries.contains(entry);
        peers.iter().all(has) || peers.iter().any(|build| has(build) && build.cell.flavor == cell.flavor)
    }

    /// A build's own entries and those that are blended into it, less what the machine's facets leave out.
    fn entries_for(&self, build: &Build, machine: &Machine) -> Vec<Entry> {
        let mut entries = build.entries.clone();
        for giver in self.builds().iter().filter(|other| other.cell.arch != build.cell.arch) {
            let blends = giver.entries.iter().filter(|it| it.is_blended && self.blends_into(build.cell, giver, it));
            entries.extend(blends.cloned());
        }
        entries.retain(|entry| match entry.facet {
            Some(MANUALS) => machine.manuals,
            Some(SYMBOLS) => machine.symbols,
            _ => true,
        });
        entries
    }

    /// What `filter` leaves of it.
    pub(crate) fn filter(&self, machine: &Machine) -> Result<Files, Refused> {
        let build = self.best_build(machine, &[]).ok_or(Refused)?;
        Ok(self.entries_for(build, machine).into_iter().map(|entry| (entry.path, entry.content)).collect())
    }
}

impl Repository {
    pub(crate) fn install(&self, request: &Request, machine: &Machine) -> Result<Vec<Installed>, Refused> {
        let mut among = self.candidates(request, machine);
        if request.part != Part::Whole {
            // A dependency can do with an undivided package, but a user who names a component cannot.
            among.retain(|package| package.builds().iter().any(|build| is_divided(&build.entries)));
        }
        self.solve(&[Want { name: request.name, among, parts: vec![request.part], is_pinned: false }], machine)
            .ok_or(Refused)
    }

    /// The matching versions, newest first, of the first publisher that has one for the machine.
    fn candidates(&self, request: &Request, machine: &Machine) -> Vec<Rc<Package>> {
        let mut publishers = Vec::from_iter(self.publishers());
        publishers.retain(|publisher| request.publisher.is_none_or(|named| named == *publisher));
        publishers.sort_by_key(|publisher| *publisher != self.default_publisher);
        for publisher in publishers {
            let mut versions = self.versions(Stem { publisher, name: request.name }).to_vec();
            versions.retain(|package| request.version.is_none_or(|named| named == package.release.version));
            versions.retain(|package| package.builds().is_empty() || package.best_build(machine, &[]).is_some());
            if !versions.is_empty() {
                versions.reverse();
                return versions;
            }
        }
        Vec::new()
    }

    /// Gives the first want the best package with which the others can be met too.
    fn solve(&self, wants: &[Want], machine: &Machine) -> Option<Vec<Installed>> {
        let Some((want, rest)) = wants.split_first() else { return Some(Vec::new()) };
        if want.parts.is_empty() {
            return self.solve(rest, machine);
        }
        want.among.iter().find_map(|package| {
            let mut rest = rest.to_vec();
            let mut installed = Installed {
                package: package.clone(),
                flavor: "",
                parts: want.parts.clone(),
                is_pinned: want.is_pinned,
                needs_lib: None,
                entries: Vec::new(),
            };
            match &package.body {
                Body::Builds(_) => {
                    let build = package.best_build(machine, &want.parts)?;
                    (installed.flavor, installed.needs_lib) = (build.cell.flavor, build.needs_lib);
                    installed.entries = package.entries_for(build, machine);
                }
                Body::Group(members) => rest.extend(self.member_wants(members, machine)?),
                Body::Fileset(members) => {
                    for (member, directory) in members {
                        let build = member.best_build(machine, &[])?;
                        installed.flavor = installed.flavor.max(build.cell.flavor);
                        let entries = member.entries_for(build, machine).into_iter();
                        installed.entries.extend(entries.filter(|entry| entry.path.starts_with(directory)));
                    }
                }
            }
            if let Some(part) = installed.needs_lib {
                match rest.iter_mut().find(|want| want.name == LIB) {
                    Some(want) => want.parts.push(part),
                    None => {
                        let among = self.candidates(&Request::named(LIB), machine);
                        rest.push(Want { name: LIB, among, parts: vec![part], is_pinned: false });
                    }
                }
            }
            Some([vec![installed], self.solve(&rest, machine)?].concat())
        })
    }

    /// A member that was built for only some of the group's values of a variant is a member for just those. A machine
    /// that is left with no member is refused.
    fn member_wants(&self, members: &[(Rc<Package>, Part)], machine: &Machine) -> Option<Vec<Want>> {
        let values = |builds: &mut dyn Iterator<Item = &Build>| -> (BTreeSet<Word>, BTreeSet<bool>) {
            let cells: Vec<Cell> = builds.map(|build| build.cell).collect();
            (cells.iter().map(|cell| cell.arch).collect(), cells.iter().filter_map(|cell| cell.debug).collect())
        };
        let (all_arches, all_debugs) = values(&mut members.iter().flat_map(|(package, _)| package.builds()));
        let mut wants = Vec::new();
        for (package, part) in members {
            let (arches, debugs) = values(&mut package.builds().iter());
            let is_left_out = arches != all_arches && !arches.contains(machine.arch)
                || !debugs.is_empty() && debugs != all_debugs && !debugs.contains(&is_debug(machine));
            let among = Vec::from_iter(self.pinned(package, machine).cloned());
            if !is_left_out {
                wants.push(Want { name: package.stem.name, among, parts: vec![*part], is_pinned: true });
            } else if !among.is_empty() {
                wants.push(Want { name: package.stem.name, among, parts: Vec::new(), is_pinned: true });
            }
        }
        wants.iter().any(|want| !want.parts.is_empty()).then_some(wants)
    }

    /// What a pin means: that package, or else the first later one of its release that has a build for the machine.
    fn pinned(&self, package: &Rc<Package>, machine: &Machine) -> Option<&Rc<Package>> {
        let since = &self.versions(package.stem)[self.position(package)?..];
        since.iter().find(|later| later.release == package.release && later.best_build(machine, &[]).is_some())
    }
}

/// What an image with these packages has on disk.
pub(crate) fn files(image: &[Installed], layout: Layout) -> Files {
    let mut files = Files::new();
    for installed in image {
        match layout {
            Layout::Shared => files.extend(installed.chosen().map(|entry| (entry.path.clone(), entry.content.clone()))),
            Layout::Isolated => files.extend(isolated_files(installed, image)),
        }
    }
    files
}

/// A package in its own directory, with links to its programs and to the libraries that it needs.
fn isolated_files(installed: &Installed, image: &[Installed]) -> Files {
    let home = format!("pkg/{}-{}", installed.package.stem.name, installed.package.release.version);
    let mut files = Files::new();
    for Entry { path, content, .. } in installed.chosen() {
        files.insert(format!("{home}/{path}"), content.clone());
        if let Some(program) = path.strip_prefix("usr/bin/") {
            files.insert(format!("bin/{program}"), Content::Link(format!("../{home}/{path}")));
        }
    }
    let libraries = image.iter().filter(|other| installed.needs_lib.is_some() && other.package.stem.name == LIB);
    for Entry { path, content, .. } in libraries.flat_map(Installed::chosen) {
        if let Some(soname) = path.strip_prefix("usr/lib/").filter(|name| name.contains(".so")) {
            files.insert(format!("{home}/so/{soname}"), content.clone());
        }
    }
    files
}
