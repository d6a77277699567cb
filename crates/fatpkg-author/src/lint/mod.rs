//! Checking packages for mistakes, alone and against each other, as `pkglint` does and under its ids.

mod actions;
mod checks;
mod config;
mod duplicates;
mod flavors;
mod overlap;
mod packages;
mod renames;
mod report;

use std::collections::BTreeMap;
use std::fmt;

use fatpkg_manifest::{Action, Fmri, Kind, Manifest, Origin, Problem, Variants, text};
use rayon::prelude::*;

use crate::cases::{Declared, declared_variants, flavors_of};
pub use checks::Check;
pub use config::Config;
use duplicates::Claims;
use report::Report;

/// How serious a finding is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
#[serde(rename_all = "UPPERCASE")]
#[allow(missing_docs, reason = "they are pkglint's levels")]
pub enum Level {
    Debug,
    Info,
    Warning,
    Error,
    Critical,
}

impl Level {
    const ALL: [Self; 5] = [Self::Debug, Self::Info, Self::Warning, Self::Error, Self::Critical];

    fn name(self) -> &'static str {
        ["DEBUG", "INFO", "WARNING", "ERROR", "CRITICAL"][self as usize]
    }
}

/// Something that a check found.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize)]
#[non_exhaustive]
pub struct Finding {
    /// How serious it is.
    pub level: Level,
    /// The check's id, and perhaps a number for the case, as in `pkglint.action002.4`.
    pub id: String,
    /// The package, if it could be read.
    pub package: Option<Fmri>,
    /// The manifest's file, unless it came from a repository.
    pub file: Option<String>,
    /// The line in that file.
    pub line: Option<usize>,
    /// What is wrong.
    pub message: String,
}

impl Finding {
    /// That a manifest's file could not be opened or read.
    pub fn unreadable(file: &str, cause: impl fmt::Display) -> Self {
        let message = format!("cannot read the manifest: {cause}");
        Self { file: Some(file.to_owned()), ..Self::fatal("lint.manifest001", Problem { origin: None, message }) }
    }

    fn fatal(id: &str, Problem { origin, message }: Problem) -> Self {
        let (file, line) = origin.map(|origin| (origin.file.to_string(), origin.line)).unzip();
        Self { level: Level::Critical, id: id.to_owned(), package: None, file, line, message }
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:33} ", format!("{} {}", self.level.name(), self.id))?;
        match (&self.file, self.line) {
            (Some(file), Some(line)) => write!(f, "{file}:{line}: ")?,
            (Some(file), None) => write!(f, "{file}: ")?,
            (None, _) => {}
        }
        self.package.iter().try_for_each(|fmri| write!(f, "{}: ", fmri.brief()))?;
        f.write_str(&self.message)
    }
}

/// A package to check, or to check others against.
#[derive(Clone, Debug)]
pub struct Package {
    fmri: Fmri,
    manifest: Manifest,
    is_published: bool,
    variants: Declared,
    flavors: Vec<fatpkg_flavor::Flavor>,
    /// Where the manifest has actions of pkg5's type `unknown`.
    unknown: Vec<Origin>,
}

impl Package {
    /// A package from a repository.
    pub fn published(fmri: Fmri, manifest: Manifest) -> Self {
        let (variants, flavors) = (declared_variants(&manifest), flavors_of(&manifest, &Variants::default()));
        Self { fmri, manifest, is_published: true, variants, flavors, unknown: Vec::new() }
    }

    /// Reads the bytes of a manifest's file, or says what keeps it from being checked.
    pub fn read(file: &str, bytes: &[u8]) -> Result<Self, Vec<Finding>> {
        let malformed = |problem| Finding::fatal("lint.manifest002", problem);
        let text = text::decode(file, bytes).map_err(|problem| vec![malformed(problem)])?;
        let (manifest, problems) = Manifest::parse_what_it_can(file, &text);
        let lines: Vec<&str> = if problems.0.is_empty() { Vec::new() } else { text.lines().collect() };
        let is_unknown = |origin: &Origin| {
            lines.get(origin.line - 1).is_some_and(|line| line.split_whitespace().next() == Some("unknown"))
        };
        let (unknown, faults): (Vec<_>, Vec<_>) =
            problems.0.into_iter().partition(|problem| problem.origin.as_ref().is_some_and(is_unknown));
        if !faults.is_empty() {
            return Err(faults.into_iter().map(malformed).collect());
        }
        let nameless = |problem| Finding { file: Some(file.to_owned()), ..Finding::fatal("lint.manifest003", problem) };
        let fmri = match (manifest.fmri(), manifest.actions.iter().find(|action| action.sets("pkg.fmri"))) {
            (Ok(fmri), Some(setting)) if fmri.version().is_none() => {
                return Err(vec![nameless(setting.problem("pkg.fmri has no version"))]);
            }
            (Ok(fmri), _) => fmri,
            (Err(problem), Some(_)) => return Err(vec![malformed(problem)]),
            (Err(problem), None) => return Err(vec![nameless(problem)]),
        };
        let unknown = unknown.into_iter().filter_map(|problem| problem.origin).collect();
        Ok(Self { is_published: false, unknown, ..Self::published(fmri, manifest) })
    }

