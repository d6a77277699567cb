//! Taking a parent's newer group or fileset into its shadow.
//!
//! The lists are merged member by member, and the result is made again. A member that the shadow has left alone is the
//! very package that the parent's new version has. One that the shadow has changed is the newest that its line names.

use std::collections::{BTreeSet, HashMap};

use fatpkg_manifest::attr::{self, setting};
use fatpkg_manifest::{
    Action, Components, Fmri, FmriPattern, Kind, Manifest, PatternError, Problems, Publisher, with_causes,
};
use indexmap::{IndexMap, IndexSet};

use super::{CatalogIndex, Collection, MERGES_COMMENT, OUR_MARK, fileset};
use crate::lookup::{LookupError, PackageSource};

/// What came of merging a parent's list into its shadow's.
#[derive(Debug)]
pub enum ListMerge {
    /// The manifest to commit.
    Merged(Manifest),
    /// Both have changed some member, and differently.
    Conflicts {
        /// The whole list, with markers.
        list: String,
        /// The lines of each such member, between markers.
        conflicts: Vec<String>,
    },
}

/// A line of a list.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Line {
    /// The pattern, less its component.
    package: String,
    /// The component, and what follows the package.
    part: (Option<String>, String),
}

impl std::fmt::Display for Line {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let (name, version) = self.package.split_at(self.package.find(['@', '=']).unwrap_or(self.package.len()));
        let (component, rest) = &self.part;
        let component = component.as_ref().map(|name| format!(":{name}")).unwrap_or_default();
        writeln!(f, "{}", format!("{name}{component}{version} {rest}").trim_end())
    }
}

/// What one side says of one name.
#[derive(Default)]
struct Member {
    lines: IndexSet<Line>,
    /// The packages that the lines came to.
    packages: BTreeSet<Fmri>,
    /// Whether those may be builds, which have since been merged and so have other timestamps.
    may_be_merged: bool,
}

impl Member {
    /// Which package it asks for. A line can read the same on a shadow, and have been taken from another label.
    fn choice(&self) -> (BTreeSet<&str>, BTreeSet<Option<&Publisher>>) {
        (self.lines.iter().map(|line| &*line.package).collect(), self.packages.iter().map(Fmri::publisher).collect())
    }

    fn has_same_choice(&self, other: &Self) -> bool {
        let ((own, own_publishers), (theirs, their_publishers)) = (self.choice(), other.choice());
        // Older groups name no publisher.
        own == theirs
            && (own_publishers == their_publishers
                || own_publishers.contains(&None)
                || their_publishers.contains(&None))
    }

    fn is_same(&self, other: &Self) -> bool {
        self.lines == other.lines && self.has_same_choice(other)
    }

    fn has(&self, fmri: &Fmri, precision: Precision) -> bool {
        let untimed = |fmri: &Fmri| fmri.version().map(|version| version.at(None));
        self.packages.iter().any(|own| {
            let has_version = match precision {
                Precision::Exact => own.version() == fmri.version(),
                Precision::Release => self.may_be_merged && untimed(own) == untimed(fmri),
                Precision::Publisher => true,
            };
            own.name() == fmri.name()
                && (own.publisher().is_none() || own.publisher() == fmri.publisher())
                && has_version
        })
    }
}

/// How nearly a package must be one of a member's.
#[derive(Clone, Copy)]
enum Precision {
    Exact,
    Release,
    Publisher,
}

fn members(manifest: &Manifest) -> Result<IndexMap<String, Member>, LookupError> {
    let pins = manifest.of_kind(Kind::Depend).filter(|action| action.get(attr::TYPE) == Some("incorporate"));
    let sources = manifest.actions.iter().filter(|action| action.sets(fileset::SOURCES));
    let named = pins.map(Action::key).chain(sources.flat_map(|action| action.values(attr::VALUE)));
    let packages: Vec<Fmri> = named.filter_map(|text| text.parse().ok()).collect();
    let may_be_merged = !manifest.declared_variants().is_empty();

    let mut members: IndexMap<String, Member> = IndexMap::new();
    for text in Collection::list_in(manifest).ok_or(LookupError::NoList)?.lines() {
        let (first, rest) = text.split_once(' ').unwrap_or((text, ""));
        let (pattern, components) = Components::in_pattern(first).map_err(|error| LookupError::Source(error.into()))?;
        let matching = packages.iter().map(Fmri::name).filter(|name| pattern.matches_name(name));
        let name = pattern.resolve_one(matching).unwrap_or(pattern.name());
        let member = members.entry(name.to_owned()).or_insert_with(|| Member { may_be_merged, ..Member::default() });
        let component = components.listed().and_then(|names| names.first().cloned());
        member.lines.insert(Line { package: pattern.to_string(), part: (component, rest.trim().to_owned()) });
        member.packages.extend(packages.iter().filter(|fmri| fmri.name() == name).cloned());
    }
    Ok(members)
}

/// What both have, and what either has added to the base.
fn merge_sets<T: std::hash::Hash + Eq + Clone>([base, ours, theirs]: [IndexSet<T>; 3]) -> impl Iterator<Item = T> {
    let all: IndexSet<T> = theirs.union(&ours).cloned().collect();
    all.into_iter().filter(move |item| !base.contains(item) || (ours.contains(item) && theirs.contains(item)))
}

