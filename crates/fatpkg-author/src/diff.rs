//! Comparing two manifests action by action, as `pkgdiff` does.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use fatpkg_manifest::attr::{self, setting};
use fatpkg_manifest::{Action, Kind, Manifest, Selector, Variants};

use crate::cases::{Declared, declared_variants};

/// What to compare.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Diff {
    /// Attributes that do not count. `hash` and `size` stand for all hashes and sizes; any also covers `timestamp`.
    pub ignore: Vec<String>,
    /// If there are any, the only attributes that count. `hash` is the payload.
    pub only: Vec<String>,
    /// If there are any, the only types of action that count.
    pub kinds: Vec<Kind>,
    /// Only the actions for these variants count, less their tags for them.
    pub variants: Variants,
    /// Whether ELF files that differ only in their signatures are the same.
    pub unsigned: bool,
    /// Whether a file that has moved, by its `original_name`, is one change. For packages on a label it always is.
    pub renames: bool,
}

/// Manifests that cannot be compared as asked.
#[derive(Debug, thiserror::Error, miette::Diagnostic)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages describe the variants")]
pub enum DiffError {
    #[error("the {which} manifest is not for {name}={value}")]
    Unsupported { which: &'static str, name: String, value: String },

    #[error("the manifests are for different values of {name}: {old} against {new}")]
    #[diagnostic(help("compare one value that both have, with -v {name}=VALUE"))]
    DifferentVariants { name: String, old: String, new: String },
}

/// One difference. It prints as `pkgdiff` shows it.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(tag = "change", rename_all = "lowercase")]
#[non_exhaustive]
#[allow(missing_docs, reason = "the fields are named for what they hold")]
pub enum Change {
    /// An action that only the second manifest has.
    Added { action: Action },
    /// An action that only the first has.
    Removed { action: Action },
    /// An action that both have: what is `common` to both, and each attribute that differs.
    Changed { common: String, attributes: Vec<AttributeChange> },
    /// A file that has another path, and each further attribute that differs.
    Renamed { from: String, to: String, attributes: Vec<AttributeChange> },
}

/// The values of one attribute that only one side has. The payload is called `hash`.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize)]
#[non_exhaustive]
pub struct AttributeChange {
    /// Its name.
    pub name: String,
    /// Values that only the first manifest has.
    pub removed: Vec<String>,
    /// Values that only the second has.
    pub added: Vec<String>,
}

const PAYLOAD: &str = "hash";

fn is_hash(name: &str) -> bool {
    name == PAYLOAD || attr::restates_payload(name) && name != attr::CSIZE
}

fn format_values(name: &str, values: &[impl AsRef<str>]) -> String {
    let word = |value: &str| match value {
        _ if name == PAYLOAD => value.to_owned(),
        _ if value.is_empty() || value.contains(' ') => format!("{name}=\"{value}\""),
        _ => format!("{name}={value}"),
    };
    values.iter().map(|value| word(value.as_ref())).collect::<Vec<_>>().join(" ")
}

impl fmt::Display for Change {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Added { action } => write!(f, "+ {action}"),
            Self::Removed { action } => write!(f, "- {action}"),
            Self::Changed { attributes, .. } | Self::Renamed { attributes, .. } => {
                match self {
                    Self::Renamed { from, to, .. } => write!(f, "rename {from} -> {to}")?,
                    Self::Changed { common, .. } => f.write_str(common)?,
                    _ => {}
                }
                for AttributeChange { name, removed, added } in attributes {
                    for (sign, values) in [('-', removed), ('+', added)].into_iter().filter(|it| !it.1.is_empty()) {
                        write!(f, "\n  {sign} {}", format_values(name, values))?;
                    }
                }
                Ok(())
            }
        }
    }
}

fn sorted_values<'a>(action: &'a Action, name: &str) -> Vec<&'a str> {
    let payload = (name == PAYLOAD && action.kind().has_payload()).then(|| action.payload().unwrap_or("NOHASH"));
    let mut values: Vec<&str> = action.values(name).chain(payload).collect();
    values.sort_unstable();
    values
}