    fn setting(&self, name: &str) -> Option<&Action> {
        self.manifest.actions.iter().find(|action| action.sets(name))
    }

    fn is(&self, mark: &str) -> bool {
        self.setting(mark).is_some_and(|action| action.is_true("value"))
    }

    /// Whether it is only a marker, with no content of its own.
    fn is_gone(&self) -> bool {
        self.is("pkg.obsolete") || self.is("pkg.renamed")
    }

    fn leaf_name(&self) -> &str {
        self.fmri.name().rsplit('/').next().unwrap_or_default()
    }
}

/// All the packages of a run, and indexes into them.
struct World<'a> {
    config: &'a Config,
    by_name: BTreeMap<&'a str, Vec<&'a Package>>,
    by_leaf_name: BTreeMap<&'a str, Vec<&'a Package>>,
    /// The packages that depend on each obsolete one.
    dependents: BTreeMap<String, Vec<&'a Package>>,
    claims: Claims<'a>,
}

impl<'a> World<'a> {
    fn new(config: &'a Config, subjects: &'a [Package], references: &'a [Package]) -> Self {
        let mut by_name: BTreeMap<&str, Vec<&Package>> = BTreeMap::new();
        subjects.iter().for_each(|package| by_name.entry(package.fmri.name()).or_default().push(package));
        // A package that is being checked will take the place of its older self.
        let is_current = |old: &&Package| {
            !by_name.get(old.fmri.name()).into_iter().flatten().any(|new| config.supersedes(&new.fmri, &old.fmri))
        };
        let references: Vec<&Package> = references.iter().filter(is_current).collect();
        references.iter().for_each(|package| by_name.entry(package.fmri.name()).or_default().push(package));
        let all = || subjects.iter().chain(references.iter().copied());
        let mut dependents: BTreeMap<String, Vec<&Package>> = BTreeMap::new();
        dependents.extend(subjects.iter().filter(|it| it.is("pkg.obsolete")).map(|it| (it.fmri.name().into(), vec![])));
        let mut by_leaf_name: BTreeMap<&str, Vec<&Package>> = BTreeMap::new();
        for package in all().filter(|package| !package.is("pkg.obsolete")) {
            by_leaf_name.entry(package.leaf_name()).or_default().extend((!package.is_gone()).then_some(package));
            let depends = package.manifest.of_kind(Kind::Depend).filter(|it| it.get("type") != Some("incorporate"));
            for target in depends.flat_map(|action| action.values("fmri")).filter_map(|it| it.parse::<Fmri>().ok()) {
                dependents.get_mut(target.name()).into_iter().for_each(|list| list.push(package));
            }
        }
        Self { config, by_name, by_leaf_name, dependents, claims: Claims::new(subjects, &references) }
    }

    /// The package that a dependency on `target` would get, preferring one that is being checked.
    fn find(&self, target: &Fmri) -> Option<&'a Package> {
        let is_from_there =
            |package: &Package| target.publisher().is_none_or(|it| Some(it) == package.fmri.publisher());
        let fits = |package: &&Package| match package.is_published {
            true => is_from_there(package),
            false => self.config.supersedes(&package.fmri, target),
        };
        self.by_name.get(target.name())?.iter().copied().find(fits)
    }
}

/// Runs every check that `config` does not exclude on `subjects`. The `references` are not checked themselves.
pub fn lint(config: &Config, subjects: &[Package], references: &[Package]) -> Vec<Finding> {
    let world = World::new(config, subjects, references);
    let checks: Vec<&Check> = Check::all().iter().filter(|check| !config.excludes(check)).collect();
    let check_one = |package| {
        let mut report = Report::new(&world, package);
        checks.iter().for_each(|check| report.run(check));
        report.finish()
    };
    subjects.par_iter().flat_map_iter(check_one).collect()
}
