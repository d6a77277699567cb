//! A package version as the catalog will describe it.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fmt::Write;

use fatpkg_manifest::attr::setting;
use fatpkg_manifest::{Action, Fmri, Kind, Manifest};
use serde::Serialize;
use serde_json::value::RawValue;

use super::{BASE, DEPENDENCY, SUMMARY, json};
use crate::error::{RepoError, Result};
use crate::payload::sha1_hex;

pub(crate) struct Addition {
    pub(crate) fmri: Fmri,
    /// Its entry in each part that has one, ready to be written. A rebuild holds these for every package at once.
    entries: Box<[(Cow<'static, str>, Box<RawValue>)]>,
}

/// The fields are in the order that a signature needs.
#[derive(Serialize)]
struct Entry<'a> {
    #[serde(skip_serializing_if = "Vec::is_empty")]
    actions: Vec<&'a str>,
    #[serde(rename = "signature-sha-1", skip_serializing_if = "Option::is_none")]
    manifest_hash: Option<String>,
    version: &'a str,
}

impl Addition {
    pub(crate) fn new(fmri: Fmri, file: &str, bytes: &[u8]) -> Result<Self> {
        let text = fatpkg_manifest::text::decode(file, bytes)?;
        let manifest = Manifest::parse_kinds(file, &text, &[Kind::Depend, Kind::Set])?;
        let mut lines = BTreeMap::from([(Cow::from(BASE), String::new())]);
        for action in manifest.of_kind(Kind::Depend).chain(manifest.of_kind(Kind::Set)) {
            if let Some(part) = part_for(action) {
                _ = writeln!(lines.entry(part).or_insert_with(|| String::with_capacity(1000)), "{action}");
            }
        }
        let version = &fmri.version().map(ToString::to_string).unwrap_or_default();
        let entry = |(part, lines): (Cow<'static, str>, String)| {
            let (actions, manifest_hash) =
                (lines.split_terminator('\n').collect(), (part == BASE).then(|| sha1_hex(bytes)));
            Ok((part, json::raw(&Entry { actions, manifest_hash, version })?))
        };
        let entries = lines.into_iter().map(entry).collect::<serde_json::Result<_>>();
        Ok(Self { fmri, entries: entries.map_err(|error| RepoError::Refused(format!("{file}: {error}")))? })
    }

    pub(super) fn parts(&self) -> impl Iterator<Item = &str> {
        self.entries.iter().map(|(part, _)| &**part)
    }

    pub(super) fn entry(&self, part: &str) -> Option<&RawValue> {
        self.entries.iter().find(|(name, _)| name == part).map(|(_, entry)| &**entry)
    }
}

/// Which part of the catalog lists an action. The prefixes are pkg5's, whose clients look for these in just that part.
fn part_for(action: &Action) -> Option<Cow<'static, str>> {
    let name = action.key();
    let begins = |prefixes: [&str; 3]| prefixes.iter().any(|prefix| name.starts_with(prefix));
    if action.kind() == Kind::Depend
        || begins(["variant", "facet", "pkg.depend."])
        || matches!(name, setting::OBSOLETE | setting::RENAMED | setting::LEGACY)
    {
        return Some(DEPENDENCY.into());
    }
    let unlisted = matches!(name, setting::OLD_FMRI | setting::FMRI | "publisher")
        || begins(["info.source-url", "pkg.debug", "pkg.linted"]);
    // The locale becomes part of a file name.
    let is_locale = |text: &&str| {
        (1..32).contains(&text.len()) && text.chars().all(|c| c.is_ascii_alphanumeric() || "_-.@".contains(c))
    };
    let locale = name.split(':').nth(1).filter(is_locale);
    match locale {
        _ if unlisted => None,
        Some(locale) => Some(format!("catalog.summary.{locale}").into()),
        None => Some(SUMMARY.into()),
    }
}
