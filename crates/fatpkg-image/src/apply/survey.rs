//! What a plan finds on disk, and whose its files will be.

use fatpkg_manifest::{ImagePath, Mode, Timestamp};
use fatpkg_plan::{Claim, Node, PathChange, Plan};
use fatpkg_repo::Content;
use rayon::prelude::*;

use super::preserve::{self, Condition, Treatment};
use crate::Image;
use crate::accounts::Accounts;
use crate::error::{ImageError, Result};
use crate::root::{Attrs, Found, Root, Shape, is_superuser};

/// What the packages had at a path, as it is now.
#[derive(Debug)]
pub(super) struct Finding {
    pub(super) condition: Condition,
    /// Its real path and what is there, unless it is absent.
    pub(super) found: Option<(String, Found)>,
}

#[derive(Debug)]
pub(crate) struct Survey {
    /// One for each of the plan's paths.
    pub(super) findings: Vec<Finding>,
    pub(super) accounts: Accounts,
}

/// Whether the regular file at a real path is what an action delivers.
pub(crate) fn has_content(root: &Root, path: &str, found: &Found, file: &Claim) -> Result<bool> {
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
    let is_as_delivered = match (node, found.shape) {
        (Some(Node::Hardlink(_, file)), _) => root.find(file.as_str())?.is_some_and(|(_, it)| it.inode == found.inode),
        (Some(Node::Dir(_)), Shape::Dir) => true,
        (Some(Node::File(file)), Shape::File) => has_content(root, &real, &found, file)?,
        (Some(Node::Link(link)), Shape::Link) => root.read_link(&real)? == link.get("target"),
        _ => false,
    };
    let condition = match (is_as_delivered, node, found.shape) {
        (true, ..) => Condition::AsDelivered,
        (false, Some(Node::File(_)), Shape::File) => Condition::Edited,
        _ => Condition::Replaced,
    };
    Ok(Finding { condition, found: Some((real, found)) })
}

fn finding(root: &Root, change: &PathChange) -> Result<Finding> {
    let asks = matches!(&change.to, Some(Node::File(file)) if preserve::preserve(file).is_some());
    match change.from.is_some() || change.forced || asks {
        true => examine(root, &change.path, change.from.as_ref()),
        false => Ok(Finding { condition: Condition::Absent, found: None }),
    }
}

/// How a new file is treated, and the position of the change whose finding that goes by.
pub(super) fn treatment(
    plan: &Plan,
    at: usize,
    new: &Claim,
    condition: impl Fn(usize) -> Result<Condition>,
) -> Result<(Treatment, usize)> {
    let change = &plan.paths[at];
    let departure = change.moved_from.as_ref().and_then(|(path, old)| Some((position(plan, path.as_str())?, old)));
    let (source, old) = match (departure, &change.from) {
        _ if change.forced => return Ok((Treatment::Install, at)),
        (Some((source, old)), _) if matches!(condition(source)?, Condition::AsDelivered | Condition::Edited) => {
            (source, Some(old))
        }
        (_, Some(Node::File(old))) => (at, Some(old)),
        // What was there is another kind of thing, and is about to go.
        (_, Some(_)) => return Ok((preserve::treatment(None, new, Condition::Absent), at)),
        (_, None) => (at, None),
    };
    Ok((preserve::treatment(old, new, condition(source)?), source))
}

pub(super) fn position(plan: &Plan, path: &str) -> Option<usize> {
    plan.paths.binary_search_by(|change| change.path.as_str().cmp(path)).ok()
}

impl Survey {
    pub(super) fn new(image: &Image, plan: &Plan) -> Result<Self> {
        let root = &image.root;
        let findings = plan.paths.par_iter().map(|change| finding(root, change)).collect::<Result<_>>()?;
        Ok(Self { findings, accounts: Self::accounts(image, plan)? })
    }

    /// Finds what would keep a plan from being applied, short of reading the files that it replaces.
    pub(crate) fn check(image: &Image, plan: &Plan) -> Result<()> {
        let accounts = Self::accounts(image, plan)?;
        let reserved = image.reserved();
        let fault = |change: &PathChange| {
            let (path, node) = (change.path.as_str(), change.to.as_ref()?);
            let claim = node.claim()?;
            let reaches_records = match node {
                Node::Dir(_) => false,
                Node::Hardlink(_, file) => reserved.contains(file.as_str()) || reserved.lies_below(path),
                Node::File(_) | Node::Link(_) => reserved.lies_below(path),
            };
            if reaches_records || reserved.contains(path) {
                Some(format!(
                    "{} delivers {path}, which would reach into the image's own records",
                    claim.package.brief()
                ))
            } else if matches!(node, Node::File(_)) && claim.get("pkg.size").parse::<u64>().is_err() {
                Some(format!("{path} of {} has no pkg.size, so nothing bounds its payload", claim.package.brief()))
            } else {
                matches!(node, Node::Dir(_) | Node::File(_)).then(|| accounts.owner(claim).err())?
            }
        };
        let mut faults: Vec<String> = plan.paths.par_iter().filter_map(fault).collect();
        let more = faults.len().saturating_sub(10);
        faults.truncate(10);
        faults.extend((more > 0).then(|| format!("and {more} more")));
        if faults.is_empty() { Ok(()) } else { Err(ImageError::Refused(faults.join("\n"))) }
    }

    /// The account files as the plan leaves them, which may itself deliver them.
    fn accounts(image: &Image, plan: &Plan) -> Result<Accounts> {
        let mut accounts = Accounts::read(&image.root, !plan.accounts.is_empty(), |path| {
            let Some(at) = position(plan, path) else { return Ok(None) };
            let Some(Node::File(new)) = &plan.paths[at].to else { return Ok(None) };
            match treatment(plan, at, new, |at| Ok(finding(&image.root, &plan.paths[at])?.condition))?.0 {
                Treatment::Install | Treatment::InstallAndSetAside(_) => {
                    image.origins.text(&new.package, &new.action).map(Some)
                }
                _ => Ok(None),
            }
        })?;
        accounts.change(&plan.accounts)?;
        Ok(accounts)
    }

    /// What a file or directory is to have; one that is only implied is root's, and open to all.
    pub(super) fn attrs(&self, claim: Option<&Claim>) -> Result<Attrs> {
        let Some(claim) = claim else {
            return Ok(Attrs::of_implied_dir());
        };
        let owner = self.accounts.owner(claim).map_err(ImageError::Refused)?;
        let time = claim.action.get("timestamp").filter(|_| claim.action.kind() == fatpkg_manifest::Kind::File);
        Ok(Attrs {
            mode: claim.get("mode").parse::<Mode>()?.bits(),
            owner: is_superuser().then_some(owner),
            modified: time.map(str::parse::<Timestamp>).transpose()?.map(|time| (time.unix(), 0)),
        })
    }
}
