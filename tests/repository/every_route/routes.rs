//! The ways in which a machine can come by a package. Each is compared with the model's new image.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use fatpkg_test::{Depot, hash};

use super::draw::Draw;
use super::inputs::{
    APP, Content, FILESET, GROUP, Job, LABEL_PUBLISHER, LIB, Machine, Merge, MergeMode, Part, Request, SYMBOLS,
    Thinning, Word, arch_link,
};
use super::model::{Files, Installed, Layout, Refused, Repository, files};
use super::shell::Shell;

/// The image that is installed anew for each route, and the one that is kept for an update.
const NEW: Word = "new";
const OLD: Word = "old";

pub(super) struct Routes<'h, 't> {
    pub(super) draw: &'h mut Draw,
    pub(super) shell: &'h mut Shell<'t>,
    pub(super) model: &'h Repository,
}

/// What the image `OLD` has.
pub(super) struct OldImage {
    request: Request,
    machine: Machine,
    layout: Layout,
    publishers: BTreeSet<Word>,
    installed: Vec<Installed>,
}

pub(super) fn facet_options(machine: &Machine) -> String {
    format!(" --facet 'doc.*={}' --facet {SYMBOLS}={}", machine.manuals, machine.symbols)
}

fn options(machine: &Machine) -> String {
    let mut options = format!("--variant arch={}", machine.arch);
    options.extend(machine.debug.map(|debug| format!(" --variant debug.osnet={debug}")));
    if !machine.manuals || machine.symbols {
        options += &facet_options(machine);
    }
    if !machine.flavor.is_empty() {
        options += &format!(" --flavor '{}'", machine.flavor);
    }
    options
}

impl Routes<'_, '_> {
    fn install(
        &mut self,
        image: Word,
        origin: &str,
        request: &Request,
        machine: &Machine,
        layout: Layout,
    ) -> Result<Files, Refused> {
        let layout = if layout == Layout::Isolated { " --layout isolated" } else { "" };
        self.shell.system(&format!("rm -rf {image}"));
        self.shell.must(&format!("image-create -p {origin} {}{layout} {image}", options(machine)));
        self.change(image, &format!("install {request}"))
    }

    /// Runs a command on an image, which a refusal must leave as it was.
    fn change(&mut self, image: Word, command: &str) -> Result<Files, Refused> {
        let before = self.shell.files(image);
        let outcome = self.shell.run(&format!("-R {image} {command}"));
        let after = self.shell.files(image);
        if outcome.is_err() && after != before {
            self.shell.fail("a refusal changed the image");
        }
        outcome.map(|_| after)
    }

    /// Compares the end of a route with a new image, and counts the features that it went through.
    fn check(
        &mut self,
        route: Word,
        actual: &Result<Files, Refused>,
        request: &Request,
        machine: &Machine,
        layout: Layout,
    ) {
        let image = self.model.install(request, machine);
        let installed = image.as_deref().unwrap_or_default();
        self.shell.check(route, actual, &image.as_ref().map(|image| files(image, layout)).map_err(|_| Refused));
        let features = [
            ("through a group", request.name == GROUP),
            ("through a fileset", request.name == FILESET),
            ("of a component", request.part != Part::Whole),
            ("isolated", layout == Layout::Isolated),
            ("with a blend", installed.iter().flat_map(|it| &it.entries).any(|entry| entry.is_blended)),
            ("with a dependency", installed.iter().any(|it| it.needs_lib.is_some())),
            ("on a label", installed.iter().any(|it| it.package.stem.publisher == LABEL_PUBLISHER)),
        ];
        for (feature, _) in features.into_iter().filter(|(_, is_used)| *is_used) {
            self.shell.tally.add(feature, actual);
        }
    }

    fn layout(&mut self) -> Layout {
        if self.draw.chance(30) { Layout::Isolated } else { Layout::Shared }
    }

    /// An isolated program keeps the libraries that it was installed with until it is linked again.
    fn relinked(&mut self, image: Word, layout: Layout, files: Files) -> Result<Files, Refused> {
        if layout == Layout::Isolated { self.change(image, "relink '*'") } else { Ok(files) }
    }

    fn install_and_check(&mut self, route: Word, origin: &str, request: &Request, machine: &Machine) -> Layout {
        let layout = self.layout();
        let actual = self.install(NEW, origin, request, machine, layout);
        self.check(route, &actual, request, machine, layout);
        layout
    }

    pub(super) fn install_any(&mut self, route: Word, origin: &str) {
        let (request, machine) = (self.draw.request(self.model), self.draw.machine(self.model));
        self.install_and_check(route, origin, &request, &machine);
    }

