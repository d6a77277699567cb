//! A change in three steps: it is planned, what it needs is downloaded, and later it is applied with no repository.
//!
//! What is kept is the state that the solver chose, and the manifests. The same plan follows from those for as long as
//! the image's records stay as they were, while what becomes of edited files is decided only when it is applied.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::Write;

use fatpkg_manifest::{Fmri, Kind, Publisher, attr};
use fatpkg_plan::{Claim, Node, PathChange, Plan, Request, Settings, State};
use fatpkg_repo::{Content, Progress, Unit};
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use crate::apply::has_content;
use crate::downloads::{Downloads, manifest_name};
use crate::error::{ImageError, Result};
use crate::files::FileContent;
use crate::files::entry::{library_path, position};
use crate::payload::Payload;
use crate::root::{FileType, Root, join};
use crate::{Image, LockedImage};

const DIRECTORY: &str = "staged";
const RECORD: &str = "plan.json";
const FORMAT: i64 = 1;

/// All that a plan was made from, other than the catalogs.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Basis {
    last_operation: i64,
    state: State,
    choices: BTreeMap<String, String>,
}

#[derive(Debug, Serialize, Deserialize)]
struct Record {
    format: i64,
    /// The command line that made it.
    command: String,
    request: (String, Option<Settings>),
    basis: Basis,
    after: State,
    manifests: BTreeMap<Fmri, String>,
    /// The publishers of the repositories that were named for the command.
    publishers: Vec<Publisher>,
    are_licenses_accepted: bool,
    is_downloaded: bool,
}

/// A plan that waits among an image's records.
#[derive(Debug)]
#[non_exhaustive]
pub struct StagedPlan {
    /// The plan.
    pub plan: Plan,
    record: Record,
}

impl StagedPlan {
    /// Whether all that it needs has been [downloaded](LockedImage::download).
    pub fn is_downloaded(&self) -> bool {
        self.record.is_downloaded
    }

    /// Whether the user has accepted its licences.
    pub fn are_licenses_accepted(&self) -> bool {
        self.record.are_licenses_accepted
    }
}

fn summary(request: &Request) -> (String, Option<Settings>) {
    (request.to_string(), request.settings.clone())
}

impl Image {
    fn basis(&self) -> Result<Basis> {
        Ok(Basis {
            last_operation: self.bin.last_operation()?,
            state: self.state.clone(),
            choices: self.shown_choices()?,
        })
    }

    fn staged_path(&self, name: &str) -> String {
        join(&self.record(DIRECTORY), name)
    }

    fn read_staged(&self) -> Result<Record> {
        let path = self.staged_path(RECORD);
        if !self.root.exists(&path)? {
            return Err(ImageError::NotStaged("no plan is staged".into()));
        }
        let place = self.root.path().join(&path);
        match serde_json::from_slice::<Record>(&self.root.read(&path)?) {
            Ok(record) if record.format == FORMAT => Ok(record),
            Ok(record) => Err(ImageError::UnknownFormat { place, version: record.format }),
            Err(error) => Err(ImageError::NotStaged(format!("cannot read `{}`: {error}", place.display()))),
        }
    }

    fn write_staged(&self, record: &Record) -> Result<()> {
        let path = self.staged_path(RECORD);
        let text = serde_json::to_vec(record).map_err(|error| self.root.failed("write", &path, error))?;
        self.replace_file(&path, &text)
    }

    fn downloads(&self, record: &Record) -> Downloads {
        Downloads { directory: self.record_path(DIRECTORY), manifests: record.manifests.clone() }
    }

    /// The actions whose payloads a plan may need, whatever is done to editable files in the meantime; by hash.
    fn payloads_of<'p>(&self, plan: &'p Plan) -> Result<BTreeMap<String, &'p Claim>> {
        let root = &self.root;
        let files: Vec<Option<&Claim>> =
            plan.paths.par_iter().map(|change| file_to_download(root, plan, change)).collect::<Result<_>>()?;
        let is_read = |claim: &&Claim| match claim.action.kind() {
            Kind::File => claim.action.has(attr::RELEASE_NOTE),
            kind => kind == Kind::License,
        };
        let texts = plan.deliveries.iter().flat_map(|delivery| &delivery.claims).filter(is_read);
        let mut payloads = BTreeMap::new();
        for claim in texts.chain(files.into_iter().flatten()) {
            payloads.insert(Content::try_from(&*claim.action)?.name().to_string(), claim);
        }
        Ok(payloads)
    }
}

fn file_to_download<'p>(root: &Root, plan: &Plan, change: &'p PathChange) -> Result<Option<&'p Claim>> {
    let Some(Node::File(file)) = &change.to else { return Ok(None) };
    let in_place = match (file.action.preserve(), library_path(plan, file)) {
        (Some(attr::Preserve::Abandon), _) => return Ok(None),
        (None, Some(library)) if position(plan, library).is_none() => library,
        (None, _) if change.new_content().is_none() => change.path.as_str(),
        _ => return Ok(Some(file)),
    };
    let is_there = match root.find(in_place)? {
        Some((real, found)) if found.file_type == FileType::File => has_content(root, &real, &found, file)?,
        _ => false,
    };
    Ok(if is_there { None } else { Some(file) })
}

