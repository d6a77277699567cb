//! What a history is made of: builds, the machines that install them, and what those ask for.

pub(super) type Word = &'static str;

pub(super) const APP: Word = "app";
/// The one package that another may require.
pub(super) const LIB: Word = "lib";
pub(super) const GROUP: Word = "group-base";
pub(super) const FILESET: Word = "fileset-tiny";

pub(super) const LABEL: Word = "ex@ns:trunk";
pub(super) const LABEL_PUBLISHER: Word = "trunk.ns.ex";

/// On unless a machine turns it off.
pub(super) const MANUALS: Word = "doc.man";
/// Off unless a machine turns it on.
pub(super) const SYMBOLS: Word = "debug.symbols";

/// A link that every build has, whatever its components and facets.
pub(super) fn arch_link(name: Word) -> String {
    format!("usr/share/{name}/arch")
}

/// A name from one publisher.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Stem {
    pub(super) publisher: Word,
    pub(super) name: Word,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Release {
    pub(super) version: u32,
    /// Only on a label.
    pub(super) source_count: Option<u32>,
}

/// A cell of a build matrix.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Cell {
    pub(super) arch: Word,
    /// `None` if the matrix has no such variant.
    pub(super) debug: Option<bool>,
    pub(super) flavor: Word,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Content {
    File { mode: u32, text: String },
    Link(String),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Entry {
    pub(super) path: String,
    pub(super) content: Content,
    pub(super) facet: Option<Word>,
    pub(super) component: Option<Word>,
    /// Whether it is for the other architectures too.
    pub(super) is_blended: bool,
}

/// How much of a package is wanted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Part {
    Whole,
    Component(Word),
}

#[derive(Clone, Debug)]
pub(super) struct Build {
    pub(super) stem: Stem,
    pub(super) release: Release,
    pub(super) cell: Cell,
    pub(super) time: u64,
    pub(super) entries: Vec<Entry>,
    pub(super) needs_lib: Option<Part>,
}

/// A build job, with a repository of its own. One that failed has no builds.
#[derive(Clone, Debug)]
pub(super) struct Job {
    pub(super) repository: String,
    pub(super) cell: Cell,
    pub(super) builds: Vec<Build>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum MergeMode {
    Merge,
    Append,
    Replace,
}

#[derive(Clone, Debug)]
pub(super) struct Merge {
    pub(super) mode: MergeMode,
    pub(super) jobs: Vec<Job>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Machine {
    pub(super) arch: Word,
    pub(super) debug: Option<bool>,
    pub(super) flavor: Word,
    pub(super) manuals: bool,
    pub(super) symbols: bool,
}

/// An operand of `install`, or a line of a group's list.
#[derive(Clone, Copy, Debug)]
pub(super) struct Request {
    pub(super) name: Word,
    pub(super) publisher: Option<Word>,
    pub(super) version: Option<u32>,
    pub(super) part: Part,
}

impl Request {
    pub(super) fn named(name: Word) -> Self {
        Self { name, publisher: None, version: None, part: Part::Whole }
    }

    pub(super) fn of(stem: Stem) -> Self {
        Self { publisher: Some(stem.publisher), ..Self::named(stem.name) }
    }
}

impl std::fmt::Display for Request {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let name = match self.part {
            Part::Whole => self.name.to_owned(),
            Part::Component(component) => format!("{}:{component}", self.name),
        };
        let version = self.version.map(|version| format!("@{version}")).unwrap_or_default();
        match self.publisher {
            Some(LABEL_PUBLISHER) if version.is_empty() => write!(f, "{name}={LABEL}"),
            Some(publisher) => write!(f, "pkg://{publisher}/{name}{version}"),
            None => write!(f, "{name}{version}"),
        }
    }
}

/// The options of `thin`: the architectures, and those settings of the machine `like` that are named too.
#[derive(Clone, Debug)]
pub(super) struct Thinning {
    pub(super) arches: Vec<Word>,
    pub(super) like: Machine,
    pub(super) by_debug: bool,
    pub(super) by_facets: bool,
    pub(super) by_flavor: bool,
    pub(super) only: Option<Word>,
}