    pub(super) fn install_from_depot(&mut self) {
        let depot = Depot::start(&self.shell.site, "-d fat");
        self.shell.record(format_args!("fatpkg serve -d fat -p {} &", depot.url.rsplit(':').next().unwrap()));
        self.install_any("from a depot", &depot.url);
    }

    /// A job's own repository gives its machines what a merge of that job alone would.
    pub(super) fn install_build(&mut self, job: &Job) {
        let mut alone = Repository::new(self.model.default_publisher);
        alone.merge(&Merge { mode: MergeMode::Merge, jobs: vec![job.clone()] }).unwrap();
        if !job.builds.is_empty() {
            let machine = Machine { arch: job.cell.arch, debug: job.cell.debug, ..self.draw.machine(&alone) };
            let request = self.draw.request(&alone);
            let mut routes = Routes { draw: self.draw, shell: self.shell, model: &alone };
            routes.install_and_check("from a build", &job.repository, &request, &machine);
        }
    }

    /// A thinned repository serves its targets as the fat one does, and no other architecture. With no `origin`,
    /// thinning was refused, which is right only if it has nothing to serve.
    pub(super) fn install_thinned(&mut self, origin: Option<Word>, thinning: &Thinning) {
        let route = "from a thinned repository";
        let request = thinning.only.map_or_else(|| self.draw.request(self.model), Request::named);
        let target = self.draw.target(self.model, thinning);
        let Some(origin) = origin else { return self.check(route, &Err(Refused), &request, &target, Layout::Shared) };
        self.install_and_check(route, origin, &request, &target);

        let other = self.draw.machine(self.model);
        if !thinning.arches.contains(&other.arch) {
            let actual = self.install(NEW, origin, &request, &other, Layout::Shared);
            self.shell.check("from a repository thinned for others", &actual, &Err(Refused));
        }
    }

    /// Installs from `fat`, and then turns the image into another machine's.
    pub(super) fn install_and_change(&mut self, request: Option<Request>) {
        let request = request.unwrap_or_else(|| self.draw.request(self.model));
        let machine = self.draw.machine(self.model);
        let layout = self.install_and_check("from the fat repository", "fat", &request, &machine);
        if let Ok(installed) = self.model.install(&request, &machine) {
            self.change_setting(&request, &machine, &installed, layout);
        }
        if self.draw.chance(40) {
            self.apply_profile(layout);
        }
    }

    /// An image keeps its packages, and but for `change-flavor` their flavors, wherever it can. So a change must end as
    /// a new image would only if that takes the same ones.
    fn change_setting(&mut self, request: &Request, old: &Machine, installed: &[Installed], layout: Layout) {
        for _ in 0..8 {
            let mut other = self.draw.machine(self.model);
            if self.draw.chance(12) {
                other.arch = "never-built";
            }
            let is_debug = other.debug == Some(true);
            let (route, operands, new) = match self.draw.pick(&[0, 0, 0, 0, 1, 1, 2]) {
                0 => (
                    "change-variant",
                    format!("arch={} debug.osnet={is_debug}", other.arch),
                    Machine {
                        arch: other.arch,
                        debug: if is_debug { Some(true) } else { old.debug.map(|_| false) },
                        ..*old
                    },
                ),
                1 if !other.flavor.is_empty() => {
                    ("change-flavor", format!("'{}'", other.flavor), Machine { flavor: other.flavor, ..*old })
                }
                1 => continue,
                _ => (
                    "change-facet",
                    format!("'doc.*={}' {SYMBOLS}={}", other.manuals, other.symbols),
                    Machine { manuals: other.manuals, symbols: other.symbols, ..*old },
                ),
            };
            if new == *old {
                continue;
            }
            let command = format!("{route} {operands}");
            let is_same = |(a, b): (&Installed, &Installed)| {
                Rc::ptr_eq(&a.package, &b.package)
                    && a.parts == b.parts
                    && (a.flavor == b.flavor || route == "change-flavor")
            };
            if let Ok(fresh) = self.model.install(request, &new)
                && fresh.len() == installed.len()
                && installed.iter().zip(&fresh).all(is_same)
            {
                let actual = self.change(NEW, &command);
                return self.check(route, &actual, request, &new, layout);
            }
            let mut namesakes = self.model.packages().filter(|package| package.stem.name == request.name);
            if [APP, LIB].contains(&request.name) && !namesakes.any(|package| package.has_build_for_variants(&new)) {
                // As in pkg5, a package may leave with the variants that it was for. Nothing of it may stay.
                let has_files = |files: &Files| files.keys().any(|path| path.ends_with(&arch_link(request.name)));
                let actual = self.change(NEW, &command).ok().filter(has_files).ok_or(Refused);
                return self.shell.check(route, &actual, &Err(Refused));
            }
        }
    }

