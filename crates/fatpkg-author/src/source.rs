//! What the tools that read unfinished manifests have in common.

use std::io::{self, Read};
use std::path::Path;
use std::sync::Arc;

use fatpkg_manifest::attr::setting;
use fatpkg_manifest::{Action, Fmri, Kind, Manifest, Origin, Problem, attr, text};

/// A fault at the start of a line.
pub(crate) fn problem_at(file: &Arc<str>, line: usize, message: impl ToString) -> Problem {
    Problem { origin: Some(Origin { file: file.clone(), line, column: 1 }), message: message.to_string() }
}

/// The action that names the package: `set name=pkg.fmri`, or else the old `set name=fmri`.
pub(crate) fn naming_action(manifest: &Manifest) -> Option<&Action> {
    [setting::FMRI, setting::OLD_FMRI].into_iter().find_map(|name| manifest.actions.iter().find(|it| it.sets(name)))
}

/// The FMRI that the [`naming_action`] gives.
pub(crate) fn fmri_of(manifest: &Manifest) -> Result<Fmri, Problem> {
    match naming_action(manifest) {
        Some(action) => action.get(attr::VALUE).unwrap_or_default().parse().map_err(|error| action.problem(error)),
        None => manifest.fmri(),
    }
}

/// A file's bytes, up to just past what may be decoded.
pub(crate) fn read_bytes(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)?.take(text::MAX_BYTES as u64 + 1).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// A line without the blanks around it. Files that were joined with `cat` have byte-order marks inside.
pub(crate) fn trimmed(line: &str) -> &str {
    line.trim_start_matches(|c: char| c.is_whitespace() || c == '\u{feff}').trim_end()
}

pub(crate) const UNCLOSED_MACRO: &str = "this `$(` has no `)` to close it";

/// Splits a leading `$(MACRO)`, if any, from the rest of a line.
pub(crate) fn split_macro(line: &str) -> Result<(&str, &str), &'static str> {
    if line.starts_with("$(") {
        line.find(')').map(|end| line.split_at(end + 1)).ok_or(UNCLOSED_MACRO)
    } else {
        Ok(("", line))
    }
}

/// Parses an action, and completes a driver's `clone_perms` with its name as pkg5 does.
pub(crate) fn parse_action(text: &str) -> Result<Action, String> {
    let mut action: Action = text.parse().map_err(|problem: Problem| problem.message)?;
    if action.kind() == Kind::Driver {
        let completed = |perms: &str| match perms.split_whitespace().count() {
            3 => format!("{} {perms}", action.key()),
            _ => perms.to_owned(),
        };
        let values: Vec<String> = action.values(attr::CLONE_PERMS).map(completed).collect();
        action.remove(attr::CLONE_PERMS);
        for perms in values.iter() {
            action.add(attr::CLONE_PERMS, perms);
        }
    }
    Ok(action)
}