/// One member's lines, unless they conflict. Which package it is, and which of its parts, can change apart.
fn merge_lines(sides @ [base, ours, theirs]: [&Member; 3]) -> Option<Vec<Line>> {
    if ours.is_same(base) || ours.is_same(theirs) {
        return Some(theirs.lines.iter().cloned().collect());
    } else if theirs.is_same(base) {
        return Some(ours.lines.iter().cloned().collect());
    } else if ours.lines.is_empty() || theirs.lines.is_empty() || sides.iter().any(|side| side.choice().0.len() > 1) {
        return None;
    }
    let chosen = if ours.has_same_choice(base) || ours.has_same_choice(theirs) {
        theirs
    } else if theirs.has_same_choice(base) {
        ours
    } else {
        return None;
    };
    let package = &chosen.lines.first()?.package;
    let parts = merge_sets(sides.map(|side| side.lines.iter().map(|line| line.part.clone()).collect()));
    Some(parts.map(|part| Line { package: package.clone(), part }).collect())
}

/// The package for a line of the merged list.
fn resolve<S: PackageSource>(
    index: &CatalogIndex<'_, S>,
    pattern: &FmriPattern,
    [base, ours, theirs]: [&Member; 3],
) -> Result<Manifest, String> {
    let in_side = |side: &Member| {
        index.newest_manifest_among(pattern, |fmri| side.has(fmri, Precision::Exact)).or_else(|error| match error {
            LookupError::Pattern(PatternError::NoMatch { .. }) => {
                index.newest_manifest_among(pattern, |fmri| side.has(fmri, Precision::Release))
            }
            other => Err(other),
        })
    };
    let is_ours = !ours.has_same_choice(base) && !ours.has_same_choice(theirs);
    let (side, found) = if is_ours {
        // The line may only spell out the parent's own label.
        let is_parents = |fmri: &Fmri| theirs.has(fmri, Precision::Exact) && ours.has(fmri, Precision::Publisher);
        let newest = |_| index.newest_manifest_among(pattern, |fmri| ours.has(fmri, Precision::Publisher));
        (ours, index.newest_manifest_among(pattern, is_parents).or_else(newest))
    } else {
        let side = if theirs.packages == base.packages && theirs.has_same_choice(base) { ours } else { theirs };
        (side, in_side(side))
    };
    found.map_err(|error| match (&error, side.packages.last()) {
        (LookupError::Pattern(PatternError::NoMatch { .. }), Some(fmri)) => {
            format!("{} is in none of these repositories; add the one that has it with -g", fmri.without_build())
        }
        _ => with_causes(&error),
    })
}

/// The settings and dependencies that were added by hand, and that no list makes.
fn additions(manifest: &Manifest) -> IndexSet<Action> {
    let is_added = |action: &&Action| match action.kind() {
        Kind::Depend => !matches!(action.get(attr::TYPE), Some("group" | "incorporate")),
        Kind::Set => {
            let made = [setting::FMRI, setting::LIST, setting::FLAVORS, setting::COMPONENTS, fileset::SOURCES];
            !made.contains(&action.key()) && !action.key().starts_with(setting::LINEAGE) && !action.declares_variant()
        }
        _ => false,
    };
    manifest.actions.iter().filter(is_added).cloned().collect()
}

impl Collection {
    /// Merges three manifests with their FMRIs: the parent's that the shadow last followed, the shadow's, and the
    /// parent's new one. `index` has the members.
    pub fn merge<S: PackageSource>(
        self,
        sides @ [_, own, parents]: [&Manifest; 3],
        index: &CatalogIndex<'_, S>,
    ) -> Result<ListMerge, LookupError> {
        let (all, absent) = ([members(sides[0])?, members(own)?, members(parents)?], Member::default());
        let [own_version, parents_version] = [own, parents].map(|it| it.setting(setting::LINEAGE).unwrap_or_default());
        let text = |lines: &mut dyn Iterator<Item = &Line>| lines.map(Line::to_string).collect::<String>();

        let (mut list, mut conflicts, mut by_pattern) = (String::new(), Vec::new(), HashMap::new());
        for name in all[2].keys().chain(all[1].keys()).collect::<IndexSet<_>>() {
            let member = all.each_ref().map(|side| side.get(name).unwrap_or(&absent));
            if let Some(lines) = merge_lines(member) {
                list += &text(&mut lines.iter());
                by_pattern.extend(lines.into_iter().map(|line| (line.package, member)));
            } else {
                let [_, ours, theirs] = member.map(|side| text(&mut side.lines.iter()));
                let marked = format!("{OUR_MARK} {own_version}\n{ours}=======\n{theirs}>>>>>>> {parents_version}\n");
                list += &marked;
                conflicts.push(marked);
            }
        }
        list += &format!("{MERGES_COMMENT}{parents_version}\n");
        if !conflicts.is_empty() {
            return Ok(ListMerge::Conflicts { list, conflicts });
        }

        let fmri = parents.fmri()?;
        let untimed = fmri.version().map_or_else(|| fmri.clone(), |version| fmri.with_version(version.at(None)));
        let find = |pattern: &FmriPattern| {
            resolve(index, pattern, by_pattern.get(&pattern.to_string()).copied().unwrap_or([&absent; 3]))
        };
        let made: Result<Manifest, Problems> = self.make(&untimed, "the merged list", &list, &find);
        let mut manifest = made?;
        manifest.actions.extend(merge_sets(sides.map(additions)));
        Ok(ListMerge::Merged(manifest))
    }
}