/// Actions are versions of each other only if this is equal. It also orders the output.
fn identity<'a>(action: &'a Action, declared: &Declared) -> (Kind, Vec<&'a str>, Kind, Vec<(&'a str, &'a str)>) {
    let kind = action.kind();
    let distinguishes = |name: &str| {
        declared.contains_key(name) || name == attr::FLAVOR || kind.is_link() && attr::names_mediation(name)
    };
    let tags = action.attributes().filter(|(name, _)| distinguishes(name)).collect();
    (if kind.has_path() { Kind::Dir } else { kind }, sorted_values(action, kind.key_attribute()), kind, tags)
}

/// Pairs actions of one identity, the likest first.
fn pairs<'a>(mut old: Vec<&'a Action>, new: Vec<&'a Action>) -> Vec<(Option<&'a Action>, Option<&'a Action>)> {
    let mut unchanged: rustc_hash::FxHashMap<&Action, usize> = Default::default();
    for action in old.iter() {
        *unchanged.entry(action).or_default() += 1;
    }
    let mut take = |action: &Action| match unchanged.get_mut(action) {
        Some(count) if *count > 0 => {
            *count -= 1;
            true
        }
        _ => false,
    };
    // Each new action uses up an equal old one, and the counts that remain are the old ones without a match.
    let mut new: Vec<&Action> = new.into_iter().filter(|action| !take(action)).collect();
    old.retain(|action| take(action));
    let (mut pairs, mut unmatched) = (Vec::new(), Vec::new());
    for action in old {
        match new.iter().position(|other| other.variant_tags().eq(action.variant_tags())) {
            Some(at) => pairs.push((Some(action), Some(new.remove(at)))),
            None => unmatched.push(action),
        }
    }
    let rest = (0..unmatched.len().max(new.len())).map(|at| (unmatched.get(at).copied(), new.get(at).copied()));
    pairs.extend(rest);
    pairs
}

/// Joins each file that goes with the one that comes, if they had the same first path.
fn pair_moves<'a>(pairs: &mut [(Option<&'a Action>, Option<&'a Action>)]) {
    let origin = |action: &'a Action| {
        let first = action.original_name().map_or(action.key(), |it| it.1);
        let tags = action.variant_tags().map(|(_, value)| value).chain(action.values(attr::FLAVOR));
        (action.kind() == Kind::File).then(|| (first.trim_start_matches('/'), tags.collect::<Vec<_>>()))
    };
    let going = pairs.iter().enumerate().filter(|(_, (_, new))| new.is_none());
    let mut going: BTreeMap<_, usize> = going.filter_map(|(at, (old, _))| Some((origin((*old)?)?, at))).collect();
    for at in 0..pairs.len() {
        if let (None, Some(new)) = pairs[at]
            && let Some(from) = origin(new).and_then(|origin| going.remove(&origin))
        {
            pairs[at].0 = pairs[from].0.take();
        }
    }
}

impl Diff {
    /// The differences from `old` to `new`.
    pub fn compare(&self, old: &Manifest, new: &Manifest) -> Result<Vec<Change>, DiffError> {
        let sides = [self.narrowed(old, "first")?, self.narrowed(new, "second")?];
        let [mut declared, others] = sides.each_ref().map(declared_variants);
        for (name, values) in others {
            let list = |values: &BTreeSet<String>| values.iter().cloned().collect::<Vec<_>>().join(", ");
            let is_compared = self.kinds.is_empty() || self.kinds.contains(&Kind::Set);
            if let Some(old) = declared.get(&name).filter(|old| is_compared && **old != values) {
                return Err(DiffError::DifferentVariants { old: list(old), new: list(&values), name });
            }
            declared.insert(name, values);
        }
        let mut groups: BTreeMap<_, [Vec<&Action>; 2]> = BTreeMap::new();
        for (side, manifest) in sides.iter().enumerate() {
            for action in manifest.actions.iter().filter(|it| self.kinds.is_empty() || self.kinds.contains(&it.kind()))
            {
                groups.entry(identity(action, &declared)).or_default()[side].push(action);
            }
        }
        let is_shown = |action: &&Action| action.attributes().any(|(name, _)| self.counts(name));
        let mut paired: Vec<_> = groups.into_values().flat_map(|[old, new]| pairs(old, new)).collect();
        if self.renames || sides.iter().any(|side| side.setting(setting::LINEAGE).is_some()) {
            pair_moves(&mut paired);
        }
        let changes = paired.into_iter().filter_map(|pair| match pair {
            (Some(old), Some(new)) if old.kind() == Kind::File && old.key() != new.key() => {
                Some(self.renamed(old, new))
            }
            (Some(old), Some(new)) => self.changed(old, new),
            (Some(old), None) => Some(old).filter(is_shown).map(|action| Change::Removed { action: action.clone() }),
            (None, new) => new.filter(is_shown).map(|action| Change::Added { action: action.clone() }),
        });
        Ok(changes.collect())
    }

