//! Deriving the catalog's files from a committed change.
//!
//! A change may be applied twice, the first time only in part, and must come out the same. So the log is written
//! first and the base part last but for `catalog.attrs`: whatever the base part shows as done is done everywhere.

use std::borrow::Cow;
use std::cell::LazyCell;
use std::collections::{BTreeMap, BTreeSet};

use fatpkg_manifest::{Fmri, Publisher};
use rayon::prelude::*;
use rustc_hash::FxHashSet;
use serde_json::value::RawValue;

use super::part::{Part, version_of};
use super::{ATTRS, Addition, Attrs, BASE, Listed, format_time, json};
use crate::Repository;
use crate::error::Result;
use crate::layout::Object;
use crate::store::{ETag, Swap};

/// The log that records changes to a part: one for each hour and locale.
fn log_for(part: &str, time: jiff::Timestamp) -> String {
    format!("update.{}.{}", time.strftime("%Y%m%dT%HZ"), part.splitn(3, '.').last().unwrap_or("C"))
}

/// One publisher's share of a change.
pub(crate) struct Edit<'c> {
    /// Microseconds since 1970; each operation takes two, so that `format_time` never makes two alike.
    pub(crate) time: i64,
    pub(crate) added: Vec<&'c Addition>,
    pub(crate) removed: Vec<&'c Fmri>,
    /// Whether to start from nothing, as a new catalog with no logs.
    pub(crate) rebuild: bool,
}

/// The files being changed, by name.
type Parts<'a> = BTreeMap<&'a str, Part<'a>>;

impl Edit<'_> {
    fn time_of(&self, operation: usize) -> jiff::Timestamp {
        jiff::Timestamp::from_microsecond(self.time.saturating_add(2 * operation as i64)).unwrap_or_default()
    }

    fn end(&self) -> String {
        format_time(self.time_of(self.added.len() + self.removed.len()))
    }

    /// Each package that changes, with its addition unless it is removed.
    fn operations(&self) -> impl Iterator<Item = (&Fmri, Option<&Addition>)> {
        self.removed.iter().map(|fmri| (*fmri, None)).chain(self.added.iter().map(|it| (&it.fmri, Some(*it))))
    }

    fn log<'a>(&'a self, parts: &Parts<'a>, logs: &mut Parts<'a>) -> serde_json::Result<()> {
        let leaving: BTreeSet<&Fmri> = self.removed.iter().copied().collect();
        for (number, (fmri, addition)) in self.operations().enumerate() {
            let current = |part: &str| {
                let mut list = parts.get(part)?.list(fmri.name()).iter().map(AsRef::as_ref);
                list.find(|entry| version_of(entry).as_ref() == fmri.version())
            };
            let comes_back = addition.is_some() && leaving.contains(fmri);
            if current(BASE).is_some() == addition.is_some() && !comes_back {
                continue;
            }
            let mut by_log: BTreeMap<String, BTreeMap<&str, &RawValue>> = BTreeMap::new();
            for name in parts.keys() {
                if let Some(entry) = addition.map_or_else(|| current(name), |it| it.entry(name)) {
                    by_log.entry(log_for(name, self.time_of(0))).or_default().insert(name, entry);
                }
            }
            let (time, kind) = (format_time(self.time_of(number)), if addition.is_some() { "add" } else { "remove" });
            let heading = [json::raw(&time)?, json::raw(&kind)?, json::raw(&fmri.version())?];
            let stamp = format!(r#""op-time":"{time}""#);
            for (name, mut operation) in by_log {
                let Some(log) = logs.get_mut(name.as_str()) else { continue };
                if log.list(fmri.name()).iter().all(|earlier| !earlier.get().contains(&stamp)) {
                    operation
                        .extend(["op-time", "op-type", "version"].into_iter().zip(heading.iter().map(AsRef::as_ref)));
                    log.append(fmri.name(), Cow::Owned(json::raw(&operation)?));
                }
            }
        }
        Ok(())
    }

    fn apply<'a>(&'a self, name: &str, part: &mut Part<'a>) {
        let operations: Vec<_> = self.operations().collect();
        for run in operations.chunk_by(|a, b| a.0.name() == b.0.name()) {
            let changed = LazyCell::new(|| BTreeSet::from_iter(run.iter().filter_map(|(fmri, _)| fmri.version())));
            let added = run.iter().filter_map(|(_, addition)| (*addition)?.entry(name)).map(Cow::Borrowed);
            part.change(run[0].0.name(), |version| changed.contains(version), added.collect());
        }
    }
}

