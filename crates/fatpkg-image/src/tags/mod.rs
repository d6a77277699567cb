//! Dynamic tags: telling handlers of the tagged files that an operation changes.
//!
//! The calls that follow a change are queued in the transaction that commits it, and each leaves the queue only once
//! its handler has succeeded. So a handler may be told twice, but is never left untold.

mod call;
mod handler;
mod program;
mod queue;
mod shlib;

use std::collections::{BTreeMap, BTreeSet};

use fatpkg_manifest::{Problems, TAG_DESCRIPTIONS, TagAction, TagDescription, attr, with_causes};
use fatpkg_plan::{Plan, Slot};
pub use queue::TagCall;

use crate::error::{ImageError, Result};
use crate::exclude::excluder;
use crate::image::DropIns;
use crate::root::join;
use crate::{Image, LockedImage};

/// The tag that fatpkg handles itself.
const SHLIB: &str = "shlib";

/// Paths, by tag.
type Tagged = BTreeMap<String, BTreeSet<String>>;

/// What a plan does to tagged files.
#[derive(Default)]
struct Effect<'p> {
    before: Tagged,
    after: Tagged,
    updated: Tagged,
    removed: Tagged,
    /// Every path that changes, with whether anything is there afterwards.
    paths: BTreeMap<&'p str, bool>,
}

fn paths_of(tagged: &Tagged, tag: &str) -> BTreeSet<String> {
    tagged.get(tag).cloned().unwrap_or_default()
}

fn queue_failure(error: &ImageError) -> String {
    format!("calls to tag handlers are left for `run-tags`: {}", with_causes(error))
}

/// The slots whose records a plan replaces or removes.
fn replaced(plan: &Plan) -> impl Iterator<Item = &Slot> {
    let leaving = plan.before.slots.iter().filter(|slot| plan.after.find(slot).is_none());
    leaving.chain(plan.deliveries.iter().map(|delivery| &delivery.slot))
}

/// Each slot, tag and path that a plan brings.
fn delivered(plan: &Plan) -> impl Iterator<Item = (&Slot, &str, String)> {
    let claims =
        plan.deliveries.iter().flat_map(|delivery| delivery.claims.iter().map(move |claim| (&delivery.slot, claim)));
    claims.flat_map(|(slot, claim)| {
        claim.action.values(attr::TAG).filter_map(move |tag| Some((slot, tag, claim.path()?.to_string())))
    })
}

impl Image {
    /// Handlers are package code, which runs unasked only on the running system.
    fn runs_handlers(&self) -> bool {
        match self.config.properties.effective("tag-handlers") {
            "auto" => self.is_live_root(),
            chosen => chosen == "run",
        }
    }

    /// The descriptions that are in the image now, by tag.
    fn descriptions(&self) -> BTreeMap<String, Result<TagDescription, Problems>> {
        // This passes over hidden files, and companions such as `font.new`.
        let found = DropIns::read(&self.root, TAG_DESCRIPTIONS, |name| TagDescription::check_name(name).is_ok());
        for fault in found.faults {
            self.warnings.add(format!("{fault}; it describes no tag"));
        }
        let mut all = BTreeMap::new();
        for (tag, bytes) in found.files {
            let description = TagDescription::read(&join(TAG_DESCRIPTIONS, &tag), &bytes);
            all.insert(tag, description);
        }
        all
    }

    /// It must be asked before the plan's tagged files are recorded.
    fn effect<'p>(&self, plan: &'p Plan) -> Result<Effect<'p>> {
        let (mut effect, is_excluded) =
            (Effect::default(), excluder(&self.config.properties, &[&plan.before, &plan.after])?);
        effect.paths = plan.paths.iter().map(|change| (change.path.as_str(), change.to.is_some())).collect();
        let gone: BTreeSet<_> = replaced(plan).map(crate::db::slot_key).collect();
        let add = |tagged: &mut Tagged, tag: &str, path: &str| {
            let paths = tagged.entry(tag.to_owned()).or_default();
            if !is_excluded(path) {
                paths.insert(path.to_owned());
            }
        };
        for (slot, tag, path) in self.bin.tagged()? {
            add(&mut effect.before, &tag, &path);
            if !gone.contains(&slot) {
                add(&mut effect.after, &tag, &path);
            }
        }
        for (_, tag, path) in delivered(plan) {
            add(&mut effect.after, tag, &path);
        }
        for tag in effect.before.keys().chain(effect.after.keys()).collect::<BTreeSet<_>>() {
            let (before, after) = (paths_of(&effect.before, tag), paths_of(&effect.after, tag));
            let updated =
                after.iter().filter(|path| !before.contains(*path) || effect.paths.contains_key(path.as_str()));
            effect.updated.insert(tag.clone(), updated.cloned().collect());
            effect.removed.insert(tag.clone(), &before - &after);
        }
        Ok(effect)
    }

    pub(crate) fn record_tagged(&self, plan: &Plan) -> Result<()> {
        self.bin.write_tagged(replaced(plan), delivered(plan))
    }
}

