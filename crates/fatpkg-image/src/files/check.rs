//! What no output may deliver.

use fatpkg_plan::{Node, PathChange, Plan};
use rayon::prelude::*;

use crate::accounts::Accounts;
use crate::error::{ImageError, Result};
use crate::reserved::Reserved;

const MAX_FAULTS_SHOWN: usize = 10;

/// Refuses a plan with paths among the image's records, files of no known size, or unknown owners.
pub(crate) fn check(plan: &Plan, accounts: &Accounts, reserved: Reserved<'_>) -> Result<()> {
    let mut faults: Vec<String> = plan.paths.par_iter().filter_map(|it| fault(it, accounts, reserved)).collect();
    if faults.len() > MAX_FAULTS_SHOWN {
        let more = faults.split_off(MAX_FAULTS_SHOWN).len();
        faults.push(format!("and {more} more"));
    }
    if faults.is_empty() { Ok(()) } else { Err(ImageError::Refused(faults.join("\n"))) }
}

fn fault(change: &PathChange, accounts: &Accounts, reserved: Reserved<'_>) -> Option<String> {
    let (path, node) = (change.path.as_str(), change.to.as_ref()?);
    let claim = node.claim()?;
    let reaches_records = match node {
        Node::Dir(_) => false,
        Node::Hardlink(_, file) => reserved.contains(file.as_str()) || reserved.lies_below(path),
        Node::File(_) | Node::Link(_) => reserved.lies_below(path),
    };
    if reaches_records || reserved.contains(path) {
        return Some(format!(
            "{} delivers {path}, which would reach into the image's own records",
            claim.package.brief()
        ));
    }
    match node {
        Node::File(_) if claim.action.size().is_none() => {
            Some(format!("{path} of {} has no pkg.size, so nothing bounds its payload", claim.package.brief()))
        }
        Node::Dir(_) | Node::File(_) => accounts.owner(claim).err(),
        Node::Link(_) | Node::Hardlink(..) => None,
    }
}

pub(crate) fn collision(path: &str) -> ImageError {
    ImageError::Refused(format!(
        "two things would be put at `{path}`, through a link in the image or as a `.new` or `.old` file"
    ))
}
