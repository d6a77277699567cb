//! The random choices. They look at the model only to make steps and requests likely to succeed.

use proptest::prelude::RngExt;
use proptest::test_runner::{RngAlgorithm, TestRng};

use super::inputs::{
    APP, Build, Cell, Content, Entry, Job, LABEL_PUBLISHER, LIB, MANUALS, Machine, Merge, MergeMode, Part, Release,
    Request, SYMBOLS, Stem, Thinning, Word, arch_link,
};
use super::model::Repository;

const ARCHES: [Word; 3] = ["x86_64", "aarch64", "riscv64"];
const FLAVOR_SETS: [&[Word]; 6] =
    [&[""], &[""], &["~gtk", "~!gtk"], &["~gtk", "~!gtk"], &["gtk", "~!gtk"], &["", "gtk"]];
const SYSTEM_FLAVORS: [Word; 6] = ["", "", "gtk", "~gtk", "~!gtk", "!gtk"];
/// Only the builds with gtk have `gui`.
const COMPONENTS: [Word; 3] = ["runtime", "devel", "gui"];

/// What the jobs of one release have in common.
#[derive(Clone)]
struct Pipeline {
    version: u32,
    source_count: u32,
    stems: Vec<Stem>,
    names_debug: bool,
    is_divided: bool,
    flavors: &'static [Word],
    needs_lib: Option<Part>,
    jobs: Vec<Job>,
}

pub(super) struct Draw {
    random: TestRng,
    pub(super) default_publisher: Word,
    pipelines: Vec<Pipeline>,
    /// The times that are left for jobs, in no order, since a job that is merged late may have run early.
    times: Vec<u64>,
}

impl Draw {
    pub(super) fn new(seed: u64) -> Self {
        let mut bytes = [0; 32];
        bytes[..8].copy_from_slice(&seed.to_le_bytes());
        let random = TestRng::from_seed(RngAlgorithm::ChaCha, &bytes);
        let mut draw = Self { random, default_publisher: "", pipelines: Vec::new(), times: Vec::new() };
        draw.times = draw.shuffled((1..=500).map(|number| number * 1000).collect());
        draw.default_publisher = draw.pick(&["vendor", "vendor", "contrib"]);
        let publishers = draw.some(&["vendor", "contrib", LABEL_PUBLISHER, LABEL_PUBLISHER], 2);
        for (version, source_count) in draw.some(&[(1, 1), (1, 2), (2, 1), (2, 2), (3, 1)], 3) {
            let pipeline = draw.pipeline(version, source_count, &publishers);
            draw.pipelines.push(pipeline);
        }
        draw
    }

    pub(super) fn chance(&mut self, percent: u32) -> bool {
        self.random.random_range(0..100) < percent
    }

