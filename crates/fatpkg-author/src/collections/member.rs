//! One line of a list, and the package that it names.

use fatpkg_manifest::{Components, Fmri, FmriPattern, Manifest, Origin, Problem, Selector};

/// Gives the manifest of the newest package that a pattern names, with its full FMRI, or says why it cannot.
pub type Resolve<'a> = dyn Fn(&FmriPattern) -> Result<Manifest, String> + 'a;

pub(super) struct Line {
    pub(super) origin: Origin,
    pub(super) pattern: FmriPattern,
    pub(super) components: Components,
    /// What follows the package.
    pub(super) rest: String,
}

impl Line {
    pub(super) fn problem(&self, message: impl ToString) -> Problem {
        Problem { origin: Some(self.origin.clone()), message: message.to_string() }
    }
}

/// A line with the package that it names.
pub(super) struct Member {
    pub(super) line: Line,
    pub(super) fmri: Fmri,
    pub(super) manifest: Manifest,
}

impl Member {
    pub(super) fn read(origin: Origin, text: &str, resolve: &Resolve<'_>) -> Result<Self, Problem> {
        let fault = |message: String| Problem { origin: Some(origin.clone()), message };
        let (first, rest) = text.split_once(char::is_whitespace).unwrap_or((text, ""));
        if first.contains('[') {
            return Err(fault("a list cannot name a flavor: each machine takes the one that fits it".into()));
        }
        let (pattern, components) = Components::in_pattern(first).map_err(|error| fault(error.to_string()))?;
        let manifest = resolve(&pattern).map_err(fault)?;
        let (fmri, line) = (manifest.fmri()?, Line { origin, pattern, components, rest: rest.trim().into() });
        let declared = manifest.components(Selector::any());
        match line.components.listed().into_iter().flatten().find(|it| !declared.contains(it.as_str())) {
            Some(absent) => Err(line.problem(format!("{} has no component `{absent}`", fmri.brief()))),
            None => Ok(Self { fmri, manifest: manifest.clone(), line }),
        }
    }
}