impl LockedImage {
    /// Makes the calls that come before files change, and returns what went wrong with them.
    pub(crate) fn tell_handlers_before(&self, plan: &Plan) -> Result<Vec<String>> {
        self.bin.keep_provisional()?;
        let descriptions = if self.runs_handlers() { self.descriptions() } else { BTreeMap::new() };
        if descriptions.is_empty() {
            return Ok(Vec::new());
        }
        let (effect, mut calls, mut provisional) = (self.effect(plan)?, Vec::new(), Vec::new());
        for (tag, description) in descriptions.iter().filter_map(|(tag, it)| Some((tag, it.as_ref().ok()?))) {
            let (is_going, before) =
                (self.is_handler_going(plan, &effect.paths, tag, description), paths_of(&effect.before, tag));
            let (updated, removed) = (paths_of(&effect.updated, tag), paths_of(&effect.removed, tag));
            let mut due = Vec::new();
            if is_going {
                due.push((TagAction::HandlerPreremove, before.clone()));
            }
            if !updated.is_empty() {
                due.push((TagAction::FilesPreupdate, updated));
            }
            if !removed.is_empty() && !is_going {
                due.push((TagAction::FilesPreremove, removed));
            }
            due.retain(|(action, _)| description.implements.contains(action));
            let told: BTreeSet<String> = due.iter().flat_map(|(_, paths)| paths & &before).collect();
            if !told.is_empty() && description.implements.contains(&TagAction::FilesUpdate) {
                provisional.push(TagCall::new(TagAction::FilesUpdate, tag, told));
            }
            calls.extend(due.into_iter().map(|(action, paths)| TagCall::new(action, tag, paths)));
        }
        // If the operation then fails, the handlers must hear that these files are still there.
        if !provisional.is_empty() {
            self.bin.0.transaction(|| self.bin.queue_provisional(&provisional))?;
        }
        calls.sort_by_key(|call| call.action);
        let mut failures = Vec::new();
        self.make_calls(&calls, |_, failure| failures.extend(failure))?;
        Ok(failures)
    }

    /// Records tagged files, and queues the calls that follow. It is part of the transaction, once the files are in place.
    pub(crate) fn queue_tag_calls(&self, plan: &Plan, is_rollback: bool) -> Result<()> {
        self.root.forget_directories();
        let (effect, mut calls) = (self.effect(plan)?, Vec::new());
        let is_touched = |tag: &str| {
            [&effect.updated, &effect.removed].iter().any(|it| it.get(tag).is_some_and(|it| !it.is_empty()))
        };
        if is_touched(SHLIB) {
            calls.push(TagCall::new(TagAction::HandlerUpdate, SHLIB, BTreeSet::new()));
        }
        for (tag, description) in self.descriptions().into_iter().filter(|(tag, _)| tag != SHLIB) {
            let is_needed = !paths_of(&effect.updated, &tag).is_empty()
                || self.description_paths(&tag).iter().any(|path| effect.paths.get(path.as_str()) == Some(&true));
            let description = match description {
                Ok(description) => description,
                Err(problems) if is_needed && !is_rollback => return Err(problems.into()),
                // What only takes files away goes ahead.
                Err(problems) => {
                    if is_touched(&tag) {
                        self.warnings.add(format!("the handler of the tag {tag} is not told: {problems}"));
                    }
                    continue;
                }
            };
            if self.find_handler(&plan.after, &tag, &description).is_none() {
                continue;
            }
            let is_new = self.is_handler_new(plan, &effect.paths, &tag, &description);
            let update = if is_new && description.implements.contains(&TagAction::HandlerUpdate) {
                TagAction::HandlerUpdate
            } else {
                TagAction::FilesUpdate
            };
            let updated = paths_of(if is_new { &effect.after } else { &effect.updated }, &tag);
            for (action, paths) in [(update, updated), (TagAction::FilesRemove, paths_of(&effect.removed, &tag))] {
                if description.implements.contains(&action) && (action == TagAction::HandlerUpdate || !paths.is_empty())
                {
                    calls.push(TagCall::new(action, &tag, paths));
                }
            }
        }
        self.record_tagged(plan)?;
        self.bin.queue(&calls, &effect.after)
    }

    /// Makes the queued calls that have not failed before, if this image runs its handlers unasked. The operation
    /// may be committed by now, so whatever goes wrong is only a sentence.
    pub(crate) fn tell_handlers_after(&self) -> Result<Vec<String>> {
        if !self.runs_handlers() {
            return Ok(Vec::new());
        }
        Ok(self.run_queued(false).unwrap_or_else(|error| vec![queue_failure(&error)]))
    }

    /// Makes every queued call, and returns a sentence for each that failed. Those stay queued.
    pub fn run_tags(&self) -> Result<Vec<String>> {
        self.run_queued(true)
    }

    fn run_queued(&self, failed_too: bool) -> Result<Vec<String>> {
        let (mut queued, mut failures) = (self.queued_tag_calls()?, Vec::new());
        queued.retain(|call| failed_too || !call.has_failed);
        for calls in queued.chunk_by(|a, b| a.batch == b.batch) {
            self.make_calls(calls, |made, failure| {
                fail::fail_point!("tag-call");
                let recorded = self.bin.0.transaction(|| {
                    for call in made {
                        self.bin.finish_call(call, failure.is_some())?;
                    }
                    Ok(())
                });
                failures.extend(failure);
                failures.extend(recorded.err().as_ref().map(queue_failure));
            })?;
        }
        Ok(failures)
    }

    /// Forgets the queued calls.
    pub fn discard_tag_calls(&self) -> Result<()> {
        self.bin.0.transaction(|| self.bin.0.batch("DELETE FROM tag_calls"))
    }
}