impl Repository {
    /// The writes that bring a publisher's catalog up to `edit`, in the order that they must be made.
    pub(crate) fn catalog_swaps(&self, publisher: &Publisher, edit: &Edit<'_>) -> Result<Vec<Swap>> {
        let attrs_tag = self.backend.read(Object::Catalog(publisher, ATTRS))?.map(|(_, tag)| tag);
        let existing = if edit.rebuild { None } else { self.attrs(publisher)? };
        let mut attrs = existing.map_or_else(|| Attrs::new(edit.time_of(0)), |(attrs, _)| attrs);
        let is_utf8 = self.config()?.0.get("repository", "format") == Some("utf8");
        attrs.features = if is_utf8 { vec!["ooce:utf8".to_owned()] } else { Vec::new() };

        let added_to: FxHashSet<&str> = edit.added.iter().flat_map(|it| it.parts()).collect();
        let mut part_names: BTreeSet<String> = added_to.into_iter().map(str::to_owned).collect();
        if !edit.removed.is_empty() {
            // A package that leaves may have an entry in any part.
            part_names.extend(attrs.parts.keys().cloned());
        }
        let mut log_names = BTreeSet::new();
        if !edit.rebuild {
            log_names.extend(part_names.iter().map(|name| log_for(name, edit.time_of(0))));
        }
        let kept = |(bytes, tag)| (if edit.rebuild { Vec::new() } else { bytes }, tag);
        let read = |name: &String| Ok((name.clone(), self.backend.read(Object::Catalog(publisher, name))?.map(kept)));
        let files: BTreeMap<String, Option<(Vec<u8>, ETag)>> =
            part_names.par_iter().chain(&log_names).map(read).collect::<Result<_>>()?;

        let parse = |name: &String| {
            let (name, file) = files.get_key_value(name).map_or(("", &None), |(name, file)| (name.as_str(), file));
            let part = match file {
                Some((bytes, _)) if !edit.rebuild => Part::parse(bytes, publisher),
                None if attrs.parts.contains_key(name) => {
                    return Err(self.damaged(Object::Catalog(publisher, name), "it is missing"));
                }
                _ => Ok(Part::default()),
            };
            Ok((name, part.map_err(|error| self.damaged(Object::Catalog(publisher, name), error))?))
        };
        let mut parts: Parts<'_> = part_names.par_iter().map(parse).collect::<Result<_>>()?;
        let mut logs: Parts<'_> = log_names.iter().map(parse).collect::<Result<_>>()?;
        if !edit.rebuild {
            edit.log(&parts, &mut logs).map_err(|error| self.damaged(Object::Catalog(publisher, ""), error))?;
        }
        parts.par_iter_mut().for_each(|(name, part)| edit.apply(name, part));
        if let Some(base) = parts.get(BASE) {
            (attrs.package_count, attrs.package_version_count) = base.counts();
        }

        // In reverse order of name, logs come first and the base part last.
        parts.append(&mut logs);
        let written: Vec<_> =
            parts.into_par_iter().map(|(name, part)| (name, part.write(publisher, &attrs.features))).collect();
        let mut swaps = Vec::new();
        for (name, (bytes, signature)) in written.into_iter().rev() {
            let listing = if log_names.contains(name) { &mut attrs.updates } else { &mut attrs.parts };
            if listing.get(name).is_none_or(|listed| listed.signature.as_ref() != Some(&signature)) {
                listing.insert(name.into(), Listed { last_modified: edit.end(), signature: Some(signature) });
                swaps.push(Swap {
                    key: self.key(Object::Catalog(publisher, name)),
                    expected: files[name].as_ref().map(|it| it.1.clone()),
                    bytes,
                });
            }
        }
        if !swaps.is_empty() || edit.rebuild {
            attrs.last_modified = edit.end();
            swaps.push(Swap {
                key: self.key(Object::Catalog(publisher, ATTRS)),
                expected: attrs_tag,
                bytes: json::signed(&attrs).0,
            });
        }
        Ok(swaps)
    }

    /// Fails if an edit could not be applied, so that none is committed that can never be finished.
    pub(crate) fn check_catalog(&self, publisher: &Publisher) -> Result<()> {
        let Some((attrs, _)) = self.attrs(publisher)? else { return self.check_no_catalog(publisher) };
        let this_hour =
            log_for(BASE, crate::clock::now()?.max(super::read_time(&attrs.last_modified).unwrap_or_default()));
        let files: Vec<_> = attrs.parts.iter().chain(attrs.updates.get_key_value(&this_hour)).collect();
        files.into_par_iter().try_for_each(|(name, listed)| {
            let file = Object::Catalog(publisher, name);
            match (self.backend.read(file)?, &listed.signature) {
                (None, _) if attrs.updates.contains_key(name) => Ok(()),
                (Some((bytes, _)), signature)
                    if signature.as_ref().is_none_or(|it| json::has_signature(&bytes, it)) =>
                {
                    Ok(())
                }
                _ => Err(self.damaged(file, "it is missing, or is not the file that catalog.attrs describes")),
            }
        })
    }
}