    pub(super) fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.random.random_range(0..choices.len())].clone()
    }

    pub(super) fn shuffled<T>(&mut self, mut items: Vec<T>) -> Vec<T> {
        for last in 1..items.len() {
            items.swap(last, self.random.random_range(0..=last));
        }
        items
    }

    fn some<T: Clone>(&mut self, choices: &[T], count: usize) -> Vec<T> {
        self.shuffled(choices.to_vec()).into_iter().take(count).collect()
    }

    fn part(&mut self, percent_whole: u32) -> Part {
        if self.chance(percent_whole) { Part::Whole } else { Part::Component(self.pick(&COMPONENTS)) }
    }

    /// A component is most often one that some build of the stem has.
    fn part_of(&mut self, repository: &Repository, stem: Stem) -> Part {
        let build = self.pick(repository.versions(stem)).builds()[0].clone();
        match self.pick(&build.entries).component {
            Some(component) if self.chance(60) => Part::Component(component),
            _ => self.part(85),
        }
    }

    fn pipeline(&mut self, version: u32, source_count: u32, publishers: &[Word]) -> Pipeline {
        let mut stems = Vec::new();
        for name in [APP, LIB] {
            stems.push(Stem { publisher: publishers[0], name });
            if publishers[1] != publishers[0] && self.chance(40) {
                if self.chance(50) {
                    stems.pop();
                }
                stems.push(Stem { publisher: publishers[1], name });
            }
        }
        // Without a label, two pipelines of one version feed one release.
        let (names_debug, is_divided) = match self.pipelines.iter().find(|other| other.version == version) {
            Some(other) => (other.names_debug, other.is_divided),
            None => (self.chance(50), self.chance(65)),
        };
        let (flavors, needs_lib) = (self.pick(&FLAVOR_SETS), self.need());
        Pipeline { version, source_count, stems, names_debug, is_divided, flavors, needs_lib, jobs: Vec::new() }
    }

    fn need(&mut self) -> Option<Part> {
        if self.chance(70) { Some(self.part(50)) } else { None }
    }

    /// A merge of one pipeline's jobs, now and then with one that does not belong.
    pub(super) fn merge(&mut self, mode: MergeMode) -> Merge {
        let mut started: Vec<usize> = (0..self.pipelines.len()).collect();
        if mode != MergeMode::Merge && self.chance(85) {
            started.retain(|number| !self.pipelines[*number].jobs.is_empty());
        }
        let number = self.pick(&started);
        let Pipeline { names_debug, flavors, .. } = self.pipelines[number];
        let count = self.pick(if mode == MergeMode::Merge { &[1, 2, 2, 2, 3] } else { &[1, 1, 1, 1, 2] });
        let both: &[_] = &[Some(false), Some(true)];
        let debugs = if names_debug { self.pick(&[both, both, &both[..1], &both[1..]]) } else { &[None] };
        let percent_left_out = if mode == MergeMode::Merge { 8 } else { 30 };

        let mut jobs = Vec::new();
        for arch in self.some(&ARCHES, count) {
            for &debug in debugs {
                if !jobs.is_empty() && self.chance(percent_left_out) {
                    continue;
                }
                let count = self.pick(&[1, 2]);
                for flavor in self.some(flavors, count) {
                    jobs.push(self.job(number, Cell { arch, debug, flavor }));
                }
            }
        }
        if self.chance(18) {
            let others: Vec<Job> = self.pipelines.iter().flat_map(|pipeline| pipeline.jobs.clone()).collect();
            jobs.push(self.pick(&others));
        }
        Merge { mode, jobs: self.shuffled(jobs) }
    }

    /// A job that has run already, or a new run of it.
    fn job(&mut self, number: usize, cell: Cell) -> Job {
        let pipeline = self.pipelines[number].clone();
        let earlier: Vec<Job> = pipeline.jobs.iter().filter(|job| job.cell == cell).cloned().collect();
        if !earlier.is_empty() && self.chance(50) {
            return self.pick(&earlier);
        }
        let time = self.times.pop().unwrap();
        let mut job = Job { repository: format!("job{}", time / 1000), cell, builds: Vec::new() };
        let has_failed = self.chance(8);
        for &stem in &pipeline.stems {
            if has_failed || self.chance(12) {
                continue;
            }
            let source_count = (stem.publisher == LABEL_PUBLISHER).then_some(pipeline.source_count);
            let release = Release { version: pipeline.version, source_count };
            let needs_lib = match stem.name {
                LIB => None,
                _ if self.chance(15) => self.need(),
                _ => pipeline.needs_lib,
            };
            let mut build = Build { stem, release, cell, time, entries: Vec::new(), needs_lib };
            build.entries = self.entries(&build, pipeline.is_divided);
            job.builds.push(build);
        }
        self.pipelines[number].jobs.push(job.clone());
        job
    }

    /// Each file's text says what it varies with, so that another build's file cannot pass for it.
    fn entries(&mut self, build: &Build, is_divided: bool) -> Vec<Entry> {
        let (Stem { publisher, name }, Cell { arch, debug, flavor }) = (build.stem, build.cell);
        let is_debug = debug == Some(true);
        let of_release = format!("{name}-{}-{}", build.release.version, &publisher[..1]);
        let of_variants = format!("{of_release}-{arch}{}", if is_debug { "-debug" } else { "" });
        let of_cell = format!("{of_variants}-{}", flavor.replace('~', "may").replace('!', "no"));
        let of_job = format!("{of_cell}-job{}", build.time / 1000);
        let file = |mode, text: &str| Content::File { mode, text: text.to_owned() };
        let entry = |path: String, content, component: Option<Word>| Entry {
            path,
            content,
            facet: None,
            component: component.filter(|_| is_divided),
            is_blended: false,
        };

        let is_reproducible = self.chance(25);
        let program = file(0o755, if is_reproducible { &of_cell } else { &of_job });
        let mut entries = vec![
            entry(format!("usr/bin/{name}"), program, Some("runtime")),
            entry(format!("usr/lib/{name}.so.1"), file(0o755, &of_variants), Some("runtime")),
            entry(
                format!("usr/include/{name}.h"),
                file(if is_debug { 0o644 } else { 0o444 }, &of_release),
                Some("devel"),
            ),
            entry(arch_link(name), Content::Link(arch.to_owned()), None),
            Entry { facet: Some(MANUALS), ..entry(format!("usr/share/man/{name}.1"), file(0o444, &of_release), None) },
        ];
        if matches!(flavor, "gtk" | "~gtk") {
            entries.push(entry(format!("usr/bin/{name}-gui"), file(0o755, &of_variants), Some("gui")));
        }
        if is_debug {
            let symbols = entry(format!("usr/lib/debug/{name}"), file(0o444, &of_cell), Some("devel"));
            entries.push(Entry { facet: Some(SYMBOLS), ..symbols });
        }
        for (blend, facet) in [(arch, None), ("all", Some(MANUALS))] {
            if !is_reproducible && self.chance(25) {
                let data = entry(format!("usr/share/{name}/from-{blend}"), file(0o444, &of_release), None);
                entries.push(Entry { facet, is_blended: true, ..data });
            }
        }
        entries
    }

    /// Most often, one that something in `repository` was built for.
    pub(super) fn machine(&mut self, repository: &Repository) -> Machine {
        let cells: Vec<Cell> = repository.packages().flat_map(|it| it.builds()).map(|build| build.cell).collect();
        let cell = self.pick(&cells);
        let is_debug = if self.chance(75) { cell.debug == Some(true) } else { self.chance(50) };
        Machine {
            arch: if self.chance(75) { cell.arch } else { self.pick(&ARCHES) },
            debug: if is_debug || self.chance(50) { Some(is_debug) } else { None },
            flavor: self.pick(&SYSTEM_FLAVORS),
            manuals: self.chance(70),
            symbols: self.chance(40),
        }
    }

    pub(super) fn request(&mut self, repository: &Repository) -> Request {
        let stem = self.pick(&repository.stems());
        let mut request = Request::named(stem.name);
        if matches!(stem.name, APP | LIB) {
            request.part = self.part_of(repository, stem);
            request.publisher = self.chance(20).then_some(stem.publisher);
        }
        if self.chance(20) {
            request.version = Some(self.pick(repository.versions(stem)).release.version);
        }
        request
    }

    /// One or two stems that have builds, with different names, `app` first.
    pub(super) fn members(&mut self, repository: &Repository) -> Vec<Stem> {
        let mut members = Vec::new();
        for name in [APP, LIB] {
            let stems: Vec<Stem> = repository.stems().into_iter().filter(|stem| stem.name == name).collect();
            if !stems.is_empty() {
                members.push(self.pick(&stems));
            }
        }
        if self.chance(30) { vec![self.pick(&members)] } else { members }
    }

    pub(super) fn group(&mut self, repository: &Repository) -> Vec<Request> {
        self.members(repository)
            .into_iter()
            .map(|stem| Request { part: self.part_of(repository, stem), ..Request::of(stem) })
            .collect()
    }

    pub(super) fn fileset(&mut self, repository: &Repository) -> Vec<(Stem, Word)> {
        let mut members = self.members(repository);
        // Two members with flavors need the very same declarations, which the model knows nothing of.
        if members.iter().all(|stem| repository.newest(*stem).has_flavors()) {
            members = vec![self.pick(&members)];
        }
        let directories = ["usr/", "usr/", "usr/bin/", "usr/bin/", "usr/share/", "usr/lib/", "usr/lib/debug/"];
        members.into_iter().map(|stem| (stem, self.pick(&directories))).collect()
    }

    pub(super) fn thinning(&mut self, repository: &Repository) -> Thinning {
        let like = self.machine(repository);
        let mut arches = vec![like.arch, self.pick(&ARCHES)];
        arches.dedup();
        let only = if self.chance(30) { Some(self.pick(&repository.stems()).name) } else { None };
        Thinning {
            arches,
            like,
            by_debug: self.chance(50),
            by_facets: self.chance(50),
            by_flavor: self.chance(50),
            only,
        }
    }

    /// One of the machines that a thinned repository is for.
    pub(super) fn target(&mut self, repository: &Repository, thinning: &Thinning) -> Machine {
        let (mut machine, like) = (self.machine(repository), thinning.like);
        machine.arch = self.pick(&thinning.arches);
        if thinning.by_debug {
            machine.debug = like.debug;
        }
        if thinning.by_facets {
            (machine.manuals, machine.symbols) = (like.manuals, like.symbols);
        }
        if thinning.by_flavor {
            machine.flavor = like.flavor;
        }
        machine
    }
}
