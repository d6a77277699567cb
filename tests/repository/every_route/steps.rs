//! One history. Each step is done to the repository `fat` and to its model, and some routes are tried after it.

use std::collections::BTreeSet;

use super::draw::Draw;
use super::inputs::{
    Build, Content, Entry, FILESET, GROUP, Job, LABEL, LABEL_PUBLISHER, LIB, Merge, MergeMode, Part, Request, Word,
};
use super::model::{Refused, Repository};
use super::routes::{OldImage, Routes, facet_options};
use super::shell::Shell;

#[derive(Clone, Copy)]
enum Step {
    Merge(MergeMode),
    MergeAgain,
    /// The history goes on in a copy.
    Move,
    Copy,
    Archive,
    Thin,
    Group,
    Fileset,
}

/// Every history has each step this often, in an order of its own.
const STEPS: [(Step, usize); 10] = [
    (Step::Merge(MergeMode::Merge), 2),
    (Step::Merge(MergeMode::Append), 2),
    (Step::Merge(MergeMode::Replace), 1),
    (Step::MergeAgain, 2),
    (Step::Move, 1),
    (Step::Copy, 2),
    (Step::Archive, 1),
    (Step::Thin, 2),
    (Step::Group, 2),
    (Step::Fileset, 2),
];

pub(super) struct History<'t> {
    draw: Draw,
    shell: Shell<'t>,
    fat: Repository,
    merges: Vec<Merge>,
    /// An image that was installed earlier, and waits for an update.
    old_image: Option<OldImage>,
}

impl<'t> History<'t> {
    pub(super) fn new(draw: Draw, shell: Shell<'t>) -> Self {
        Self { fat: Repository::new(draw.default_publisher), draw, shell, merges: Vec::new(), old_image: None }
    }

    pub(super) fn run(mut self) {
        self.shell.must("repo create empty");
        self.shell.system("cp -r empty fat");
        self.shell.system("cp -r empty job");
        self.shell.must(&format!("repo add-publisher -s job {}", self.fat.default_publisher));
        while self.fat.stems().is_empty() {
            let merge = self.draw.merge(MergeMode::Merge);
            self.merge("merge", merge);
        }
        let steps = STEPS.iter().flat_map(|(step, count)| vec![*step; *count]).collect();
        for step in self.draw.shuffled(steps) {
            self.step(step);
            let old_image = self.old_image.take();
            self.old_image = self.routes().update(old_image);
        }
        self.check_catalog();
        let job = self.draw.pick(&self.merges).jobs.remove(0);
        self.routes().install_build(&job);
        self.routes().install_from_depot();
    }

    fn routes(&mut self) -> Routes<'_, 't> {
        Routes { draw: &mut self.draw, shell: &mut self.shell, model: &self.fat }
    }

    fn step(&mut self, step: Step) {
        match step {
            Step::Merge(mode) => {
                let kind = match mode {
                    MergeMode::Merge => "merge",
                    MergeMode::Append => "append",
                    MergeMode::Replace => "replace",
                };
                let merge = self.draw.merge(mode);
                self.merge(kind, merge);
                self.routes().install_and_change(None);
            }
            Step::MergeAgain => {
                let merge = self.draw.pick(&self.merges);
                self.merge("merge again", merge);
                self.routes().filter();
            }
            Step::Move => self.move_to_copy(),
            Step::Copy => self.copy(),
            Step::Archive => {
                self.shell.must("recv -s fat -a -d all.p5p '*'");
                self.routes().install_any("from an archive", "all.p5p");
            }
            Step::Thin => self.thin(),
            Step::Group => self.group(),
            Step::Fileset => self.fileset(),
        }
    }

    fn publish(&mut self, job: &Job) {
        self.shell.system(&format!("cp -r job {}", job.repository));
        let entries = job.builds.iter().flat_map(|build| &build.entries);
        let texts = entries.filter_map(|entry| match &entry.content {
            Content::File { text, .. } => Some(text.as_str()),
            Content::Link(_) => None,
        });
        self.shell.write_payloads(&Vec::from_iter(BTreeSet::from_iter(texts)));

        let (mut operands, mut unlabelled) = (Vec::new(), String::new());
        for (number, build) in job.builds.iter().enumerate() {
            self.shell.write(&format!("{number}.p5m"), &manifest(build));
            match build.release.source_count {
                Some(count) => {
                    let source = format!("{}:source=/{LABEL}/{}-{count}", build.stem.name, build.release.version);
                    operands.push(format!("--label {LABEL} --built-from {source} {number}.p5m"));
                }
                None => unlabelled += &format!(" {number}.p5m"),
            }
        }
        if !unlabelled.is_empty() {
            operands.push(format!("--each{unlabelled}"));
        }
        let flavor =
            if job.cell.flavor.is_empty() { String::new() } else { format!(" --flavor '{}'", job.cell.flavor) };
        for operands in operands {
            let command = format!("publish -s {} -d .{flavor} {operands}", job.repository);
            if self.shell.run_at(job.builds[0].time, &command).is_err() {
                self.shell.fail("a build was refused");
            }
        }
    }

