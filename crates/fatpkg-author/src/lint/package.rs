//! A package as the checks see it.

use fatpkg_manifest::attr::Mark;
use fatpkg_manifest::{Action, Fmri, Manifest, Origin, Selector, Variants, text};

use super::finding::Finding;
use crate::cases::{Declared, declared_variants, flavors_of};
use crate::source::{fmri_of, naming_action};

/// A package to check, or to check others against.
#[derive(Clone, Debug)]
pub struct Package {
    pub(super) fmri: Fmri,
    pub(super) manifest: Manifest,
    pub(super) is_published: bool,
    pub(super) variants: Declared,
    pub(super) flavors: Vec<fatpkg_flavor::Flavor>,
    /// Where the manifest has actions of pkg5's type `unknown`.
    pub(super) unknown: Vec<Origin>,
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
        let fmri = match (fmri_of(&manifest), naming_action(&manifest)) {
            (Ok(fmri), Some(action)) if fmri.version().is_none() => {
                return Err(vec![nameless(action.problem("pkg.fmri has no version"))]);
            }
            (Ok(fmri), _) => fmri,
            (Err(problem), Some(_)) => return Err(vec![malformed(problem)]),
            (Err(problem), None) => return Err(vec![nameless(problem)]),
        };
        let unknown = unknown.into_iter().filter_map(|problem| problem.origin).collect();
        Ok(Self { is_published: false, unknown, ..Self::published(fmri, manifest) })
    }

    pub(super) fn setting(&self, name: &str) -> Option<&Action> {
        self.manifest.actions.iter().find(|action| action.sets(name))
    }

    pub(super) fn is(&self, mark: Mark) -> bool {
        self.manifest.is_marked(mark, Selector::any())
    }

    /// Whether it is only a marker, with no content of its own.
    pub(super) fn is_gone(&self) -> bool {
        self.is(Mark::Obsolete) || self.is(Mark::Renamed)
    }

    pub(super) fn leaf_name(&self) -> &str {
        self.fmri.name().rsplit('/').next().unwrap_or_default()
    }
}
