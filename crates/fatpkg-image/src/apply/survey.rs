//! What a plan finds on disk, and whose its files will be.

use fatpkg_manifest::{Fmri, ImagePath, attr, text};
use fatpkg_plan::{Claim, Node, Package, PathChange, Plan};
use fatpkg_repo::Content;
use rayon::prelude::*;

use crate::Image;
use crate::accounts::Accounts;
use crate::aliases::Aliases;
use crate::error::Result;
use crate::files::check::check;
use crate::files::entry::position;
use crate::preserve::{self, Condition, Direction, Treatment};
use crate::root::{FileType, Root, Stat, is_superuser};

/// What the packages had at a path, as it is now.
#[derive(Debug)]
pub(super) struct Finding {
    pub(super) condition: Condition,
    /// Its real path and what is there, unless it is absent.
    pub(super) found: Option<(String, Stat)>,
}

#[derive(Debug)]
pub(crate) struct Survey {
    /// One for each of the plan's paths.
    pub(super) findings: Vec<Finding>,
    pub(super) accounts: Accounts,
    pub(super) aliases: Aliases,
}

/// Whether the regular file at a real path is what an action delivers.
pub(crate) fn has_content(root: &Root, path: &str, found: &Stat, file: &Claim) -> Result<bool> {
    let content = Content::try_from(&*file.action)?;
    if content.size().is_some_and(|size| size != found.size) {
        return Ok(false);
    } else if !is_superuser() && found.mode & 0o400 == 0 {
        // Its owner cannot read it, so the size is all that there is to go by.
        return Ok(true);
    }
    Ok(content.digest_of(root.open_file(path)?).map_err(|error| root.failed("read", path, error))? == content.digest())
}

fn examine(root: &Root, path: &ImagePath, node: Option<&Node>) -> Result<Finding> {
    let Some((real, found)) = root.find(path.as_str())? else {
        return Ok(Finding { condition: Condition::Absent, found: None });
    };
    let is_as_delivered = match (node, found.file_type) {
        (Some(Node::Hardlink(_, file)), _) => root.find(file.as_str())?.is_some_and(|(_, it)| it.inode == found.inode),
        (Some(Node::Dir(_)), FileType::Dir) => true,
        (Some(Node::File(file)), FileType::File) => has_content(root, &real, &found, file)?,
        (Some(Node::Link(link)), FileType::Link) => root.read_link(&real)? == link.get(attr::TARGET),
        _ => false,
    };
    let condition = match (is_as_delivered, node, found.file_type) {
        (true, ..) => Condition::AsDelivered,
        (false, Some(Node::File(_)), FileType::File) => Condition::Edited,
        _ => Condition::Replaced,
    };
    Ok(Finding { condition, found: Some((real, found)) })
}

pub(super) fn finding(root: &Root, change: &PathChange) -> Result<Finding> {
    let is_editable = matches!(&change.to, Some(Node::File(file)) if file.action.preserve().is_some());
    if change.from.is_some() || change.forced || is_editable {
        return examine(root, &change.path, change.from.as_ref());
    }
    // Whatever is at a new path is salvaged later, so it need not be read.
    Ok(Finding { condition: Condition::Absent, found: None })
}

/// A package that the plan delivers, or that is installed.
fn package(image: &Image, plan: &Plan, fmri: &Fmri) -> Result<Package> {
    match plan.deliveries.iter().find(|delivery| delivery.slot.fmri == *fmri) {
        Some(delivery) => Ok(Package::new(fmri.clone(), text::decode(fmri.name(), &delivery.manifest)?.into_owned())?),
        None => image.kept_package(fmri),
    }
}

/// How a new file is treated, and the position of the change whose finding that goes by.
pub(super) fn treatment(
    image: &Image,
    plan: &Plan,
    at: usize,
    new: &Claim,
    condition: impl Fn(usize) -> Result<Condition>,
) -> Result<(Treatment, usize)> {
    let change = &plan.paths[at];
    if change.forced {
        return Ok((Treatment::Install, at));
    }
    let replacing = |old: &Claim, found: Condition| -> Result<Treatment> {
        // It matters only for an edited file, so no other has its manifests parsed.
        let direction = if found == Condition::Edited && new.action.preserve().is_some() {
            preserve::direction(old, new, |fmri| package(image, plan, fmri))?
        } else {
            Direction::Forward
        };
        Ok(preserve::treatment(Some(old), new, found, direction))
    };
    // A file that has moved takes its edits along, if it is still at its old path.
    if let Some((old_path, old)) = &change.moved_from
        && let Some(source) = position(plan, old_path.as_str())
        && let found @ (Condition::AsDelivered | Condition::Edited) = condition(source)?
    {
        return Ok((replacing(old, found)?, source));
    }
    let treatment = match &change.from {
        Some(Node::File(old)) => replacing(old, condition(at)?)?,
        // What was there is another kind of thing, and is about to go.
        Some(_) => preserve::treatment(None, new, Condition::Absent, Direction::Forward),
        None => preserve::treatment(None, new, condition(at)?, Direction::Forward),
    };
    Ok((treatment, at))
}

impl Survey {
    pub(super) fn new(image: &Image, plan: &Plan) -> Result<Self> {
        let root = &image.root;
        let findings = plan.paths.par_iter().map(|change| finding(root, change)).collect::<Result<_>>()?;
        Ok(Self { findings, accounts: Self::accounts(image, plan)?, aliases: Aliases::find(image, plan)? })
    }

    /// Finds what would keep a plan from being applied, short of reading the files that it replaces.
    pub(crate) fn check(image: &Image, plan: &Plan) -> Result<()> {
        check(plan, &Self::accounts(image, plan)?, image.reserved())
    }

    /// The account files as the plan leaves them, which may itself deliver them.
    fn accounts(image: &Image, plan: &Plan) -> Result<Accounts> {
        let mut accounts = Accounts::read(Some(&image.root), !plan.accounts.is_empty(), |path| {
            let Some(at) = position(plan, path) else { return Ok(None) };
            let Some(Node::File(new)) = &plan.paths[at].to else { return Ok(None) };
            match treatment(image, plan, at, new, |at| Ok(finding(&image.root, &plan.paths[at])?.condition))?.0 {
                Treatment::Install | Treatment::InstallAndSetAside(_) => {
                    image.origins.text(&new.package, &new.action).map(Some)
                }
                _ => Ok(None),
            }
        })?;
        accounts.forget_removed(plan);
        accounts.change(&plan.accounts)?;
        Ok(accounts)
    }
}