    fn narrowed(&self, manifest: &Manifest, which: &'static str) -> Result<Manifest, DiffError> {
        let declared = declared_variants(manifest);
        let mut narrowed: Manifest = Selector::partial(&self.variants).select(manifest).cloned().collect();
        for (name, value) in self.variants.iter() {
            if declared.get(name).is_some_and(|values| !values.contains(value)) {
                return Err(DiffError::Unsupported { which, name: name.to_owned(), value: value.to_owned() });
            }
            for action in &mut narrowed.actions {
                if action.sets(name) { action.set(attr::VALUE, value) } else { action.remove(name) }
            }
        }
        Ok(narrowed)
    }

    fn counts(&self, name: &str) -> bool {
        let covers = |ignored: &String| match ignored.as_str() {
            _ if name == ignored || name == attr::TIMESTAMP => true,
            PAYLOAD => is_hash(name),
            "size" => matches!(name, attr::SIZE | attr::CSIZE),
            _ => false,
        };
        (self.only.is_empty() || self.only.iter().any(|only| only == name)) && !self.ignore.iter().any(covers)
    }

    fn renamed(&self, old: &Action, new: &Action) -> Change {
        let mut attributes = match self.changed(old, new) {
            Some(Change::Changed { attributes, .. }) => attributes,
            _ => Vec::new(),
        };
        attributes.retain(|change| !matches!(change.name.as_str(), attr::PATH | attr::ORIGINAL_NAME));
        Change::Renamed { from: old.key().into(), to: new.key().into(), attributes }
    }

    fn changed(&self, old: &Action, new: &Action) -> Option<Change> {
        let mut names: Vec<&str> = old.attributes().chain(new.attributes()).map(|(name, _)| name).collect();
        names.push(PAYLOAD);
        names.sort_unstable_by_key(|name| (*name != PAYLOAD, *name));
        names.dedup();
        let (mut same, different): (Vec<&str>, Vec<&str>) =
            names.into_iter().partition(|name| sorted_values(old, name) == sorted_values(new, name));
        // A stronger hash of the whole file, which both have, overrules the payload's name.
        if different == [PAYLOAD] && old.values(attr::CONTENT_HASH).any(|hash| hash.starts_with("file:")) {
            return None;
        }
        if self.unsigned && is_same_unsigned(old, new) && different.iter().all(|name| is_hash(name)) {
            return None;
        }
        let lacking = |name, from: &Action, other: &Action| {
            let others = sorted_values(other, name);
            let values = sorted_values(from, name).into_iter();
            values.filter(|value| others.binary_search(value).is_err()).map(str::to_owned).collect::<Vec<_>>()
        };
        let attributes: Vec<AttributeChange> = different
            .into_iter()
            .filter(|name| self.counts(name))
            .map(|name| AttributeChange {
                name: name.to_owned(),
                removed: lacking(name, old, new),
                added: lacking(name, new, old),
            })
            .filter(|change| !change.removed.is_empty() || !change.added.is_empty())
            .collect();
        if attributes.is_empty() {
            return None;
        }
        same.retain(|name| *name != PAYLOAD);
        same.sort_by_key(|name| *name != old.kind().key_attribute());
        let common: String =
            same.iter().map(|name| format!(" {}", format_values(name, &sorted_values(old, name)))).collect();
        Some(Change::Changed { common: format!("{}{common}", old.kind()), attributes })
    }
}

fn is_same_unsigned(old: &Action, new: &Action) -> bool {
    let hashes = |action: &'_ Action| {
        let modern = |prefix| action.values(attr::CONTENT_HASH).find(|hash| hash.starts_with(prefix));
        [modern("gelf.unsigned:"), modern("gelf:"), action.get(attr::ELFHASH)].map(|hash| hash.map(str::to_owned))
    };
    hashes(old).into_iter().zip(hashes(new)).find_map(|(old, new)| Some(old? == new?)).unwrap_or(false)
}