    /// Whatever the image had, a profile gives it what a new one would get.
    fn apply_profile(&mut self, layout: Layout) {
        let (request, machine) = (self.draw.request(self.model), self.draw.machine(self.model));
        let debug = machine.debug.map(|debug| format!(r#", "debug.osnet" = "{debug}""#)).unwrap_or_default();
        let profile = [
            "[image.it]".to_owned(),
            format!(r#"install = ["{request}"]"#),
            format!(r#"variants = {{ arch = "{}"{debug} }}"#, machine.arch),
            format!(r#"facets = {{ "doc.*" = {}, "{SYMBOLS}" = {} }}"#, machine.manuals, machine.symbols),
            format!(r#"flavor = "{}""#, machine.flavor),
        ];
        self.shell.write("fleet.toml", &profile);
        let actual = self.change(NEW, "fleet apply fleet.toml it").and_then(|files| self.relinked(NEW, layout, files));
        self.check("fleet apply", &actual, &request, &machine, layout);
    }

    /// Filters the newest manifest of a package.
    pub(super) fn filter(&mut self) {
        let (stem, machine) = (self.draw.members(self.model)[0], self.draw.machine(self.model));
        let manifest = self.shell.must(&format!("repo contents -s fat pkg://{}/{}@latest", stem.publisher, stem.name));
        self.shell.write("fat.p5m", &Vec::from_iter(manifest.replace(":TIME", "").lines().map(str::to_owned)));
        let package = self.model.newest(stem);
        let contents = package.builds().iter().flat_map(|build| &build.entries).map(|entry| &entry.content);
        let texts: BTreeMap<String, &String> = contents
            .filter_map(|content| match content {
                Content::File { text, .. } => Some((hash(text), text)),
                Content::Link(_) => None,
            })
            .collect();
        let entry = |line: &str| {
            let words: Vec<&str> = line.split(' ').collect();
            let attribute = |name| words.iter().find_map(|word| word.strip_prefix(name));
            let content = match words[0] {
                "file" => Content::File {
                    mode: u32::from_str_radix(attribute("mode=")?, 8).unwrap(),
                    text: texts.get(words[1]).map_or(words[1], |text| text).to_owned(),
                },
                _ => Content::Link(attribute("target=")?.to_owned()),
            };
            Some((attribute("path=")?.to_owned(), content))
        };
        let filtered = self.shell.run(&format!("filter {} fat.p5m", options(&machine)));
        let actual = filtered.map(|actions| actions.lines().filter_map(entry).collect());
        self.shell.check("filter", &actual, &package.filter(&machine));
    }

    /// Updates the image that was installed earlier if there is something new for it, or else installs one.
    pub(super) fn update(&mut self, old: Option<OldImage>) -> Option<OldImage> {
        // An image knows only the publishers that there were at its making.
        let Some(old) = old.filter(|old| old.publishers == self.model.publishers()) else { return self.install_old() };
        let fresh = self.model.install(&old.request, &old.machine).ok()?;
        if !old.installed.iter().all(|installed| self.follows(installed, &fresh)) {
            return None;
        }
        if fresh.iter().zip(&old.installed).any(|(a, b)| !Rc::ptr_eq(&a.package, &b.package)) {
            let actual = self.change(OLD, "update").and_then(|_| self.change(OLD, "autoremove"));
            let actual = actual.and_then(|files| self.relinked(OLD, old.layout, files));
            self.check("update", &actual, &old.request, &old.machine, old.layout);
        }
        Some(OldImage { installed: fresh, ..old })
    }

    /// Whether an update takes a package to where a new image has it. An update keeps to the installed flavor, and
    /// unless a group says otherwise it keeps the publisher and the components, and does not go back.
    fn follows(&self, old: &Installed, fresh: &[Installed]) -> bool {
        let Some(new) = fresh.iter().find(|new| new.package.stem.name == old.package.stem.name) else { return true };
        let moves_on = new.package.stem == old.package.stem
            && new.parts == old.parts
            && self.model.position(&new.package) >= self.model.position(&old.package);
        new.flavor == old.flavor && (moves_on || old.is_pinned && new.is_pinned)
    }

    fn install_old(&mut self) -> Option<OldImage> {
        let request = Request { version: None, ..self.draw.request(self.model) };
        let machine = self.draw.machine(self.model);
        let installed = self.model.install(&request, &machine).ok()?;
        let layout = self.layout();
        let actual = self.install(OLD, "fat", &request, &machine, layout);
        self.check("from the fat repository", &actual, &request, &machine, layout);
        Some(OldImage { request, machine, layout, publishers: self.model.publishers(), installed })
    }
}