    fn merge(&mut self, kind: Word, merge: Merge) {
        let mut command = match merge.mode {
            MergeMode::Merge => "merge -d fat",
            MergeMode::Append => "merge -d fat --append",
            MergeMode::Replace => "merge -d fat --append --replace",
        }
        .to_owned();
        for job in &merge.jobs {
            if !self.shell.site.path(&job.repository).exists() {
                self.publish(job);
            }
            let debug = job.cell.debug.map(|debug| format!("debug.osnet={debug},")).unwrap_or_default();
            command += &format!(" -s arch={},{debug}{}", job.cell.arch, job.repository);
        }
        let actual = self.shell.run(&command).map(drop);
        self.shell.check(kind, &actual, &self.fat.merge(&merge));
        self.merges.push(merge);
    }

    fn move_to_copy(&mut self) {
        self.shell.system("cp -r empty moved");
        let actual = self.shell.run("recv -s fat -d moved '*'").map(drop);
        self.shell.check("move", &actual, &Ok(()));
        self.shell.system("rm -r fat");
        self.shell.system("mv moved fat");
    }

    /// A mirror and a clone are brought up to date, if the history has made them before.
    fn copy(&mut self) {
        let (route, copy, options) = self.draw.pick(&[
            ("from a copy", "mirror", "'*'"),
            ("from a copy", "mirror", "'*'"),
            ("from a clone", "clone", "--clone -p '*'"),
            ("from a copy of the newest", "newest", "-m latest '*'"),
        ]);
        let model = if copy == "newest" { self.fat.only_newest() } else { self.fat.clone() };
        self.shell.system("rm -rf newest");
        if !self.shell.site.path(copy).exists() {
            self.shell.system(&format!("cp -r empty {copy}"));
        }
        let actual = self.shell.run(&format!("recv -s fat -d {copy} {options}")).map(drop);
        self.shell.check("recv", &actual, &Ok(()));
        Routes { model: &model, ..self.routes() }.install_any(route, copy);
    }

    fn thin(&mut self) {
        let thinning = self.draw.thinning(&self.fat);
        let thin = self.draw.pick(&["thin", "thin.p5p"]);
        self.shell.system("rm -rf thin thin.p5p");
        self.shell.system("cp -r empty thin");
        let mut command = format!("thin -s fat -d {thin}");
        command.extend(thinning.arches.iter().map(|arch| format!(" --variant arch={arch}")));
        if thinning.by_debug {
            command += &format!(" --variant debug.osnet={}", thinning.like.debug == Some(true));
        }
        if thinning.by_facets {
            command += &facet_options(&thinning.like);
        }
        if thinning.by_flavor {
            command += &format!(" --flavor '{}'", thinning.like.flavor);
        }
        command.extend(thinning.only.map(|name| format!(" {name}")));
        let made = self.shell.run(&command).map(|_| thin);
        self.shell.tally.add("thin", &made);
        self.routes().install_thinned(made.ok(), &thinning);
    }

    fn collect(&mut self, command: &str, name: Word, list: &[String]) -> Result<(), Refused> {
        self.shell.write("list", list);
        let (publisher, version) = (self.fat.default_publisher, self.fat.next_version(name));
        self.shell.run(&format!("{command} -s fat pkg://{publisher}/{name}@{version} list")).map(drop)
    }

    fn group(&mut self) {
        let list = self.draw.group(&self.fat);
        let actual = self.collect("group", GROUP, &Vec::from_iter(list.iter().map(Request::to_string)));
        self.shell.check("group", &actual, &self.fat.group(&list));
        if actual.is_ok() {
            self.routes().install_and_change(Some(Request::named(GROUP)));
        }
    }

    fn fileset(&mut self) {
        let list = self.draw.fileset(&self.fat);
        let lines = list.iter().map(|(stem, directory)| format!("{} {directory}*", Request::of(*stem)));
        let actual = self.collect("fileset", FILESET, &Vec::from_iter(lines));
        self.shell.check("fileset", &actual, &self.fat.fileset(&list));
        if actual.is_ok() {
            self.routes().install_and_change(Some(Request::named(FILESET)));
        }
    }

    /// Only a merge that changes something adds a package, and each on a label has a full version of its own.
    fn check_catalog(&mut self) {
        let listed = self.shell.must("repo list -H -s fat").lines().count();
        self.shell.check("repo list", &Ok(listed), &Ok(self.fat.packages().count()));
        for stem in self.fat.stems() {
            if stem.publisher == LABEL_PUBLISHER {
                let listed = self.shell.must(&format!("versions -s fat -F list {}", stem.name));
                let distinct = BTreeSet::from_iter(listed.lines()).len();
                self.shell.check("versions", &Ok(distinct), &Ok(self.fat.versions(stem).len()));
            }
        }
    }
}

fn manifest(build: &Build) -> Vec<String> {
    let publisher = match build.stem.publisher {
        LABEL_PUBLISHER => String::new(),
        publisher => format!("pkg://{publisher}/"),
    };
    let mut lines = vec![format!("set name=pkg.fmri value={publisher}{}@{}", build.stem.name, build.release.version)];
    lines.extend(build.needs_lib.map(|part| match part {
        Part::Whole => format!("depend type=require fmri={LIB}"),
        Part::Component(component) => format!("depend type=require fmri={LIB} needs-component={component}"),
    }));
    for Entry { path, content, facet, component, is_blended } in &build.entries {
        let mut line = match content {
            Content::File { mode, text } => format!("file {text} path={path} mode=0{mode:o} owner=root group=bin"),
            Content::Link(target) => format!("link path={path} target={target}"),
        };
        line.extend(facet.map(|facet| format!(" facet.{facet}=true")));
        line.extend(component.map(|component| format!(" component={component}")));
        if *is_blended {
            line += " pkg.merge.blend=arch";
        }
        lines.push(line);
    }
    lines
}
