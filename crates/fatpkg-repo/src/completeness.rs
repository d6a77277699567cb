//! Whether a repository holds everything that its packages depend on.

use fatpkg_manifest::{
    Action, DependKind, Dependency, Fmri, Kind, Manifest, Origin, Problem, Problems, Publisher, Version, attr, text,
};
use rustc_hash::FxHashMap;

use crate::error::Result;
use crate::{CatalogEntry, Damage, Repository};

/// Which missing dependencies count.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct DependencyCheck {
    /// Also count optional dependencies, those marked `ignore-check`, and the exempt.
    pub strict: bool,
    exemptions: Vec<Exemption>,
}

/// Dependencies that some versions of a package may lack.
#[derive(Clone, Debug)]
struct Exemption {
    package: Fmri,
    lowest: Option<Version>,
    highest: Option<Version>,
    targets: Vec<Fmri>,
}

/// Whether two FMRIs have one name, and do not name different publishers.
fn is_same_stem(a: &Fmri, b: &Fmri) -> bool {
    a.name() == b.name() && a.publisher().zip(b.publisher()).is_none_or(|(a, b)| a == b)
}

fn is_within(fmri: &Fmri, bound: Option<&Version>) -> bool {
    bound.is_none_or(|bound| fmri.version().is_some_and(|version| version.is_within(bound)))
}

fn is_at_least(fmri: &Fmri, lowest: Option<&Version>) -> bool {
    lowest.is_none_or(|lowest| fmri.version().is_some_and(|version| version.is_at_least(lowest)))
}

impl Exemption {
    fn parse(line: &str) -> Result<Self, Box<dyn std::error::Error>> {
        const KNOWN: [&str; 4] = ["pkg", "min_ver", "max_ver", "depend"];
        const SHAPE: &str = "expected pkg=NAME [min_ver=VERSION] [max_ver=VERSION] depend=FMRI...";
        let mut action: Action = format!("legacy {line}").parse().map_err(|_| SHAPE)?;
        let version = |name| action.get(name).map(str::parse).transpose();
        let exemption = Self {
            package: action.key().parse()?,
            lowest: version("min_ver")?,
            highest: version("max_ver")?,
            targets: action.values("depend").map(str::parse).collect::<Result<_, _>>()?,
        };
        action.retain(|name, _| !KNOWN.contains(&name));
        match action.attributes().next() {
            Some((name, _)) => Err(format!("`{name}` is unknown{}", text::suggestion(name, KNOWN)).into()),
            None if exemption.targets.is_empty() => Err(SHAPE.into()),
            None => Ok(exemption),
        }
    }

    fn covers(&self, package: &Fmri, target: &Fmri) -> bool {
        let highest = self.highest.as_ref();
        is_same_stem(&self.package, package)
            && is_at_least(package, self.lowest.as_ref())
            && (is_within(package, highest) || !is_at_least(package, highest))
            && self.targets.iter().any(|exempt| is_same_stem(exempt, target) && is_within(target, exempt.version()))
    }
}

impl DependencyCheck {
    /// Reads exemptions, one a line: `pkg=NAME [min_ver=VERSION] [max_ver=VERSION] depend=FMRI…`.
    pub fn exempt(&mut self, file: &str, text: &str) -> Result<(), Problems> {
        let mut problems = Vec::new();
        for (line, text) in
            (1..).zip(text.lines().map(str::trim)).filter(|it| !it.1.is_empty() && !it.1.starts_with('#'))
        {
            match Exemption::parse(text) {
                Ok(exemption) => self.exemptions.push(exemption),
                Err(error) => problems.push(Problem {
                    origin: Some(Origin { file: file.into(), line, column: 1 }),
                    message: error.to_string(),
                }),
            }
        }
        Problems(problems).or(())
    }

    fn accepts(&self, package: &Fmri, action: &Action, kind: DependKind, target: &Fmri, held: &[&Fmri]) -> bool {
        let satisfies = |held: &&Fmri| {
            let fits = if kind == DependKind::Incorporate { is_within } else { is_at_least };
            is_same_stem(held, target) && fits(held, target.version())
        };
        let is_excused = || {
            kind == DependKind::Optional && held.is_empty()
                || action.get(attr::IGNORE_CHECK).is_some_and(|reason| attr::boolean(reason) != Some(false))
                || self.exemptions.iter().any(|exemption| exemption.covers(package, target))
        };
        matches!(kind, DependKind::Exclude | DependKind::Parent)
            || target.name().starts_with("feature/")
            || held.iter().any(satisfies)
            || !self.strict && is_excused()
    }
}

impl Repository {
    /// The dependencies of these publishers' packages that no package of this repository satisfies.
    pub fn unsatisfied_dependencies(&self, publishers: &[Publisher], check: &DependencyCheck) -> Result<Vec<Damage>> {
        // One commit may change several catalogs, which are read one after another.
        let look = || self.missing_dependencies(publishers, check);
        self.lasting_damage(look()?, |_| look())
    }

    fn missing_dependencies(&self, publishers: &[Publisher], check: &DependencyCheck) -> Result<Vec<Damage>> {
        let catalogs = self.publishers()?.iter().map(|it| self.catalog(it)).collect::<Result<Vec<_>>>()?;
        let mut by_name: FxHashMap<&str, Vec<&Fmri>> = FxHashMap::default();
        for entry in catalogs.iter().flatten() {
            by_name.entry(entry.fmri.name()).or_default().push(&entry.fmri);
        }
        let is_chosen = |entry: &&CatalogEntry| entry.fmri.publisher().is_some_and(|it| publishers.contains(it));
        let mut found = Vec::new();
        for CatalogEntry { fmri, actions, .. } in catalogs.iter().flatten().filter(is_chosen) {
            for action in Manifest::parse_kinds(&fmri.to_string(), actions, &[Kind::Depend])?.actions {
                let held = |target: &Fmri| by_name.get(target.name()).map_or(&[][..], Vec::as_slice);
                let is_met =
                    |it: &Dependency| it.targets.iter().any(|to| check.accepts(fmri, &action, it.kind, to, held(to)));
                let message = match Dependency::try_from(&action) {
                    Ok(dependency) if is_met(&dependency) => continue,
                    Ok(_) => format!("nothing in the repository satisfies `{action}`"),
                    Err(problem) => format!("`{action}`: {}", problem.message),
                };
                found.push(Damage { package: Some(fmri.clone()), message, keys: Vec::new() });
            }
        }
        Ok(found)
    }
}
