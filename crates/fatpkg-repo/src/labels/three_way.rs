//! Taking a parent's newer source into a shadow: action by action, attribute by attribute, and line by line.

use std::collections::{BTreeMap, BTreeSet};
use std::io::Write;
use std::path::Path;

use fatpkg_manifest::attr::{self, setting};
use fatpkg_manifest::{Action, FmriPattern, Kind, Manifest};

use super::checkout::{Workspace, editable};
use super::{CHECKOUT_MANIFEST, Commit, Committed, Fork, MERGES};
use crate::error::{At, Result};
use crate::{Content, Progress, Repository};

/// Larger files are not merged line by line.
const TEXT_LIMIT: u64 = 16 << 20;
/// Lines shown on each side of a conflict.
const CONTEXT: usize = 3;

/// What came of a merge.
#[derive(Debug)]
#[non_exhaustive]
pub enum ParentMerge {
    /// The shadow has that source of its parent already.
    UpToDate,
    /// The result is committed.
    Merged(Box<Committed>),
    /// Nothing is committed. Each conflict has its file, and its lines between markers.
    Conflicts(Vec<(String, String)>),
}

/// What makes actions of the three sides versions of each other.
type ActionId = (Kind, Vec<String>, usize);

/// The base, ours or theirs.
struct Side<'a> {
    repository: &'a Repository,
    commit: &'a Committed,
    actions: BTreeMap<ActionId, Action>,
}

impl<'a> Side<'a> {
    fn read(repository: &'a Repository, commit: &'a Committed) -> Result<Self> {
        let mut actions = BTreeMap::new();
        let mut all = editable(commit, repository.manifest_of(commit)?)?.actions;
        // A file that has moved keeps its identity, even if a new one has come to its first path.
        all.sort_by_key(|action| action.get(attr::ORIGINAL_NAME).is_none());
        for action in all {
            let first_path = action.original_name().map(|(_, path)| path);
            let key = match action.kind() {
                Kind::Depend => action.key().split('@').next().unwrap_or_default(),
                _ => first_path.unwrap_or(action.key()),
            };
            let tags = action.attributes().filter(|(name, _)| attr::selects_build(name));
            let words = [key.to_owned()].into_iter().chain(tags.map(|(name, value)| format!("{name}={value}")));
            let mut id = (action.kind(), words.collect(), 0);
            while actions.contains_key(&id) {
                id.2 += 1;
            }
            actions.insert(id, action);
        }
        Ok(Self { repository, commit, actions })
    }

    fn unpack(&self, action: &Action, out: &mut dyn Write) -> Result<()> {
        let content = Content::try_from(action).map_err(|error| action.problem(error))?;
        self.repository.unpack(self.commit.version.label().publisher(), &content, out, action.key())
    }

    /// The content, if it can be merged by lines. An absent file is empty.
    fn text(&self, action: Option<&Action>) -> Result<Option<Vec<u8>>> {
        let (mut bytes, Some(action)) = (Vec::new(), action) else { return Ok(Some(Vec::new())) };
        if action.size().is_none_or(|size| size > TEXT_LIMIT) {
            return Ok(None);
        }
        self.unpack(action, &mut bytes)?;
        Ok(Some(bytes).filter(|bytes| !bytes.contains(&0)))
    }
}

/// Which of ours (1) and theirs (2) stands, unless both have changed the base, and differently.
fn winner<T: PartialEq>([base, ours, theirs]: &[T; 3]) -> Option<usize> {
    if theirs == base || theirs == ours { Some(1) } else { (ours == base).then_some(2) }
}

fn bare(action: &Action) -> Action {
    let mut action = action.clone();
    action.retain(|name, _| !attr::describes_payload(name));
    action
}

/// Ours with the attributes that only they changed, unless both changed one.
fn merge_attributes(base: Option<&Action>, ours: &Action, theirs: &Action) -> Option<Action> {
    let mut merged = bare(ours);
    let names: BTreeSet<&str> = [ours, theirs].iter().flat_map(|it| it.attributes()).map(|(name, _)| name).collect();
    for name in names.into_iter().filter(|name| !attr::describes_payload(name)) {
        let values = [base, Some(ours), Some(theirs)]
            .map(|it| it.into_iter().flat_map(|it| it.values(name)).collect::<Vec<_>>());
        if winner(&values)? == 2 {
            merged.remove(name);
            for value in &values[2] {
                merged.add(name, value);
            }
        }
    }
    Some(merged)
}

struct Merger<'a> {
    sides: [Side<'a>; 3],
    workspace: Workspace,
    manifest: String,
    conflicts: Vec<(String, String)>,
}