/// Makes a file, whole or not at all.
fn write_whole(root: &Root, path: &str, write: impl FnOnce(&mut File) -> Result<()>) -> Result<()> {
    let draft = format!("{path}.part");
    root.unlink(&draft)?;
    write(&mut root.create(&draft)?).inspect_err(|_| _ = root.unlink(&draft))?;
    root.rename(&draft, path)
}

impl LockedImage {
    /// Keeps the plan for a request until [`resume`](Self::resume), in the place of any earlier one.
    pub fn stage(&self, request: &Request, plan: Plan) -> Result<StagedPlan> {
        if plan.before != self.state {
            return Err(ImageError::StalePlan);
        }
        let (directory, mut manifests) = (self.record(DIRECTORY), BTreeMap::new());
        self.root.make_dirs(&directory)?;
        for delivery in &plan.deliveries {
            let name = manifest_name(&delivery.manifest);
            let path = self.staged_path(&name);
            let failed = |error| self.root.failed("write", &path, error);
            write_whole(&self.root, &path, |file| file.write_all(&delivery.manifest).map_err(failed))?;
            manifests.insert(delivery.slot.fmri.clone(), name);
        }
        self.root.sync_file_system(&directory)?;
        let record = Record {
            format: FORMAT,
            command: self.operation.command.clone(),
            request: summary(request),
            basis: self.basis()?,
            after: plan.after.clone(),
            manifests,
            publishers: self.temporary.publishers.clone(),
            are_licenses_accepted: false,
            is_downloaded: false,
        };
        self.write_staged(&record)?;

        let payloads = self.payloads_of(&plan)?;
        let mut needed: BTreeSet<&str> = payloads.keys().chain(record.manifests.values()).map(String::as_str).collect();
        needed.insert(RECORD);
        for name in self.root.list(&directory)? {
            if let Some(name) = name.to_str().filter(|name| !needed.contains(name)) {
                self.root.unlink(&join(&directory, name))?;
            }
        }
        Ok(StagedPlan { plan, record })
    }

    /// The plan that was staged for this request. It is refused if the image's packages, settings, publishers,
    /// properties or freezes have changed since. From now on, what it has downloaded is not fetched again.
    pub fn resume(&mut self, request: &Request) -> Result<StagedPlan> {
        let record = self.read_staged()?;
        if record.basis != self.basis()? {
            return Err(ImageError::NotStaged("the image has changed since the plan was staged".into()));
        }
        if record.request != summary(request) {
            return Err(ImageError::NotStaged(format!("the staged plan is for another command: {}", record.command)));
        }
        self.check_key_files()?;
        self.image.origins.downloads = Some(self.downloads(&record));
        self.image.temporary.publishers.extend(record.publishers.iter().cloned());
        Ok(StagedPlan { plan: self.plan_state(record.after.clone())?, record })
    }

    /// Records that the user has accepted a staged plan's licences.
    pub fn accept_staged_licenses(&self, staged: &mut StagedPlan) -> Result<()> {
        staged.record.are_licenses_accepted = true;
        self.write_staged(&staged.record)
    }

    /// Fetches and checks all that a staged plan needs and does not have yet.
    pub fn download(&mut self, staged: &mut StagedPlan, progress: &dyn Progress) -> Result<()> {
        // Without them, the repositories say how many requests they can take at once.
        let downloads = self.image.origins.downloads.take().unwrap_or_else(|| self.downloads(&staged.record));
        let fetched = self.fetch_missing(&staged.plan, &downloads, progress);
        self.image.origins.downloads = Some(downloads);
        fetched?;
        self.root.sync_file_system(&self.record(DIRECTORY))?;
        staged.record.is_downloaded = true;
        self.write_staged(&staged.record)
    }

    fn fetch_missing(&self, plan: &Plan, downloads: &Downloads, progress: &dyn Progress) -> Result<()> {
        let is_missing = |(_, claim): &(String, &Claim)| {
            !Content::try_from(&*claim.action).is_ok_and(|content| downloads.payload(&content).is_some())
        };
        let missing: Vec<_> = self.payloads_of(plan)?.into_par_iter().filter(is_missing).collect();
        let size = |claim: &Claim| claim.action.size().unwrap_or_default();
        progress.stage(
            "Fetching",
            missing.iter().map(|(_, claim)| size(claim)).fold(0, u64::saturating_add),
            Unit::Bytes,
        );
        let (root, origins, directory) = (&self.root, &self.origins, self.record(DIRECTORY));
        let fetch = |(name, claim): &(String, &Claim)| -> Result<()> {
            write_whole(root, &join(&directory, name), |file| match claim.action.kind() {
                Kind::License => origins.unpack(&Payload::text(&claim.package, &claim.action)?, file),
                _ => FileContent::payload(claim).write_with(file, |payload, file| origins.unpack(payload, file)),
            })?;
            progress.advance(size(claim));
            Ok(())
        };
        let packages = missing.iter().map(|(_, claim)| &*claim.package);
        self.origins.in_parallel(packages, || missing.par_iter().with_max_len(4).try_for_each(fetch))
    }

    /// Removes any staged plan, with its downloads.
    pub fn discard_staged(&self) -> Result<()> {
        self.root.remove_all(&self.record(DIRECTORY))
    }
}
