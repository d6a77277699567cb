//! Resolving several manifests together, as one run of `pkgdepend resolve` does.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use fatpkg_manifest::{
    Action, BadValue, DependKind, Fmri, FmriPattern, Kind, Manifest, Problem, Problems, attr, logical_lines,
};

use super::resolve::{Resolved, Resolver};
use crate::cases::MAX_CASES;
use crate::source::{fmri_of, naming_action};

/// Input that cannot be resolved.
#[derive(Debug, thiserror::Error, miette::Diagnostic)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages describe the variants")]
pub enum BatchError {
    #[error(transparent)]
    Malformed(#[from] Problems),

    #[error("cannot name `{file}`")]
    Unnamed { file: String, source: Problem },

    #[error("{file}:{line}")]
    BadPattern { file: String, line: usize, source: BadValue },
}

/// The output of the first pass for one package.
#[derive(Clone, Debug)]
pub struct BuiltPackage {
    fmri: Fmri,
    manifest: Manifest,
    text: String,
}

impl BuiltPackage {
    /// Parses the decoded text of the file at `path`, which messages call `file`.
    pub fn parse(path: &Path, file: &str, text: String) -> Result<Self, BatchError> {
        let manifest = Manifest::parse(file, &text)?;
        // The output of `generate` without -m has no FMRI, and goes by its file's name.
        let fmri = if naming_action(&manifest).is_none()
            && let Some(name) = path.file_name().and_then(|name| name.to_str())
            && let Ok(fmri) = name.replace("%2F", "/").parse()
        {
            fmri
        } else {
            fmri_of(&manifest).map_err(|source| BatchError::Unnamed { file: file.to_owned(), source })?
        };
        let mut actions = Vec::with_capacity(manifest.actions.len());
        for action in manifest.actions {
            actions.extend(for_each_variant_value(action).map_err(Problems::from)?);
        }
        Ok(Self { fmri, manifest: Manifest { actions }, text })
    }

    /// Its text as it was written, less its dependencies.
    pub fn without_dependencies(&self) -> String {
        let (mut text, mut physical) = (String::new(), self.text.lines());
        for line in logical_lines(&self.text) {
            let is_kept = line.text().split_whitespace().next() != Some(Kind::Depend.name());
            loop {
                let raw = physical.next().unwrap_or_default().trim_end();
                if is_kept {
                    text.extend([raw, "\n"]);
                }
                if !raw.ends_with('\\') {
                    break;
                }
            }
        }
        text
    }
}

/// An action that is tagged with several values of a variant serves each of them, so it stands for one for each.
fn for_each_variant_value(action: Action) -> Result<Vec<Action>, Problem> {
    let mut tags: BTreeMap<&str, BTreeSet<&str>> = BTreeMap::new();
    for (name, value) in action.variant_tags() {
        tags.entry(name).or_default().insert(value);
    }
    let mut copies = vec![action.clone()];
    for (name, values) in tags.into_iter().filter(|(_, values)| values.len() > 1) {
        if copies.len() * values.len() > MAX_CASES {
            return Err(action.problem(format!("its variant tags make more than {MAX_CASES} combinations")));
        }
        for copy in std::mem::take(&mut copies) {
            for value in &values {
                let mut copy = copy.clone();
                copy.set(name, value);
                copies.push(copy);
            }
        }
    }
    Ok(copies)
}

/// The installed packages that dependencies may resolve to. With no patterns, that is all of them.
#[derive(Clone, Debug, Default)]
pub struct ExternalPatterns(BTreeMap<String, FmriPattern>);

impl ExternalPatterns {
    /// Adds the patterns in the decoded text of `file`: one a line, with `#` comments.
    pub fn read(&mut self, file: &str, text: &str) -> Result<(), BatchError> {
        for (text, line) in text.lines().map(str::trim).zip(1..) {
            if !text.is_empty() && !text.starts_with('#') {
                let pattern =
                    text.parse().map_err(|source| BatchError::BadPattern { file: file.into(), line, source })?;
                self.0.insert(text.to_owned(), pattern);
            }
        }
        Ok(())
    }

    /// Whether it has no patterns.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether dependencies may resolve to this installed package.
    pub fn admits(&self, fmri: &Fmri) -> bool {
        self.is_empty() || self.0.values().any(|pattern| pattern.matches(fmri))
    }
}

/// Packages that are resolved against each other and against installed ones.
pub struct Batch<'a> {
    built: &'a [BuiltPackage],
    installed: &'a [(Fmri, Manifest)],
    resolver: Resolver<'a>,
    used: BTreeSet<String>,
}

impl<'a> Batch<'a> {
    /// Nothing is resolved yet.
    pub fn new(built: &'a [BuiltPackage], installed: &'a [(Fmri, Manifest)]) -> Self {
        let mut resolver = Resolver::default();
        for package in built {
            resolver.add_built(package.fmri.clone(), &package.manifest);
        }
        for (fmri, manifest) in installed {
            resolver.add_installed(fmri.clone(), manifest);
        }
        Self { built, installed, resolver, used: BTreeSet::new() }
    }

    /// The dependencies of one of the built packages.
    pub fn resolve(&mut self, package: &BuiltPackage) -> Resolved {
        let resolved = self.resolver.resolve(&package.fmri, &package.manifest);
        for action in &resolved.dependencies {
            if let Some(DependKind::Require | DependKind::RequireAny | DependKind::Conditional) = action.depend_kind() {
                for target in action.values(attr::FMRI).filter_map(|text| text.parse::<Fmri>().ok()) {
                    if !self.is_built(target.name()) {
                        self.used.insert(target.name().to_owned());
                    }
                }
            }
        }
        resolved
    }

    /// The names of the packages outside the batch that those resolved so far require.
    pub fn used(&self) -> &BTreeSet<String> {
        &self.used
    }

    /// The installed packages that are not [`used`](Self::used), and the patterns that match no installed package.
    pub fn unused(&self, patterns: &ExternalPatterns) -> BTreeSet<String> {
        let mut unused = BTreeSet::new();
        for (fmri, _) in self.installed {
            if !self.used.contains(fmri.name()) && !self.is_built(fmri.name()) {
                unused.insert(fmri.name().to_owned());
            }
        }
        for (text, pattern) in &patterns.0 {
            if !self.installed.iter().any(|(fmri, _)| pattern.matches(fmri)) {
                unused.insert(text.clone());
            }
        }
        unused
    }

    fn is_built(&self, name: &str) -> bool {
        self.built.iter().any(|package| package.fmri.name() == name)
    }
}