impl Merger<'_> {
    fn marked(&self, ours: &str, theirs: &str) -> String {
        let [_, own, parents] = self.sides.each_ref().map(|side| &side.commit.version);
        format!("<<<<<<< {own}\n{ours}=======\n{theirs}>>>>>>> {parents}\n")
    }

    /// Writes the content that a side has for an action, and gives the manifest's line for `shown`.
    fn line(&mut self, side: usize, action: &Action, mut shown: Action) -> Result<String> {
        if action.kind().has_payload() {
            let name = self.workspace.place(&mut shown);
            self.sides[side].unpack(action, &mut self.workspace.create(&name, &shown)?)?;
        }
        Ok(format!("{shown}\n"))
    }

    fn merge(&mut self, actions: [Option<&Action>; 3]) -> Result<()> {
        let is_version = actions.iter().flatten().any(|it| it.sets(setting::FMRI) || it.sets(setting::HUMAN_VERSION));
        // Where both have moved to another upstream version, the shadow follows its parent.
        let whole = winner(&actions.map(|action| action.map(bare))).or(is_version.then_some(2));
        let line = match (whole, actions) {
            (Some(side), _) => match actions[side] {
                Some(action) => Some(self.line(side, action, action.clone())?),
                // The side that stands has removed it.
                None => Some(String::new()),
            },
            (None, [base, Some(ours), Some(theirs)]) => {
                match (merge_attributes(base, ours, theirs), winner(&actions.map(|it| it?.payload()))) {
                    (Some(merged), Some(side)) => {
                        Some(self.line(side, if side == 1 { ours } else { theirs }, merged)?)
                    }
                    (Some(merged), None) => self.merge_content(actions, merged)?,
                    (None, _) => None,
                }
            }
            (None, _) => None,
        };
        if let Some(line) = line {
            self.manifest += &line;
            return Ok(());
        }
        // Each side's line names its own content, so deleting the other line resolves it.
        let mut line =
            |side: usize| actions[side].map_or(Ok(String::new()), |action| self.line(side, action, action.clone()));
        let (ours, theirs) = (line(1)?, line(2)?);
        let marked = self.marked(&ours, &theirs);
        self.manifest += &marked;
        self.conflicts.push((CHECKOUT_MANIFEST.into(), marked));
        Ok(())
    }

    /// Merges a file that both have changed, and gives its line. `None` if it is not text.
    fn merge_content(&mut self, actions: [Option<&Action>; 3], mut merged: Action) -> Result<Option<String>> {
        let text = |side: usize| self.sides[side].text(actions[side]);
        let (Some(base), Some(ours), Some(theirs)) = (text(0)?, text(1)?, text(2)?) else { return Ok(None) };
        // Each byte stands for one character, so that any encoding passes through unchanged.
        let texts = [base, ours, theirs].map(|bytes| bytes.into_iter().map(char::from).collect::<String>());
        let [base, ours, theirs] = texts.each_ref().map(|text| text.split_inclusive('\n').collect::<Vec<_>>());
        let bytes = |text: &str| text.chars().map(|c| c as u8).collect::<Vec<_>>();
        let mut merge = similar::TextMerge::from_lines(&texts[0], &texts[1], &texts[2]);
        let [old, own, parents] = self.sides.each_ref().map(|side| side.commit.version.to_string());
        merge.labels(&old, &own, &parents);
        let name = self.workspace.place(&mut merged);
        let written = bytes(&merge.to_string());
        self.workspace.create(&name, &merged)?.write_all(&written).at("write", Path::new(&name))?;
        for region in merge.conflicts() {
            let shown = |lines: &[&str], range: std::ops::Range<usize>| -> String {
                let lines = lines.iter().take(range.end).skip(range.start);
                lines
                    .map(|line| format!("{}\n", String::from_utf8_lossy(&bytes(line.trim_end_matches(['\r', '\n'])))))
                    .collect()
            };
            let (start, end) = (region.base_range().start, region.base_range().end);
            let marked = self.marked(&shown(&ours, region.ours_range()), &shown(&theirs, region.theirs_range()));
            let (before, after) =
                (shown(&base, start.saturating_sub(CONTEXT)..start), shown(&base, end..end + CONTEXT));
            self.conflicts.push((name.clone(), format!("{before}{marked}{after}")));
        }
        Ok(Some(format!("{merged}\n")))
    }
}

impl Repository {
    /// Merges a source of `parent` into its shadow here, on the label of `commit`. `pattern` names the source, and may
    /// name the parent's version; if not, that is the last. With conflicts, the result is checked out in `into`.
    pub fn merge_parent(
        &self,
        parent: &Repository,
        pattern: &FmriPattern,
        (commit, into): (&Commit, Option<&Path>),
        progress: &dyn Progress,
    ) -> Result<ParentMerge> {
        let Some(update) = self.parent_update(parent, &pattern.of_source(), commit)? else {
            return Ok(ParentMerge::UpToDate);
        };
        let theirs = &update.theirs;
        if !update.needs_merge() {
            return Ok(ParentMerge::Merged(
                self.fork(parent, theirs, (Fork::Shadow, commit.label()), progress)?.into(),
            ));
        }

        let sides = [Side::read(parent, &update.base)?, Side::read(self, &update.ours)?, Side::read(parent, theirs)?];
        let all = sides.each_ref().map(|side| side.actions.clone());
        let mut merger =
            Merger { sides, workspace: Workspace::new(into)?, manifest: String::new(), conflicts: Vec::new() };
        for id in all.iter().flat_map(BTreeMap::keys).collect::<BTreeSet<_>>() {
            merger.merge(all.each_ref().map(|actions| actions.get(id)))?;
        }
        let Merger { workspace, mut manifest, conflicts, .. } = merger;
        let record =
            [Action::setting(MERGES, [theirs.version.to_string()])].into_iter().chain(parent.builds_of(theirs)?);
        manifest.extend(record.map(|action| format!("{action}\n")));
        if !conflicts.is_empty() {
            if let Some(directory) = into {
                workspace.finish(CHECKOUT_MANIFEST, &manifest, directory)?;
            }
            return Ok(ParentMerge::Conflicts(conflicts));
        }
        let find = |action: &Action| Ok(workspace.directory.path().join(action.payload().unwrap_or_default()));
        let manifest = Manifest::parse(CHECKOUT_MANIFEST, &manifest)?;
        Ok(ParentMerge::Merged(self.commit_merge(&update, manifest, &find, commit, progress)?.into()))
    }
}
