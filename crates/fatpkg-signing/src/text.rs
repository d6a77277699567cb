//! The text that a signature signs: one line for each action, sorted.
//!
//! It is spelled by rules of its own, which must stay pkg5's whatever becomes of how manifests are printed.

use std::fmt::Write;

use fatpkg_manifest::attr::{self, setting};
use fatpkg_manifest::{Action, Kind, Manifest};

/// An old spelling, which only the signed text has to know.
const OLD_PUBLISHER: &str = "authority";

fn line(action: &Action) -> String {
    let mut attributes: Vec<(&str, &str)> = action.attributes().collect();
    // pkg5 brings two old spellings up to date as it reads a manifest, and signs the result.
    if let Some(zone) = action.get(setting::OLD_ZONE)
        && !action.has(setting::ZONE)
    {
        attributes.push((setting::ZONE, zone));
    }
    if action.sets(OLD_PUBLISHER) {
        for (name, value) in &mut attributes {
            if *name == attr::NAME {
                *value = "publisher";
            }
        }
    }
    attributes.sort_unstable();

    let mut line = action.kind().name().to_owned();
    let unnamed = matches!(action.kind(), Kind::File | Kind::License).then_some("NOHASH");
    line.extend(action.payload().or(unnamed).into_iter().flat_map(|payload| [" ", payload]));
    for (name, value) in attributes {
        let is_bare = !(value.is_empty() || value.contains([' ', '\'', '"']) || value.contains("$("));
        let _ = match (is_bare, value.contains('"'), value.contains('\'')) {
            (true, ..) => write!(line, " {name}={value}"),
            (_, true, false) => write!(line, " {name}='{value}'"),
            _ => write!(line, " {name}=\"{}\"", value.replace('"', "\\\"")),
        };
    }
    line
}

/// The lines of a manifest that all its signatures cover.
pub(crate) struct SignedLines(Vec<String>);

impl SignedLines {
    /// Fails if the lines could stand for another manifest too, since then a signature would vouch for both.
    pub(crate) fn of(manifest: &Manifest) -> Result<Self, String> {
        let covered = manifest.actions.iter().filter(|action| action.kind() != Kind::Signature);
        let format = |action: &Action| match action.payload() {
            Some(payload) if payload.contains([' ', '=']) => Err(format!("`{payload}` is not the hash of a payload")),
            _ => Ok(line(action)),
        };
        let mut lines = covered.map(format).collect::<Result<Vec<_>, _>>()?;
        lines.sort_unstable();
        Ok(Self(lines))
    }

    /// What `signature` signs: these lines, and itself without its value.
    pub(crate) fn text_for(&self, signature: &Action) -> String {
        let mut blank = signature.clone();
        blank.set(attr::VALUE, "");
        blank.set(attr::VERSION, signature.get(attr::VERSION).unwrap_or("0"));
        let own = line(&blank);
        let mut lines: Vec<&str> = self.0.iter().map(String::as_str).collect();
        lines.insert(lines.partition_point(|line| **line < *own), &own);
        lines.join("\n")
    }
}
